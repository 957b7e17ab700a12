from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import InputError

if TYPE_CHECKING:
    from stream_tatsi.engine.register.entries import Register
    from stream_tatsi.formats.files.register import Placed
    from stream_tatsi.service.upkeep.editor import Editor

_ACTION = click.Choice(["ignore", "works", "retire", "rename"], case_sensitive=False)
_SHOWN = 10


@click.group("notices")
def command() -> None:
    """Tell the daemon of bad sensors, roadworks, retired sensors and new ids."""


def _change(editor: "Editor", edit: Callable[["Register"], "Register"]) -> None:
    from stream_tatsi.engine.register.entries import Notice
    from stream_tatsi.service.logs import printable

    before = editor.current()
    change = editor.change(edit)
    lines = [f"{'Changed' if one.key in before.notices else 'Added'}: {one}" for one in change.added]
    lines += [f"Removed: {before.notices.get(key) or Notice.restore(list(key))}" for key in change.removed]
    if len(lines) > _SHOWN:
        lines = [
            *lines[:_SHOWN],
            f"In all, {len(change.added):,} added or changed and {len(change.removed):,} removed.",
        ]
    editor.wait_for_group()
    click.echo("\n".join(map(printable, lines)) or "Nothing has changed.")
    options.say(editor.remarks)


def _give(editor: "Editor", placed: "Placed", allow_unknown: bool, only: bool = False) -> None:
    from stream_tatsi.formats.files.register import with_notices

    def edit(register: "Register") -> "Register":
        new = [(where, notice) for where, notice in placed if notice.key not in register.notices]
        unknown = [] if allow_unknown else editor.unknown(register, new)
        return with_notices(replace(register, notices={}) if only else register, placed, unknown)

    _change(editor, edit)


@command.command()
@click.argument("sensor", metavar="ID")
@click.argument("action", type=_ACTION)
@click.option("--from", "start", required=True, metavar="TIME", help="In the readings' time, such as 2024-05-06T08:00.")
@click.option("--until", default="", metavar="TIME", help="Its end. Otherwise it holds until it is changed or removed.")
@click.option("--new-id", default="", metavar="ID", help="For a rename.")
@click.option("--note", default="", metavar="TEXT", help="Shown with the sensor's status.")
@options.unknown_option
@options.zone_option
@options.group_options
def add(sensor: str, action: str, start: str, allow_unknown: bool, **flags: Any) -> None:
    """Give one notice. It takes the place of any with the same id, action and start."""
    settings, editor = options.editor_from(flags)
    from stream_tatsi.formats.files.register import notices_in

    cells = {"sensor_id": sensor, "action": action, "from": start} | {
        key: flags[key] for key in ("until", "new_id", "note")
    }
    row = "The notice", {key: cell.strip() for key, cell in cells.items()}
    _give(editor, notices_in([row], editor.on_its_clock(settings)), allow_unknown)


@command.command()
@click.argument("path", type=options.PATH, metavar="FILE")
@click.option("--replace", "only", is_flag=True, help="Also remove the notices that are not in the file.")
@options.unknown_option
@options.zone_option
@options.table_options
@options.group_options
def load(path: Path, only: bool, allow_unknown: bool, **flags: Any) -> None:
    """Give all the notices in a file, or none if it has a mistake."""
    settings, editor = options.editor_from(flags)
    from stream_tatsi.formats.files.register import read_notices

    _give(editor, read_notices(path, editor.on_its_clock(settings), editor.remarks), allow_unknown, only)


@command.command("list")
@options.output_option
@options.group_options
def show(output: Path, **flags: Any) -> None:
    """Write the notices, in the form that `load` reads."""
    from stream_tatsi.formats.files.writer import check_target, notices_frame, write_table

    check_target(output, [])
    write_table([notices_frame(options.editor_from(flags)[1].current())], output)


@command.command()
@click.argument("sensor", metavar="ID")
@click.argument("action", type=_ACTION, required=False)
@click.option("--from", "start", metavar="TIME", help="Its start, where the sensor has several.")
@click.option("--all", "several", is_flag=True, help="Remove every notice that fits.")
@options.zone_option
@options.group_options
def remove(sensor: str, action: str | None, start: str | None, several: bool, **flags: Any) -> None:
    """Take a notice back, as though it had never been given. To end one, add it again with --until."""
    settings, editor = options.editor_from(flags)
    from stream_tatsi.formats.files.register import moment_in

    try:
        moment = None if start is None else moment_in(start.strip(), "--from", editor.on_its_clock(settings))
    except ValueError as error:
        raise InputError(f"{error}.") from None

    def edit(register: "Register") -> "Register":
        own = [notice for notice in register.notices.values() if notice.sensor_id == sensor.strip()]
        fitting = [one for one in own if action in (None, one.action) and moment in (None, one.start)]
        if not fitting or (len(fitting) > 1 and not several):
            problem = "Several notices fit. Give the action and --from, or --all." if fitting else "No notice fits."
            raise InputError(
                "\n".join([f"{problem} {sensor!r} has {len(own)}.", *(f"  {one}" for one in own[:_SHOWN])])
            )
        return replace(register, notices={key: one for key, one in register.notices.items() if one not in fitting})

    _change(editor, edit)
