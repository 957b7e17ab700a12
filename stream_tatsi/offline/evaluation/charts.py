"""Geometry for the report's SVG charts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_tatsi.numerics.arrays import Array


@dataclass(frozen=True)
class Frame:
    """Places evenly spaced points, with a vertical axis from `low` to `high`."""

    points: int
    low: float
    high: float
    width: int = 520
    height: int = 230
    left: int = 40
    bottom: int = 26

    def x(self, index: float) -> float:
        return round(self.left + 12 + (self.width - self.left - 40) * index / max(self.points - 1, 1), 1)

    def y(self, value: float) -> float:
        share = (float(value) - self.low) / (self.high - self.low)
        return round(self.height - self.bottom - (self.height - self.bottom - 10) * share, 1)

    def ticks(self) -> list[float]:
        rough = (self.high - self.low) / 5
        power = 10 ** np.floor(np.log10(rough))
        step = next(size * power for size in (1, 2, 5, 10) if size * power >= rough)
        return [round(float(tick), 6) for tick in np.arange(self.low, self.high + step / 100, step)]

    def line(self, values: Sequence[float] | Array) -> str:
        """A path that breaks at NaN. A lone point is drawn as a dot."""
        return "".join(f"M{self._points(values, run)}h0.01" for run in _runs(values))

    def band(self, lower: Array, upper: Array) -> str:
        paths = []
        for run in _runs(lower):
            edges = [(run[0] - 0.5, run[0]), *zip(run, run, strict=True), (run[-1] + 0.5, run[-1])]
            outline = [f"{self.x(x)},{self.y(upper[at])}" for x, at in edges]
            outline += [f"{self.x(x)},{self.y(lower[at])}" for x, at in reversed(edges)]
            paths.append(f"M{' '.join(outline)}Z")
        return "".join(paths)

    def _points(self, values: Sequence[float] | Array, run: list[int]) -> str:
        return " ".join(f"{self.x(at)},{self.y(values[at])}" for at in run)


def _runs(values: Sequence[float] | Array) -> list[list[int]]:
    known = np.flatnonzero(~np.isnan(values))
    return [run.tolist() for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(run)]
