"""Going through a sensor's recent slots again, when its level has changed or its readings are not what they were."""

from collections.abc import Callable

import numpy as np

from stream_tatsi.model.correction.pretended import Observations
from stream_tatsi.model.levels import evidence
from stream_tatsi.model.levels.history import factors_in
from stream_tatsi.model.live import Cells, LiveModel
from stream_tatsi.model.network import context
from stream_tatsi.numerics.arrays import NEVER, Floats, Ints


def follow_levels(model: LiveModel, seen: Observations, settle: bool = True) -> None:
    """Last of all in a slot: weigh its readings, late ones too, as evidence of lasting changes."""
    if model.corrects and model.is_smooth:
        seen = seen.pick(model.recent.has(seen.rows, seen.slots))
        contexts = model.recent.cells(seen.rows, seen.slots)
        evidence.follow(model.levels.records, model.over_levels(seen), contexts, model.scales.hours)
        if settle:
            _change_levels(model, model.levels.settle)


def end_works(model: LiveModel, spans: list[tuple[int, int, int]]) -> None:
    """Each is a row, and the first slot and the end of its roadworks."""
    if model.is_smooth:
        _change_levels(model, lambda: np.unique([span[0] for span in spans if model.levels.end_works(*span)]))


def follow_works(model: LiveModel, spans: Ints, slot: int) -> None:
    """Before this slot is viewed. `spans` are all roadworks, as for `end_works`."""
    records = model.levels.records
    if len(ended := np.flatnonzero((records["works_end"] > 0) & (records["works_end"] <= slot)).tolist()):
        end_works(model, [(row, records["works_from"][row], records["works_end"][row]) for row in ended])
    if model.is_smooth:
        model.levels.follow_works(*spans[(spans[:, 1] <= slot) & (slot < spans[:, 2])].T)


def _change_levels(model: LiveModel, change: Callable[[], Ints]) -> None:
    """Divide the recent readings of the rows that it changes by their new levels."""
    old = model.levels.records[["level", "before", "since"]].copy()
    if not len(rows := change()):
        return
    slots = np.arange(model.recent.first, model.recent.end)[:, None]
    speeds = model.recent.speeds(rows, slots) * factors_in(old, rows, slots) / model.levels.factors(rows, slots)
    model.recent.set_speeds(rows, slots, speeds)
    heard = ~np.isnan(speeds).all(axis=0)
    model.forget_readings(rows := rows[heard])
    for slot, these in zip(slots[:, 0].tolist(), speeds[:, heard], strict=True):
        model.move_ends(Observations(rows, np.full(len(rows), slot), these).pick(these == these), model.end)


def relearn(
    model: LiveModel, earlier: Observations, believed: Callable[[Ints], Floats], now: int
) -> tuple[Cells, Cells]:
    """Go through some sensors' recent slots again. Returns estimates for their open gaps, and for the ended ones.

    `earlier` has each one's last reading before those slots, at NEVER if it has none. `believed` gives their speeds
    in some slots, as [slot, sensor].
    """
    rows, slots = earlier.rows, np.arange(model.recent.first, model.recent.end)
    model.forget_readings(rows)
    model.move_ends(model.over_levels(earlier.pick(earlier.slots != NEVER)), now)
    open_gaps, bridged = [], []
    for slot, speeds in zip(slots.tolist(), believed(slots), strict=True):
        cells = Observations(rows, np.full(len(rows), slot), speeds)
        cells = model.over_levels(cells.pick(model.recent.has(rows, cells.slots) | (speeds == speeds)))
        model.recent.set_speeds(*cells)
        silent = cells.pick(np.isnan(cells.speeds) & (model.last_reading[cells.rows] != NEVER))
        contexts = np.ascontiguousarray(model.recent.cells(silent.rows, silent.slots)[:, : context.WIDTH])
        open_gaps.append(model.predict_from(silent.rows, slot, contexts))
        seen = cells.pick(cells.speeds == cells.speeds)
        if ended := model.ended_by(seen.pick(model.recent.has(seen.rows, seen.slots))):
            bridged.append(model.bridge(ended))
        model.move_ends(seen, now)
        follow_levels(model, Observations(rows, np.full(len(rows), slot), speeds).pick(speeds == speeds), settle=False)
    return Cells.joined(open_gaps), Cells.joined(bridged)
