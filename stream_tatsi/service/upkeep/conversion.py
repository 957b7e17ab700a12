"""A model for another slot, zone or unit, learned anew from the readings of the old one."""

from dataclasses import replace

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.merging.counts import CountMerger
from stream_tatsi.engine.readings import STANDSTILL, UNIT_STATED, Readings
from stream_tatsi.engine.store.window import WHOLE
from stream_tatsi.errors import SettingsError
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.numerics.arrays import State
from stream_tatsi.offline.live import run_through
from stream_tatsi.settings import KM_PER_MILE, Settings, changed
from stream_tatsi.settings.measures import SPEED
from stream_tatsi.settings.types import parse_duration


def settings_of(engine: State, settings: Settings) -> Settings:
    """Return these settings with the slot, zone and unit of a stored engine."""
    slot, zone, unit = engine["identity"].values()
    if zone != settings.time.zone.key:
        settings = changed(settings, time={"timezone": zone})
    if unit != settings.measure.unit:
        settings = changed(settings, input={"unit": unit})
    if parse_duration(slot) != settings.time.slot:
        settings = changed(settings, time={"slot": slot}, forecast={"ahead": []})
    return settings


def speed_factor(engine: State, settings: Settings, speeds: str | None) -> float:
    """`speeds` says whether to "convert" the stored ones to a new unit, or to "keep" them."""
    old = engine["identity"]["input.unit"]
    if old == settings.measure.unit or speeds == "keep":
        return 1
    if speeds is None:
        raise SettingsError(
            f"The backup is in {old}, and the settings say {settings.measure.unit}. Give --speeds convert if the feed "
            "has changed its unit, or --speeds keep if only the setting was wrong."
        )
    return KM_PER_MILE if old == "mph" else 1 / KM_PER_MILE


def _window_as_feed(old: Engine, settings: Settings, factor: float) -> Feed:
    """Make a reading of each cell. A count covers its old slot, and a speed stands in the middle of it."""
    ids, order = np.unique(old.roster.ids[old.roster.taken].astype(str), return_index=True)
    rows = np.flatnonzero(old.roster.taken)[order]
    parts = [(np.zeros(0, np.int32), np.zeros(0, np.int64), np.zeros(0, np.float32), np.zeros(0, np.uint8))]
    for number, table in old.window.snapshot():
        held = np.flatnonzero(rows < table.shape[1])
        places, columns = np.nonzero(~np.isnan(table[:, rows[held]]))
        slots = old.grid.first_slot(number) + places
        stored = old.window.read(rows[held[columns]], slots)
        estimated = np.rint(100 * (1 - stored.shares / WHOLE)).astype(np.uint8)
        parts.append((held[columns].astype(np.int32), old.grid.starts_of(slots), stored.speeds, estimated))
    sensors, times, values, estimated = map(np.concatenate, zip(*parts, strict=True))

    details = {"estimated": estimated, "flags": STANDSTILL | UNIT_STATED}
    if settings.input.chosen == SPEED:
        times += old.grid.slot_ms // 2
        details["flags"] = STANDSTILL
    else:
        details["durations"] = old.grid.slot_ms
    values *= np.float32(factor)
    return Feed(ids.astype(object), sensors, times, values, settings, details=details, register=old.registrar.register)


def converted(old: Engine, settings: Settings, factor: float) -> Engine:
    """Make an engine for these settings that has all the readings of the old one, with its speeds times `factor`."""
    engine = Engine(settings)
    engine.registrar.holds_all_listed = settings.kafka.scope == "topic"
    engine.forecasts.publishing = False
    engine.tell(old.registrar.register)
    feed = _window_as_feed(old, settings, factor)
    if len(feed):
        for _ in run_through(engine, feed, lambda share: None, old.grid.start_of(old.open_slot or 0)):
            pass
    engine.disown_output()

    waiting: Readings = old.intake.take_all()
    if isinstance(old.merger, CountMerger) and isinstance(engine.merger, CountMerger):
        rows = engine.roster.locate(old.roster.ids)
        known = np.flatnonzero(rows >= 0)
        engine.merger.lanes.take(rows[known], old.merger.lanes, known)
        engine.observe(old.merger.unfinished(old.roster.ids))
    engine.observe(replace(waiting, values=waiting.values * np.float32(factor)))
    return engine
