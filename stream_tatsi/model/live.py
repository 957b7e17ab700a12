"""The model's work for each slot: estimates for silent sensors, learning from the others, revisions for gaps."""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.correction import blackouts, features, pretended
from stream_tatsi.model.correction.cases import Gaps, Pretence, bridge_cases, live_cases
from stream_tatsi.model.correction.gap_ends import SPEED, Scales
from stream_tatsi.model.correction.intervals import Range
from stream_tatsi.model.correction.jam_losses import JamLosses
from stream_tatsi.model.correction.pace import Pace
from stream_tatsi.model.correction.practice import Practice
from stream_tatsi.model.correction.pretended import TRUE_END, Ends, Observations
from stream_tatsi.model.correction.recent import RecentSlots
from stream_tatsi.model.correction.scores import GAPS, Scores
from stream_tatsi.model.levels import doubt, peers
from stream_tatsi.model.levels.history import Levels
from stream_tatsi.model.network import context, profiles
from stream_tatsi.model.network.lookalikes import Lookalikes, established
from stream_tatsi.model.network.slot_factor import Components
from stream_tatsi.model.refit import Fitted
from stream_tatsi.model.roads import Roads
from stream_tatsi.numerics.arrays import NEVER, Bools, Floats, Ints, State, resized, shaped
from stream_tatsi.settings import Settings
from stream_tatsi.settings.types import DAY_SECONDS

MAX_HORIZON = 1440  # slots of a gap that can be revised, whatever the settings
_EXAMPLES_A_DAY = 40_000
_LIVE_EXAMPLES, _BRIDGE_EXAMPLES = 360_000, 160_000  # kept for training
# For each kind of pretended gap: the share that are made blackouts, and its stream of random numbers.
_LIVE_DRAWS, _BRIDGE_DRAWS = (blackouts.PRACTISED, 20), (blackouts.BRIDGED, 50)
_BRIDGED_AT_ONCE = 50_000
_SPARE_DRAWS = 4  # times the quota, where most will be thrown away


class Cells(NamedTuple):
    """Estimates."""

    rows: Ints
    slots: Ints
    values: Floats  # [cell, (speed, lower, upper)]
    gaps: Ints  # slots since the sensor's last reading

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        none = cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 3), np.float32), np.zeros(0, np.int64))
        return cls._make(map(np.concatenate, zip(none, *parts, strict=True)))


class SlotView(NamedTuple):
    """A slot as the model sees it, before it has learned anything from it."""

    slot: int
    speeds: Floats  # [sensor], over their levels; NaN without a reading
    contexts: Floats  # [sensor, context.WIDTH]
    memory: Floats  # as it will be after this slot

    def knows(self, rows: Ints) -> Bools:
        """Whether these sensors are in the fitted model, or too new for it."""
        return np.asarray(self.contexts[:, context.HISTORY].take(rows) > 0)


class EndedGaps(NamedTuple):
    """Cells whose sensors have reported again."""

    gaps: Gaps
    returns: Ints  # [cell]: the slot of that reading


