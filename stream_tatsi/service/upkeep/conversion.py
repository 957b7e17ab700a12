"""A model for another slot, zone or unit, learned anew from the readings of the old one."""

from dataclasses import replace

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.readings import RATE
from stream_tatsi.errors import SettingsError
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.numerics.arrays import State
from stream_tatsi.offline.live import run_through
from stream_tatsi.settings import KM_PER_MILE, Settings, changed
from stream_tatsi.settings.measures import FLOW, SPEED
from stream_tatsi.settings.types import parse_duration


def settings_of(engine: State, settings: Settings) -> Settings:
    """These settings, with the slot, zone and unit of a stored engine."""
    slot, zone, unit = engine["identity"].values()
    return changed(
        settings,
        time={"slot": slot, "timezone": zone},
        input={"unit": unit} if settings.input.chosen == SPEED else {},
        forecast={"ahead": []} if parse_duration(slot) != settings.time.slot else {},
    )


def speed_factor(engine: State, settings: Settings, speeds: str | None) -> float:
    """`speeds` says whether to "convert" the stored ones to a new unit, or to "keep" them."""
    if (old := engine["identity"]["input.unit"]) == settings.measure.unit or speeds == "keep":
        return 1
    if speeds is None:
        raise SettingsError(
            f"The backup is in {old}, and the settings say {settings.input.unit}. Give --speeds convert if the feed "
            "has changed its unit, or --speeds keep if only the setting was wrong."
        )
    return KM_PER_MILE if old == "mph" else 1 / KM_PER_MILE


def converted(old: Engine, settings: Settings, factor: float) -> Engine:
    ids, order = np.unique(old.roster.ids[old.roster.taken].astype(str), return_index=True)
    rows, parts = np.flatnonzero(old.roster.taken)[order], []
    for number, speeds in old.window.snapshot():
        held = np.flatnonzero(rows < speeds.shape[1])
        slots, sensors = np.nonzero(~np.isnan(own := speeds[:, rows[held]]))
        # In the middle of their slots, which is where their means belong.
        times = old.grid.starts_of(old.grid.first_slot(number) + slots) + old.grid.slot_ms // 2
        parts.append((held[sensors].astype(np.int32), times, own[slots, sensors] * np.float32(factor)))
    if settings.input.chosen == FLOW:  # as rates, which suit any slot
        parts = [(sensors, times, flows * np.float32(3_600_000 / old.grid.slot_ms)) for sensors, times, flows in parts]
    engine = Engine(settings := changed(settings, input={"interval": "0s"}))
    engine.registrar.holds_all_listed = settings.kafka.scope == "topic"
    engine.forecasts.publishing = False
    engine.tell(old.registrar.register)
    if sum(len(times) for _, times, _ in parts):
        sensors, times, speeds = map(np.concatenate, zip(*parts, strict=True))
        feed = Feed(ids.astype(object), sensors, times, speeds, settings, register=old.registrar.register)
        if settings.input.chosen == FLOW:
            feed = replace(feed, counts=np.full(len(feed), 1 + RATE, np.float32))
        for _ in run_through(engine, feed, lambda share: None, old.grid.start_of(old.open_slot or 0)):
            pass
    engine.disown_output()
    waiting = old.intake.take_all()
    engine.observe(replace(waiting, speeds=waiting.speeds * np.float32(factor)))
    return engine
