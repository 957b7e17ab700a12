import json
import os
import pty
import re
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import polars as pl
import psutil
import pytest

from stream_tatsi.formats.atomic import replacing
from tests.support.data import stamp, write_csv
from tests.support.rig import COMMAND, fetch, until

FIELDS = ["sensor_id", "timestamp", "speed", "source", "method", "lower", "upper", "gap_slots", "revision"]


def test_help_imports_no_numba():
    trace = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True, check=True
    )
    assert "impute" in trace.stdout and "click" in trace.stderr
    assert not re.search(r"numba|numpy|kafka", trace.stderr)


def test_impute_writes_the_complete_table_as_csv_and_parquet(cli, feed, tmp_path):
    write_csv(feed, tmp_path / "in.csv")
    done = cli("impute", "in.csv", "-o", "out.csv")
    assert not done.stdout and "Using the slot 30m" in done.stderr and f"{len(feed):,} used, 0 skipped" in done.stderr
    cli("impute", "in.csv", "-o", "out.parquet")
    table = pl.read_csv(tmp_path / "out.csv", try_parse_dates=True)
    assert table.columns == FIELDS and len(table) == 16 * 3 * 48 == len(table.unique(["sensor_id", "timestamp"]))
    assert table.rows() == pl.read_parquet(tmp_path / "out.parquet").rows()
    observed, imputed = table.filter(source="observed"), table.filter(source="imputed")
    assert observed["speed"].to_list() == pytest.approx(feed.values.tolist())
    assert (
        (imputed["lower"] < imputed["speed"]) & (imputed["speed"] < imputed["upper"]) & (imputed["gap_slots"] > 0)
    ).all()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv", "out.parquet"]


@pytest.mark.parametrize("mode", [[], ["--live"]])
def test_a_tiny_file_works_a_stray_adds_no_slots_and_ids_cannot_run_as_formulas(cli, tmp_path, mode):
    rows = [f"{sensor},{stamp(300 * n)},{50 + n}" for sensor in ("=1+1", "@cmd", "-5", "007") for n in (0, 1, 3)]
    strays = ["007,1930-12-09T00:00:00Z,50", f"007,{stamp(86_400)},50"]
    (tmp_path / "in.csv").write_text("\n".join(["id,time,speed", *strays, *rows]))
    done = cli("impute", "in.csv", "-o", "-", *mode)
    lines = done.stdout.splitlines()[1:]
    assert len(lines) == 16 and {line.split(",")[0] for line in lines} == {"'=1+1", "'@cmd", "-5", "007"}
    assert all(50 <= float(line.split(",")[2]) <= 53 for line in lines)
    assert "1 dated before 1970 or after 2199 (such as line 2)" in done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["impute", "nowhere.csv", "-o", "out.csv"], "nowhere.csv does not exist"),
        (["impute", "in.csv", "-o", "in.csv"], "is also an input"),
        (["impute", "in.csv", "-o", "no/out.csv"], "a folder that exists"),
        (["impute", "in.csv", "-o", "out.csv", "--slot", "7m"], "time.slot"),
        (["evaluate", "in.csv"], "too little data"),
        (["replay", "in.csv", "--speed", "fast"], "such as 60, or max"),
        (["run", "--config", "nowhere.toml"], "Cannot read the settings file"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, tmp_path, words, message):
    (tmp_path / "in.csv").write_text(f"id,time,speed\na,{stamp(0)},50\n")
    assert message in cli(*words, code=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "out.csv") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_evaluate_prints_the_methods_side_by_side_and_writes_a_safe_page(cli, feed, tmp_path):
    feed.ids[:] = [f"<script>{n}" for n in range(16)]
    write_csv(feed, tmp_path / "<b>.csv")
    printed = cli("evaluate", "<b>.csv", "--report", "report.html").stdout
    assert re.search(r"stream-tatsi +TATSI alone +last value +typical day +fading", printed)
    assert [line.split()[0] for line in printed.partition("\n\n")[0].splitlines()[2:-1]] == [
        "points",
        "outages",
        "days",
        "blackout",
    ]
    page = (tmp_path / "report.html").read_text()
    assert page.count('<svg class="chart"') == 10 and "&lt;script&gt;" in page and "&lt;b&gt;.csv" in page
    assert not re.search(r"<script|https?:|\bnan\b", page)
    assert "interpolation" in cli("evaluate", "<b>.csv", "--final").stdout


def test_a_json_log_stays_json_to_the_last_error(cli, tmp_path):
    (tmp_path / "state").write_text("a file, not a folder")
    entry = json.loads(cli("run", "--log-format", "json", code=1).stderr)
    assert entry["level"] == "error" and "state.directory" in entry["message"]


