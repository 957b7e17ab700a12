"""A Kafka cluster in memory, with a switch for each way in which it can fail."""

import itertools
from dataclasses import dataclass, field

from stream_tatsi.formats.messages.record import Record
from stream_tatsi.service.kafka.partitioning import deal, shards_of


@dataclass
class Log:
    partitions: list[list[Record]]
    identity: str
    firsts: dict[int, int] = field(default_factory=dict)  # raised by retention


class Cluster:
    def __init__(self, scheduler, settings, random):
        self.scheduler, self.settings, self.random = scheduler, settings, random
        self.topics, self.committed, self._identities = {}, {}, itertools.count()
        self.most_metadata, self.commit_times = 4096, []
        self.members, self.generation, self.rebalancing = [], 0, False
        self._faults = {}  # until when
        self.batch_sizes = [3, 20, 500]  # of the records that one poll gives from a partition
        self.archive = {}  # all that each topic was ever sent
        self.transactors = {}  # each shard's latest transactional producer
        self._watch_sessions()

    def fail(self, fault, seconds):
        """Faults: down, commits, or (offline | denied | refusing, topic), (slow | open transaction, partition)."""
        self._faults[fault] = self.scheduler.now + seconds

    def has(self, fault):
        return self._faults.get(fault, 0) > self.scheduler.now

    def mend(self):
        self._faults.clear()

    def create(self, name, partitions):
        self.topics[name] = Log([[] for _ in range(partitions)], f"id-{next(self._identities)}")
        if name == self.settings.input_topic and self.members:
            self.rebalance()

    def delete(self, name):
        self.topics.pop(name, None)
        if name == self.settings.input_topic:
            self.committed.clear()
            self.rebalance()  # the members see it go, and are dealt nothing

    def grow(self, name):
        self.topics[name].partitions.append([])

    def append(self, name, partition, key, value, timestamp=None):
        records = self.topics[name].partitions[partition]
        timestamp = timestamp or int((self.scheduler.epoch + self.scheduler.now) * 1000)
        records.append(Record(partition, len(records), timestamp, key, value))
        self.archive.setdefault(name, []).append(records[-1])
        return records[-1].offset

    def rebalance(self):
        self.rebalancing = True
        self._finish_rebalance()

    def join(self, member):
        member.joining, member.heard = True, self.scheduler.now
        if member not in self.members:
            self.members.append(member)
        self.rebalance()

    def leave(self, member):
        if member in self.members:
            self.members.remove(member)
            self.rebalance()

    def _finish_rebalance(self):
        topic = self.topics.get(self.settings.input_topic)
        if self.rebalancing and all(member.joining for member in self.members):
            self.rebalancing, self.generation = False, self.generation + 1
            shards = shards_of(self.settings.scope, range(len(topic.partitions))) if topic else {}
            hands = deal(list(shards), {str(n): m.owned for n, m in enumerate(self.members)}) if self.members else {}
            for number, member in enumerate(self.members):
                member.joining, member.owned = False, (self.generation, hands[str(number)])
                member.news = [partition for shard in hands[str(number)] for partition in shards[shard]]

    def _watch_sessions(self):
        now = self.scheduler.now
        for member in list(self.members):
            if self.has("down") or (member.process.alive and member.process.paused_until <= now and not member.wedged):
                member.heard = now
            elif now - member.heard > self.settings.session_timeout.total_seconds():
                self.leave(member)
        self._finish_rebalance()
        self.scheduler.after(0.5, self._watch_sessions)
