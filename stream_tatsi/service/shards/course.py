"""A shard's way along its journal: how far it may go before the next decision, and what is already published."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from stream_tatsi.engine.decisions import Act, Decision
from stream_tatsi.service.shards.decider import Decider
from stream_tatsi.service.shards.recovery import LOST_TRACK, Recovery
from stream_tatsi.service.state.journal import Entry

log = logging.getLogger(__name__)


class _Published(NamedTuple):
    """How far earlier owners are known to have published."""

    open_slot: int
    decisions: int


class Place(NamedTuple):
    """Where a shard stands."""

    offsets: dict[int, int]
    open_slot: int | None
    decisions: int
    late: dict[int, int]  # as from `Shard.unpublished_from`


class Course:
    """Carries out the journal's decisions where they were made, and proposes the next. It commits and saves nothing."""

    def __init__(self, recovery: Recovery, decider: Decider) -> None:
        self.shard, self.journal, self._decider = recovery.shard, recovery.journal, decider
        self._partitions = sorted(recovery.journal.offsets)
        self.reached, self.gone_after = recovery.bookmark.reached, recovery.bookmark.gone_after
        self.decided = recovery.bookmark.decisions  # how many have been carried out
        self._earlier_ends = recovery.ends  # emptied once we are past anything an earlier owner can have done
        self._published: _Published | None = _Published(self.journal.open_slot or 0, self.journal.settled)

    @property
    def place(self) -> Place:
        return Place(dict(self.shard.offsets), self.shard.engine.open_slot, self.decided, self.shard.unpublished_from())

    @property
    def is_lost(self) -> bool:
        """Whether the journal no longer says how to go on from where the shard stands."""
        return self.decided == LOST_TRACK

    @property
    def is_quiet(self) -> bool:
        """Whether the work at hand is known to have been published."""
        return self._published is not None

    @property
    def may_be_repeating(self) -> bool:
        """Whether an earlier owner can have done the work at hand."""
        return bool(self._earlier_ends)

    @property
    def is_settled(self) -> bool:
        """Whether it is past all that earlier owners did, with no decision outstanding."""
        return not self.may_be_repeating and not self.is_quiet and self.next_entry is None

    @property
    def next_entry(self) -> Entry | None:
        journal = self.journal
        return journal.entries[self.decided - journal.first] if journal.first <= self.decided < journal.end else None

    @property
    def limits(self) -> dict[int, int]:
        """Offsets not to read past for now."""
        shard = self.shard
        if (entry := self.next_entry) is not None:
            return shard.offsets | entry.offsets
        if self.is_lost:
            return self.journal.fully_published
        return {p: shard.offsets[p] for p in self._partitions if p not in shard.watermark.clocks}

    @property
    def last_slot(self) -> int | None:
        """The slot not to close for now."""
        entry, published = self.next_entry, self._published
        slots = [] if entry is None else [entry.open_slot or 0]
        if published is not None and not 0 <= self.decided < published.decisions:
            slots.append(published.open_slot)
        return min(slots, default=None)

    def close_slots(self) -> None:
        """As far as is allowed, and note what that has taken the shard past."""
        shard, published = self.shard, self._published
        shard.publish(self.last_slot, self.is_quiet)
        reached = published is not None and (shard.engine.open_slot or 0) >= published.open_slot
        if published is not None and reached and self.decided >= published.decisions:
            self._published = None
        if self.may_be_repeating and not self.is_quiet and self.next_entry is None and not shard.is_behind():
            clocks = shard.watermark.clocks
            if all(shard.offsets[p] >= end for p, end in self._earlier_ends.items() if p in clocks):
                self._earlier_ends = {}

    def repeat(self, entry: Entry) -> bool:
        """Carry the next entry out, if the shard stands where it stood then. Returns whether it did."""
        shard = self.shard
        if any(shard.offsets[p] < offset for p, offset in entry.offsets.items()) or shard.is_behind(self.last_slot):
            return False
        if (shard.engine.open_slot or 0) < (entry.open_slot or 0) and self.last_slot != entry.open_slot:
            return False  # it had stopped only to turn from quiet work to new
        if shard.engine.open_slot != entry.open_slot:
            return self._lose_track("repeating the work since its checkpoint has gone another way")
        if entry.decision.act not in (Act.REGISTER, Act.INHERIT):
            shard.carry_out(entry.decision, self.is_quiet)
        elif (found := self._decider.named_by(entry.decision)) is not None:
            shard.take_up(found)
        else:
            return self._decider.has_looked and self._lose_track("the notices that it went by cannot be read")
        self.decided += 1
        return True

    def _lose_track(self, reason: str) -> bool:
        log.warning("Shard %s: %s", self.shard.name, reason)
        self.decided, self._published = LOST_TRACK, _Published(self.journal.open_slot or 0, 0)
        return False

    def heed_notices(self) -> bool:
        """Add a decision to the journal if they have changed, once no earlier owner can have gone further."""
        if decision := self._decider.from_notices() if self.is_settled and not self.is_lost else None:
            self.journal.add(Entry(dict(self.shard.offsets), self.shard.engine.open_slot, decision))
        return decision is not None

    def decide(self, lags: Mapping[int, int] | None) -> bool:
        """Add a decision to the journal, if one is due. Returns whether it did."""
        shard, engine = self.shard, self.shard.engine
        if engine.ledger.has_lost_track and engine.open_slot is not None and self._is_past_earlier_owners():
            decision: Decision | None = Decision(Act.REGAIN_TRACK, [], max(engine.open_slot, self.reached) + 1)
        else:
            decision = self._decider.decide(lags, self.last_slot, repeating=self.may_be_repeating)
        if decision is not None:
            self.journal.add(Entry(dict(shard.offsets), engine.open_slot, decision))
        return decision is not None

    def _is_past_earlier_owners(self) -> bool:
        """If their input is gone, only the readings that come after it show how far they can have got."""
        shard = self.shard
        # With time set back to before the loss, those readings may never come.
        is_waiting = shard.engine.last_heard <= self.gone_after <= shard.newest_slot
        return not (self.may_be_repeating or is_waiting or shard.is_behind())

    def find_way(self) -> bool:
        """When lost: get to the committed offsets and slot by decisions of our own, quietly. True on arrival."""
        shard, journal = self.shard, self.journal
        lags = {p: max(offset - shard.offsets[p], 0) for p, offset in journal.fully_published.items()}
        if decision := self._decider.decide(lags, self.last_slot, repeating=False):
            shard.carry_out(decision, quietly=True)
            return False
        if any(lags.values()) or shard.is_behind(self.last_slot):
            return False
        if journal.open_slot is not None:
            time = shard.engine.grid.start_of(journal.open_slot) + shard.watermark.limits.grace
            if (shard.watermark.slowest or 0) < time:
                shard.carry_out(Decision(Act.CATCH_UP, self._partitions, time), quietly=True)
                return False
        shard.carry_out(Decision(Act.LOSE_TRACK, [], journal.floor), quietly=True)
        journal.break_off()  # no earlier checkpoint leads here
        self.decided, self._published = journal.end, None
        return True
