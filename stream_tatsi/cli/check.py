from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import InputError, SettingsError

if TYPE_CHECKING:
    from stream_tatsi.engine.readings import Deliveries, Readings
    from stream_tatsi.formats.messages.rejections import Rejection
    from stream_tatsi.service.codecs import Codecs
    from stream_tatsi.service.kafka.interface import Kafka
    from stream_tatsi.settings import Settings

_SHOWN = 3


@click.command("check")
@options.config_option
@click.option("--preset", metavar="NAME", help="Settings for a known source.")
@options.broker_option
@click.option("--messages", default=5, type=click.IntRange(1, 1000), show_default=True, help="How many to read.")
@click.option("--offline", is_flag=True, help="Check only the settings.")
def command(messages: int, offline: bool, **flags: Any) -> None:
    """Check the settings and the broker, show how messages would be read, and advise on timing."""
    settings = options.settings_from(flags)

    from stream_tatsi.service.codecs import Codecs
    from stream_tatsi.service.kafka.client import Cluster
    from stream_tatsi.service.logs import printable
    from stream_tatsi.settings import each_measure
    from stream_tatsi.settings.types import show_duration

    zone, unit = settings.time.timezone or "no zone", settings.input.unit or "no unit"
    clock = f"slots of {show_duration(settings.time.slot)}, {zone}, {unit}"
    measures = [(one, Codecs(one)) for one in each_measure(settings).values()]
    click.echo(f"Settings are valid: {clock}.")
    if offline:
        return
    for one, codecs in measures:
        if len(measures) > 1:
            click.echo(f"\n{one.input.chosen.title()}")
        for line in _inspect(Cluster(one.kafka), one, codecs, messages):
            click.echo(printable(line))


def _inspect(cluster: "Kafka", settings: "Settings", codecs: "Codecs", count: int) -> Iterator[str]:

    from stream_tatsi.engine.outcomes import Outcome, judge
    from stream_tatsi.engine.readings import Deliveries
    from stream_tatsi.service import inspection
    from stream_tatsi.service.kafka import topics

    kafka, found = settings.kafka, inspection.find_topics(cluster, settings)
    yield f"Kafka at {kafka.bootstrap_servers} answers."
    missing = [name for name in topics.own_topics(settings) if not found[name] and not kafka.create_topics]
    for name, topic in found.items():
        absent = "missing" if name in missing else "will be created"
        yield f"  {name}: {f'{topic.partitions} partitions, replication factor {topic.replicas}' if topic else absent}"
    partitions = topic.partitions if (topic := found[kafka.input_topic]) else 0
    if codecs.registry is not None:
        codecs.registry.check()
        yield f"The schema registry at {settings.registry.url} answers."
        yield from (f"  {line}" for output in codecs.outputs.values() for line in output.subjects())
    # Twice as far back, since transaction markers take offsets too.
    sample = inspection.latest_messages(cluster, settings, codecs.decoder, partitions, 2 * count)
    sample = sorted(sample, key=lambda message: (message.record.timestamp, message.record.offset))[-count:]
    for record, readings, rejections in sample:
        yield f"Partition {record.partition}, offset {record.offset}: {codecs.decoder.as_text(record.value)[:160]}"
        yield from _describe(readings, rejections, settings)
    recent = inspection.recent_readings(cluster, settings, codecs.decoder, partitions, sample) if sample else []
    latest = Deliveries.joined(recent)
    outcomes = judge(latest, settings.measure)
    if usable := bool((outcomes == Outcome.ACCEPTED).any()):
        yield from _advise(recent, settings)
    if missing:
        raise SettingsError(f"Create the topic {', '.join(missing)}, or set create_topics = true under [kafka].")
    if not sample:
        yield f"There are no messages on {kafka.input_topic} yet."
    elif not len(outcomes):
        raise InputError("None of these messages can be read, for the reasons above. See docs/feed.md.")
    elif not usable:
        none = int((outcomes == Outcome.NO_READING).sum())
        raise InputError(
            f"None of the latest {len(outcomes):,} readings is usable: {none:,} are no reading, and "
            f"{len(outcomes) - none:,} implausible. Check {settings.input.chosen}_field, valid_when and unit "
            "under [input]."
        )
    else:
        inspection.check_meaning(latest, settings)


def _advise(partitions: list["Deliveries"], settings: "Settings") -> Iterator[str]:
    from stream_tatsi.engine.time.advice import advise
    from stream_tatsi.settings.types import show_duration

    if (advice := advise(partitions, settings)) is None:
        yield "There are too few readings yet to say what slot and grace they call for."
        return
    yield f"Timing, from the latest {advice.readings:,} readings of {advice.sensors:,} sensors:"
    yield f"  a sensor reports every {advice.interval:g} s, and 99% of readings are at most {advice.delay:.0f} s behind"
    now = f'slot = "{show_duration(settings.time.slot)}" and grace = "{show_duration(settings.time.grace)}"'
    yield f"  with {now}, as set, {advice.late:.1%} come after their slot has closed"
    yield f'  they call for slot = "{show_duration(advice.slot)}" and grace = "{show_duration(advice.grace)}"'
    for sensor, error in sorted(advice.wrong_clocks.items(), key=lambda entry: -abs(entry[1]))[:_SHOWN]:
        yield f"  sensor {sensor!r} is {abs(error) / 1000:,.0f} s {'ahead of' if error > 0 else 'behind'} the others"
    if len(advice.wrong_clocks) > _SHOWN:
        yield f"  in all, {len(advice.wrong_clocks):,} sensors' clocks seem to be off"


def _describe(readings: "Readings", rejections: list["Rejection"], settings: "Settings") -> Iterator[str]:
    from stream_tatsi.service.inspection import described

    for at in range(min(len(readings), _SHOWN)):
        yield f"  {described(readings.pick(slice(at, at + 1)), settings)}"
    for rejection in rejections[:_SHOWN]:
        yield f"  rejected ({rejection.reason}): {rejection.detail}"
    if max(len(readings), len(rejections)) > _SHOWN:
        yield f"  in all, {len(readings):,} readings and {len(rejections):,} rejections"
