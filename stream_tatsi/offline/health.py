"""The health of the sensors in a file: how each stands at the end, and the spells of trouble on the way."""

from collections import Counter
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.time.slots import MILLISECOND
from stream_tatsi.engine.views.health import Finding, Health, SensorStatus, WrongClock, roughly
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.numerics.arrays import Ints, resized
from stream_tatsi.offline.live import Advance, for_back_test, run_through

_LOOK_EVERY = timedelta(minutes=15)
_UNHEARD = SensorStatus.SILENT, SensorStatus.DEAD, SensorStatus.NEVER_REPORTED
_BULK = 90  # per cent of the sensors


class Spell(NamedTuple):
    """A time in which a sensor was not ok."""

    finding: Finding  # as it was first made
    found: int
    until: int | None


class Checkup(NamedTuple):
    last: list[Finding]  # one for each sensor
    spells: list[Spell]


def _bulk_end(feed: Feed, lasts: Ints) -> tuple[int, dict[str, WrongClock]]:
    """When nearly all sensors end, and those that go on for some hours more, as a fast clock makes them."""
    bulk, time = int(np.percentile(lasts, _BULK, method="higher")), feed.settings.time
    lead = timedelta(milliseconds=int(feed.times[-1]) - bulk)
    least = max(time.max_jump, 2 * time.slot + time.grace)
    if not least < lead < timedelta(days=1):
        return int(feed.times[-1]), {}
    ahead = np.flatnonzero(lasts - bulk > least // MILLISECOND)
    return bulk, {feed.ids[sensor]: WrongClock(int(lasts[sensor]) - bulk, None) for sensor in ahead}


def check_up(feed: Feed, progress: Advance = lambda share: None) -> Checkup:
    engine = Engine(for_back_test(feed.settings))
    grid, lasts = engine.grid, np.zeros(len(feed.ids), np.int64)
    np.maximum.at(lasts, feed.sensors, feed.times)
    end, wrong_clocks = _bulk_end(feed, lasts)
    before, spells, open_spells = np.zeros((2, 0), np.int64), list[Spell](), dict[tuple[int, int], int]()
    until, every = grid.start_of(grid.slot_of(end) + 1), feed.settings.time.slots_in(_LOOK_EVERY)
    for _ in run_through(engine, feed, progress, until, every):
        health, now = Health(engine, {}), grid.start_of(engine.open_slot or 0)
        # A silence does not end a fault, so the two are followed apart.
        after = np.stack(
            [
                health.faults,
                (np.isin(health.statuses, _UNHEARD[:2]) & (health.faults != SensorStatus.DEAD)) * SensorStatus.SILENT,
            ]
        )
        for kind, row in np.argwhere(after != resized(before, after.shape[1], SensorStatus.OK, axis=1)).tolist():
            if (at := open_spells.pop((kind, row), None)) is not None:
                spells[at] = spells[at]._replace(until=now)
            if after[kind, row]:
                open_spells[kind, row] = len(spells)
                spells.append(Spell(health.finding(row, SensorStatus(after[kind, row])), now, None))
        before = after

    # Rows that the reader set aside for their dates explain a silence.
    heard = {finding.sensor_id for finding in Health(engine, {}).findings() if finding.status not in _UNHEARD}
    strays = feed.summary.strays.items()
    wrong_clocks |= {sensor: WrongClock(time - end, None) for sensor, time in strays if sensor not in heard}
    health = Health(engine, wrong_clocks)
    last = {sensor: Finding(sensor, SensorStatus.SILENT, None, "no usable reading") for sensor in feed.summary.unread}
    for sensor, time in zip(feed.ids, lasts.tolist(), strict=True):  # for those that the engine has forgotten
        silence = roughly(timedelta(milliseconds=end - time))
        last[sensor] = Finding(
            sensor, SensorStatus.DEAD, grid.start_of(grid.slot_of(time) + 1), f"no reading for {silence}"
        )
    last |= {finding.sensor_id: finding for finding in health.findings()}
    return Checkup(sorted(last.values(), key=lambda finding: (-finding.status, finding.sensor_id)), spells)


def _times(times: list[int | None]) -> pl.Series:
    return pl.Series(times, dtype=pl.Int64).cast(pl.Datetime("ms", "UTC"))


def _table(findings: list[Finding]) -> pl.DataFrame:
    return pl.DataFrame(
        {
            "sensor_id": pl.Series([finding.sensor_id for finding in findings], dtype=pl.String),
            "status": pl.Series([finding.status.label for finding in findings], dtype=pl.String),
            "since": _times([finding.since for finding in findings]),
            "evidence": pl.Series([finding.evidence for finding in findings], dtype=pl.String),
        }
    )


def sensors_table(checkup: Checkup) -> pl.DataFrame:
    """`earlier` adds up the faults that a sensor has got over."""
    totals: dict[str, Counter[str]] = {}
    for finding, _, until in checkup.spells:
        if until is not None and finding.since is not None and finding.status != SensorStatus.SILENT:
            totals.setdefault(finding.sensor_id, Counter())[finding.status.label] += until - finding.since
    earlier = [
        "; ".join(f"{status} for {roughly(timedelta(milliseconds=ms))}" for status, ms in totals[sensor].most_common())
        if sensor in totals
        else None
        for sensor, *_ in checkup.last
    ]
    return _table(checkup.last).with_columns(earlier=pl.Series(earlier, dtype=pl.String))


def spells_table(checkup: Checkup) -> pl.DataFrame:
    spells = checkup.spells
    found, until = _times([spell.found for spell in spells]), _times([spell.until for spell in spells])
    return _table([spell.finding for spell in spells]).with_columns(found=found, until=until).sort("sensor_id", "since")
