"""The interface on kafka-python: connecting, and the clients that join no group."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.net.selector import NetworkSelector

from stream_tatsi.errors import BrokerError, SettingsError
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.service.kafka.assignor import ShardAssignor
from stream_tatsi.service.kafka.faults import causes, refusal_to_connect, trying_to
from stream_tatsi.service.kafka.group import ClientGroup
from stream_tatsi.service.kafka.interface import Committed, DeniedError, Topic, UnreachableError
from stream_tatsi.service.kafka.options import signing_in, users_options
from stream_tatsi.service.kafka.private.batch_reads import unpack_within_bounds
from stream_tatsi.service.kafka.private.mends import built
from stream_tatsi.service.kafka.private.socket_reads import mend_reads
from stream_tatsi.service.kafka.producer import ClientProducer
from stream_tatsi.service.kafka.transactions import ClientTransactions
from stream_tatsi.service.remote.tokens import NoTokenError, Tokens
from stream_tatsi.settings import KafkaSettings

_ASK_MS = 5000  # for one question to the broker
_NO_COORDINATOR = errors.CoordinatorNotAvailableError, errors.CoordinatorLoadInProgressError, errors.NotCoordinatorError
_LONGEST = 64 * 2**20  # the most that `input.max_message_bytes` allows

mend_reads()
# The client warns of a stuck task after a tenth of a second, which a busy machine or a token's renewal can take.
NetworkSelector.DEFAULT_CONFIG["slow_task_threshold_secs"] = _ASK_MS / 2000


class ClientAdmin:
    def __init__(self, client: Any) -> None:
        self._client = client

    def describe(self, names: Sequence[str]) -> dict[str, Topic | None]:
        with trying_to(f"describe the topic {', '.join(names)}"):
            # Asking about a topic by name makes some brokers create it.
            described = {topic["name"]: topic for topic in self._client.describe_topics() if topic["name"] in names}
            found: dict[str, Topic | None] = dict.fromkeys(names)
            for name, topic in described.items():
                if partitions := topic["partitions"]:
                    identity = str(topic.get("topic_id") or "")
                    replicas = min(len(partition["replica_nodes"]) for partition in partitions)
                    found[name] = Topic(len(partitions), replicas, identity if identity.strip("0-") else None)
            return found

    def brokers(self) -> int | None:
        with suppress(errors.KafkaError, KeyError):
            return len(self._client.describe_cluster()["brokers"])
        return None

    def create(self, name: str, partitions: int, replicas: int | None, configs: Mapping[str, str]) -> None:
        layout = {"num_partitions": partitions, "replication_factor": replicas or -1, "configs": dict(configs)}
        with trying_to(f"create the topic {name}"), suppress(errors.TopicAlreadyExistsError):
            self._client.create_topics({name: layout})

    def cleanup_policy(self, name: str) -> str | None:
        with suppress(errors.KafkaError, KeyError):
            asked = [ConfigResource("TOPIC", name, ["cleanup.policy"])]
            return str(
                self._client.describe_configs(asked, config_filter="all")["topic"][name]["cleanup.policy"]["value"]
            )
        return None

    def members(self, group: str) -> list[str]:
        with trying_to(f"describe the group {group}"):
            found = self._asking_coordinator(lambda: self._client.describe_groups([group])[group])
            return [member["client_host"].lstrip("/") for member in found["members"]]

    def committed(self, group: str, topic: str) -> dict[int, Committed]:
        with trying_to(f"give the offsets of the group {group}"):
            found = self._asking_coordinator(lambda: self._client.list_group_offsets(group)[group])
        own = {place.partition: mark for place, mark in found.items() if place.topic == topic and mark.offset >= 0}
        return {partition: Committed(mark.offset, mark.metadata or "") for partition, mark in own.items()}

    def commit(self, group: str, topic: str, offsets: Mapping[int, Committed]) -> None:
        marks = {TopicPartition(topic, p): OffsetAndMetadata(offset, note, -1) for p, (offset, note) in offsets.items()}
        with trying_to(f"set the offsets of the group {group}, which must have no members"):
            for error in self._asking_coordinator(lambda: self._client.alter_group_offsets(group, marks)).values():
                if error is not errors.NoError:
                    raise error

    @staticmethod
    def _asking_coordinator(ask: Callable[[], Any]) -> Any:
        """A new cluster takes a moment to have one."""
        for _ in range(40):
            with suppress(*_NO_COORDINATOR):
                return ask()
            time.sleep(0.25)
        return ask()

    def close(self) -> None:
        with suppress(Exception):
            self._client.close()


class ClientReader:
    def __init__(self, client: Any) -> None:
        self._client, self._topic = client, ""

    def firsts(self, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        return self._offsets(self._client.beginning_offsets, topic, partitions)

    def ends(self, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        return self._offsets(self._client.end_offsets, topic, partitions)

    @staticmethod
    def _offsets(ask: Any, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        with trying_to(f"give the offsets of {topic}; a partition may have no leader"):
            found = ask([TopicPartition(topic, partition) for partition in partitions], timeout_ms=_ASK_MS / 2)
            return {place.partition: offset for place, offset in found.items()}

    def seek(self, topic: str, offsets: Mapping[int, int]) -> None:
        self._topic = topic
        with trying_to(f"read {topic}"):
            self._client.assign([TopicPartition(topic, partition) for partition in offsets])
            for partition, offset in offsets.items():
                self._client.seek(TopicPartition(topic, partition), offset)

    def poll(self, seconds: float) -> list[Record]:
        with trying_to(f"read {self._topic}"):
            return [record for batch in self._client.poll(seconds * 1000).values() for record in batch]

    def position(self, partition: int) -> int:
        with trying_to(f"read {self._topic}"):
            return self._client.position(TopicPartition(self._topic, partition), timeout_ms=1000) or 0

    def close(self) -> None:
        with suppress(Exception):
            self._client.close(timeout_ms=1000)


class Cluster:
    """Makes clients for the cluster in the settings. The group need not read all of a message over `longest` bytes."""

    def __init__(self, settings: KafkaSettings, longest: int = _LONGEST) -> None:
        self._settings, self._longest = settings, longest
        self._address: str | None = None  # the bootstrap broker that last answered
        self._tokens = Tokens(settings) if settings.uses_tokens else None
        self._common = signing_in(settings, self._tokens) | {
            "bootstrap_timeout_ms": 4000,
            "reconnect_backoff_max_ms": 1000,
        }

    def admin(self) -> ClientAdmin:
        """Asks every bootstrap broker at once. The client would pick one, and wait out a hung one."""
        addresses, options = self._settings.bootstrap_servers.split(","), {"request_timeout_ms": _ASK_MS}
        answers: SimpleQueue[ClientAdmin | Exception] = SimpleQueue()
        winner = threading.Lock()

        def attempt(address: str) -> None:
            try:
                admin = ClientAdmin(self._build(KafkaAdminClient, "admin", address, options))
            except Exception as error:
                return answers.put(error)
            if not winner.acquire(blocking=False):
                return admin.close()
            self._address = address
            return answers.put(admin)

        self._get_token()
        causes.take()
        for address in addresses:
            threading.Thread(target=attempt, args=[address], name="bootstrap", daemon=True).start()
        for _ in addresses:
            if isinstance(answer := answers.get(), ClientAdmin):
                return answer
        assert isinstance(answer, Exception)
        raise answer if isinstance(answer, SettingsError) else self._unreachable(answer)

    def reader(self, role: str, *, uncommitted: bool = False) -> ClientReader:
        options = {"fetch_max_wait_ms": 10, "max_partition_fetch_bytes": 8 * 2**20, "auto_offset_reset": "earliest"}
        isolation = "read_uncommitted" if uncommitted else "read_committed"
        return ClientReader(self._consumer(role, _LONGEST, **options, isolation_level=isolation))

    def producer(self, role: str, **options: Any) -> ClientProducer:
        return ClientProducer(self._producer(role, options))

    def transactions(self, shard: str) -> ClientTransactions:
        settings = self._settings
        # An open transaction may have to outlast a rebalance. A successor ends it at once, whatever this says.
        options = {"transactional_id": f"{settings.group_id}.{shard}", "transaction_timeout_ms": 60_000}
        return ClientTransactions(self._producer("output", options), settings.input_topic)

    def _producer(self, role: str, options: dict[str, Any]) -> Any:
        codec = None if self._settings.compression == "none" or role == "state" else self._settings.compression
        defaults = {
            "acks": "all",
            "allow_auto_create_topics": False,
            "metrics_enabled": False,
            "linger_ms": 0 if role == "state" else 10,
            "batch_size": 2**17,
            "max_block_ms": 10_000,
            "request_timeout_ms": 10_000,
            "delivery_timeout_ms": 2**31 - 1,  # the outbox decides when to give up
            "compression_type": codec,
        }
        return self._connect(KafkaProducer, role, defaults | options)

    def join(self) -> ClientGroup:
        settings = self._settings
        session_ms = int(settings.session_timeout.total_seconds() * 1000)
        consumer = self._consumer(
            "input",
            self._longest,
            group_id=settings.group_id,
            auto_offset_reset="none",
            partition_assignment_strategy=[ShardAssignor(settings.input_topic, settings.scope)],
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 4, 1000),
            max_poll_interval_ms=int(settings.max_poll_interval.total_seconds() * 1000),
            metadata_max_age_ms=30_000,
        )
        return ClientGroup(consumer, settings.input_topic)

    def provoke(self, topic: str) -> bool:
        producer = self.producer("topics", allow_auto_create_topics=True, max_block_ms=3000)
        try:
            return producer.partitions(topic) > 0
        except BrokerError:
            return False
        finally:
            producer.close(1)

    def _consumer(self, role: str, longest: int, **options: Any) -> Any:
        defaults = {
            "enable_auto_commit": False,
            "allow_auto_create_topics": False,
            "isolation_level": "read_committed",
            "metrics_enabled": False,
            "fetch_max_wait_ms": 100,
            "fetch_max_bytes": 16 * 2**20,
            "max_poll_records": 5000,
        }
        consumer = self._connect(KafkaConsumer, role, defaults | options)
        unpack_within_bounds(consumer, longest, self._settings.skip_corrupt)
        return consumer

    def _connect(self, kind: Any, role: str, options: dict[str, Any]) -> Any:
        if self._address is None:
            self.admin().close()
        try:
            return self._build(kind, role, self._address or self._settings.bootstrap_servers, options)
        except errors.KafkaError as error:
            self._address = None
            raise self._unreachable(error) from None

    def _build(self, kind: Any, role: str, addresses: str, options: dict[str, Any]) -> Any:
        own = {"bootstrap_servers": addresses.split(","), "client_id": f"stream-tatsi-{role}"}
        try:
            return built(kind, self._common | own | options | users_options(self._settings, kind))
        except errors.KafkaConfigurationError as error:
            raise SettingsError(f"The Kafka client refuses the options under [kafka.client]: {error}") from None

    def _get_token(self) -> None:
        """Before connecting, because the client would report the lack of one as a timeout."""
        try:
            if self._tokens is not None:
                self._tokens.current()
        except NoTokenError as error:
            raise (DeniedError if error.denied else UnreachableError)(str(error)) from None

    def _unreachable(self, error: Exception) -> BrokerError:
        denied, message = refusal_to_connect(self._settings, error)
        return DeniedError(message) if denied else UnreachableError(message)