@pytest.mark.parametrize("ending", [pytest.param("simulated", marks=pytest.mark.slow), "file", "killed"])
def test_the_demo_fills_gaps_and_leaves_no_process_behind(tmp_path, feed, ending, monkeypatch):
    monkeypatch.setenv("STREAM_TATSI_HTTP__PORT", "0")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    words = [] if ending == "simulated" else [write_csv(feed, tmp_path / "in.csv")]
    with psutil.Popen([*COMMAND, "demo", "--speed", "max", *words], stdout=subprocess.PIPE, text=True) as demo:
        assert any(line.startswith("Status page: http://127.0.0.1:") for line in demo.stdout)
        family = demo.children(recursive=True)
        if ending == "killed":
            demo.kill()
        output = demo.stdout.read()
    assert family and until(lambda: not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in family))
    if ending != "killed":
        ours, last = map(
            float, re.search(r"truth: ([\d.]+)(?: km/h)?, where the last value gives (\d+\.\d+)", output).groups()
        )
        assert demo.returncode == 0 and ours < last
        assert ("simulated" in output) == (ending == "simulated")
        assert not list(tmp_path.glob("stream-tatsi-demo-*"))


@pytest.mark.parametrize("flags", [(), ("--live",)], ids=["final", "live"])
def test_the_summary_counts_every_reading_that_screening_replaced(cli, feed, tmp_path, flags):
    speeds = feed.values.copy()
    speeds[np.flatnonzero(feed.sensors == 2)[30:50]] = 44
    write_csv(replace(feed, values=speeds), tmp_path / "in.csv")
    said = cli("impute", "in.csv", "-o", "out.csv", *flags).stderr
    found = re.search(r"(\d+) readings of stuck sensors(?:, (\d+) spikes)?", said)
    stuck, spikes = map(int, found.groups(default=0))
    assert (
        stuck > 10 and stuck + spikes == len(feed) - (pl.read_csv(tmp_path / "out.csv")["source"] == "observed").sum()
    )


def test_a_column_that_was_chosen_for_the_user_is_named_with_its_flag(cli, feed, tmp_path):
    path = write_csv(feed, tmp_path / "in.csv")
    path.write_text(path.read_text().replace("speed", "tempo", 1))
    assert re.search(
        r"'tempo' was read as the speed.* --speed-column tempo", cli("impute", path, "--live", "-o", "-").stderr
    )


def test_health_gives_every_sensor_a_row_with_its_status_since_when_and_the_evidence(cli, feed, tmp_path):
    hours, speeds, times = (feed.times - feed.times[0]) / 3_600_000, feed.values.copy(), feed.times.copy()
    speeds[(feed.sensors == 1) & (hours >= 50)] = speeds[(feed.sensors == 2) & (hours >= 30) & (hours < 45)] = 44
    speeds[feed.sensors == 3] = -1
    times[(feed.sensors == 5) & (hours >= 60)] += 365 * 86_400_000
    times[feed.sensors == 6] += 3 * 3_600_000
    write_csv(replace(feed, values=speeds, times=times).only((feed.sensors != 4) | (hours < 48)), tmp_path / "in.csv")
    table = pl.read_csv(cli("health", "in.csv").stdout.encode())
    rows = {list(feed.ids).index(row["sensor_id"]): row for row in table.iter_rows(named=True)}
    assert len(table) == len(rows) == 16 and (table["status"] == "ok").sum() >= 8
    assert [rows[n]["status"] for n in (1, 3, 4, 5, 6)] == ["stuck", "silent", "silent", "clock off", "clock off"]
    assert "2024-04-17T02" < rows[1]["since"] < "2024-04-17T05" and rows[1]["evidence"].endswith("of 44")
    assert rows[2]["earlier"].startswith("stuck for 1") and "365 days ahead" in rows[5]["evidence"]
    spells = pl.read_csv(cli("health", "in.csv", "--spells").stdout.encode()).filter(status="stuck")
    assert spells["sensor_id"].to_list() == list(feed.ids[1:3]) and spells["until"].is_null().to_list() == [True, False]


def test_help_gives_a_commands_own_options_before_those_for_files(cli):
    own, _, rest = cli("run", "--help").stdout.partition("About the feed:")
    assert all(flag in own for flag in ("--history", "--config", "--help")) and own.count("\n") < 16
    assert rest.index("--timezone") < rest.index("For a layout") < rest.index("--sensor-column")


@pytest.mark.slow
def test_on_a_terminal_the_demo_stays_until_ctrl_c_and_has_everything_to_show(monkeypatch):
    monkeypatch.setenv("STREAM_TATSI_HTTP__PORT", "0")
    ours, theirs = pty.openpty()
    hearing = ["env", "--default-signal=INT"]  # a shell's background jobs, such as these tests, ignore Ctrl-C
    with subprocess.Popen([*hearing, *COMMAND, "demo", "--speed", "max"], stdout=theirs, stderr=theirs) as demo:
        try:
            os.close(theirs)
            said = b""
            while not (found := re.search(rb"Still serving (\S+) until Ctrl-C", said)):
                said += os.read(ours, 65536)
            sensors = json.loads(fetch(f"{found[1].decode()}api/latest")[1])["sensors"]
        finally:
            demo.send_signal(signal.SIGINT)
    os.close(ours)
    assert re.search(rb"Filled [1-9][\d,]+ gaps[^\n]+RMSE", said)
    assert demo.returncode == 0 and {"stuck", "silent", "works", "ignored", "never reported"} <= {
        one["status"] for one in sensors
    }
    assert all(one[name] is not None for one in sensors for name in ("latitude", "flow", "occupancy", "forecast_30m"))
