"""Data frames in and out."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

from stream_tatsi import Imputer, Settings, impute
from stream_tatsi.formats.files.writer import readings_frame
from tests.support.data import MONDAY, write_csv


@pytest.fixture
def long(feed):
    return readings_frame(feed.readings(slice(None)))


def as_pandas(frame):
    return pd.DataFrame(frame.to_dict(as_series=False))


@pytest.mark.parametrize("live", [True, False])
def test_a_long_frame_gives_what_the_command_writes(cli, feed, long, tmp_path, live):
    cli("impute", write_csv(feed, tmp_path / "in.csv"), "-o", "out.parquet", *["--live"] * live)
    written = pl.read_parquet(tmp_path / "out.parquet")
    assert impute(long, live=live).equals(written)
    filled = impute(as_pandas(long).set_index(["sensor_id", "timestamp"]), live=live)
    assert isinstance(filled, pd.DataFrame) and list(filled) == written.columns
    assert filled["speed"].tolist() == written["speed"].to_list()
    assert filled["timestamp"].tolist() == written["timestamp"].to_list()


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_wide_pandas_frame_comes_back_with_its_own_index_and_labels(long, zone):
    cells = as_pandas(long).assign(timestamp=lambda frame: frame["timestamp"].dt.floor("30min").dt.tz_localize(None))
    wide = cells.pivot(index="timestamp", columns="sensor_id", values="speed").iloc[:, ::-1].tz_localize(zone)
    wide = wide.set_axis(range(700, 700 + wide.shape[1]), axis=1).rename_axis(None).assign(dead=np.nan)
    with pytest.warns(UserWarning, match=r"no usable reading: 1 of the sensors \(dead\)"):
        filled = impute(wide)
    assert filled.index.equals(wide.index) and filled.columns.equals(wide.columns)
    assert not filled.drop(columns="dead").isna().any(axis=None)
    assert (filled - wide).abs().stack().dropna().quantile(0.98) < 1e-3


def test_options_are_the_flags_and_doubts_are_errors():
    frame = pl.DataFrame(
        {"t": [MONDAY] * 3, "a": ["x"] * 3, "b": [1] * 3, "v": [40, 60, 60], "n": [2, 1, 1], "k": [1, 2, 3]}
    )
    options = {"sensor_column": ["a", "b"], "time_column": "t", "speed_column": "v", "live": True}
    filled = impute(frame, lane_column="k", count_column="n", timezone="Europe/Oslo", **options)
    assert filled.select("sensor_id", "speed").rows() == [("x/1", 50)]
    assert filled["timestamp"].dtype.time_zone == "Europe/Oslo"
    with pytest.raises(ValueError, match=r"give sensor_column='a' .* give lane_column='n'"):
        impute(frame, **options)
    with pytest.raises(TypeError, match="did you mean 'timezone'"):
        impute(frame, time_zone="UTC")


def test_polars_needs_no_pandas():
    program = (
        "import sys; sys.modules['pandas'] = None; import polars as pl, stream_tatsi;"
        "print(stream_tatsi.impute(pl.DataFrame({'time': [1713139200], 'a': [50]}), live=True)['a'][0])"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "50.0\n"


def test_estimates_become_frames_with_zones_and_nulls():
    imputer = Imputer(Settings(output={"include_observed": True}))
    assert imputer.advance(MONDAY).to_polars().is_empty()
    imputer.observe(["a"], [MONDAY], [50])
    estimates = imputer.advance(MONDAY + 600)
    assert estimates.to_polars().rows() == [tuple(value) for value in estimates]
    assert str(estimates.to_pandas("Asia/Tokyo")["timestamp"][1]) == "2024-04-15 09:05:00+09:00"
