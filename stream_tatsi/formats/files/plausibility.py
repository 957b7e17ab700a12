"""Whether what was read looks like a network of speed sensors. These checks need no header, so no language."""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from stream_tatsi.engine.readings import are_rates
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.columns.sample import listed
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.summary import NOT_A_NUMBER, TOO_FAST, TOO_HIGH, UNREADABLE_TIME
from stream_tatsi.formats.measures import one_of
from stream_tatsi.formats.time_text import DAY_MS
from stream_tatsi.settings.measures import FLOW, SPEED

_LOOKED_AT = 500_000  # readings
_HOUR_MS = 3_600_000
_THIN, _EMPTY = 0.05, 0.002  # shares of cells that have a reading
_FEW_SENSORS = 30


@dataclass
class Guesses:
    """What the reader took on trust."""

    slot: bool  # the user did not give it
    speeds: bool = False  # nothing said that the values are speeds
    named_after_files: set[str] = field(default_factory=set)
    lone_columns: Counter[str] = field(default_factory=Counter)  # the files whose one column was taken for an id


def check(feed: Feed, guesses: Guesses) -> None:
    """Stops where the result cannot be what the user wants, and warns where it may not be."""
    _check_times_and_gaps(feed, not guesses.slot)
    _check_slot_starts(feed)
    _check_clashes(feed)
    _check_values(feed, guesses)
    _check_ids(feed)
    _check_files(feed, guesses.named_after_files)
    for name, files in guesses.lone_columns.items():
        if files > 1 and not re.search(r"\d", name):
            feed.summary.warn(
                f"{files:,} files have the one column {name[:60]!r}, and were read as one sensor of that name. If each "
                "is a sensor of its own, give --sensor-pattern '^[^.]*'. If not, give --sensor-id."
            )


def _stop_unless(told: object, feed: Feed, message: str) -> None:
    """A user who has given the flag in question may know better."""
    if not told:
        raise InputError("\n".join([*feed.summary.notes, message]))
    feed.summary.warn(message)


