"""The examples in the README and the manual."""

import json
import re
import shlex
import shutil
from dataclasses import replace
from itertools import product

import jsonschema
import pytest

from stream_tatsi.cli.main import commands
from stream_tatsi.formats.messages.decoder import Decoder
from stream_tatsi.formats.messages.schemas import json_schema
from stream_tatsi.formats.settings_file import load_settings
from tests.support.datex import TIME_MS
from tests.support.messages import decode
from tests.support.reference import generated
from tests.support.rig import COMMAND, ROOT, until
from tests.support.sources import by_every_way

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, pages=PAGES):
    return [block for page in pages for block in re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())]


def command_lines(pages=PAGES):
    lines = [shlex.split(line, comments=True) for block in blocks("sh", pages) for line in block.splitlines()]
    lines = [words[: words.index(">")] if ">" in words else words for words in lines]
    return [words[1:] for words in lines if words[:1] == ["stream-tatsi"]]


def test_the_generated_pages_are_current():
    assert [path.name for path, text in generated() if path.read_text() != text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", (page.parent / target if target else page).read_text())
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_python_examples_run():
    assert len(blocks("python")) >= 2
    for block in blocks("python"):
        exec(block, {})


def test_settings_examples_load_and_the_mapping_reads_its_message(tmp_path):
    readings, message = [], re.search(r'`(\{"result".*)`', (ROOT / "docs" / "feed.md").read_text())[1]
    for block in blocks("toml"):
        (tmp_path / "settings.toml").write_text(block)
        readings += decode(Decoder(load_settings(tmp_path / "settings.toml")), message.encode())[0]
    assert [(sensor, speed) for sensor, _, speed, *_ in readings] == [("007", 41.6)]


def test_the_xml_example_is_read_by_its_settings(written):
    page = [ROOT / "docs" / "sources.md"]
    settings = load_settings(written(blocks("toml", page)[0], "settings.toml"))
    assert by_every_way(written(blocks("xml", page)[0]), settings) == {("A7-12", TIME_MS): 90}


@pytest.mark.parametrize("message", ["input", "output", "forecast", "dead-letter"])
def test_message_examples_match_their_schemas(message):
    examples = blocks(f"json {message}")
    assert examples
    for example in examples:
        jsonschema.validate(json.loads(example), json_schema(message))


@pytest.mark.parametrize("words", command_lines(), ids=" ".join)
def test_commands_have_the_flags_shown(words):
    command = commands
    while words[:1] and words[0] in getattr(command, "commands", {}):
        command, words = command.commands[words[0]], words[1:]
    assert command is not commands and command.make_context("", words).params


@pytest.fixture
def checkout(rig, monkeypatch):
    """The manual's settings files, on the test's own topics."""
    shutil.copytree(ROOT / "configs", rig.folder / "configs")
    for key, value in rig.sections["kafka"].items():
        monkeypatch.setenv(f"STREAM_TATSI_KAFKA__{key.upper()}", value)
    monkeypatch.setenv("STREAM_TATSI_HTTP__PORT", "0")
    monkeypatch.setenv("STREAM_TATSI_TIME__SLOT", "30m")


@pytest.mark.slow
def test_the_daily_tasks_beside_a_running_daemon(rig, cli, checkout):
    page, said = ROOT / "docs" / "daily.md", {}
    for name, text in re.findall(r"(?ms)^```csv (\S+)\n(.*?)^```", page.read_text()):
        (rig.folder / name).write_text(text)
    (run,) = [words for words in command_lines([page]) if words[0] == "run"]
    for program, *words in (shlex.split(line) for block in blocks("sh", [page]) for line in block.splitlines()):
        if words[0] in ("run", "start"):
            daemon = rig.spawn([*COMMAND, *run], cwd=rig.folder).ready()
        elif program == "systemctl":
            assert (
                "members running"
                in cli("state", "reset", "--yes", "-c", rig.config(state={"directory": "x"}), code=1).stderr
            )
            assert daemon.stop() == 0
        else:
            done = cli(*words)
            said[" ".join(words[:2])] = done.stdout + done.stderr
        if words[0] == "replay":
            hours = ({"timestamp": f"2024-04-25T0{hour}:00Z", "speed": 60 + hour} for hour in range(4))
            for partition, reading in product(range(3), hours):
                rig.send(
                    *({"sensor_id": f"sim-road{partition + 1}-{n}"} | reading for n in (1, 2)), partition=partition
                )
            until(lambda: {"spare-7", "A4-0210"} <= {value["sensor_id"] for value in rig.messages()})
            statuses = {one["sensor_id"]: one for one in json.loads(daemon.get("api/sensors")[1])["sensors"]}
            assert daemon.metric("corrections_total") > 20_000
    assert statuses["spare-7"]["name"] == "Station Road" and statuses["sim-road4-2"]["status"] == "renamed"
    assert (
        "has taken this up" in said["notices load"]
        and "sim-road2-1,ignore,2024-04-24T06:00:00Z" in said["notices list"]
    )
    assert "listed sensors: 4, notices: 4" in said["state show"] and "This erases shard all" in said["state restore"]
    assert "sim-road5-8,retired" in said["health speeds.csv"] and "learning from" in daemon.log


@pytest.mark.slow
def test_the_steps_from_a_csv_to_a_monitored_daemon(rig, cli, feed, checkout):
    for words in command_lines([ROOT / "README.md", ROOT / "docs" / "files.md"]):
        if words[0] == "run":
            daemon = rig.spawn([*COMMAND, *words, "--history", "speeds.csv"], cwd=rig.folder).ready()
        elif words[0] != "poll":  # which has a test of its own, on loopback
            cli(*words)
    rig.replay(replace(feed, times=feed.times + 10 * 86_400_000), batch=50)  # the days after the history
    until(lambda: daemon.metric("estimates_total", method="tatsi") and daemon.metric("live_rmse"))
    assert all((rig.folder / name).stat().st_size for name in ("report.html", "filled.csv", "live.parquet"))
