"""Whether what was read can be a network of traffic sensors. These checks need no header, and so no language.

Where the input can mean two things, and the choice changes values, the run stops and names the flag that settles it.
"""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
import polars as pl

from stream_tatsi.engine.merging.occupancies import hourly_flows
from stream_tatsi.engine.merging.parts import ROUNDING
from stream_tatsi.engine.merging.spacing import lane_keys
from stream_tatsi.engine.readings import FAULTY, RATE, WHOLE_STATION, Readings
from stream_tatsi.engine.time.slots import DAY_MS, HOUR_MS
from stream_tatsi.errors import AmbiguousInputError
from stream_tatsi.formats.files.columns.sample import listed
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.formats.files.summary import UNREADABLE_TIME, too_high
from stream_tatsi.formats.times import MINUTE_MS
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.settings.measures import FLOW, SPEED

_LOOKED_AT = 500_000  # Most checks look at this many readings.
_FEW_SENSORS = 30  # Up to this many are looked at one by one.

THIN_SHARE = 0.05  # With a reading in fewer of the cells than this, the reader says so.
EMPTY_SHARE = 0.002  # With fewer than this, it stops.
MOST_SKIPPED_SHARE = 0.2  # A few bad rows stop nothing, but more than this share, and than the next number, do.
FEW_ROWS = 10
MOST_CONFLICTING_SHARE = 0.05
FEW_CONFLICTS = 3
MOST_ERROR_CODES = 5  # With more different values that are too high, they are not codes but another quantity.
BUSIEST_STATION = 15_000.0  # Hardly any station carries more vehicles an hour.
FEWEST_TO_SHOW_MULTIPLES = 8
FEWEST_TO_SHOW_RISE = 20  # Counts that hardly ever fall in this many steps are a running total.
MOST_FALLS_IN_TOTAL = 0.1
FEWEST_LANES_WITH_TOTAL = 3  # Of two lanes, one may well equal the other.
FEWEST_TO_SHOW_TOTALS = 5  # A lane is a total if it has this many counts, and this share of them are the others' sum.
LEAST_SHARE_OF_TOTALS = 0.8
LEAST_SHARE_OF_ONES = 0.1  # Where this many of the counts are 1, some must be 0.
LEAST_SHARE_ABSENT = 0.05


@dataclass
class Guesses:
    """What the reader took on trust."""

    slot: bool  # The user did not give it.
    speeds: bool = False  # Nothing said that the values are speeds.
    rate_name: str | None = None  # The flows have a name that rates mostly go by, and no unit.
    named_after_files: set[str] = field(default_factory=set)
    implausible: set[float] = field(default_factory=set)  # Some of the different values that were too high.


