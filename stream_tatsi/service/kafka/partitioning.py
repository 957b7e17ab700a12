"""Where keys go, and how partitions are dealt out as shards: whole, evenly, and moving as few as can be."""

from collections.abc import Sequence
from functools import lru_cache

from kafka.partitioner.default import murmur2

WHOLE_TOPIC = "all"


@lru_cache(maxsize=2**17)
def partition_of(key: bytes, partitions: int) -> int:
    """Where Kafka's own partitioner puts a key."""
    return int(murmur2(key) & 0x7FFFFFFF) % partitions


def shards_of(scope: str, partitions: Sequence[int]) -> dict[str, list[int]]:
    if scope == "topic":
        return {WHOLE_TOPIC: sorted(partitions)} if partitions else {}
    return {str(partition): [partition] for partition in sorted(partitions)}


def deal(shards: Sequence[str], members: dict[str, tuple[int, list[str]]]) -> dict[str, list[str]]:
    """`members` gives each one's last generation and the shards it owned then.

    >>> deal(["0", "1", "2"], {"old": (4, ["0", "1", "2"]), "new": (-1, [])})
    {'old': ['0', '1'], 'new': ['2']}
    """
    free, hands = list(shards), dict[str, list[str]]()
    # The latest generation first: a member that slept through a rebalance claims what it has lost.
    for member, (_, owned) in sorted(members.items(), key=lambda entry: (-entry[1][0], entry[0])):
        hands[member] = [shard for shard in free if shard in owned]
        free = [shard for shard in free if shard not in owned]

    def size(member: str) -> int:
        return len(hands[member])

    for shard in free:
        hands[min(hands, key=size)].append(shard)
    while size(most := max(hands, key=size)) > size(least := min(hands, key=size)) + 1:
        hands[least].append(hands[most].pop())
    return hands
