"""Finding topics, and making them where that is wanted."""

import logging
from collections.abc import Callable, Iterator, Mapping

from stream_tatsi.errors import SettingsError
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.service.kafka.interface import (
    Admin,
    DeniedError,
    Kafka,
    Reader,
    RefusedError,
    Topic,
    UnavailableError,
)
from stream_tatsi.settings import KafkaSettings, Settings

log = logging.getLogger(__name__)

_USUAL_REPLICAS = 3
PATIENCE = 10.0  # seconds without an answer

Sleep = Callable[[float], None]


class MissingTopicError(SettingsError):
    pass


def own_topics(settings: Settings) -> list[str]:
    """The input, and those that are written."""
    kafka = settings.kafka
    forecasts = [kafka.forecast_topic] * bool(settings.forecast.ahead)
    return [kafka.input_topic, kafka.output_topic, kafka.dead_letter_topic, *forecasts]


def scan(
    reader: Reader, topic: str, partition: int, start: int, end: int, now: Callable[[], float]
) -> Iterator[Record]:
    """The records from `start` up to `end`."""
    if start >= end:
        return
    reader.seek(topic, {partition: start})
    heard = now()
    while reader.position(partition) < end:
        if records := reader.poll(0.2):
            yield from (record for record in records if record.offset < end)
            heard = now()
        elif now() - heard > PATIENCE:
            raise UnavailableError(f"Kafka has given nothing from the topic {topic} for {PATIENCE:.0f}s.")


def create(
    admin: Admin, settings: KafkaSettings, name: str, partitions: int, sleep: Sleep,
    configs: Mapping[str, str] | None = None, tuning: Mapping[str, str] | None = None,
) -> Topic:  # fmt: skip
    """The `tuning`, and any replication factor that the user did not set, are dropped if the broker refuses them."""
    suited = min(admin.brokers() or 0, _USUAL_REPLICAS)
    choices: list[int | None] = [settings.replication_factor] if settings.replication_factor else [suited or None, None]
    attempts = [(replicas, extra) for replicas in choices for extra in ([tuning, {}] if tuning else [{}])]
    for attempt, (replicas, extra) in enumerate(attempts, 1):
        try:
            admin.create(name, partitions, replicas, {**(configs or {}), **extra})
            break
        except RefusedError as error:
            if attempt == len(attempts):
                raise RefusedError(f"{error} Create it yourself, or change kafka.replication_factor.") from None
            log.info("%s Trying with more of the broker's own defaults.", error)
    return _awaited(admin, name, sleep)


def _awaited(admin: Admin, name: str, sleep: Sleep) -> Topic:
    for _ in range(50):
        if topic := admin.describe([name])[name]:
            return topic
        sleep(0.1)
    raise DeniedError(f"The topic {name} was created, but cannot be seen. Grant Describe on it.")


def require(
    kafka: Kafka, admin: Admin, settings: KafkaSettings, reads: list[str], writes: list[str], sleep: Sleep
) -> dict[str, Topic]:
    found = admin.describe(reads + writes)
    if not settings.create_topics:
        for name in writes if all(found[name] for name in reads) else ():
            if found[name] is None and kafka.provoke(name):
                log.warning("The topic %s was missing; the broker has created it with its own defaults", name)
                found[name] = _awaited(admin, name, sleep)
        if missing := [name for name, topic in found.items() if topic is None]:
            raise MissingTopicError(
                f"Missing on {settings.bootstrap_servers}, or not open to this user: topic {', '.join(missing)}. "
                "Create it, or set create_topics = true under [kafka]."
            )
    return {name: topic or create(admin, settings, name, settings.partitions, sleep) for name, topic in found.items()}
