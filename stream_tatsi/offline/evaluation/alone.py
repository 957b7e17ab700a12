"""TATSI by itself, followed beside the whole model. The two share one reading, merging and screening of the feed."""

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.refits import Refits
from stream_tatsi.model.forecast.forecaster import Forecaster
from stream_tatsi.model.live import LiveModel
from stream_tatsi.numerics.arrays import Ints
from stream_tatsi.offline.table import SpeedTable
from stream_tatsi.settings import Settings, changed


class PairedEngine(Engine):
    """`alone` fills with what `model.correction = false` would publish. It is NaN for a sensor that is too new."""

    def __init__(self, settings: Settings, table: SpeedTable) -> None:
        super().__init__(settings)
        self._plain = LiveModel(plain := changed(settings, model={"correction": False}))
        forecaster, launch = Forecaster(plain, self._plain, self.grid.place), self.refits.launch
        self._plain_refits = Refits(
            plain, self.grid, self.window, self._plain, forecaster, launch, lambda: self.registrar.edits(levels=False)
        )
        self.roster.keepers = [*self.roster.keepers, self._plain, self._plain_refits, self]
        self.alone, self._first = np.full(table.speeds.shape, np.nan, np.float32), table.feed.slots.start
        self._places, self._rows = {sensor: at for at, sensor in enumerate(table.feed.ids)}, np.zeros((2, 0), np.int64)

    def reset(self, rows: Ints, sensors: int) -> None:
        self._rows = np.zeros((2, 0), np.int64)

    def _start_over(self, slot: int) -> None:
        super()._start_over(slot)
        self._plain_refits.start_over(slot)

    def _close(self, slot: int) -> None:
        self._plain_refits.adopt_if_due(slot)
        super()._close(slot)
        self._plain.last_reading[:] = self.model.last_reading
        self._plain_refits.start_if_due(slot, self.last_heard)
        if not self._rows.size:
            known = [(row, self._places[one]) for one, row in self.roster.rows.items() if one in self._places]
            self._rows = np.array(known, np.int64).reshape(-1, 2).T
        rows, places = self._rows
        speeds = self._plain.tatsi_speeds(*self.grid.place(slot))
        self.alone[places, slot - self._first] = speeds[self.registrar.effects.learners(rows, slot)]
