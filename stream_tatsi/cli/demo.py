import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_tatsi.cli import options

if TYPE_CHECKING:
    from rich.console import RenderableType

    from stream_tatsi.service.demo.show import Demo, Tally

_SECONDS = 30  # that the replay takes unless told otherwise


@click.command("demo", cls=options.Grouped)
@click.argument("paths", nargs=-1, type=options.PATH, metavar="[FILE]...")
@click.option("--speed", callback=options.parse_speed, metavar="N|max",
              help=f"Times real time. By default the replay takes {_SECONDS} seconds.")  # fmt: skip
@click.option("--keep/--no-keep", default=None, help="Keep the status page up until Ctrl-C. The default on a terminal.")
@options.file_options
def command(paths: tuple[Path, ...], speed: float | None, keep: bool | None, **flags: Any) -> None:
    """Watch gaps being filled: a broker, the daemon and a replay, of a simulated city or your file."""
    demo = _prepare(paths, flags)

    from rich.console import Console
    from rich.live import Live

    from stream_tatsi.service.demo.show import check_alive

    console, unit = Console(highlight=False), demo.speeds.settings.input.unit or ""
    speed = speed or max(int(demo.speeds.times[-1] - demo.speeds.times[0]) / 1000 / _SECONDS, 1)
    try:
        with demo.running() as (daemon, job):
            options.say(["Starting the daemon on earlier days. The first start also compiles the model."])
            while not all(one.status.readiness()[0] for one in daemon.daemons.values()):
                check_alive(job)
                time.sleep(0.1)
            click.echo(f"Status page: {daemon.address}")
            with Live(console=console, auto_refresh=False) as screen:
                for tally in demo.play(None if math.isinf(speed) else speed, daemon, job):
                    screen.update(_view(tally, unit), refresh=True)
            click.echo("\n" + _verdict(demo.tally, unit) + ("" if paths else " The data is simulated."))
            if sys.stdout.isatty() if keep is None else keep:
                options.say([f"Still serving {daemon.address} until Ctrl-C."])
                while True:  # a signal that another thread took is handled only when this one wakes
                    check_alive(job)
                    time.sleep(0.5)
    except KeyboardInterrupt:
        options.say(["Stopped."])


def _prepare(paths: tuple[Path, ...], flags: dict[str, Any]) -> "Demo":
    settings = options.settings_from(flags, log={"level": "error"}, input={"measure": "speed"})

    from stream_tatsi.offline.city import simulate
    from stream_tatsi.offline.table import SpeedTable
    from stream_tatsi.service import logs
    from stream_tatsi.service.demo.show import Demo
    from stream_tatsi.service.demo.stage import staged

    logs.configure(settings.log)
    if paths:
        table = SpeedTable.of(options.read_files(paths, settings, flags))
        options.say([*table.feed.summary.lines(), "Outages of 1 to 4 hours are added, to have a truth to score by."])
        return Demo(table, [table.without(table.hide("outages", seed=1))])
    city = simulate()
    click.echo(f"A simulated city: {len(city.ids)} sensors with rush hours, jams, roadworks and faults.")
    return Demo(*staged(city, settings))


def _verdict(tally: "Tally", unit: str) -> str:
    import numpy as np

    from stream_tatsi.settings.measures import with_unit

    filled = f"Filled {tally.estimates:,} gaps and revised {tally.revisions:,}."
    if not tally.errors:
        return filled
    ours, last, covered = np.mean(np.square(tally.errors), axis=0)
    return (
        f"{filled} RMSE against the hidden truth: {with_unit(f'{ours**0.5:.2f}', unit)}, where the last value gives "
        f"{last**0.5:.2f}. The 90% interval held {covered:.0%}."
    )


def _view(tally: "Tally", unit: str) -> "RenderableType":
    from rich import box
    from rich.console import Group
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    from stream_tatsi.service.logs import printable

    table = Table("sensor", "slot (UTC)", "gap", unit or "speed", "90% interval", "truth", box=box.SIMPLE_HEAD)
    for value, truth in tally.latest:
        interval, when = (
            f"{value['lower']:.0f} to {value['upper']:.0f}",
            value["timestamp"][5:16].replace("T", " "),
        )
        sensor = Text(printable(value["sensor_id"]))
        table.add_row(sensor, when, str(value["gap_slots"]), f"{value['speed']:.1f}", interval, f"{truth:.1f}")
    if tally.replayed >= 1:
        return table
    return Group(table, ProgressBar(1, tally.replayed, width=60), Text(f"\n{_verdict(tally, unit)}"))
