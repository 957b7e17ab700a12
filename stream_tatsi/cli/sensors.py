from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import InputError


@click.group("sensors")
def command() -> None:
    """Give the daemon a sensor list: names, roads, places and speed limits."""


@command.command()
@click.argument("path", type=options.PATH, metavar="FILE")
@click.option("--allow-empty", is_flag=True, help="Accept a file with no rows, which takes the list away.")
@options.table_options
@options.group_options
def load(path: Path, allow_empty: bool, **flags: Any) -> None:
    """Make this file the sensor list. A running daemon takes it up."""
    settings, editor = options.editor_from(flags)
    from stream_tatsi.formats.files.register import read_stations

    if not (stations := read_stations(path, settings, editor.remarks)) and not allow_empty:
        raise InputError(f"{path} lists no sensor. To take the list away, give --allow-empty.")
    change = editor.change(lambda register: replace(register, stations=stations))
    editor.wait_for_group()
    click.echo(
        f"The list has {len(stations):,} sensors: {len(change.listed):,} new or changed, "
        f"{len(change.unlisted):,} dropped."
    )
    options.say(editor.remarks)


@command.command("list")
@options.output_option
@options.group_options
def show(output: Path, **flags: Any) -> None:
    """Write the sensor list, in the form that `load` reads."""
    _, editor = options.editor_from(flags)
    from stream_tatsi.formats.files.writer import check_target, stations_frame, write_table

    check_target(output, [])
    write_table([stations_frame(editor.current().stations)], output)
