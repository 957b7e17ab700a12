"""TATSI by itself, followed beside the whole model. The two share one reading, merging and screening of the feed."""

from functools import partial

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.refits import Launch, Refits, in_thread
from stream_tatsi.model.forecast.forecaster import Forecaster
from stream_tatsi.model.live import Cells, LiveModel, SlotView
from stream_tatsi.numerics.arrays import Array, Floats, Ints
from stream_tatsi.offline.table import SpeedTable
from stream_tatsi.settings import Settings, changed


class PairedEngine(Engine):
    """`alone` fills with what `model.correction = false` would publish. It is NaN for a sensor that is too new.

    Both models learn from every slot, but need give no values for the first `unwanted`.
    """

    def __init__(self, settings: Settings, table: SpeedTable, unwanted: int = 0, launch: Launch = in_thread) -> None:
        super().__init__(settings, launch)
        self._plain = LiveModel(plain := changed(settings, model={"correction": False}))
        forecaster, edits = Forecaster(plain, self._plain, self.grid.place), partial(self.registrar.edits, levels=False)
        # Neighbours would serve only TATSI's intervals, which are not scored.
        self._plain_refits = Refits(
            plain, self.grid, self.window, self._plain, forecaster, launch, edits, related=False
        )
        self._wanted_from = table.feed.slots.start + unwanted
        self.roster.keepers = [*self.roster.keepers, self._plain, self._plain_refits, self]
        self.alone, self._first = np.full(table.speeds.shape, np.nan, np.float32), table.feed.slots.start
        self._places, self._rows = {sensor: at for at, sensor in enumerate(table.feed.ids)}, np.zeros((2, 0), np.int64)

    def reset(self, rows: Ints, sensors: int) -> None:
        self._rows = np.zeros((2, 0), np.int64)

    def _start_over(self, slot: int) -> None:
        super()._start_over(slot)
        self._plain_refits.start_over(slot)

    def _estimate(self, view: SlotView, speeds: Floats) -> tuple[Cells, Array]:
        if view.slot < self._wanted_from and not self.registrar.register.places:  # a road's stations learn as they go
            return Cells.joined([]), np.zeros(0, np.int64)
        return super()._estimate(view, speeds)

    def _close(self, slot: int) -> None:
        self._plain_refits.adopt_if_due(slot)
        super()._close(slot)
        self._plain.last_reading[:] = self.model.last_reading
        self._plain_refits.start_if_due(slot, self.last_heard)
        if slot < self._wanted_from:
            return
        if not self._rows.size:
            known = [(row, self._places[one]) for one, row in self.roster.rows.items() if one in self._places]
            self._rows = np.array(known, np.int64).reshape(-1, 2).T
        rows, places = self._rows
        speeds = self._plain.tatsi_speeds(*self.grid.place(slot))
        self.alone[places, slot - self._first] = speeds[self.registrar.effects.learners(rows, slot)]
