"""The daemon's Kafka interface on the cluster in memory."""

from dataclasses import dataclass

from stream_tatsi.service.kafka.interface import (
    DeniedError,
    OutOfRangeError,
    RefusedError,
    Topic,
    UnavailableError,
    UnreachableError,
)


class Client:
    def __init__(self, cluster, process):
        self.cluster, self.process, self.closed = cluster, process, False

    def ask(self, topic=None):
        self.process.step()
        cluster = self.cluster
        if cluster.has(("denied", topic)):
            raise DeniedError(f"No rights to {topic}.")
        if cluster.has("down") or cluster.has(("offline", topic)) or topic not in (None, *cluster.topics):
            self.process.sleep(2.5)
            raise UnavailableError(f"No answer about {topic}.")
        return cluster.topics.get(topic)

    def close(self, seconds=0):
        self.closed = True


class Admin(Client):
    def describe(self, names):
        self.ask()
        logs = {name: self.cluster.topics.get(name) for name in names}
        return {name: log and Topic(len(log.partitions), 1, log.identity) for name, log in logs.items()}

    def brokers(self):
        return 1

    def create(self, name, partitions, replicas, configs):
        self.ask()
        if name not in self.cluster.topics:
            self.cluster.create(name, partitions)

    def cleanup_policy(self, name):
        return "compact"

    def members(self, group):
        self.ask()
        return [member.process.name for member in self.cluster.members]

    def committed(self, group, topic):
        self.ask()
        return dict(self.cluster.committed)

    def commit(self, group, topic, offsets):
        self.ask()
        if self.cluster.members:
            raise UnavailableError("The group has members.")
        self.cluster.committed.update(offsets)


class Reader(Client):
    def firsts(self, topic, partitions):
        log = self.ask(topic)
        return {partition: log.firsts.get(partition, 0) for partition in partitions}

    def ends(self, topic, partitions):
        if self.cluster.has("client bug"):
            raise KeyError(topic)
        log = self.ask(topic)
        if max(partitions) >= len(log.partitions):
            raise UnavailableError(f"No such partition of {topic}.")
        return {partition: len(log.partitions[partition]) for partition in partitions}

    def seek(self, topic, offsets):
        self._topic, self._positions = topic, dict(offsets)

    def poll(self, seconds):
        log, records = self.ask(self._topic), []
        for partition, position in self._positions.items():
            records += (new := log.partitions[partition][position : position + 200])
            self._positions[partition] += len(new)
        self.process.sleep(0 if records else seconds)
        return records

    def position(self, partition):
        return self._positions[partition]


@dataclass
class Sending:
    message: tuple
    is_done: bool = False
    offset: int | None = None
    error: Exception | None = None


class Producer(Client):
    def __init__(self, cluster, process):
        super().__init__(cluster, process)
        self._queue = []

    def partitions(self, topic):
        return len(self.cluster.topics[topic].partitions) if topic in self.cluster.topics else 1

    def send(self, topic, key, value, partition):
        if self.process.steps_left is not None:
            self.process.step(0)
        if not self._queue:
            self.cluster.scheduler.after(0.01, self._deliver)
        self._queue.append(Sending((topic, partition or 0, key, value)))
        return self._queue[-1]

    def send_some(self, topic, messages, partition, headers):
        return self.send(topic, *messages[0], partition), 1

    def _deliver(self):
        cluster, process = self.cluster, self.process
        while self._queue and process.alive and not self.closed:
            topic, partition, *_ = (sending := self._queue[0]).message
            missing = topic not in cluster.topics or partition >= len(cluster.topics[topic].partitions)
            if (
                missing
                or cluster.has("down")
                or cluster.has(("offline", topic))
                or process.paused_until > process.now()
            ):
                return cluster.scheduler.after(0.2, self._deliver)
            if cluster.has(("denied", topic)):
                sending.error = DeniedError(f"No rights to {topic}.")
            elif cluster.has(("refusing", topic)) and cluster.random.random() < 0.5:
                sending.error = RefusedError(f"The topic {topic} refused a message.")
            else:
                self._accept(sending)
            self._queue.pop(0).is_done = True
        return None

    def _accept(self, sending):
        sending.offset = self.cluster.append(*sending.message)

    def wait(self, sending, seconds):
        self.process.step(0.02)
        if not sending.is_done:
            self.process.sleep(seconds - 0.02)

    def offset(self, sending, topic):
        if sending.error:
            raise sending.error
        return sending.offset


class Transactions(Producer):
    """The log gets a transaction's messages only as it commits, which is how a read-committed consumer sees it."""

    def start(self, shard):
        self.ask()
        self._shard, self._open, self._opened = shard, [], None
        self.cluster.transactors[shard] = self
        return self

    @property
    def _is_fenced(self):
        timed_out = self._open and self.process.now() - self._opened > 60
        return timed_out or self.cluster.transactors[self._shard] is not self

    def _accept(self, sending):
        if self._is_fenced:
            sending.error = UnavailableError("The producer is fenced.")
        else:
            self._opened = self._opened if self._open else self.process.now()
            self._open.append(sending.message)
            sending.offset = 0

    def commit(self, offsets, group):
        def take_effect():
            for message in self._open:
                self.cluster.append(*message)
            self._open = []

        assert not self._queue
        self.process.step()
        if not group.commit(offsets, lambda: not self._is_fenced, take_effect):
            raise UnavailableError("The transaction was not confirmed.")


