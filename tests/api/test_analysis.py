"""What an analyst does in a notebook."""

import warnings

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import stream_tatsi
from stream_tatsi import Imputer, Tatsi, evaluate, forecast, health, impute, plot
from stream_tatsi.formats.files.writer import readings_frame
from stream_tatsi.offline.city import simulate
from tests.support.data import MONDAY, write_csv

matplotlib.use("agg")


@pytest.fixture
def long(feed):
    return readings_frame(feed.readings(slice(None)))


@pytest.fixture
def theirs(feed):
    times = pd.to_datetime(feed.times, unit="ms")
    return pd.DataFrame({"station": 400 + feed.sensors, "when": times, "mph": feed.values.astype(float).round(1)})


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (forecast, {"ahead": ["30m", "1h"]}, ["forecast", "--ahead", "30m", "--ahead", "1h"]),
        (forecast, {"ahead": "1h", "last": True}, ["forecast", "--ahead", "1h", "--last"]),
        (health, {}, ["health"]),
    ],
)
def test_a_function_gives_what_its_command_writes(cli, feed, long, tmp_path, function, options, words):
    cli(*words, write_csv(feed, tmp_path / "in.csv"), "-o", "out.parquet")
    assert function(long, **options).equals(written := pl.read_parquet(tmp_path / "out.parquet")) and len(written) >= 16
    assert list(function(pd.DataFrame(long.to_dict(as_series=False)), **options)) == written.columns


@pytest.mark.slow
@pytest.mark.parametrize("ahead", [None, "1h"])
def test_evaluate_gives_the_commands_figures_as_a_frame(cli, feed, long, tmp_path, ahead):
    printed = cli("evaluate", write_csv(feed, tmp_path / "in.csv"), *["--ahead", ahead] * bool(ahead)).stdout
    table = evaluate(long, ahead=ahead, report=tmp_path / "report.html")
    assert len(table) and all(f"{ratio:.3f}" in printed for ratio in table["ratio"])
    assert set(table["verdict"]) == {"too little data"} and "too little data" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("times", ["naive", "zoned", "text", "seconds"])
def test_a_long_frame_can_keep_its_names_and_types_and_be_merged_with_its_input(theirs, times):
    when = theirs["when"]
    ways = {"naive": when, "zoned": when.dt.tz_localize("Asia/Tokyo"), "text": when.dt.strftime("%Y-%m-%d %H:%M")}
    theirs["when"] = ways.get(times, when.astype("datetime64[s]").astype("int64"))
    filled = impute(
        theirs, live=True, keep_columns=True, timezone="Asia/Tokyo", sensor_column="station", speed_column="mph"
    )
    assert list(filled)[:4] == ["station", "when", "mph", "source"] and filled["station"].dtype.kind == "i"
    both = theirs.merge(filled, on=["station", "when"], validate="1:1")
    assert len(both) == len(theirs) < len(filled) and (both["mph_x"] == both["mph_y"]).mean() > 0.98


def test_an_id_in_parts_comes_back_in_its_columns():
    frame = pl.DataFrame(
        {"road": ["a/b", "c"] * 2, "km": [1, 2] * 2, "time": MONDAY + np.array([0, 0, 600, 600]), "source": 50}
    )
    filled = impute(frame, live=True, keep_columns=True, sensor_column=["road", "km"], speed_column="source", slot="5m")
    assert filled.select("road", "km").rows() == [("a/b", 1), ("c", 2)] * 3 and filled.columns[3:5] == [
        "source",
        "source_",
    ]


def test_a_null_among_whole_number_ids_makes_no_second_sensor(theirs):
    theirs.loc[5, "station"] = None
    assert set(impute(theirs, live=True)["sensor_id"]) == {400 + n for n in range(16)}
    imputer = Imputer()
    imputer.observe(pd.Series([401]), [MONDAY], [50])
    assert imputer.observe(pd.Series([401, None]), [MONDAY + 300] * 2, [50, 50]) == {"accepted": 1, "invalid": 1}
    assert imputer.advance(MONDAY + 900).sensor_id.tolist() == [401]


@pytest.mark.parametrize("live", [True, False])
def test_a_wide_frame_keeps_its_empty_first_and_last_rows(theirs, live):
    wide = theirs.pivot(index="when", columns="station", values="mph")[3:-3]
    wide.iloc[[0, -1]] = np.nan
    filled = impute(wide, live=live)
    assert filled.index.equals(wide.index) and filled.iloc[-1].notna().all() and filled.iloc[0].isna().all() == live


def test_a_road_that_is_jammed_all_afternoon_is_not_taken_for_counts_and_advice_names_the_argument():
    hours, noise = np.arange(144) % 48 / 2, np.random.default_rng(0).normal(0, 1, 144)
    frame = pl.DataFrame(
        {"time": MONDAY + 1800 * np.arange(144), "a": np.where((hours > 13) & (hours < 20), 12, 55) + noise}
    )
    with warnings.catch_warnings(action="error"):
        impute(frame.with_columns(b=60 + noise), live=True)
    with pytest.raises(ValueError, match=r"of 'b' fall.*with speed_column=.*give measure='flow'"):
        impute(frame.with_columns(b=np.where(hours < 6, 5, 60) + noise), live=True)
    with pytest.raises(ValueError, match="speed_column") as error:
        impute(frame, speed_column="nothing")
    assert "--" not in str(error.value)


def test_one_call_plots_a_sensor_with_its_gaps_and_intervals(theirs):
    filled = impute(theirs, live=True, keep_columns=True)
    own = filled[(filled["station"] == 403) & (filled["when"] >= "2024-04-16")]
    axes = plot(filled, 403, start="2024-04-16")
    drawn = {line.get_label(): line.get_ydata() for line in axes.lines}
    for label, source in (("reading", "observed"), ("estimate", "imputed")):
        assert drawn[label][~np.isnan(drawn[label])].tolist() == own.loc[own["source"] == source, "mph"].tolist() != []
    assert max(path.vertices[:, 1].max() for path in axes.collections[0].get_paths()) == own["upper"].max()
    plot(forecast(theirs, "30m,1h"), "403", ax=axes)
    assert [line.get_label() for line in axes.lines[2:]] == ["forecast, 30m ahead", "forecast, 1h ahead"]
    with pytest.raises(ValueError, match="such as '400'"):
        plot(filled, "nobody")


def test_results_show_themselves_in_a_notebook_with_ids_as_text():
    imputer = Imputer()
    imputer.observe(["<b>"], [MONDAY], [50])
    for result in (imputer.advance(MONDAY + 600), imputer.forecast("15m")):
        assert "<table" in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    assert {"evaluate", "plot"} <= set(dir(stream_tatsi))


def test_scikit_learn_can_clone_tatsi_and_search_its_parameters():
    city = simulate(32, 7, 24)
    speeds, model = np.where(city.lost, np.nan, city.speeds), Tatsi(regularization=0.01, max_iter=200)
    copy = clone(model.fit(speeds))
    assert repr(copy) == "Tatsi(regularization=0.01, max_iter=200)" and not hasattr(copy, "factors_")
    search = GridSearchCV(model, {"rank": [1, 6]}, cv=4, error_score="raise").fit(speeds)
    assert search.best_params_ == {"rank": 6} and -10 < search.best_score_ < 0
    for filled in (search.transform(speeds), copy.fit_transform(speeds)):
        assert (filled[~city.lost] == city.speeds[~city.lost]).all() and np.abs(filled - city.speeds)[
            city.lost
        ].mean() < 5
    with pytest.raises(ValueError, match="rank must be"):
        copy.set_params(rank=0).fit(speeds)