def _check_times_and_gaps(feed: Feed, slot_given: bool) -> None:
    files, sensors, slot = feed.settings.files, len(feed.ids), feed.grid.slot_ms
    moments = feed.times[np.flatnonzero(np.diff(feed.times[:_LOOKED_AT], prepend=-1))]
    if len(moments) > 2 and np.diff(moments).min() >= DAY_MS - _HOUR_MS:
        _stop_unless(
            slot_given and files.time_column, feed,
            "The times never vary within a day. If the time of day is in other columns, name them with --time-column "
            "and the date with --date-column. If it is in the header, give --layout across.",
        )  # fmt: skip
        return
    edges = np.arange(feed.times[0] // DAY_MS, feed.times[-1] // DAY_MS + 2) * DAY_MS
    days = int(np.count_nonzero(np.diff(np.searchsorted(feed.times, edges))))
    slots = min(len(feed.slots), days * feed.grid.per_day)
    share = len(feed) / (sensors * slots)
    busiest = np.unique(feed.times[:_LOOKED_AT] // max(slot, _HOUR_MS // 4), return_counts=True)[1].max()
    if sensors >= 10 and len(feed) < 1.5 * sensors and busiest < 0.4 * min(len(feed), _LOOKED_AT):
        _stop_unless(
            files.sensor_column and share > _EMPTY, feed,
            f"There are {sensors:,} ids in {len(feed):,} readings, so they seem to number the rows. Name the sensors' "
            "column with --sensor-column, or give --sensor-id if the file is one sensor's.",
        )  # fmt: skip
    elif share < _THIN:
        _stop_unless(
            share > _EMPTY or slot_given or files.keep_strays, feed,
            f"Only {share:.2%} of the cells have a reading ({len(feed):,} readings, {sensors:,} sensors, {slots:,} "
            "slots). Check --sensor-column and --time-column, or give --slot.",
        )  # fmt: skip


def _check_slot_starts(feed: Feed) -> None:
    grid = feed.grid
    within = np.unique((feed.times[:_LOOKED_AT] - grid.origin) % grid.slot_ms)
    if len(within) == 1 and within[0] and not within[0] % (_HOUR_MS // 4):
        feed.summary.warn(
            f"Every reading lies {within[0] // 60_000} minutes into its slot, and is dated by the slot's start. If the "
            "local clock is that far off the hour, as India's is, give --timezone. Otherwise give a shorter --slot."
        )


def _check_clashes(feed: Feed) -> None:
    first = feed.only(slice(_LOOKED_AT))
    columns = {"sensor": first.sensors, "time": first.times} | ({} if first.lanes is None else {"lane": first.lanes})
    readings = pl.DataFrame(columns | {"speed": first.speeds}).unique()
    clashes = len(readings) - readings.n_unique(list(columns))
    if feed.settings.input.same_time == "mean" and clashes:
        among = f"{clashes / len(readings):.0%}" if clashes > 0.1 * len(readings) else f"{clashes:,}"
        feed.summary.warn(
            f"{among} of the{f' first {_LOOKED_AT:,}' * (len(feed) > _LOOKED_AT)} readings share their sensor and time "
            "with a different one, and are averaged. If a column tells them apart, add it with --sensor-column, "
            "--lane-column or --time-column. If the later one is a correction, give --same-time replace.",
            "clashes",
        )


def _follows_demand(times: np.ndarray, values: np.ndarray) -> bool:
    """Flow and occupancy fall to a fraction for the whole night. Speed may do so by day, and is level at its best.

    The times are local, as far as the zone is known.
    """
    table = pl.DataFrame({"hour": times // _HOUR_MS % 24, "value": values}).group_by("hour").median().sort("value")
    hours, medians = table["hour"].to_numpy(), table["value"].to_numpy()
    if len(hours) < 20 or medians[4] >= 0.35 * medians[-10]:
        return False
    return bool(np.count_nonzero((hours[:5] + 2) % 24 < 8) >= 3 or medians[-1] > 1.15 * medians[-5])


def _check_values(feed: Feed, guesses: Guesses) -> None:
    summary, rules = feed.summary, feed.settings.input
    remedies = {
        TOO_FAST: "Check --speed-column (or --feature) and --unit",
        TOO_HIGH: f"Check --{rules.chosen}-column (or --feature) and --{rules.chosen}-unit",
        NOT_A_NUMBER.format(one_of(rules.chosen)): f"Check --{rules.chosen}-column",
        UNREADABLE_TIME: "Check --time-column, or give --time-format",
    }
    for reason, count in summary.skipped.items():
        for opening, remedy in remedies.items():
            if reason.startswith(opening) and count > 0.2 * (count + len(feed)):
                summary.warn(f"{count:,} rows were skipped, {reason.partition(' (')[0]}. {remedy}.")
    part = feed.only(slice(None, None, len(feed) // _LOOKED_AT + 1))
    if rules.chosen == SPEED:
        _check_speeds(part, guesses)
    elif rules.chosen == FLOW and "flow_unit" not in rules.model_fields_set:
        _check_flows(part)


def _check_flows(part: Feed) -> None:
    flows = np.unique(part.speeds if part.counts is None else part.speeds[~are_rates(part.counts)])
    if (
        len(flows) >= 8
        and not (flows % 1).any()
        and (step := np.gcd.reduce(flows.astype(np.int64))) > 3
        and not 3600 % step
    ):
        part.summary.warn(
            f"Every flow is a multiple of {step}, as vehicles an hour are. If so, give --flow-unit veh/h. "
            "--flow-unit vehicles says that all is well."
        )


def _check_speeds(part: Feed, guesses: Guesses) -> None:
    summary, rules, ids = part.summary, part.settings.input, part.ids
    remedy = "Name the speeds with --speed-column, or with --feature in a tensor. For counts, give --measure flow"
    if np.quantile(part.speeds, 0.9) < 0.3 * rules.ten_kmh:
        summary.warn(f"Nine values in ten are under {np.quantile(part.speeds, 0.9):.2g}, so hardly speeds. {remedy}.")
    elif guesses.speeds:
        each = range(len(ids)) if len(ids) <= _FEW_SENSORS else ()
        midnight = part.grid.start_of(part.grid.first_slot(part.grid.day_of(part.slots.start)))
        times = part.times - midnight
        odd = [ids[n] for n in each if _follows_demand(times[own := part.sensors == n], part.speeds[own])]
        if odd or _follows_demand(times, part.speeds):
            whose = f" of {listed(odd)}" if odd else ""
            summary.warn(f"The values{whose} fall very low for hours on end, as vehicle counts do at night. {remedy}.")


def _check_ids(feed: Feed) -> None:
    alike = defaultdict(list)
    for sensor in feed.ids.tolist():
        text = sensor if sensor.isascii() else unicodedata.normalize("NFKC", sensor)
        text = re.sub(r"(?![0-9])\d", lambda digit: str(int(digit[0])), re.sub("[\u200b-\u200f\u2060\ufeff]", "", text))
        alike[" ".join(text.split())].append(sensor)
    if pairs := [group for group in alike.values() if len(group) > 1]:
        feed.summary.warn(
            f"{sum(map(len, pairs)):,} ids differ only in their kind of space or digits, such as {pairs[0][0]!a} and "
            f"{pairs[0][1]!a}. They are kept apart. Make them the same in the file, or choose another --sensor-column."
        )


def _check_files(feed: Feed, named: set[str]) -> None:
    if len(named) < 2:
        return
    frame = pl.DataFrame({"sensor": feed.sensors, "time": feed.times})
    spans = frame.group_by("sensor").agg(first=pl.col("time").min(), last=pl.col("time").max()).sort("sensor")
    spans = spans.filter(np.array([sensor in named for sensor in feed.ids]))
    if len(spans) > 1 and spans["first"].to_numpy().max() > spans["last"].to_numpy().min():
        ends = spans["sensor"].to_numpy()[[spans["last"].to_numpy().argmin(), spans["first"].to_numpy().argmax()]]
        feed.summary.warn(
            f"Each file was read as a sensor of its own, but {listed(feed.ids[ends], ' ends before ')} begins. If one "
            "sensor has several files, give --sensor-pattern, such as '^(\\d+)_', or --sensor-id."
        )