def check(feed: Feed, guesses: Guesses) -> None:
    """Stop where the result may not be what the user wants."""
    rules = feed.settings.input
    _check_skipped(feed, guesses)
    _check_times_and_gaps(feed, guesses)
    _check_conflicts(feed)
    _check_files(feed, guesses.named_after_files)
    _check_alike_ids(feed)
    if rules.chosen == SPEED:
        _check_speeds(feed.only(slice(None, None, len(feed) // _LOOKED_AT + 1)), guesses)
    elif rules.chosen == FLOW:
        first = feed.only(slice(_LOOKED_AT))
        check_for_totals(first.readings(slice(None)))
        if rules.flow_unit is None:
            check_for_rates(first.readings(slice(None)), guesses, feed.grid.slot_ms)
            _check_running_totals(first)
        if feed.settings.files.absent_rows is None:
            _check_absent_rows(first)


def _stop(feed: Feed, message: str) -> NoReturn:
    raise AmbiguousInputError("\n".join([*feed.summary.notes, message]))


def _stop_unless(told: object, feed: Feed, message: str) -> None:
    """A user who has given the flag in question knows better."""
    if not told:
        _stop(feed, message)
    feed.summary.note(message)


def _check_skipped(feed: Feed, guesses: Guesses) -> None:
    summary = feed.summary
    measure = feed.settings.measure
    remedies = {UNREADABLE_TIME: "Check --time-column, or give --time-format"}
    if len(guesses.implausible) > MOST_ERROR_CODES:
        unit_flag = "--unit" if measure.name == SPEED else f"--{measure.name}-unit"
        remedies[too_high(measure)] = f"Check --{measure.name}-column (or --feature) and {unit_flag}"
    for reason, remedy in remedies.items():
        count = summary.skipped[reason]
        if count > max(MOST_SKIPPED_SHARE * (count + len(feed)), FEW_ROWS):
            _stop(feed, f"Too many rows would be skipped: {summary.skipped_as(reason)}. {remedy}.")


def _check_times_and_gaps(feed: Feed, guesses: Guesses) -> None:
    files = feed.settings.files
    sensors = len(feed.ids)
    grid = feed.grid
    times = feed.times[:_LOOKED_AT]
    moments = np.unique(times)
    if len(moments) > 2 and np.diff(moments).min() >= DAY_MS - HOUR_MS:
        _stop_unless(
            not guesses.slot and files.time_column,
            feed,
            "The times never vary within a day. If the time of day is in other columns, name them with --time-column "
            "and the date with --date-column. If it is in the header, give --layout across.",
        )
        return

    midnights = np.arange(feed.times[0] // DAY_MS, feed.times[-1] // DAY_MS + 2) * DAY_MS
    days = int(np.count_nonzero(np.diff(np.searchsorted(feed.times, midnights))))
    slots = min(len(feed.slots), days * grid.per_day)
    share = len(feed) * max(float(np.mean(feed.details.get("durations", 0))) / grid.slot_ms, 1) / (sensors * slots)
    busiest = np.unique(times // max(grid.slot_ms, HOUR_MS // 4), return_counts=True)[1].max()
    if sensors >= 10 and len(feed) < 1.5 * sensors and busiest < 0.4 * len(times):
        _stop_unless(
            files.sensor_column and share > EMPTY_SHARE,
            feed,
            f"There are {sensors:,} ids in {len(feed):,} readings, so they seem to number the rows. Name the sensors' "
            "column with --sensor-column, or give --sensor-id if the file is one sensor's.",
        )
    elif share < THIN_SHARE:
        _stop_unless(
            share > EMPTY_SHARE or not guesses.slot or files.keep_strays,
            feed,
            f"Only {share:.2%} of the cells have a reading ({len(feed):,} readings, {sensors:,} sensors, {slots:,} "
            "slots). Check --sensor-column and --time-column, or give --slot.",
        )

    within = np.unique((times - grid.origin) % grid.slot_ms)
    if guesses.slot and len(within) == 1 and within[0] and not within[0] % (HOUR_MS // 4):
        _stop(
            feed,
            f"Every reading lies {within[0] // MINUTE_MS} minutes into its slot. If the local clock is that far off "
            "the hour, as India's is, give --timezone. Otherwise choose the slot with --slot.",
        )


def _check_conflicts(feed: Feed) -> None:
    if feed.settings.input.same_time is not None:
        return
    first = feed.readings(slice(_LOOKED_AT))
    columns = {
        "lane": lane_keys(feed.sensors[:_LOOKED_AT], first.lanes),
        "time": first.times,
        "length": first.durations,
    }
    frame = pl.DataFrame(columns | {"value": first.values}).filter(~first.are(FAULTY))
    spreads = frame.group_by(list(columns)).agg(spread=pl.col("value").max() - pl.col("value").min())["spread"]
    conflicts = int((spreads > ROUNDING).sum())
    share = conflicts / max(len(spreads), 1)
    if share >= 0.5 or (share > MOST_CONFLICTING_SHARE and conflicts > FEW_CONFLICTS):
        files = " If each file or folder is a sensor's, give --sensor-pattern." if feed.summary.several_files else ""
        zone = " If the clock repeated an hour, give --timezone." if feed.is_unzoned else ""
        _stop(
            feed,
            f"{share:.0%} of the readings share their sensor and time with a different one. If a column tells them "
            f"apart, add it with --sensor-column, --lane-column or --time-column.{files}{zone} If the later one is a "
            "correction, give --same-time replace. To average them, give --same-time mean.",
        )


def check_for_rates(readings: Readings, guesses: Guesses, slot_ms: int) -> None:
    """Stop if flows that state no unit look like vehicles an hour."""
    if doubt := sign_of_rates(readings, guesses, slot_ms):
        raise AmbiguousInputError(
            f"{doubt}. If they are rates, give --flow-unit veh/h. If they are counts, give --flow-unit vehicles."
        )


def sign_of_rates(readings: Readings, guesses: Guesses, slot_ms: int) -> str | None:
    """Return why flows that are taken for counts look like vehicles an hour, or None if they do not."""
    counts = readings.pick(~readings.are(RATE | FAULTY))
    durations = np.where(counts.durations > 0, counts.durations, slot_ms)
    counts = counts.pick(durations < HOUR_MS)  # For an hour, the two are the same.
    durations = durations[durations < HOUR_MS]
    values = np.unique(counts.values)
    if len(values) >= FEWEST_TO_SHOW_MULTIPLES and not (values % 1).any():
        step = int(np.gcd.reduce(values.astype(np.int64)))
        if step > 3 and 3600 % step == 0:
            return f"Every flow is a multiple of {step}, as vehicles an hour are"
    too_many = counts.values[hourly_flows(counts.values, durations, counts.flags) > BUSIEST_STATION]
    share = len(too_many) / max(len(counts), 1)
    if share > MOST_SKIPPED_SHARE and len({*too_many.tolist(), *guesses.implausible}) > FEW_CONFLICTS:
        return f"As counts, {share:.0%} of the flows would be over {BUSIEST_STATION:,.0f} vehicles an hour"
    if guesses.rate_name and len(counts):
        return f"Flows called {guesses.rate_name!r} are mostly vehicles an hour"
    return None


def check_for_totals(readings: Readings) -> None:
    """Stop if what passes for a lane is the sum of its sensor's other lanes."""
    lanes = readings.pick((readings.lanes != WHOLE_STATION) & (readings.values > 0))
    frame = pl.DataFrame({"time": lanes.times, "lane": lanes.lanes, "flow": lanes.values}).with_columns(
        sensor=pl.Series(lanes.ids.tolist(), dtype=pl.String)
    )
    moment = "sensor", "time"
    frame = frame.unique([*moment, "lane"]).filter(pl.len().over(moment) >= FEWEST_LANES_WITH_TOTAL)
    frame = frame.with_columns(is_total=2 * pl.col("flow") == pl.col("flow").sum().over(moment))
    by_lane = frame.group_by("sensor", "lane").agg(pl.col("is_total").mean(), pl.len()).sort("sensor", "lane")
    totals = by_lane.filter(pl.col("len") >= FEWEST_TO_SHOW_TOTALS, pl.col("is_total") >= LEAST_SHARE_OF_TOTALS)
    if len(totals):
        raise AmbiguousInputError(
            f"One lane of {totals['sensor'][0]!r} is the sum of the others, so its vehicles would count twice. Call "
            "that lane 'total', or leave it out with --valid-when, such as --valid-when 'lane!=0'."
        )


def _check_running_totals(feed: Feed) -> None:
    readings = feed.readings(slice(None))
    frame = pl.DataFrame({"lane": lane_keys(feed.sensors, readings.lanes), "value": readings.values})
    steps = frame.filter(~readings.are(FAULTY)).select("lane", step=pl.col("value").diff().over("lane")).drop_nulls()
    by_lane = steps.group_by("lane").agg(rises=(pl.col("step") > 0).sum(), falls=(pl.col("step") < 0).sum())
    judged = by_lane.filter(pl.col("rises") + pl.col("falls") >= FEWEST_TO_SHOW_RISE)
    running = judged.filter(pl.col("falls") <= MOST_FALLS_IN_TOTAL * pl.col("rises"))
    if 2 * len(running) > len(judged) and frame["value"].n_unique() >= FEWEST_TO_SHOW_RISE:
        _stop(
            feed,
            "The counts hardly ever fall, as those of a running total do not. Give each period's own count instead. "
            "If these are such counts, give --flow-unit vehicles.",
        )


def _check_absent_rows(feed: Feed) -> None:
    """Some counters write no row when nothing passes. Their gaps are then zeros, and not to be imputed."""
    readings = feed.readings(slice(None))
    if not (readings.values == 1).any() or (readings.values == 0).any() or readings.are(RATE).any():
        return
    are_vehicles = bool((readings.durations == 0).all())
    counts = feed.cells()[2] if are_vehicles else readings.values
    step = feed.grid.slot_ms if are_vehicles else max(int(np.median(readings.durations)), 1)
    lanes = len(feed.ids) if are_vehicles else len(np.unique(lane_keys(feed.sensors, readings.lanes)))
    absent = 1 - len(counts) / (lanes * ((feed.times[-1] - feed.times[0]) // step + 1))
    ones = np.count_nonzero(counts == 1)
    if (
        ones >= FEW_ROWS
        and (are_vehicles or ones >= LEAST_SHARE_OF_ONES * len(counts))
        and absent >= LEAST_SHARE_ABSENT
    ):
        _stop(
            feed,
            f"Many counts are 1 but none is 0, and {absent:.0%} of the periods have no row. If nothing passed in "
            "those, give --absent-rows zero. If they were not counted, give --absent-rows missing.",
        )


def _follows_demand(times: Array, values: Array) -> bool:
    """Flow and occupancy fall to a fraction for the whole night. Speed may do so by day, and is level at its best.

    The times are local, as far as the zone is known.
    """
    table = pl.DataFrame({"hour": times // HOUR_MS % 24, "value": values}).group_by("hour").median().sort("value")
    hours = table["hour"].to_numpy()
    medians = table["value"].to_numpy()
    if len(hours) < 20 or medians[4] >= 0.35 * medians[-10]:
        return False
    is_lowest_at_night = np.count_nonzero((hours[:5] + 2) % 24 < 8) >= 3
    has_a_peak = medians[-1] > 1.15 * medians[-5]
    return bool(is_lowest_at_night or has_a_peak)


def _check_speeds(part: Feed, guesses: Guesses) -> None:
    files = part.settings.files
    is_told = files.speed_column or files.layout or part.settings.input.unit
    remedy = (
        "If they are speeds, say so with --unit. If not, name the speeds with --speed-column, or with --feature in a "
        "tensor. For counts, give --measure flow"
    )
    nearly_all = np.quantile(part.values, 0.9)
    if nearly_all < 0.3 * part.settings.measure.ten:
        _stop_unless(is_told, part, f"Nine values in ten are under {nearly_all:.2g}, so hardly speeds. {remedy}.")
    elif guesses.speeds:
        grid = part.grid
        times = part.times - grid.start_of(grid.first_slot(grid.day_of(part.slots.start)))
        odd = []
        for sensor in range(len(part.ids)) if len(part.ids) <= _FEW_SENSORS else ():
            own = part.sensors == sensor
            if _follows_demand(times[own], part.values[own]):
                odd.append(part.ids[sensor])
        if odd or _follows_demand(times, part.values):
            whose = f" of {listed(odd)}" if odd else ""
            doubt = f"The values{whose} fall very low for hours on end, as vehicle counts do at night"
            _stop_unless(is_told, part, f"{doubt}. {remedy}.")


def _check_alike_ids(feed: Feed) -> None:
    alike = defaultdict(list)
    for sensor in feed.ids.tolist():
        text = sensor if sensor.isascii() else unicodedata.normalize("NFKC", sensor)
        text = re.sub("[\u200b-\u200f\u2060\ufeff]", "", text)
        text = re.sub(r"(?![0-9])\d", lambda digit: str(int(digit[0])), text)
        alike[" ".join(text.split())].append(sensor)
    if groups := [group for group in alike.values() if len(group) > 1]:
        _stop_unless(
            feed.settings.files.sensor_column,
            feed,
            f"{sum(map(len, groups)):,} ids differ only in their kind of space or digits, such as {groups[0][0]!a} and "
            f"{groups[0][1]!a}. Make them the same in the file, or keep them apart by naming their --sensor-column.",
        )


def _check_files(feed: Feed, named: set[str]) -> None:
    """`named` are the sensors that got their ids from their files' names."""
    if len(named) < 2:
        return
    frame = pl.DataFrame({"sensor": feed.sensors, "time": feed.times})
    spans = frame.group_by("sensor").agg(first=pl.col("time").min(), last=pl.col("time").max()).sort("sensor")
    spans = spans.filter(np.array([sensor in named for sensor in feed.ids]))
    firsts = spans["first"].to_numpy()
    lasts = spans["last"].to_numpy()
    if len(spans) > 1 and firsts.max() > lasts.min():
        pair = feed.ids[spans["sensor"].to_numpy()[[lasts.argmin(), firsts.argmax()]]]
        _stop(
            feed,
            f"Each file would be a sensor of its own, but {listed(pair, ' ends before ')} begins. If one sensor has "
            "several files, give --sensor-pattern, such as '^(\\d+)_', or --sensor-id. If not, give "
            "--sensor-pattern '^[^.]*'.",
        )
