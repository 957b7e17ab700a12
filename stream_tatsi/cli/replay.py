import math
from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import AmbiguousInputError


@click.command("replay", cls=options.Grouped)
@click.argument("paths", nargs=-1, required=True, type=options.PATH, metavar="FILE...")
@click.option("--speed", callback=options.parse_speed, metavar="N|max",
              help="Times real time, or max for flat out. By default 60, and max with --replace.")  # fmt: skip
@click.option("--batch", default=1, type=click.IntRange(1, 5000), help="Readings in a message.")
@click.option("--replace", is_flag=True, help="Send corrections, which take the place of what their cells held.")
@options.partition_option
@options.broker_option
@options.file_options
def command(paths: tuple[Path, ...], speed: float | None, batch: int, replace: bool, **flags: Any) -> None:
    """Publish a historical file to the input topic, in time order."""
    settings, speed = options.settings_from(flags), speed or (math.inf if replace else 60)
    from stream_tatsi.offline.replay import by_cell
    from stream_tatsi.service.publisher import publish
    from stream_tatsi.settings import changed

    if replace:  # cells are the daemon's, however often the file's sensors report
        settings = changed(settings, time={"slot": settings.time.slot})
    feeds = options.read_each_measure(paths, settings, flags)
    if feeds[0].is_unzoned:
        raise AmbiguousInputError(
            "The times have no offset from UTC, and a daemon must know their zone. Give --timezone."
        )
    with options.progress_bar("Replaying") as progress:
        sending = list(map(by_cell, feeds)) if replace else feeds
        sent = publish(sending, None if math.isinf(speed) else speed, batch, progress, replace=replace)
    options.say([line for one in feeds for line in options.labelled(one.summary.lines(), one, settings)])
    what = "corrections" if replace else "readings"
    sensors = len({sensor for feed in feeds for sensor in feed.ids})
    click.echo(f"Sent {sent:,} {what} from {sensors:,} sensors to {settings.kafka.input_topic}.")
