from pathlib import Path
from typing import Any

import click

from stream_tatsi.cli import options


@click.command("simulate")
@click.option("--output", "-o", required=True, type=options.PATH, metavar="OUT", help="A .csv or .parquet file.")
@click.option("--sensors", default=48, type=click.IntRange(1, 2000), show_default=True)
@click.option("--days", default=10, type=click.IntRange(1, 60), show_default=True)
@click.option("--seed", default=0, type=click.IntRange(0), show_default=True)
@click.option("--measure", multiple=True, metavar="NAME", help="speed, flow or occupancy. Repeat it for several.")
@options.config_option
def command(output: Path, sensors: int, days: int, seed: int, **flags: Any) -> None:
    """Write a simulated city's readings, to try the other commands on."""
    measures = options.settings_from(flags).input.wanted
    from stream_tatsi.formats.files.writer import check_target, readings_frame, write_table
    from stream_tatsi.offline.city import simulate
    from stream_tatsi.settings import Settings

    check_target(output, [])
    city = simulate(sensors, days, seed=seed)
    feeds = {name: city.feed(Settings.model_validate({"input": {"measure": name}})) for name in measures}
    frames = (
        readings_frame(feeds[measures[0]].readings(part))
        .drop("speed")
        .with_columns(**{name: feed.values[part] for name, feed in feeds.items()})
        for part, _ in feeds[measures[0]].stretches(500_000)
    )
    rows, _ = write_table(frames, output)
    units = ", ".join(feed.settings.measure.unit for feed in feeds.values())
    options.say([f"Wrote {rows:,} simulated readings to {output}: {units}, UTC, every 5 minutes."])
