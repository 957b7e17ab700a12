from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options


def _period(context: click.Context, parameter: click.Parameter, text: str | None) -> timedelta | None:
    from stream_tatsi.settings.types import parse_duration

    try:
        return None if text is None else parse_duration(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command("export")
@click.option("--day", default="yesterday", show_default=True, metavar="DATE", help="A local date, today or yesterday.")
@click.option("--to", metavar="DATE", help="The last day, for a range.")
@options.output_option
@click.option("--every", callback=_period, metavar="15m|1h|1d", help="Sum the slots up to periods of this length.")
@click.option("--shares", type=options.PATH, metavar="FILE", help="Also write each sensor's share observed here.")
@click.option("--measure", metavar="NAME", help="speed, flow or occupancy.")
@options.offline_option
@options.group_options
def command(
    day: str, to: str | None, output: Path, every: timedelta | None, shares: Path | None, offline: bool, **flags: Any
) -> None:
    """Write days of the daemon's window as a complete table, with hindsight. The daemon may be running."""
    settings, kafka, runtime = options.group_from(flags)

    from stream_tatsi.engine.time.slots import show_ms
    from stream_tatsi.formats.files.writer import check_target, write_table
    from stream_tatsi.offline import export
    from stream_tatsi.service.upkeep.window import read_window
    from stream_tatsi.settings import each_measure

    if shares and shares.resolve() == output.resolve():
        raise click.UsageError("--shares and --output need a file each.")
    for target in filter(None, (output, shares)):
        check_target(target, [])
    own, choose = next(iter(each_measure(settings).values())), partial(export.days_named, day, to)
    window, wanted, held = read_window(own, None if offline else kafka, runtime, choose)
    if every is not None:
        export.check_period(every, window.settings.time.slot)
    if window.end < window.grid.first_slot(wanted.stop):
        ending = show_ms(window.grid.start_of(window.end))
        options.say([f"Warning: {date.fromordinal(wanted[-1])} is not over. The newest checkpoint ends at {ending}."])
    with options.progress_bar("Imputing") as progress:
        frames = map((tally := export.Shares()).counting, export.exported(window, wanted, held, progress))
        rows, _ = write_table((export.summed_up(one, every, window) if every else one for one in frames), output)
    table = tally.table()
    if shares:
        write_table([table], shares)
    least = ", ".join(f"{sensor} {share:.0%}" for sensor, _, share in table.head(3).iter_rows())
    mean = table["observed"].dot(table["slots"]) / table["slots"].sum()  # type: ignore[operator]
    days = " to ".join(dict.fromkeys(str(date.fromordinal(one)) for one in (wanted[0], wanted[-1])))
    options.say(
        [
            f"Wrote {rows:,} rows to {output}: {len(table):,} sensors, {days} in {window.settings.time.zone.key}.",
            f"{mean:.0%} was observed. The least: {least}." + " --shares gives every sensor's." * (not shares),
        ]
    )
