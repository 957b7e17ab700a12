"""Going back to an earlier slot, when time has gone wrong. No reading is erased: those from there on are put aside."""

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.merging.merger import Closing
from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.numerics.arrays import NEVER


def go_back(engine: Engine, slot: int, misdated_from: int) -> None:
    """What is published from this slot on gets higher revisions."""
    assert engine.open_slot is not None
    waiting = engine.intake.take_all()
    is_earlier = waiting.times < engine.grid.start_of(slot)
    last_slot = max(engine.open_slot, int(engine.grid.slots_of(waiting.times).max(initial=0)))
    engine.settle(waiting.pick(~is_earlier), Closing(engine.open_slot, last_slot))
    engine.intake.put_back(waiting.pick(is_earlier), slot)
    engine.ledger.go_back(slot, engine.open_slot)
    engine.open_slot = slot
    _rewind_window(engine, slot, misdated_from)
    _start_from_window(engine, slot)


def _rewind_window(engine: Engine, slot: int, misdated_from: int) -> None:
    window, roster, spare_days = engine.window, engine.roster, engine.spare_days
    spare_days.add(window.roll(engine.grid.day_of(slot)), roster.ids, misdated_from)
    roster.release(np.flatnonzero((window.last_readings(len(roster))[0] == NEVER) & roster.taken))
    for spare in spare_days.take_back():
        ids, source = spare.ids, spare.day.unpack()
        heard = np.flatnonzero(~np.isnan(source.speeds).all(axis=0) & np.not_equal(ids, np.array(None)))
        roster.enrol(ids[heard])
        rows, day = roster.locate(ids[heard]), window.edit(spare.number, len(roster))
        for new, old in ((day.speeds, source.speeds), (day.marks, source.marks), (day.stamps, source.stamps)):
            new[:, rows[rows >= 0]] = old[:, heard[rows >= 0]]
    spare_days.add({window.today: window.cut_from(slot)}, roster.ids, misdated_from)


def _start_from_window(engine: Engine, slot: int) -> None:
    """Forget all that is known of the sensors, other than the window's readings."""
    slots, speeds = engine.window.last_readings(sensors := len(engine.roster))
    engine.roster.go_back(slot, slots)
    engine.last_heard = int(slots.max(initial=NEVER))
    engine.merger.forget()
    for part in (engine.model, engine.forecaster, engine.screen):
        part.reset(np.arange(sensors), sensors)
    engine.model.learn_late(Observations(np.arange(sensors), slots, speeds).pick(slots != NEVER), slot)
    engine.registrar.review(slot)
    engine.refits.start_over(slot)
