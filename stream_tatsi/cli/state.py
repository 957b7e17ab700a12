import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import InputError

if TYPE_CHECKING:
    from stream_tatsi.service.upkeep.replacement import Replacement

_offline_option = click.option("--offline", is_flag=True, help="Look at the state directory alone, and not at Kafka.")
_yes_option = click.option("--yes", is_flag=True, help="Go ahead without asking.")


@click.group("state")
def command() -> None:
    """Look at the daemon's state, back it up, restore it or reset it."""


def _show(lines: Iterable[str]) -> None:
    from stream_tatsi.service.logs import printable

    for line in lines:
        click.echo(printable(line))


@command.command()
@_offline_option
@options.group_options
def show(offline: bool, **flags: Any) -> None:
    """Say what is on disk and in Kafka, and which checkpoint a start would take."""
    settings, kafka, runtime = options.group_from(flags)
    from stream_tatsi.service.register.log import read_changes
    from stream_tatsi.service.upkeep.report import describe
    from stream_tatsi.service.upkeep.stores import opened

    with opened(settings, None if offline else kafka, runtime) as stores:
        _show(describe(stores, settings, None if offline else read_changes(kafka, settings.kafka, runtime).latest))


@command.command()
@click.argument("path", type=options.PATH, metavar="FILE")
@_offline_option
@options.group_options
def backup(path: Path, offline: bool, **flags: Any) -> None:
    """Copy the newest checkpoints, the sensor list and the notices to one file. The daemon may be running."""
    settings, kafka, runtime = options.group_from(flags)
    from stream_tatsi.service.upkeep.backup import back_up

    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
    _show(back_up(path, settings, None if offline else kafka, runtime))
    _show([f"Wrote {path}, {path.stat().st_size / 2**20:,.1f} MiB."])


def _confirmed(planned: "Replacement", plan: list[str], yes: bool) -> None:
    _show(plan)
    if not (yes or (sys.stdin.isatty() and click.confirm("Go ahead?", err=True))):
        raise InputError("Nothing was changed. To go ahead, give --yes.")
    planned.carry_out()
    _show(["Done. Whatever the daemon publishes from now on outranks what came before."])


@command.command()
@click.argument("path", type=options.PATH, metavar="FILE")
@click.option("--speeds", type=click.Choice(["convert", "keep"]), help="What a change of input.unit does to them.")
@_yes_option
@options.group_options
def restore(path: Path, speeds: str | None, yes: bool, **flags: Any) -> None:
    """Put a backup in place of the state, on disk and in Kafka. Every member must be stopped."""
    settings, kafka, runtime = options.group_from(flags)
    from stream_tatsi.service.upkeep.backup import backup_in
    from stream_tatsi.service.upkeep.replacement import replacement

    with backup_in(path) as saved, replacement(settings, kafka, runtime) as planned:
        _confirmed(planned, planned.plan_restore(saved, speeds), yes)


@command.command()
@click.option("--reread", is_flag=True, help="Start from the beginning of the input topic, not from its end.")
@_yes_option
@options.group_options
def reset(reread: bool, yes: bool, **flags: Any) -> None:
    """Erase the model and its readings, on disk and in Kafka. Every member must be stopped."""
    settings, kafka, runtime = options.group_from(flags)
    from stream_tatsi.service.upkeep.replacement import replacement

    with replacement(settings, kafka, runtime) as planned:
        _confirmed(planned, planned.plan_reset(reread), yes)
