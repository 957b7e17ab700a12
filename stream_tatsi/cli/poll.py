import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import InputError, SettingsError

if TYPE_CHECKING:
    from stream_tatsi.service.polling.source import Source
    from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)


class _Printer:
    """Stands in for Kafka in a dry run."""

    error = None

    def add(self, messages: list[tuple[bytes, bytes]]) -> None:
        sys.stdout.buffer.write(b"".join(value + b"\n" for _, value in messages))
        sys.stdout.buffer.flush()

    def wait(self, seconds: float, past_errors: bool = True) -> bool:
        return True


def _named(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str] | None:
    if not all(":" in text for text in texts):
        raise click.BadParameter("write the header's name, a colon, and then the rest")
    return {name.strip(): rest.strip() for name, _, rest in (text.partition(":") for text in texts)} or None


def _source(given: str | None, settings: "Settings", once: bool) -> "Source":
    from stream_tatsi.service.remote.access import secret

    if not (given := (given or secret(settings.poll, "poll.source") or "").strip()):
        raise SettingsError("Name the URL or folder to poll, or set source under [poll].")
    if "://" in given:
        from stream_tatsi.service.polling.web import Web

        return Web(given, settings)
    from stream_tatsi.service.polling.folder import Folder

    if not Path(given).exists():
        raise InputError(
            f'{given.partition("?")[0]} is no folder or file. An address starts with "https://" or "http://".'
        )
    return Folder(Path(given), settings, is_patient=not once)


@click.command("poll", cls=options.Grouped)
@click.argument("source", required=False, metavar="URL_OR_FOLDER")
@click.option("--every", metavar="60s", help="Time between attempts.")
@click.option("--once", is_flag=True, help="Make one attempt, and exit with an error if it fails.")
@click.option("--dry-run", is_flag=True, help="Print the messages, one a line. Needs no broker, and saves nothing.")
@click.option("--header", multiple=True, callback=_named, metavar="NAME:VALUE", help="Send this header.")
@click.option("--header-file", multiple=True, callback=_named, metavar="NAME:FILE", help="The same, from a file.")
@click.option("--sensors", type=options.PATH, hidden=True)  # as the file commands take a site table
@options.broker_option
@click.option("--log-format", metavar="text|json", help="The form of the log.")
@options.file_options
def command(source: str | None, every: str | None, once: bool, dry_run: bool, **flags: Any) -> None:
    """Fetch a URL, or take new files from a folder, and send the readings to the input topic."""
    poll = {"every": every, "headers": flags["header"], "header_files": flags["header_file"]}
    flags["site_table"] = flags["site_table"] or flags["sensors"]
    settings = options.settings_from(flags, poll=poll, log={"format": flags["log_format"]})
    options.cache_kernels_in(settings.state.directory / "compiled")

    from stream_tatsi.service import logs
    from stream_tatsi.service.polling.memory import Memory, file_for
    from stream_tatsi.service.polling.poller import Poller

    logs.configure(settings.log)
    found = _source(source, settings, once)
    if dry_run:
        poller = Poller(settings, found, Memory(None), _Printer())
        return poller.once() if once else poller.run()

    from stream_tatsi.formats.messages.framed.wire import format_named
    from stream_tatsi.service.kafka.client import Cluster
    from stream_tatsi.service.monitoring.server import serving
    from stream_tatsi.service.polling.monitor import Monitor
    from stream_tatsi.service.polling.sender import Sender

    if settings.input.format != "json":
        format_named(settings.input.format)
    sender, topic = Sender(settings, Cluster(settings.kafka)), settings.kafka.input_topic
    poller = Poller(settings, found, Memory(file_for(found.identity, settings)), sender)
    if once:
        poller.once()
        return click.echo(f"Sent {poller.readings['new']:,} new readings to {topic}.")
    port = settings.http.port and settings.http.port % 65_535 + 1 if settings.poll.port is None else settings.poll.port
    with serving(
        settings.http.model_copy(update={"port": port}), Monitor(settings, poller, sender).answer, "poll.port"
    ) as address:
        log.info("Polling %s every %gs into %s. Metrics and probes are at %s", found.name, poller.every, topic, address)
        return poller.run()
