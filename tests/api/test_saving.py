"""An imputer in an analyst's hands: saved, copied, forked, and given columns with holes."""

import copy
import pickle
import subprocess
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

from stream_tatsi import Imputer, Settings
from stream_tatsi.errors import DamagedCheckpointError
from tests.support.data import MONDAY


def through(imputer, feed):
    imputer.observe(feed.ids[feed.sensors], feed.times, feed.values)
    return imputer.advance(int(feed.times[-1])).to_polars()


def test_a_saved_pickled_or_copied_imputer_carries_on_exactly_and_apart(feed, tmp_path):
    secret = {"security_protocol": "SASL_SSL", "sasl_username": "me", "sasl_password": "hush"}
    imputer, half = Imputer(Settings(time={"slot": "30m"}, model={"rank": 3}, kafka=secret)), len(feed) // 2
    through(imputer, feed.only(slice(half)))
    imputer.save(tmp_path / "saved")
    others = [
        Imputer.load(tmp_path / "saved"),
        pickle.loads(pickle.dumps(imputer)),
        copy.copy(imputer),
        copy.deepcopy(imputer),
    ]
    wanted = through(imputer, feed.only(slice(half, None)))
    assert len(wanted) > 50 and all(through(other, feed.only(slice(half, None))).equals(wanted) for other in others)
    assert others[0]._engine.settings.kafka.sasl_password is None
    (tmp_path / "saved").write_bytes((tmp_path / "saved").read_bytes()[:-100])
    with pytest.raises(DamagedCheckpointError, match="not a whole file"):
        Imputer.load(tmp_path / "saved")


FORK = """
import os, signal, time
from stream_tatsi import Imputer
from stream_tatsi.engine import refits
refit = refits.refit
refits.refit = lambda *arguments: time.sleep(0.5) or refit(*arguments)
imputer = Imputer()
imputer.observe(["a"] * 6, [1713139200 + 300 * n for n in range(6)], [50, 51, 52, 53, 54, 55])
imputer.advance(1713139200 + 1800)
assert imputer._engine.refits.running
if not os.fork():
    signal.alarm(100)
    os._exit(len(imputer.advance(1713139200 + 3600)))
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


def test_a_child_forked_during_a_refit_does_not_hang():
    assert subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True).stdout == "6\n"


MOMENT = datetime(2024, 4, 15)


@pytest.mark.parametrize(
    "columns",
    [
        (["a", None, "c", "d"], [MONDAY, MONDAY, None, MONDAY], [50, 50, 50, None]),
        (["a", np.nan, "c", "d"], np.array([MONDAY, MONDAY, np.nan, MONDAY]), np.ma.array([50] * 4, mask=[0, 0, 0, 1])),
        (pl.Series(["a", None, "c", "d"]), pl.Series([MOMENT, MOMENT, None, MOMENT]), pl.Series([50, 50, 50, None])),
        (
            pd.Series([1, None, 3, 4], dtype="Int64"),
            pd.Series([MOMENT, MOMENT, None, MOMENT]).dt.tz_localize("UTC"),
            pd.Series([50, 50, 50, None], dtype="Float64"),
        ),
    ],
    ids=["lists", "numpy", "polars", "pandas"],
)
def test_a_null_id_or_time_is_invalid_and_a_missing_speed_is_no_reading(columns):
    assert Imputer().observe(*columns) == {"accepted": 1, "invalid": 2, "no_reading": 1}


def test_times_without_a_zone_are_in_the_feeds_zone():
    imputer = Imputer(Settings(time={"timezone": "Asia/Tokyo"}, output={"include_observed": True}))
    imputer.observe(["a"], pl.Series([datetime(2024, 4, 15, 9)]), [50])
    assert [value.timestamp.timestamp() for value in imputer.advance(MONDAY + 300)] == [MONDAY]


def test_an_imputer_made_with_a_daemons_settings_loads_without_its_registry(tmp_path):
    settings = Settings(input={"format": "avro"}, registry={"url": "http://127.0.0.1:1", "token": "hu5h"})
    Imputer(settings).save(tmp_path / "saved")
    assert Imputer.load(tmp_path / "saved")._engine.settings.registry.token is None