class LiveModel:
    """Follows the feed slot by slot, between one refit and the next.

    `view`, `predict` and `bridge` change nothing. `learn` and `learn_late` take readings in. Speeds come and go
    as they are on the road, but all that is kept of them is divided by their sensors' `levels`.
    """

    def __init__(self, settings: Settings) -> None:
        self._per_day = DAY_SECONDS // int(settings.time.slot.total_seconds())
        self.scales, self._seed = Scales.of(self._per_day, settings.measure), settings.model.seed
        self.corrects = settings.model.correction
        self.is_smooth = settings.measure.is_smooth
        self._revise = settings.output.revisions and self.corrects
        self._quota = max(-(-_EXAMPLES_A_DAY // self._per_day), 10)  # of pretended gaps in a slot
        self._horizon = min(settings.time.slots_in(settings.output.revision_horizon), MAX_HORIZON)

        self.fitted = Fitted.new(self._seed)
        self.scores = Scores(self.scales.hours, GAPS)
        self.live_practice = Practice(features.LIVE, _LIVE_EXAMPLES, settings)
        self.bridge_practice = Practice(features.BRIDGE, _BRIDGE_EXAMPLES, settings)
        self._memory = context.with_rows(None, np.zeros(0, np.int64), 0)
        self._ends, self._pace = Ends.none(), Pace(self.scales.hours)
        self._losses, self._range = JamLosses(self.scales.hours), Range.of(settings.measure)
        self.levels = Levels(self.scales.hours, settings.time.window_days * self._per_day)
        self._lookalikes, self.roads = Lookalikes(self.scales.hours), Roads(settings, self.scales.hours)
        # Late readings need their context even when nothing is revised.
        self.recent = RecentSlots(max(self._horizon, 12) + 1)
        self._days: dict[int, tuple[Fitted, int, Components]] = {}  # a cache for `_moment`

    @property
    def last_reading(self) -> Ints:
        """Each sensor's latest slot with a reading that was believed."""
        return self._ends.slots[:, TRUE_END]

    @property
    def _sensors(self) -> int:
        return max(len(self._ends.slots), 1)

    @property
    def first_revisable(self) -> int:
        """No estimate for an earlier slot will be made again."""
        return self.recent.first

    @property
    def end(self) -> int:
        """The slot after the last that it has seen."""
        return self.recent.end

    @property
    def reporting_step(self) -> int:
        """Slots between readings, where sensors report less often than once a slot."""
        return self._pace.shortest

    def reset(self, rows: Ints, sensors: int) -> None:
        """Make room for `sensors`, and forget these rows' past."""
        self._memory = context.with_rows(self._memory, rows, sensors)
        self._ends = self._ends.with_rows(rows, sensors)
        self.recent.reset(rows, sensors)
        self.levels.reset(rows, sensors)
        self._lookalikes.reset(rows)
        self.fitted = self.fitted.without(rows)

    def adopt(self, fitted: Fitted) -> None:
        self.fitted = fitted

    def view(self, slot: int, day: int, position: int, speeds: Floats) -> SlotView:
        """What the other sensors say about each, in the next slot, if it has these speeds."""
        (hours, ten, *_), moment = self.scales, self._moment(day, position)
        speeds = speeds / self.levels.factors(slice(None), slot)
        tops = np.zeros(0, np.float32) if moment.network is None else moment.network.summary[:, profiles.TOP]
        told = self.levels.for_neighbours(slice(None), slot, speeds, resized(tops, len(speeds), 0))
        view = SlotView(slot, speeds, *context.describe(told, moment, hours, ten, self._memory))
        self._lookalikes.lend(told, moment, view.contexts)
        return view

    def predict(self, view: SlotView, rows: Ints) -> Cells:
        """Estimates for these sensors, without their own readings in that slot."""
        return self.predict_from(rows, view.slot, view.contexts.take(rows, axis=0))

    def predict_from(self, rows: Ints, slots: Ints | int, contexts: Floats) -> Cells:
        gaps = self._ends.gaps(rows, np.full(len(rows), slots))
        cases = live_cases(gaps, contexts, np.zeros(len(rows), np.float32), self.scales, self._as_they_are(gaps))
        values = self.live_practice.predict(self.fitted.live, cases, self._sensors)
        records = self.levels.records
        doubt.allow_for_doubt(records, peers.in_order(records), gaps, contexts, self.scales.hours, values)
        return self._on_the_road(gaps, values)

    def _on_the_road(self, gaps: Gaps, values: Floats) -> Cells:
        values += (values - values[:, :1]) * np.reshape(self._lookalikes.widening(gaps.rows, gaps.slots), (-1, 1))
        values = self.within_range(values * self.levels.factors(gaps.rows, gaps.slots)[:, None])
        return Cells(gaps.rows, gaps.slots, values, gaps.lengths)

    def within_range(self, values: Floats) -> Floats:
        """Each (speed, lower, upper) made plausible, and in order."""
        values = np.clip(values, 0, self._range.highest)
        values[..., 0] = np.maximum(values[..., 0], self._range.lowest)
        values[..., 1], values[..., 2] = values.min(axis=-1), values.max(axis=-1)
        return values

    def context_ahead(self, rows: Ints, now: Floats, day: int, position: int) -> Floats:
        """For a later slot, if no sensor were to report until then. `now` has these sensors' last contexts."""
        contexts = context.carried_on(now, rows, moment := self._moment(day, position))
        self._lookalikes.lend_ahead(rows, moment, contexts)
        return contexts

    def tatsi_speeds(self, day: int, position: int) -> Floats:
        """TATSI's own value for every sensor, or NaN for one that it does not know."""
        speeds, (network, _, _, tatsi) = np.full(self._sensors, np.nan, np.float32), self._moment(day, position)
        if network is not None and tatsi is not None:
            rows = np.flatnonzero(network.known)
            speeds[rows] = tatsi.speeds(position, rows).clip(*self._range)
        return speeds

    def last_ends(self, rows: Ints) -> tuple[Floats, Ints]:
        """Each one's last reading that was believed, and its slot."""
        return self._ends.values[rows, TRUE_END], self.last_reading[rows]

    def is_in_doubt(self, rows: Ints, slot: int) -> Bools:
        """Whether each is new, or at a level that is not its usual one."""
        records = self.levels.records[rows]
        return np.asarray((records["level"] != records["usual"]) | (self._lookalikes.widening(rows, slot) > 0))

    def over_levels(self, seen: Observations) -> Observations:
        return seen._replace(speeds=seen.speeds / self.levels.factors(seen.rows, seen.slots))

    def learn(self, view: SlotView) -> EndedGaps | None:
        """Move on to the viewed slot, and learn from its readings."""
        self._memory = view.memory
        self.recent.append(view.slot, view.contexts)
        self.scores.age()
        self._pace.age()
        if self.is_smooth:
            self._losses.add(self._ends, view.slot, view.speeds, view.contexts)
        rows = np.flatnonzero(view.speeds == view.speeds)
        seen = Observations(rows, np.full(len(rows), view.slot), view.speeds[rows])
        self.recent.set_speeds(*seen)
        self._welcome(rows, view.slot)
        self._lookalikes.learn(view.slot, view.speeds, view.contexts)
        self._practise(seen, self._quota)
        ended = self.ended_by(seen)
        pretended.move_ends(self._ends, seen, view.contexts.take(rows, axis=0), self.scales, self._seed)
        return ended

    def learn_late(self, seen: Observations, now: int) -> list[EndedGaps]:
        """Learn from readings for slots before `now`, sorted by sensor and then slot."""
        if not len(seen.rows):
            return []
        self._welcome(np.unique(seen.rows), now)
        seen = self.over_levels(seen)
        firsts = np.flatnonzero(np.diff(seen.rows, prepend=-1))
        ranks = np.arange(len(seen.rows)) - np.repeat(firsts, np.diff(firsts, append=len(seen.rows)))
        order, ended = np.argsort(ranks, kind="stable"), []
        # Each sensor's first reading, then each one's second, and so on: as if they had come slot by slot.
        for turn in np.split(order, np.flatnonzero(np.diff(ranks[order])) + 1):
            these = seen.pick(turn)
            known = self.recent.has(these.rows, these.slots)
            self.recent.set_speeds(*these.pick(known))
            self._practise(these.pick(known), -(-self._quota * len(turn) // len(self._ends.slots)))
            newest = these.slots > self.last_reading[these.rows]
            if gaps := self.ended_by(these.pick(newest & known)):
                ended.append(gaps)
            these = these.pick(newest)
            self.move_ends(these, now)
        return ended

    def move_ends(self, seen: Observations, now: int) -> None:
        """To readings from before `now`, each of which is its sensor's newest."""
        contexts = np.ascontiguousarray(self.recent.cells(seen.rows, seen.slots)[:, : context.WIDTH])
        context.describe_unknown(self.recent.has(seen.rows, seen.slots), seen.speeds, self.scales.ten, contexts)
        told = self.levels.for_neighbours(*seen, contexts[:, context.TOP])
        context.remember_late(seen.rows, now - 1 - seen.slots, told, contexts, self.scales.hours, self._memory)
        pretended.move_ends(self._ends, seen, contexts, self.scales, self._seed)

    def _welcome(self, rows: Ints, slot: int) -> None:
        """Find lenders for those of these sensors that have not been heard before."""
        if len(new := rows[self.last_reading[rows] == NEVER]) and self.corrects:
            lenders = established(self.fitted.network)
            if len(new := np.setdiff1d(new, found := np.flatnonzero(lenders))) and len(found):
                self._lookalikes.admit(new, slot, found, self.roads.places.nearest(new, lenders)[0])

    def forget_readings(self, rows: Ints) -> None:
        self._ends.values[rows], self._ends.slots[rows] = 0, NEVER
        context.forget_readings(rows, self._memory)

    def amend(self, seen: Observations) -> None:
        """Take new means for cells that have been learned from already."""
        seen = self.over_levels(seen)
        self.recent.set_speeds(*seen.pick(self.recent.has(seen.rows, seen.slots)))
        latest = seen.pick(seen.slots == self.last_reading[seen.rows])
        self._ends.values[latest.rows, TRUE_END, SPEED] = latest.speeds

    def bridge(self, ended: EndedGaps) -> Cells:
        """Estimates from both ends of each gap."""
        gaps, values = ended.gaps, []
        for start in range(0, len(gaps.rows), _BRIDGED_AT_ONCE):
            part = slice(start, start + _BRIDGED_AT_ONCE)
            some = gaps.pick(part)
            cases = bridge_cases(some, ended.returns[part], self.recent.ring, self.scales, self._as_they_are(some))
            values.append(self.bridge_practice.predict(self.fitted.bridge, cases, self._sensors))
        return self._on_the_road(gaps, np.concatenate(values))

    def _as_they_are(self, gaps: Gaps) -> Pretence:
        return Pretence(
            np.zeros(len(gaps.rows), np.bool_), self._pace.shortest if self.corrects else 1, not self.corrects
        )

    def _moment(self, day: int, position: int) -> context.Moment:
        fitted = self.fitted
        if fitted.network is None or fitted.factors is None:
            return context.Moment(None, 0, position, None)
        if day not in self._days or self._days[day][0] is not fitted:
            # With few sensors today's row echoes each one's own readings. Pretended gaps would
            # see through to them, and the corrector would learn to trust what real gaps lack.
            sensors, rank = fitted.factors.sensor.shape
            rows = fitted.factors.day_rows(np.array([day]), max(1 - rank / sensors, 0) if self.corrects else 1)
            tatsi = Components.of(fitted.factors.sensor, rows[0], fitted.factors.slot)
            self._days = {one: kept for one, kept in self._days.items() if abs(one - day) == 1 and kept[0] is fitted}
            self._days[day] = fitted, fitted.network.target_for(day), tatsi
        _, target, tatsi = self._days[day]
        return context.Moment(fitted.network, target, position, tatsi)

    def _pretend(self, seen: Observations, quota: int, draws: tuple[float, int]) -> tuple[Gaps, Bools]:
        """Gaps, and which of them are to be blackouts."""
        share, stream = draws
        readings, copies, dark = pretended.draw(self._ends, seen, quota, share, self._seed, stream)
        return self._ends.gaps(seen.rows[readings], seen.slots[readings], copies), dark

    def _practise(self, seen: Observations, quota: int) -> None:
        """Estimate some of these readings as though they were missing, before the ends have moved to them."""
        self._pace.add(seen.slots - self.last_reading[seen.rows])
        quota *= self._pace.shortest
        gaps, dark = self._pretend(seen, _SPARE_DRAWS * quota if self._losses.matter else quota, _LIVE_DRAWS)
        cells = self.recent.cells(gaps.rows, gaps.slots)
        if self._losses.matter:  # keep short gaps as often in jams as the feed's real ones are
            hours = np.where(dark, np.inf, gaps.lengths * self.scales.hours)
            random = np.random.default_rng([self._seed, len(cells), int(seen.slots[:1].sum())])
            kept = self._losses.keep(cells[:, SPEED] / cells[:, context.TOP], hours, quota / max(len(cells), 1), random)
            gaps, dark, cells = gaps.pick(kept), dark[kept], cells[kept]
        truth = cells[:, SPEED].copy()
        cases = live_cases(gaps, cells, truth, self.scales, Pretence(dark, 1, not self.corrects))
        self.scores.add_gaps(gaps, self.live_practice.learn(self.fitted.live, cases, truth, self._sensors), truth, dark)
        if self._revise:
            whole, dark = self._pretend(seen, quota, _BRIDGE_DRAWS)
            slots = pretended.inside(whole, self.recent.first, self._seed)
            truth = self.recent.speeds(whole.rows, slots)
            usable = self.recent.has(whole.rows, slots) & (truth == truth)
            gaps = whole._replace(slots=slots).pick(usable)
            cases = bridge_cases(
                gaps, whole.slots[usable], self.recent.ring, self.scales, Pretence(dark[usable], 1, False)
            )
            self.bridge_practice.learn(self.fitted.bridge, cases, truth[usable], self._sensors)

    def ended_by(self, seen: Observations) -> EndedGaps | None:
        """The real gaps that these readings end, as far back as is revised."""
        if not self._revise:
            return None
        last = self.last_reading[seen.rows]
        firsts = np.maximum(last + 1, np.maximum(seen.slots - self._horizon, self.recent.first))
        ending = np.flatnonzero((firsts < seen.slots) & (last != NEVER))
        if not len(ending):
            return None
        rows, returns, lengths = seen.rows[ending], seen.slots[ending], (seen.slots - firsts)[ending]
        ends = np.repeat(np.arange(len(ending)), lengths)
        slots = np.arange(len(ends)) + (returns - lengths.cumsum())[ends]
        known = self.recent.has(rows[ends], slots)
        ends, slots = ends[known], slots[known]
        gaps = Gaps(rows[ends], slots, ends, self._ends.values[rows, TRUE_END], last[ending])
        return EndedGaps(gaps, returns[ends]) if len(ends) else None

    def state(self) -> State:
        return {
            "fitted": self.fitted.state(),
            "scores": self.scores.state(),
            "memory": self._memory,
            "ends": self._ends._asdict(),
            "recent": self.recent.state(),
            "levels": self.levels.state(),
            "lookalikes": self._lookalikes.state(),
            "roads": self.roads.state(),
            "pace": self._pace.state(),
            "jam_losses": self._losses.state(),
            "live": self.live_practice.state(),
            "bridge": self.bridge_practice.state(),
        }

    def restore(self, state: State, sensors: int) -> None:
        self.fitted = Fitted.restore(state["fitted"], sensors, self._per_day)
        self.scores.restore(state["scores"])
        self._memory = shaped("the context's memory", state["memory"], np.float32, context.MEMORY_ROWS, sensors)
        self._ends = Ends.restore(state["ends"], sensors)
        self.recent.restore(state["recent"], sensors)
        self.levels.restore(state["levels"], sensors)
        self._lookalikes.restore(state["lookalikes"], sensors)
        self.roads.restore(state["roads"])
        self._pace.restore(state["pace"])
        self._losses.restore(state["jam_losses"])
        self.live_practice.restore(state["live"])
        self.bridge_practice.restore(state["bridge"])
