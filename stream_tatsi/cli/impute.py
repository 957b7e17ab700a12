from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options


@click.command("impute", cls=options.Grouped)
@click.argument("paths", nargs=-1, required=True, type=options.PATH, metavar="FILE...")
@click.option("--output", "-o", required=True, type=options.PATH, metavar="OUT",
              help="A .csv, .csv.gz or .parquet file, or - for standard output.")  # fmt: skip
@click.option("--live", is_flag=True, help="Each value as the daemon would first publish it, with no hindsight.")
@options.register_options
@options.file_options
def command(paths: tuple[Path, ...], output: Path, live: bool, **flags: Any) -> None:
    """Write the complete sensor-by-slot table for a file. Needs no broker."""
    settings = options.settings_from(flags)

    from stream_tatsi.formats.files.writer import as_frame, check_target, write_table
    from stream_tatsi.offline.final import final_values
    from stream_tatsi.offline.live import live_values

    check_target(output, paths)
    feed = options.read_files(paths, settings, flags)
    grid, measure = feed.grid, feed.settings.measure
    with options.progress_bar("Imputing") as progress:
        parts = (live_values if live else final_values)(feed, progress)
        rows, imputed = write_table((feed.on_own_clock(as_frame(*part, grid, measure)) for part in parts), output)
    options.say([*feed.summary.lines(), f"Wrote {rows:,} rows to {output}, {imputed:,} of them imputed."])
