import gc
import logging
import os
import signal
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import AmbiguousInputError, InputError

if TYPE_CHECKING:
    from stream_tatsi.formats.files.feed import Feed
    from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)


def _read_history(paths: tuple[Path, ...], partition_by: str | None, settings: "Settings") -> "Feed | None":
    """It need have only the first of the measures."""
    from stream_tatsi.formats.files.reader import read_feed

    try:
        feed = read_feed(
            paths, settings, group_column=partition_by, adapt=False, named_only=not settings.input.is_first
        )
    except InputError as error:
        if settings.input.is_first or isinstance(error, AmbiguousInputError):
            raise
        log.warning("Starting without history. %s", error)
        return None
    for line in [*feed.summary.notes, *feed.summary.lines()]:
        log.info("History: %s", line)
    return feed


@click.command("run", cls=options.Grouped)
@click.option("--history", type=options.PATH, multiple=True, metavar="FILE",
              help="Learn from this file first, unpublished. Not read once there is a checkpoint.")  # fmt: skip
@options.ahead_option
@options.broker_option
@click.option("--log-format", metavar="text|json", help="The form of the log.")
@options.partition_option
@options.file_options
def command(history: tuple[Path, ...], log_format: str | None, partition_by: str | None, **flags: Any) -> None:
    """Run the daemon: readings in from Kafka, estimates out."""
    for number in (signal.SIGTERM, signal.SIGINT):  # until there is something to finish
        signal.signal(number, lambda *_: click.get_current_context().exit(0))
    settings = options.settings_from(flags, log={"format": log_format})
    options.cache_kernels_in(settings.state.directory / "compiled")

    from stream_tatsi.service import logs
    from stream_tatsi.service.process import Process

    logs.configure(settings.log)
    process = Process(settings, partial(_read_history, history, partition_by) if history else None)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: process.stop())
    # Kernels let go of the GIL many times a slot. At the default, each may wait 5 ms to get it back.
    # Any shorter than this gains nothing, and several measures spend CPU on taking it from each other.
    sys.setswitchinterval(0.001)
    gc.set_threshold(100_000)  # a poll makes tens of thousands of short-lived tuples, and no cycles
    process.run()
    os._exit(0)  # all is saved; a refit or compilation in flight is not worth waiting for
