"""A few of the histories that `python -m replay.simulation` runs by the thousand, and proof that they can fail."""

import pytest

from stream_tatsi.service.shards.delivery import AtomicDelivery
from stream_tatsi.service.shards.shard import Shard
from stream_tatsi.service.state.journal import Journal
from tests.simulation.history import History

SEEDS = range(18)
ONCE_FAILED = [330]  # a partition that was added long before it is first read


@pytest.mark.parametrize("seed", [*SEEDS, *ONCE_FAILED])
def test_every_promise_is_kept_through_random_faults(seed):
    History(seed).play()


@pytest.mark.slow
def test_the_last_part_of_a_flow_counts_though_its_new_partition_is_first_read_eight_hours_late():
    History(247).play()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_exactly_once_nothing_comes_twice(seed):
    History(seed, "exactly_once").play()


@pytest.mark.slow
def test_a_history_is_the_same_every_time():
    first, second = History(7), History(7)
    for history in (first, second):
        history.play()
    assert first.world.messages() == second.world.messages() != []


def pause_all_but_the_very_slowest(shard, readable, last_slot):
    """Back-pressure that can pause the only partition able to finish the slot."""
    if not shard.crowded or shard.watermark.slowest is None:
        return set()
    clocks = shard.watermark.clocks
    return {p for p, clock in clocks.items() if shard.is_behind(last_slot) or clock.time > shard.watermark.slowest}


def forget_decisions(cls, committed, decode=Journal.decode):
    """As when decisions are not saved before they are acted on."""
    journal = decode(committed)
    journal.entries = journal.entries[: max(journal.settled - journal.first, 0)]
    return journal


def broken_promises(seed):
    try:
        History(seed).play()
    except AssertionError as error:
        return str(error)
    return ""


@pytest.mark.parametrize(
    ("owner", "name", "mutant", "symptom"),
    [
        (Shard, "to_pause", pause_all_but_the_very_slowest, "gap not published"),
        (Journal, "decode", classmethod(forget_decisions), "two values"),
    ],
    ids=["deadlock", "contradiction"],
)
@pytest.mark.slow
def test_the_histories_catch_a_fault_whose_fix_is_taken_out(monkeypatch, owner, name, mutant, symptom):
    monkeypatch.setattr(owner, name, mutant)
    assert any(symptom in broken_promises(seed) for seed in reversed(SEEDS))


@pytest.mark.slow
def test_the_histories_catch_transactions_that_leave_the_journal_behind(monkeypatch):
    monkeypatch.setattr(AtomicDelivery, "is_atomic", False)
    with pytest.raises(AssertionError, match="twice"):
        for seed in SEEDS:
            History(seed, "exactly_once").play()
