import gc
import logging
import os
import signal
import sys
from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options


@click.command("run")
@click.option("--history", type=options.PATH, multiple=True, metavar="FILE",
              help="Learn from this file first, unpublished. Not read once there is a checkpoint.")  # fmt: skip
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
    from stream_tatsi.service.daemon import Daemon
    from stream_tatsi.service.kafka.client import Cluster
    from stream_tatsi.service.runtime import Runtime

    logs.configure(settings.log)

    def learn_from_files() -> Any:
        from stream_tatsi.formats.files.reader import read_feed

        feed = read_feed(history, settings, group_column=partition_by, adapt=False)
        for line in [*feed.summary.notes, *feed.summary.lines()]:
            logging.getLogger(__name__).info("History: %s", line)
        for warning in feed.summary.warnings:
            logging.getLogger(__name__).warning("History: %s", warning)
        return feed

    daemon = Daemon(
        settings,
        Cluster(settings.kafka, settings.input.max_message_bytes),
        Runtime(),
        learn_from_files if history else None,
    )
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: daemon.liveness.stop())
    # Kernels let go of the GIL many times a slot. At the default, each may wait 5 ms to get it back.
    sys.setswitchinterval(0.0002)
    gc.set_threshold(100_000)  # a poll makes tens of thousands of short-lived tuples, and no cycles
    daemon.run()
    os._exit(0)  # all is saved; a refit or compilation in flight is not worth waiting for
