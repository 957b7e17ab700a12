"""What is learned about the road network once a day: its typical day, and who moves with whom."""

from dataclasses import dataclass

import numpy as np

from stream_tatsi.model.history import History, blocks
from stream_tatsi.model.network import covariance, kriging, neighbours, profiles
from stream_tatsi.model.network.kriging import Kriging
from stream_tatsi.model.network.residuals import MISSING
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, State, freeze_fields, shaped, state_of
from stream_tatsi.numerics.compiled import in_threads
from stream_tatsi.settings.measures import Measure, Relations

# Neighbours that kriging uses as they are now, and how many of the best also as they were a little earlier.
_LEVELS_NOW, _LEVELS_EARLIER = 16, 6
_CHANGES_NOW = 10
_ARCHIVE_PLACES = 288  # a day's analogs are no finer than five minutes
_LARGE = 100_000_000  # cells


def _archive_stride(slots: int) -> int:
    return -(-slots // _ARCHIVE_PLACES)


@dataclass(frozen=True)
class Network:
    """The road network as the window shows it. It never changes: the next day gets a new one."""

    targets: Ints  # the days that it describes, as date ordinals
    base: Floats  # this and the next three as in `Profiles`
    scale: Floats
    summary: Floats
    archive: Array
    likeness: Floats  # [target, day]
    strength: Floats  # [sensor, n], of the neighbours in `levels`
    levels: Kriging  # of residuals
    changes: Kriging  # of their changes from slot to slot

    def __post_init__(self) -> None:
        freeze_fields(self)

    @property
    def known(self) -> Bools:
        return self.summary[:, profiles.HISTORY] > 0

    @property
    def days(self) -> int:
        """How many it was made from."""
        return int(self.likeness.shape[1])

    def target_for(self, day: int) -> int:
        """The day itself, or after a long silence the one most like it."""
        found = np.flatnonzero(self.targets == day)
        return int(found[0] if len(found) else profiles.like_days(np.array([day]), self.targets).argmax())

    def state(self) -> State:
        return {**state_of(self), "levels": self.levels._asdict(), "changes": self.changes._asdict()}

    @classmethod
    def restore(cls, state: State, slots: int) -> "Network":
        def stored(name: str, *shape: int | None, dtype: type = np.float32) -> Array:
            return shaped(f"the network's {name}", state[name], dtype, *shape)

        targets, summary = stored("targets", None, dtype=np.int64), stored("summary", None, profiles.SUMMARY_WIDTH)
        likeness, sensors = stored("likeness", len(targets), None), len(summary)
        return cls(
            targets,
            stored("base", len(targets), slots, sensors),
            stored("scale", slots, sensors),
            summary,
            stored("archive", sensors, -(-slots // _archive_stride(slots)), likeness.shape[1], dtype=np.uint8),
            likeness,
            stored("strength", sensors, _LEVELS_NOW),
            Kriging.restore(state["levels"], sensors, _LEVELS_NOW),
            Kriging.restore(state["changes"], sensors, _CHANGES_NOW),
        )


def _sources(days: Ints, factors: list[Floats], targets: Ints, unseen: Bools | None) -> profiles.Sources:
    sensor_factor, day_factor, slot_factor = factors
    weights = profiles.like_days(np.concatenate([days, targets]), days)
    # A crash on an unseen day would otherwise make large residuals look usual, just where they have most to say.
    counted = np.ones(len(days), np.float32) if unseen is None else (~unseen).astype(np.float32)
    weights[: len(days)] *= counted
    return profiles.Sources(weights, sensor_factor, profiles.forecast_rows(day_factor, weights), slot_factor, counted)


def residuals_of(history: History, days: Ints, factors: list[Floats], measure: Measure, threads: int) -> Array:
    """[sensor, day, slot], scaled and coded but not softened."""
    sources, residuals = _sources(days, factors, days[:0], None), np.empty(history.shape, np.int8)
    summary, nothing = np.empty((len(residuals), profiles.SUMMARY_WIDTH), np.float32), np.empty((0, 0, 0), np.float32)
    typical = profiles.Profiles(nothing, nothing.reshape(0, 0), summary, nothing.astype(np.uint8))
    relations = measure.relations._replace(softening=0.0)

    def work(span: tuple[int, int]) -> None:
        profiles.typical_days(history[slice(*span), :], span[0], sources, measure.ten, 1, relations, typical, residuals)

    in_threads(work, blocks(history, threads), threads)
    return residuals


def learn_network(
    history: History, days: Ints, factors: list[Floats], targets: Ints, measure: Measure, seed: int, threads: int,
    unseen: Bools | None = None, related: bool = True,
) -> Network:  # fmt: skip
    """Neighbours are learned without the `unseen` days. One that is not `related` has none, and cannot be consulted."""
    sensors, _, slots = history.shape
    sources = _sources(days, factors, targets, unseen)
    stride, summary = _archive_stride(slots), np.empty((sensors, profiles.SUMMARY_WIDTH), np.float32)
    base, scale = np.empty((len(targets), slots, sensors), np.float32), np.empty((slots, sensors), np.float32)

    def describe(with_archive: bool, with_residuals: bool) -> tuple[Array, Array]:
        archive = np.empty((sensors * with_archive, -(-slots // stride), len(days)), np.uint8)
        residuals = np.empty((sensors * with_residuals, len(days), slots), np.int8)
        typical = profiles.Profiles(base, scale, summary, archive)

        def work(span: tuple[int, int]) -> None:
            speeds = history[slice(*span), :]
            profiles.typical_days(speeds, span[0], sources, measure.ten, stride, measure.relations, typical, residuals)

        in_threads(work, blocks(history, threads), threads)
        return archive, residuals

    likeness = sources.weights[len(days) :] ** np.float32(0.4)  # analogs need more days than a mean does
    if not related:
        nobody = Kriging(np.zeros((sensors, 0), np.int32), strength := np.zeros((sensors, 0), np.float32))
        return Network(targets, base, scale, summary, describe(True, False)[0], likeness, strength, nobody, nobody)
    # A large network's profiles are filled in by a second pass, so that they and the residuals never share memory.
    is_large = sensors * len(days) * slots > _LARGE
    archive, residuals = describe(not is_large, True)
    if unseen is not None:
        residuals[:, unseen] = MISSING
    relations = _relations(residuals.reshape(sensors, -1), summary, 24 / slots, measure.relations, seed, threads)
    del residuals
    if is_large:
        archive = describe(True, False)[0]
    return Network(targets, base, scale, summary, archive, likeness, *relations)


def _relations(
    residuals: Array, summary: Floats, slot_hours: float, how: Relations, seed: int, threads: int
) -> tuple[Floats, Kriging, Kriging]:
    """The neighbours' strength, and the kriging of levels and of changes."""
    heard = np.flatnonzero(residuals.max(axis=0) != MISSING).tolist() or [0]
    if 2 < heard[-1] < 0.75 * residuals.shape[1]:  # a young model's slots are mostly still to come
        residuals = np.ascontiguousarray(residuals[:, : heard[-1] + 1])
    names, (level, change) = neighbours.candidates(residuals, seed, threads, heard[-1] - heard[0] + 1)
    alike, strength = neighbours.strongest(names, 0.75 * level + 0.25 * change, _LEVELS_NOW)
    alike_by, rising, falling = how.in_step
    scores = alike_by * level + np.where(change > 0, rising * change, falling * change)
    in_step = neighbours.strongest(names, scores, _CHANGES_NOW)
    del names, level, change, scores
    ridge = 1 / np.maximum(summary[:, profiles.HISTORY], 0.25)
    doubt = (2 * (1.01 - np.minimum(strength[:, 0], 1)) ** 2) ** how.adaptation
    keep = np.exp(-slot_hours / kriging.SLOW_HOURS)
    levels = covariance.learn(residuals, keep, alike, strength, _LEVELS_EARLIER, (0.05 + 2 * ridge) * doubt, threads)
    ridge = (0.05 + (1 - how.differencing / 2) * ridge) * doubt  # changes are nearer to independent than levels are
    return strength, levels, covariance.learn(residuals, None, *in_step, how.lagged, ridge, threads, how.differencing)
