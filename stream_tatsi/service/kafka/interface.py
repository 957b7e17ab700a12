"""All that the daemon asks of Kafka. Every call returns or raises within a time limit."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from stream_tatsi.errors import BrokerError
from stream_tatsi.formats.messages.record import Record

Headers = Sequence[tuple[str, bytes]]


class UnavailableError(BrokerError):
    """Something failed that may work later, on a new connection."""


class StalledError(UnavailableError):
    """The member must reconnect and reload. What it has sent is in order, so it may checkpoint first."""


class UnreachableError(UnavailableError):
    """No broker answers at all."""


class DeniedError(BrokerError):
    """Our login or our rights were refused."""


class RefusedError(BrokerError):
    """The broker will not take this request as it is."""


class OutOfRangeError(Exception):
    """Its argument gives, by partition, an offset that the broker does not have."""


class Topic(NamedTuple):
    partitions: int
    replicas: int
    identity: str | None  # changes when the topic is recreated; None where the broker does not say


class Committed(NamedTuple):
    offset: int
    note: str


class Admin(Protocol):
    def describe(self, names: Sequence[str]) -> dict[str, Topic | None]:
        """None for a topic that is missing, or hidden from this user."""

    def brokers(self) -> int | None:
        """None where the cluster does not say."""

    def create(self, name: str, partitions: int, replicas: int | None, configs: Mapping[str, str]) -> None:
        """With no `replicas`, the broker's default. A topic that exists already is no error."""

    def cleanup_policy(self, name: str) -> str | None:
        """None when this user may not ask."""

    def members(self, group: str) -> list[str]:
        """Their hosts."""

    def committed(self, group: str, topic: str) -> dict[int, Committed]: ...
    def commit(self, group: str, topic: str, offsets: Mapping[int, Committed]) -> None:
        """The broker refuses it while the group has members."""

    def close(self) -> None: ...


class Reader(Protocol):
    """Reads partitions without joining a group."""

    def firsts(self, topic: str, partitions: Sequence[int]) -> dict[int, int]: ...

    def ends(self, topic: str, partitions: Sequence[int]) -> dict[int, int]: ...

    def seek(self, topic: str, offsets: Mapping[int, int]) -> None:
        """Read these partitions from here, and no others."""

    def poll(self, seconds: float) -> list[Record]: ...

    def position(self, partition: int) -> int: ...

    def close(self) -> None: ...


class Sending(Protocol):
    """A message on its way."""

    @property
    def is_done(self) -> bool: ...


class Producer(Protocol):
    def partitions(self, topic: str) -> int: ...

    def send(self, topic: str, key: bytes | None, value: bytes | None, partition: int | None) -> Sending: ...

    def send_some(
        self, topic: str, messages: Sequence[tuple[bytes, bytes]], partition: int, headers: Headers
    ) -> tuple[Sending, int]:
        """The first of these keys and values, and as many more as can share its answer. Says how many in all."""

    def wait(self, sending: Sending, seconds: float) -> None: ...

    def offset(self, sending: Sending, topic: str) -> int:
        """Of a message that is done. Raises if it failed."""

    def close(self, seconds: float) -> None: ...


class Group(Protocol):
    """Membership of the consumer group, and the input topic. Newly assigned partitions are paused."""

    @property
    def stable(self) -> bool:
        """False from the start of a rebalance until its end."""

    def take_assignment(self) -> list[int] | None:
        """The partitions, once for each rebalance."""

    def poll(self, seconds: float) -> dict[int, list[Record]]:
        """Returns as soon as there are any. It may take longer during a rebalance."""

    def seek(self, partition: int, offset: int) -> None: ...

    def position(self, partition: int) -> int | None:
        """Past the last record given out, and past any aborted ones and transaction markers behind it."""

    def pause_only(self, partitions: set[int]) -> None: ...

    def bounds(self, partition: int) -> tuple[int, int]:
        """The first offset, and the end of what can be read, which an open transaction holds back."""

    def committed(self, partition: int) -> Committed | None: ...

    def commit(self, offsets: Mapping[int, Committed]) -> bool:
        """False when the broker has not confirmed it. It then may or may not have taken effect."""

    def membership(self) -> object:
        """What shows the broker that a transaction comes from a current member."""

    def close(self) -> None: ...


class Transactions(Producer, Protocol):
    """What it sends counts only once it has been committed."""

    def commit(self, offsets: Mapping[int, Committed], group: Group) -> None:
        """All that has been sent, and these offsets, as one. If it raises, they may or may not have taken effect."""


class Kafka(Protocol):
    """A cluster. Each method makes a new connection."""

    def admin(self) -> Admin: ...

    def reader(self, role: str, *, uncommitted: bool = False) -> Reader: ...

    def producer(self, role: str) -> Producer: ...

    def transactions(self, shard: str) -> Transactions:
        """Shuts out the shard's earlier producers, and settles any transaction that they left open."""

    def join(self) -> Group: ...

    def provoke(self, topic: str) -> bool:
        """Ask for a topic as any producer does, which creates it if the cluster is set up that way."""


Beat = Callable[[], None]  # called again and again during a wait, which it may end by raising
