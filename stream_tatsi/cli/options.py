"""Flags that commands share, and the settings and feed that they lead to."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:
    from stream_tatsi.formats.files.feed import Feed
    from stream_tatsi.service.kafka.interface import Kafka
    from stream_tatsi.service.runtime import Runtime
    from stream_tatsi.service.upkeep.editor import Editor
    from stream_tatsi.settings import Settings

Command = TypeVar("Command", bound=Callable[..., Any])

# Each flag sets the key of the same name in a section: (section, what it takes, help).
_FILE_FLAGS = {
    "slot": ("time", "5m", "Length of a slot. Otherwise taken from the data."),
    "timezone": ("time", "ZONE", "Zone of the daily pattern and of times without an offset."),
    "unit": ("input", "km/h|mph", "Unit of the speeds. Those that state another are converted to it."),
    "measure": ("input", "NAME", "speed, flow or occupancy. Repeat it to run, replay or poll several."),
    "flow_unit": ("input", "vehicles|veh/h", "Whether a flow is a count or a rate."),
    "occupancy_unit": ("input", "percent|fraction", "Whether occupancy runs to 100 or to 1."),
    "interval": ("input", "30s", "The period that a reading covers. Otherwise its sensor's spacing."),
    "time_marks": ("input", "start|end", "Whether a time is the start or the end of its period."),
    "preset": ("input", "NAME", "Settings for a known source, such as datex2, nyc-live, pems-raw or utd19."),
    "sensor_column": ("files", "NAME", "Column of sensor ids, by name or number. Repeat it for an id in parts."),
    "time_column": ("files", "NAME", "Column of times. Repeat it for hour, minute and second."),
    "date_column": ("files", "NAME", "Column of dates, if apart from the times. Repeat it for year, month and day."),
    "speed_column": ("files", "NAME", "Column of speeds. Repeat it for lanes side by side."),
    "count_column": ("files", "NAME", "Column of vehicle counts, which weigh the speeds. One for each speed column."),
    "flow_column": ("files", "NAME", "Column of flows, if not that of the counts. Repeat it for lanes."),
    "occupancy_column": ("files", "NAME", "Column of occupancies. Repeat it for lanes."),
    "lane_column": ("files", "NAME", "Column that tells apart one sensor's readings at one time."),
    "observed_column": ("files", "NAME", "Column with the percentage of each value that was measured."),
    "readings_field": ("input", "PATH", "Where the readings are in XML or nested JSON. Columns are then paths."),
    "site_table": ("input", "FILE", "A DATEX II site table, which tells classes of vehicle from their totals."),
    "sensor_id": ("files", "ID", "The id, for one sensor's file with no id column."),
    "sensor_pattern": ("files", "REGEX", "Its first group finds that id in a file's name."),
    "layout": ("files", "long|wide|across", "A row per reading, a column per sensor, or a column per time."),
    "time_unit": ("files", "UNIT", "What a number in the time column counts: hour, minute, second, slot or clock."),
    "date_order": ("input", "mdy|dmy", "How to read 01/02/2024."),
    "time_format": ("input", "PATTERN", "A strftime pattern, for times that are not recognised."),
    "decimal_mark": ("input", ".|,", "How to read a count such as 1.250."),
    "delimiter": ("files", "CHAR", "The character between fields, or tab."),
    "encoding": ("files", "NAME", "Text encoding, such as cp1252."),
    "sheet": ("files", "NAME", "Worksheet of an xlsx file."),
    "start": ("files", "DATE", "When a tensor begins, or a table without dates."),
    "axes": ("files", "ORDER", "A tensor's axes, such as sensor,day,slot or time,sensor."),
    "feature": ("files", "N", "Which feature of a tensor is the speed, from 0."),
    "variable": ("files", "NAME", "The array in an .npz, .mat or HDF5 file."),
    "valid_when": ("input", "NAME=VALUE", "Use only rows that meet this condition (=, !=, <, >). May be repeated."),
    "missing_values": ("input", "VALUE", "What stands in for a speed that is missing, such as 252. May be repeated."),
    "time_from_record": ("input", None, "For a document with no time: take that of its name, or of its making."),
    "same_time": ("input", "mean|replace", "For two values with one sensor, lane and time. Otherwise neither is used."),
    "zero_is_standstill": ("input", None, "Take 0 as a speed, not as no reading."),
    "ignore_counts": ("input", None, "Do not weigh speeds by the counts beside them."),
    "absent_rows": ("files", "missing|zero", "Whether a period with no row of counts was not counted, or was empty."),
    "keep_strays": ("files", None, "Keep rows that lie far in time from the rest."),
}
_ABOUT_THE_FEED = {key for key, (section, *_) in _FILE_FLAGS.items() if section != "files"} - {
    "date_order", "time_format", "decimal_mark", "time_from_record", "readings_field", "site_table",
}  # fmt: skip

PATH = click.Path(path_type=Path)
config_option = click.option("--config", "-c", type=PATH, metavar="FILE", help="Settings, in TOML.")
broker_option = click.option("--bootstrap-servers", metavar="HOST:PORT", help="The Kafka brokers.")
partition_option = click.option(
    "--partition-by",
    metavar="COLUMN",
    help="Partition the sensors by this column.",
)


offline_option = click.option("--offline", is_flag=True, help="Look at the state directory alone, and not at Kafka.")
ahead_option = click.option(
    "--ahead", multiple=True, metavar="15m,60m", help="How far ahead to forecast: whole slots, up to 3h."
)
unknown_option = click.option("--allow-unknown", is_flag=True, help="Accept notices for ids that are not known.")


def register_options(command: Command) -> Command:
    sensors = click.option("--sensors", type=PATH, metavar="FILE", help="The sensor list: names, roads and places.")
    notices = click.option("--notices", type=PATH, metavar="FILE", help="Notices: ignore, works, retire or rename.")
    return sensors(notices(unknown_option(command)))


output_option = click.option(
    "--output",
    "-o",
    default="-",
    type=PATH,
    metavar="OUT",
    help="A .csv, .csv.gz or .parquet file. Otherwise standard output.",
)


def _with_flags(command: Command, keys: Sequence[str]) -> Command:
    for key in reversed(keys):
        _, takes, text = _FILE_FLAGS[key]
        several = key in ("valid_when", "missing_values", "measure") or (
            key.endswith("_column") and key != "observed_column"
        )
        shape: dict[str, Any] = {"metavar": takes, "multiple": several} if takes else {"is_flag": True}
        command = click.option(f"--{key.replace('_', '-')}", help=text, **shape)(command)
    return command


class Grouped(click.Command):
    """Its help gives its own options first, and the many that say how to read a file last."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        files = "For a layout that is not recognised" + " (files are those of --history)" * (self.name == "run")
        sections: dict[str, list[tuple[str, str]]] = {"Options": [], "About the feed": [], files: []}
        for option in self.get_params(ctx):
            title = (
                "About the feed"
                if option.name in _ABOUT_THE_FEED
                else files
                if option.name in _FILE_FLAGS
                else "Options"
            )
            sections[title] += filter(None, [option.get_help_record(ctx)])
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def file_options(command: Command) -> Command:
    return config_option(_with_flags(command, list(_FILE_FLAGS)))


