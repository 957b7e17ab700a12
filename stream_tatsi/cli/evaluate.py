from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options


@click.command("evaluate", cls=options.Grouped)
@click.argument("paths", nargs=-1, required=True, type=options.PATH, metavar="FILE...")
@click.option("--report", type=options.PATH, metavar="OUT.html", help="Also write a self-contained page.")
@click.option("--final", is_flag=True, help="Score values made with hindsight, not live ones.")
@click.option("--seed", default=1, type=click.IntRange(0), show_default=True, help="Chooses what is hidden.")
@options.ahead_option
@options.register_options
@options.file_options
def command(paths: tuple[Path, ...], report: Path | None, final: bool, seed: int, **flags: Any) -> None:
    """Hide known speeds, and say whether the estimates beat simple methods. With --ahead, do so for forecasts."""
    if final and flags["ahead"]:
        raise click.UsageError("Forecasts have no hindsight. Give --ahead or --final, and not both.")
    settings = options.settings_from(flags)

    from stream_tatsi.formats.files.writer import PAGE_SUFFIXES, check_target
    from stream_tatsi.offline.evaluation import forecasts, gaps, tables
    from stream_tatsi.offline.evaluation.report import write_report

    if report:
        check_target(report, paths, PAGE_SUFFIXES)
    feed = options.read_files(paths, settings, flags)
    with options.progress_bar("Evaluating") as progress:
        found = (
            forecasts.evaluate_forecasts(feed, progress)
            if flags["ahead"]
            else gaps.evaluate(feed, seed, final, progress)
        )
    options.say(feed.summary.lines())
    click.echo(f"{tables.as_text(found)}\n\n{tables.verdict_text(found)}")
    if report:
        beside = [f"{flags[name]} ({name})" for name in ("sensors", "notices", "config") if flags[name]]
        write_report(found, [*feed.summary.files, *beside], report)
        options.say([f"Wrote {report}."])
