from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_tatsi.engine.output.estimates import Batch
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.formats.files.writer import as_frame
from stream_tatsi.offline import export
from stream_tatsi.settings import Settings


@given(st.integers(1, 30), st.integers(3, 40), st.data())
def test_every_day_is_written_once_and_learned_with_its_neighbours_within_the_limit(days, length, data):
    first = data.draw(st.integers(0, days - 1))
    wanted, held = range(first, data.draw(st.integers(first + 1, days))), range(days)
    parts = list(export.blocks(wanted, held, length))
    assert [day for written, _ in parts for day in written] == list(wanted)
    for written, wide in parts:
        assert len(wide) == min(length, days) and {written[0] - 1, *written, written[-1] + 1} & set(held) <= set(wide)


@pytest.mark.parametrize(
    ("day", "hours", "wanted"),
    [
        (date(2024, 11, 3), 1, [4] * 25), (date(2024, 11, 3), 24, [100]), (date(2024, 11, 3), 12, [52, 48]),
        (date(2024, 3, 10), 1, [4] * 23), (date(2024, 3, 10), 12, [44, 48]),
    ],
)  # fmt: skip
def test_flows_are_summed_by_the_local_clock_when_it_changes(day, hours, wanted):
    settings = Settings(time={"slot": "15m", "timezone": "America/New_York"}, input={"measure": "flow"})
    grid = SlotGrid(settings.time)
    slots = np.arange(grid.first_slot(day.toordinal()), grid.first_slot(day.toordinal() + 1))
    batch = Batch.observed(0 * slots, slots, np.ones(len(slots))).completed(np.full(len(slots), 500), settings.measure)
    frame, every = as_frame(batch, np.array(["a"], object), grid, settings.measure), timedelta(hours=hours)
    sums = export.summed_up(frame, every, export.StoredWindow(settings, Register(), slots[-1] + 1, []))
    assert sums["flow"].to_list() == sums["slots"].to_list() == wanted and set(sums["observed"]) == {0.5}
    unfinished = export.summed_up(frame[:-1], every, export.StoredWindow(settings, Register(), slots[-1], []))
    assert unfinished.equals(sums[:-1]) and sums["timestamp"].dtype == pl.Datetime("ms", "UTC")
