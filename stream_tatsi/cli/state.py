import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import InputError

if TYPE_CHECKING:
    from stream_tatsi.service.kafka.interface import Kafka
    from stream_tatsi.service.runtime import Runtime
    from stream_tatsi.service.upkeep.replacement import Replacement
    from stream_tatsi.settings import Settings

_measure_option = click.option("--measure", metavar="NAME", help="This one alone, not all of input.measures.")
_yes_option = click.option("--yes", is_flag=True, help="Go ahead without asking.")


@click.group("state")
def command() -> None:
    """Look at the daemon's state, back it up, restore it or reset it."""


def _show(lines: Iterable[str]) -> None:
    from stream_tatsi.service.logs import printable

    for line in lines:
        click.echo(printable(line))


def _heading(measure: str, settings: "Settings") -> list[str]:
    return [f"[{measure}]"] * (len(settings.input.wanted) > 1)


@command.command()
@options.offline_option
@_measure_option
@options.group_options
def show(offline: bool, **flags: Any) -> None:
    """Say what is on disk and in Kafka, and which checkpoint a start would take."""
    settings, kafka, runtime = options.group_from(flags)
    from stream_tatsi.service.register.log import read_changes
    from stream_tatsi.service.upkeep.report import describe
    from stream_tatsi.service.upkeep.stores import opened
    from stream_tatsi.settings import each_measure

    register = None if offline else read_changes(kafka, settings.kafka, runtime).latest
    for measure, own in each_measure(settings).items():
        with opened(own, None if offline else kafka, runtime) as stores:
            _show([*_heading(measure, settings), *describe(stores, own, register)])


@command.command()
@click.argument("path", type=options.PATH, metavar="FILE")
@options.offline_option
@_measure_option
@options.group_options
def backup(path: Path, offline: bool, **flags: Any) -> None:
    """Copy the newest checkpoints, the sensor list and the notices to one file. The daemon may be running."""
    settings, kafka, runtime = options.group_from(flags)
    from stream_tatsi.service.upkeep.backup import back_up

    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
    _show(back_up(path, settings, None if offline else kafka, runtime))
    _show([f"Wrote {path}, {path.stat().st_size / 2**20:,.1f} MiB."])


def _replace(
    group: tuple["Settings", "Kafka", "Runtime"], measures: list[str], plan: Callable[["Replacement"], list[str]],
    last: list[str], yes: bool,
) -> None:  # fmt: skip
    """Nothing is changed until it is known that every measure can be."""
    from stream_tatsi.service.upkeep.replacement import replacement
    from stream_tatsi.settings import each_measure

    settings, kafka, runtime = group
    with ExitStack() as stack:
        each = {
            name: stack.enter_context(replacement(each_measure(settings)[name], kafka, runtime)) for name in measures
        }
        _show([*(line for name, one in each.items() for line in _heading(name, settings) + plan(one)), *last])
        if not (yes or (sys.stdin.isatty() and click.confirm("Go ahead?", err=True))):
            raise InputError("Nothing was changed. To go ahead, give --yes.")
        for carry_out in [stack.enter_context(one.prepared()) for one in each.values()]:
            carry_out()
    _show(["Done. Whatever the daemon publishes from now on outranks what came before."])


@command.command()
@click.argument("path", type=options.PATH, metavar="FILE")
@click.option("--speeds", type=click.Choice(["convert", "keep"]), help="What a change of input.unit does to them.")
@_yes_option
@_measure_option
@options.group_options
def restore(path: Path, speeds: str | None, yes: bool, **flags: Any) -> None:
    """Put a backup in place of the state, on disk and in Kafka. Every member must be stopped."""
    settings, *_ = group = options.group_from(flags)
    from stream_tatsi.service.upkeep.backup import backup_in

    with backup_in(path) as saved:
        wanted = settings.input.wanted
        if not (measures := [measure for measure in wanted if measure in saved.shards]):
            raise InputError(
                f"The backup has {' and '.join(saved.shards)}, but input.measures has {' and '.join(wanted)}."
            )
        last = [f"The backup has no {measure}, which stays as it is." for measure in wanted if measure not in measures]
        last += [f"The backup's {measure} is not asked for." for measure in saved.shards if measure not in wanted]
        last.append("The sensor list and the notices stay. If Kafka has none, the backup's are put there.")
        _replace(group, measures, lambda one: one.plan_restore(saved, speeds), last, yes)


@command.command()
@click.option("--reread", is_flag=True, help="Start from the beginning of the input topic, not from its end.")
@_yes_option
@_measure_option
@options.group_options
def reset(reread: bool, yes: bool, **flags: Any) -> None:
    """Erase the model and its readings, on disk and in Kafka. Every member must be stopped."""
    settings, *_ = group = options.group_from(flags)
    _replace(
        group, settings.input.wanted, lambda one: one.plan_reset(reread), ["The sensor list and the notices stay."], yes
    )
