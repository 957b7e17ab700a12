from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options


@click.command("forecast", cls=options.Grouped)
@click.argument("paths", nargs=-1, required=True, type=options.PATH, metavar="FILE...")
@options.output_option
@options.ahead_option
@click.option("--last", is_flag=True, help="Only the forecasts from the file's last slot.")
@options.register_options
@options.file_options
def command(paths: tuple[Path, ...], output: Path, last: bool, **flags: Any) -> None:
    """Write the forecasts that the daemon would have made from a file. Needs no broker."""
    if not (settings := options.settings_from(flags)).forecast.ahead:
        raise click.UsageError("Say how far ahead, such as --ahead 15m,60m, or set forecast.ahead.")

    from stream_tatsi.formats.files.writer import check_target, write_table
    from stream_tatsi.offline.live import live_forecasts

    check_target(output, paths)
    feed = options.read_files(paths, settings, flags)
    with options.progress_bar("Forecasting") as progress:
        frames = (feed.on_own_clock(part.to_polars()) for part in live_forecasts(feed, progress, last))
        rows, _ = write_table(frames, output)
    options.say([*feed.summary.lines(), f"Wrote {rows:,} forecasts to {output}."])
