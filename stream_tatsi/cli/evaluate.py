from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options


@click.command("evaluate")
@click.argument("paths", nargs=-1, required=True, type=options.PATH, metavar="FILE...")
@click.option("--report", type=options.PATH, metavar="OUT.html", help="Also write a self-contained page.")
@click.option("--final", is_flag=True, help="Score values made with hindsight, not live ones.")
@click.option("--seed", default=1, type=click.IntRange(0), show_default=True, help="Chooses what is hidden.")
@options.register_options
@options.file_options
def command(paths: tuple[Path, ...], report: Path | None, final: bool, seed: int, **flags: Any) -> None:
    """Hide known speeds, and score the estimates beside simple methods."""
    settings = options.settings_from(flags)

    from stream_tatsi.formats.atomic import replacing
    from stream_tatsi.formats.files.writer import check_target
    from stream_tatsi.offline.evaluation import evaluate
    from stream_tatsi.offline.report import as_text, render

    if report:
        check_target(report, paths)
    feed = options.read_files(paths, settings, flags)
    with options.progress_bar("Evaluating") as progress:
        evaluation = evaluate(feed, seed, final, progress)
    click.echo(as_text(evaluation))
    options.say(feed.summary.lines())
    if report:
        with replacing(report) as file:
            file.write(render(evaluation, ", ".join(path.name for path in paths[:3])).encode(errors="replace"))
        options.say([f"Wrote {report}."])
