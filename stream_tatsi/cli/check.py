from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import BrokerError, InputError, SettingsError

if TYPE_CHECKING:
    from stream_tatsi.engine.time.clock import Reading
    from stream_tatsi.formats.messages.decoder import Rejection
    from stream_tatsi.settings import Settings

_SHOWN = 3


@click.command("check")
@options.config_option
@options.broker_option
@click.option("--messages", default=5, type=click.IntRange(1, 1000), show_default=True, help="How many to read.")
@click.option("--offline", is_flag=True, help="Check only the settings.")
def command(messages: int, offline: bool, **flags: Any) -> None:
    """Check the settings and the broker, and show how the latest messages would be read."""
    settings = options.settings_from(flags)

    from stream_tatsi.service.cluster import Cluster, KafkaError
    from stream_tatsi.service.logs import printable
    from stream_tatsi.settings import show_duration

    clock = f"slots of {show_duration(settings.time.slot)}, {settings.time.timezone}, {settings.input.unit}"
    click.echo(f"Settings are valid: {clock}.")
    if offline:
        return
    cluster = Cluster(settings.kafka)
    try:
        for line in _inspect(cluster, settings, messages):
            click.echo(printable(line))
    except KafkaError as error:
        raise BrokerError(cluster.explain(error)) from None


def _inspect(cluster: Any, settings: "Settings", count: int) -> Iterator[str]:
    from stream_tatsi.service import inspection, topics

    kafka, found = settings.kafka, inspection.find_topics(cluster, settings)
    yield f"Kafka at {kafka.bootstrap_servers} answers."
    missing = [name for name in topics.own_topics(kafka) if not found[name] and not kafka.create_topics]
    for name, partitions in found.items():
        absent = "missing" if name in missing else "will be created"
        yield f"  {name}: {f'{partitions} partitions' if partitions else absent}"
    seen = usable = 0
    for record, readings, rejections in inspection.latest_messages(
        cluster, settings, found[kafka.input_topic] or 0, count
    ):
        seen, usable = seen + 1, usable + bool(readings)
        opening = (record.value or b"")[:160].decode(errors="replace")
        yield f"Partition {record.partition}, offset {record.offset}: {opening}"
        yield from _describe(readings, rejections, settings)
    if missing:
        raise SettingsError(f"Create the topic {', '.join(missing)}, or set create_topics = true under [kafka].")
    if not seen:
        yield f"There are no messages on {kafka.input_topic} yet."
    elif not usable:
        raise InputError("None of these messages can be read. Map their fields under [input]: see docs/feed.md.")


def _describe(readings: list["Reading"], rejections: list["Rejection"], settings: "Settings") -> Iterator[str]:
    import numpy as np

    from stream_tatsi.engine.outcomes import Outcome, judge_speeds
    from stream_tatsi.engine.time.slots import show_ms

    for sensor, moment, speed, _ in readings[:_SHOWN]:
        outcome = Outcome(judge_speeds(np.array([speed]), settings.input)[0])
        what = "no reading" if outcome == Outcome.NO_READING else f"{speed:g} {settings.input.unit}"
        yield f"  sensor {sensor!r} at {show_ms(moment)}: {what}{', implausible' * (outcome == Outcome.IMPLAUSIBLE)}"
    for rejection in rejections[:_SHOWN]:
        yield f"  rejected ({rejection.reason}): {rejection.detail}"
    if max(len(readings), len(rejections)) > _SHOWN:
        yield f"  in all, {len(readings):,} readings and {len(rejections):,} rejections"