class Group(Client):
    def __init__(self, cluster, process):
        super().__init__(cluster, process)
        self.stable = self.joining = self.wedged = False
        self.owned, self.news, self.heard = (-1, []), None, 0
        self._topic, self._assignment, self._positions, self._paused = cluster.settings.input_topic, None, {}, set()
        self._generation = self._noticed_at = None

    def take_assignment(self):
        assignment, self._assignment = self._assignment, None
        return assignment

    def poll(self, seconds):
        until = self.process.now() + seconds
        while not (batches := self._poll_once(seconds)) and self.stable and self.process.now() + 0.3 <= until:
            if self._assignment is not None:
                break
        return batches

    def _poll_once(self, seconds):
        cluster = self.cluster
        self.process.step(0.02 if seconds < 0.01 else 0.3)
        if cluster.has("down") or self.wedged:
            return {}
        if self.news is not None:
            self._assignment, self._generation, self.stable, self.news = self.news, self.owned[0], True, None
            self._positions, self._paused = {}, set(self._assignment)
        elif not self.joining and (cluster.rebalancing or self not in cluster.members) and self._notices():
            self.stable, self.wedged = False, cluster.has("lost rejoin")
            if not self.wedged:
                cluster.join(self)
        return self._fetch() if self.stable else {}

    def _notices(self):
        """Only the next heartbeat tells a member that it has to rejoin. Until then it reads on."""
        self._noticed_at = self._noticed_at or self.process.now() + self.cluster.random.random() * self.stable
        if noticed := self.process.now() >= self._noticed_at:
            self._noticed_at = None
        return noticed

    def _fetch(self):
        cluster, batches = self.cluster, {}
        if cluster.has(("denied", self._topic)):
            raise DeniedError(f"No rights to {self._topic}.")
        log = cluster.topics.get(self._topic)
        for partition, position in self._positions.items() if log else ():
            held_back = cluster.has(("slow", partition)) or cluster.has(("open transaction", partition))
            if partition in self._paused or held_back or partition >= len(log.partitions):
                continue
            if not log.firsts.get(partition, 0) <= position <= len(log.partitions[partition]):
                raise OutOfRangeError({partition: position})
            batches[partition] = log.partitions[partition][
                position : position + cluster.random.choice(cluster.batch_sizes)
            ]
        for partition, records in batches.items():
            self._positions[partition] += len(records)
        return batches

    def seek(self, partition, offset):
        self._positions[partition] = offset

    def position(self, partition):
        return self._positions.get(partition)

    def pause_only(self, partitions):
        self._paused = set(partitions)

    def bounds(self, partition):
        log = self.ask(self._topic)
        blocked = self.cluster.has(("open transaction", partition)) and partition in self._positions
        return log.firsts.get(partition, 0), self._positions[partition] if blocked else len(log.partitions[partition])

    def committed(self, partition):
        self.ask()
        return self.cluster.committed.get(partition)

    def commit(self, offsets, is_allowed=lambda: True, together_with=lambda: None):
        cluster = self.cluster
        self.process.step()
        ours = (
            self.stable
            and self in cluster.members
            and self._generation == cluster.generation
            and self._topic in cluster.topics
            and is_allowed()
        )
        unanswered = cluster.has("down") or cluster.has("commits")
        if ours and not cluster.has("down") and (not unanswered or cluster.random.random() < 0.5):
            if any(len(note) > cluster.most_metadata for _, note in offsets.values()):
                raise RefusedError("The metadata is too large.")
            cluster.committed.update(offsets)
            cluster.commit_times.append(self.process.now())
            together_with()
        self.process.step(3 if unanswered else 0.002)
        return ours and not unanswered

    def close(self):
        if self.process.alive:
            self.wedged = True
            if not self.cluster.has("down"):
                self.cluster.leave(self)


class Kafka:
    def __init__(self, cluster, process):
        self._cluster, self._process = cluster, process

    def _connect(self, kind):
        self._process.step(4 if self._cluster.has("down") else 0.01)
        if self._cluster.has("down"):
            raise UnreachableError("Cannot reach Kafka.")
        return kind(self._cluster, self._process)

    def admin(self):
        return self._connect(Admin)

    def reader(self, role, *, uncommitted=False):
        return self._connect(Reader)

    def producer(self, role):
        return self._connect(Producer)

    def transactions(self, shard):
        return self._connect(Transactions).start(shard)

    def join(self):
        return self._connect(Group)

    def provoke(self, topic):
        return False
