"""Every sensor's value in the last slot that closed."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.output import estimates
from stream_tatsi.engine.output.estimates import Batch
from stream_tatsi.engine.output.forecasts import Outlook
from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.store.window import WHOLE
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.engine.views.cells import Excerpt
from stream_tatsi.engine.views.health import Health
from stream_tatsi.model.network import context
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.settings.measures import Measure


class Latest(NamedTuple):
    """It shares nothing that the engine will change, so any thread may read it."""

    slot: int
    grid: SlotGrid
    measure: Measure
    ids: Array
    values: Batch  # one for each sensor that this shard answers for; NaN for those that have none
    statuses: Array  # by row
    usual: Floats  # [row, (its typical value at this time, its usual high value)]
    forecasts: Outlook
    register: Register


def usual_values(engine: Engine, rows: Ints) -> Floats:
    """[row, (typical in the last slot, usually high)], at its usual level. NaN for one that the model has not heard."""
    slot, usual = engine.model.end - 1, np.full((len(rows), 2), np.nan, np.float32)
    learners = engine.registrar.effects.learners(rows, slot)
    known = engine.model.recent.has(learners, np.full(len(rows), slot)) & (engine.model.last_reading[learners] >= 0)
    cells = engine.model.recent.cells(learners[known], np.full(int(known.sum()), slot))
    levels = np.exp(engine.model.levels.records["usual"][learners[known], None])
    usual[known] = cells[:, [context.BASE, context.TOP]] * levels
    return usual


def latest_of(engine: Engine, health: Health, forecasts: Outlook) -> Latest:
    slot, grid, registrar = engine.model.end - 1, engine.grid, engine.registrar
    rows, at = np.flatnonzero(health.statuses >= 0), slot - grid.first_slot(grid.day_of(slot))
    cells = Excerpt(engine, grid.day_of(slot), rows, slice(at, at + 1)).cells()
    observed, shares = ~np.isnan(cells.readings[0]), np.where(cells.shares[0] > 0, cells.shares[0], WHOLE)
    read = Batch.observed(rows, slot, cells.readings[0]).completed(shares, engine.measure)
    learners = registrar.effects.learners(rows, slot)
    is_known = engine.model.recent.cells(learners, read.slots)[:, context.HISTORY] > 0
    methods = np.where(is_known, registrar.usual_method, estimates.RECENT)
    methods[registrar.estimated(slot)[1][rows]] = estimates.NEIGHBOURS
    values = Batch(
        rows, read.slots, np.where(observed[:, None], read.values, cells.estimates[0]),
        np.where(observed, read.methods, methods),
        np.where(observed, read.gaps, np.maximum(slot + 1 - registrar.silent_since(rows, slot), 1)),
        cells.revisions[0].clip(0),
    )  # fmt: skip
    usual = usual_values(engine, np.arange(len(engine.roster)))
    ids = engine.roster.ids.copy()
    return Latest(slot, grid, engine.measure, ids, values, health.statuses, usual, forecasts, registrar.register)


def reporting(engine: Engine) -> tuple[float, float] | None:
    """The share of sensors that have reported when last due, and the share that usually do."""
    last, step = (engine.open_slot or 1) - 1, engine.model.reporting_step
    if not len(rows := np.flatnonzero(engine.registrar.estimated(last)[0])):
        return None
    now, days = float((engine.roster.last_heard[rows] > last - step).mean()), engine.window.days
    # A sample of cells, so that it costs as little on a large network. Slots in which nothing came are left out.
    samples = (days[number].speeds for number in sorted(days)[-3:])
    shares = [
        (~np.isnan(one[:: len(one) // 47 + 1, :: len(rows) // 200 + 1])).mean(axis=1) for one in samples if one.size
    ]
    heard = np.concatenate([[0.0], *shares])
    usual = heard[heard > 0].mean() * len(engine.roster) / len(rows) if heard.any() else 0.0
    return now, min(float(usual), 1.0)