def table_options(command: Command) -> Command:
    """For a table that is not of readings."""
    return _with_flags(command, ["sensor_column", "date_order", "delimiter", "encoding", "sheet"])


def zone_option(command: Command) -> Command:
    return _with_flags(command, ["timezone"])


def group_options(command: Command) -> Command:
    return config_option(broker_option(command))


def group_from(flags: dict[str, Any]) -> tuple["Settings", "Kafka", "Runtime"]:
    """For a command that works beside a daemon, with its settings."""
    settings = settings_from(flags)
    from stream_tatsi.service import logs
    from stream_tatsi.service.kafka.client import Cluster
    from stream_tatsi.service.runtime import Runtime

    logs.configure(settings.log)
    return settings, Cluster(settings.kafka), Runtime()


def editor_from(flags: dict[str, Any]) -> tuple["Settings", "Editor"]:
    settings, kafka, runtime = group_from(flags)
    from stream_tatsi.service.upkeep.editor import Editor
    from stream_tatsi.settings import each_measure

    first, *others = each_measure(settings).values()
    return settings, Editor(first, kafka, runtime, *others)


def parse_speed(context: click.Context, parameter: click.Parameter, text: str | None) -> float | None:
    """Infinity for "max"."""
    if text is None or text.lower() == "max":
        return None if text is None else math.inf
    try:
        if (speed := float(text.removesuffix("x"))) > 0:
            return speed
    except ValueError:
        pass
    raise click.BadParameter("give a multiple of real time, such as 60, or max")


