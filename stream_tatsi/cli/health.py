from collections import Counter
from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options


@click.command("health", cls=options.Grouped)
@click.argument("paths", nargs=-1, required=True, type=options.PATH, metavar="FILE...")
@options.output_option
@click.option("--spells", is_flag=True, help="A row for every time that a sensor was not ok, not one for each sensor.")
@options.register_options
@options.file_options
def command(paths: tuple[Path, ...], output: Path, spells: bool, **flags: Any) -> None:
    """Give each sensor's status at the end of a file, since when, and the evidence."""
    settings = options.settings_from(flags)

    from stream_tatsi.formats.files.writer import check_target, write_table
    from stream_tatsi.offline.health import check_up, sensors_table, spells_table

    check_target(output, paths)
    feed = options.read_files(paths, settings, flags)
    with options.progress_bar("Checking") as progress:
        checkup = check_up(feed, progress)
    write_table([feed.on_own_clock((spells_table if spells else sensors_table)(checkup))], output)
    counts = Counter(finding.status.label for finding in checkup.last).most_common()
    options.say([*feed.summary.lines(), f"Sensors: {', '.join(f'{count:,} {status}' for status, count in counts)}."])