def settings_from(flags: dict[str, Any], **more: dict[str, Any]) -> "Settings":
    from stream_tatsi.formats.settings_file import load_settings

    named = ",".join([one] if isinstance(one := flags.get("measure") or (), str) else one)
    given = [(section, key, flags.get(key)) for key, (section, _, _) in _FILE_FLAGS.items() if key != "measure"]
    given.append(("input", "measures" if "," in named else "measure", named or None))
    given += [(section, key, value) for section, keys in more.items() for key, value in keys.items()]
    given.append(("forecast", "ahead", ",".join(flags.get("ahead") or ()) or None))
    given.append(("kafka", "bootstrap_servers", flags.get("bootstrap_servers")))
    sections: dict[str, dict[str, Any]] = {}
    for section, key, value in given:
        if value is not None and value is not False and value != ():
            sections.setdefault(section, {})[key] = value
    return load_settings(flags.get("config"), sections)


def cache_kernels_in(folder: Path) -> None:
    """For a read-only install. Must come before Numba is imported."""
    if not os.access(Path(__file__).parents[1] / "model", os.W_OK):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(folder.absolute()))


def say(lines: Sequence[str]) -> None:
    from stream_tatsi.service.logs import printable

    for line in lines:
        click.echo(printable(line), err=True)


def labelled(lines: Sequence[str], feed: "Feed", settings: "Settings") -> list[str]:
    """With their measure, if there are several."""
    return [f"{feed.settings.input.chosen.title()}: " * (len(settings.input.wanted) > 1) + line for line in lines]


def _read(paths: Sequence[Path], settings: "Settings", flags: dict[str, Any], named_only: bool = False) -> "Feed":
    from stream_tatsi.formats.files.documents import is_site_table
    from stream_tatsi.formats.files.reader import read_feed
    from stream_tatsi.formats.files.register import registered
    from stream_tatsi.settings import changed

    if (listed := flags.get("sensors")) and not settings.input.site_table and is_site_table(listed):
        settings = changed(settings, input={"site_table": listed})
    feed = read_feed(paths, settings, group_column=flags.get("partition_by"), named_only=named_only)
    return registered(feed, flags.get("sensors"), flags.get("notices"), flags.get("allow_unknown", False))


def read_files(paths: Sequence[Path], settings: "Settings", flags: dict[str, Any]) -> "Feed":
    """For a command that works on one measure."""
    first, *others = settings.input.wanted
    if others and flags.get("measure"):
        raise click.UsageError("This command takes one --measure at a time.")
    say([f"Working on {first}. For {' or '.join(others)}, give --measure."] * bool(others))
    feed = _read(paths, settings, flags)
    say(feed.summary.notes)
    return feed


def read_each_measure(paths: Sequence[Path], settings: "Settings", flags: dict[str, Any]) -> list["Feed"]:
    """The files need not have them all."""
    from stream_tatsi.errors import AmbiguousInputError, InputError
    from stream_tatsi.settings import changed

    feeds, errors = list["Feed"](), dict[str, InputError]()
    for at, name in enumerate(settings.input.wanted):
        try:
            feeds.append(_read(paths, changed(settings, input={"measure": name}), flags, named_only=at > 0))
            say(labelled(feeds[-1].summary.notes, feeds[-1], settings))
        except AmbiguousInputError:
            raise
        except InputError as error:
            errors[name] = error
    if not feeds:
        raise next(iter(errors.values()))
    say([f"Going on without {name}. {error}" for name, error in errors.items()])
    return feeds


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """On standard error. Yields a function that takes the share done."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=1)
        yield lambda share: bar.update(task, completed=share)
