"""DATEX II's measured and elaborated data, as readings in our own form."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from stream_tatsi.engine.readings import NO_VALUE
from stream_tatsi.errors import InputError
from stream_tatsi.formats.conditions import OFF
from stream_tatsi.formats.xml import sites
from stream_tatsi.formats.xml.parser import Document, Element, local_name
from stream_tatsi.formats.xml.sites import ALL_LANES, Channel, Channels, SiteTable
from stream_tatsi.settings.measures import FLOW, SPEED

_SPEED, _FLOW, _OCCUPANCY = sites.KINDS.values()
_MEASURES = {"averageVehicleSpeed": _SPEED, "vehicleFlow": _FLOW, "occupancy": _OCCUPANCY}
_NUMBERS = "speed", "vehicleFlowRate", "percentage"
_SITES = "measurementSiteReference", "predefinedLocationReference"
_OWN_TIME, _CLASS = "measurementOrCalculationTime", "forVehiclesWithCharacteristicsOf"
_PARTS = *_SITES, "measurementTimeDefault", _OWN_TIME, _CLASS
_APART = 1000  # added to the number of a lane that no flow goes with
_BY_CHANCE = 0.2  # the most sites at which one lane happens to carry as much as the others together
_MOST_CLASSES = 8  # One lane has no more classes of vehicle.
_LEAST_TELLING_FLOW = 300  # Below this many vehicles an hour, two lanes often have the same flow and speed.
_SPEED_ROUNDING = 0.5
_MOST_VALUES = 2_000_000  # of elaborated data, which has to be held

# Its number (NaN for an error), the vehicles behind it or NaN, and what it is: as far as the document or a table says.
Value = tuple[float, float, Channel]
Lanes = list[dict[str, float]]

_PLAIN = {measure: Channel(measure, "", "") for measure in _MEASURES.values()}


def is_datex(opening: bytes) -> bool:
    return bool(re.search(rb"datex2\.eu/schema|<(?:\w+:)?(?:d2LogicalModel|siteMeasurements)\b", opening))


def _number(text: str | None) -> float:
    try:
        return float(text) if text else math.nan
    except ValueError:
        return math.nan


def _measured(element: Element) -> float:
    if (size := len(element)) < 2:  # as nearly always. Version 1 has the number in the element itself
        only = element[0] if size else element
        return math.nan if only.tag.endswith("dataError") else _number(only.text)
    parts = {local_name(part.tag): (part.text or "").strip() for part in element}
    if parts.get("dataError", "").lower() not in OFF:
        return math.nan
    return _number(next((parts[name] for name in _NUMBERS if name in parts), None))


def _time(element: Element) -> str:
    """Version 3 has a moment or a period within it."""
    inner = [*element.iter("{*}startOfPeriod"), *element.iter("{*}timeValue")] if len(element) else []
    return ((inner[0] if inner else element).text or "").strip()


def _index(element: Element) -> str | None:
    while element is not None and element.get("index") is None:
        element = element.getparent()
    return None if element is None else str(element.get("index"))


def _without_doubles(speeds: list[Value]) -> list[int]:
    """A total counts in place of the classes or lanes that it sums up, unless it has no speed."""
    totals = {channel.lane for speed, _, channel in speeds if not channel.vehicles and speed >= 0}
    if ALL_LANES in totals:
        return [at for at, (*_, channel) in enumerate(speeds) if channel[1:] == (ALL_LANES, "")]
    return [at for at, (*_, channel) in enumerate(speeds) if not (channel.vehicles and channel.lane in totals)]


def _rates(values: list[Value], speeds: list[Value], are_described: bool) -> list[float]:
    """The flow that goes with each speed, or NaN."""
    flows = [value for value in values if value[2].measure == _FLOW]
    if are_described and len(by_channel := {channel[1:]: rate for rate, _, channel in flows}) == len(flows):
        return [by_channel.get(channel[1:], math.nan) for *_, channel in speeds]
    if len(flows) == len(speeds):
        return [rate for rate, *_ in flows]
    # Each lane has one speed, with the flows of its classes all after it or all before it.
    runs: list[list[float]] = [[]]
    for rate, _, channel in values:
        runs.append([]) if channel.measure == _SPEED else runs[-1].append(rate)
    return [
        sum(rate for rate in run if rate >= 0) if any(rate >= 0 for rate in run) else math.nan
        for run in (runs[:-1] if runs[0] else runs[1:])
    ]


def _lanes(values: list[Value]) -> Lanes:
    """Those that have a speed. Weights are vehicles a minute, or else the number of inputs, or else equal."""
    speeds = [value for value in values if value[2].measure == _SPEED]
    are_described = any(channel.lane or channel.vehicles for *_, channel in speeds)
    rates, places = (
        _rates(values, speeds, are_described),
        _without_doubles(speeds) if are_described else range(len(speeds)),
    )
    places = [at for at in places if speeds[at][0] >= 0 and speeds[at][1] != 0 and rates[at] != 0]
    counts = [rates[at] / 60 for at in places]
    if not all(count > 0 for count in counts):
        inputs = [speeds[at][1] for at in places]
        known = [count for count in counts if count > 0] or [1.0]
        usual = sum(known) / len(known)
        counts = inputs if all(one > 0 for one in inputs) else [count if count > 0 else usual for count in counts]
    return [{"lane": at + 1, "count": count, "speed": speeds[at][0]} for at, count in zip(places, counts, strict=True)]


def _parts_of_whole(values: list[Value], kind: str) -> list[tuple[int, float]]:
    """Those of this kind that together cover the road once, each with its number among them."""
    own = [value for value in values if value[2].measure == kind]
    return [(at + 1, own[at][0]) for at in _without_doubles([(0, 0, channel) for *_, channel in own])]


def _volumes(values: list[Value]) -> Lanes:
    """Flows and occupancies. They share a lane only where each has just one of the other."""
    flows, occupancies = (_parts_of_whole(values, kind) for kind in (_FLOW, _OCCUPANCY))
    if len(flows) == len(occupancies):
        pairs = zip(flows, occupancies, strict=True)
        lanes = [{"lane": lane, "flow_rate": flow, "occupancy": occupancy} for (lane, flow), (_, occupancy) in pairs]
    else:
        lanes = [{"lane": lane, "flow_rate": flow} for lane, flow in flows]
        lanes += [{"lane": _APART + lane, "occupancy": occupancy} for lane, occupancy in occupancies]
    # A lane whose value has an error is listed all the same, so that the site's total is known to lack it.
    return [{name: number if 0 <= number < math.inf else NO_VALUE for name, number in lane.items()} for lane in lanes]


def _hold_totals(flows: list[float]) -> bool:
    """Whether they fall into equal groups that each have their own total at one end."""
    for size in range(3, 10):
        groups = [flows[at : at + size] for at in range(0, len(flows), size)]
        is_telling = len(flows) % size == 0 and any(sum(flow > 0 for flow in group) > 2 for group in groups)
        if is_telling and any(all(2 * group[end] == sum(group) for group in groups) for end in (0, -1)):
            return True
    return False


def _speeds_hold_totals(flows: list[float], speeds: list[float]) -> bool:
    """Tell whether one has the vehicles of those just before or after it, and also their mean speed."""
    moving = [(flow, speed) for flow, speed in zip(flows, speeds, strict=True) if flow > 0 and speed >= 0]
    for ordered in (moving, moving[::-1]):
        for at, (total_flow, total_speed) in enumerate(ordered):
            flow = distance = 0.0
            for class_flow, class_speed in ordered[at + 1 : at + 1 + _MOST_CLASSES]:
                flow += class_flow
                distance += class_flow * class_speed
                if flow == total_flow >= _LEAST_TELLING_FLOW and abs(distance / flow - total_speed) <= _SPEED_ROUNDING:
                    return True
    return False


class _Totals:
    """Where nothing says what a site's values are, classes of vehicle would be counted again in their total."""

    def __init__(self, has_table: bool) -> None:
        self._has_table = has_table
        self._could = 0  # The sites that could show totals beside classes, and those that do.
        self._do = 0

    def may_add(self, values: list[Value]) -> bool:
        """Look at a site's flows, and tell whether they may be added up."""
        rates = _undescribed(values, _FLOW)
        if len(rates) < 3:
            return True
        self._could += sum(rate > 0 for rate in rates) > 2
        self._do += _hold_totals(rates)
        return not self._has_table

    def may_average(self, values: list[Value]) -> bool:
        """Look at a site's speeds, and tell whether each is of other vehicles."""
        rates = _undescribed(values, _FLOW)
        speeds = _undescribed(values, _SPEED)
        if len(rates) != len(speeds) or sum(rate > 0 for rate in rates) < 3:
            return True
        hold_totals = _speeds_hold_totals(rates, speeds)
        self._could += 1
        self._do += hold_totals
        return not (hold_totals and self._has_table)

    def check(self) -> None:
        if not self._has_table and self._do > _BY_CHANCE * self._could:
            raise InputError(
                f"has flows that are the sum of others at {self._do:,} of its sites, as totals beside classes of "
                "vehicle are. So that no vehicle is counted twice, give its site table with --site-table"
            )


def _undescribed(values: list[Value], kind: str) -> list[float]:
    """Return the numbers of this kind, or none if something says which lane or class any of them is for."""
    own = [value for value in values if value[2].measure == kind]
    return [number for number, *_ in own] if all(channel is _PLAIN[kind] for *_, channel in own) else []


class _Reader:
    def __init__(self, known: Mapping[str, Channels], head: bytes, measure: str) -> None:
        self._known, self.table, self._names = known, SiteTable(), dict[str, str]()
        published = re.search(rb"publicationTime>\s*([^<\s]{1,80})", head)
        self._published = published[1].decode(errors="replace") if published else ""
        needless = _OCCUPANCY if measure == SPEED else _SPEED
        self._tags = [f"{{*}}{name}" for name in (*_PARTS, *_MEASURES) if _MEASURES.get(name) != needless]
        self._measure, self.totals = measure, _Totals(bool(known) or sites.is_site_table(head))

    def item(self, site: str, time: str, values: list[Value]) -> dict[str, Any]:
        if self._measure == SPEED:
            lanes = _lanes(values) if self.totals.may_average(values) else []
        elif self._measure == FLOW:
            lanes = [lane for lane in _volumes(values) if "flow_rate" in lane] * self.totals.may_add(values)
        else:
            lanes = [lane for lane in _volumes(values) if self._measure in lane]
        return {"sensor_id": site, "timestamp": time} | ({"lanes": lanes} if lanes else {self._measure: NO_VALUE})

    def values(self, record: Element) -> tuple[str, dict[str, list[Value]]]:
        """The site's id, and its values by their times."""
        site, default, values = "", self._published, dict[str, list[Value]]()
        channels, time, vehicles, owner = None, "", "", None
        for element in record.iter(self._tags):
            if (name := self._names.get(tag := element.tag)) is None:
                name = self._names[tag] = local_name(tag)
            if measure := _MEASURES.get(name):
                if owner is not None and owner is not element.getparent():
                    time, vehicles, owner = "", "", None
                channel = Channel(measure, "", vehicles) if vehicles else _PLAIN[measure]
                if channels and (listed := channels.get(_index(element))) and listed.measure == measure:
                    channel = listed
                number = _measured(element)
                inputs = (
                    _number(element.get("numberOfInputValuesUsed")) if measure == _SPEED and number >= 0 else math.nan
                )
                values.setdefault(time, []).append((number, inputs, channel))
            elif name in _SITES:
                site = site or (element.get("id") or element.text or "").strip()
                channels = self.table.channels.get(site) or self._known.get(site)
            elif name in (_OWN_TIME, _CLASS):
                if owner is not (parent := element.getparent()):
                    time, vehicles, owner = "", "", parent
                time, vehicles = (_time(element), vehicles) if name == _OWN_TIME else (time, sites.class_of(element))
            else:
                default = _time(element)
        if "" in values:
            values[default] = values.pop("") + values.get(default, [])
        return site, values


def readings(document: Document, known: Mapping[str, Channels], measure: str) -> Iterator[dict[str, Any]]:
    """One for each site and time. `known` is from a site table; the document may bring its own as well."""
    reader, is_elaborated = _Reader(known, document.head, measure), b"ElaboratedDataPublication" in document.head
    names = ["elaboratedData", "physicalQuantity"] if is_elaborated else ["siteMeasurements"]
    held, size, has_data = dict[tuple[str, str], list[Value]](), 0, False
    for record in document.records([*names, *sites.RECORDS * sites.is_site_table(document.head)]):
        if local_name(record.tag) in sites.RECORDS:
            reader.table.add(record)
            continue
        site, by_time = reader.values(record)
        has_data = True
        if not is_elaborated:
            yield from (reader.item(site, time, values) for time, values in by_time.items())
            continue
        for time, values in by_time.items():  # each speed and flow is a record of its own
            held.setdefault((site, time), []).extend(values)
            if (size := size + len(values)) > _MOST_VALUES:
                raise InputError(f"has over {_MOST_VALUES:,} values, which is the limit")
    yield from (reader.item(*key, values) for key, values in held.items())
    reader.totals.check()
    if not has_data and not re.search(rb"(?:Measured|Elaborated)DataPublication", document.head):
        what = (
            "site table. Give it with --site-table or --sensors"
            if reader.table.channels
            else "document of another kind"
        )
        raise InputError(f"has no measurements: it is a DATEX II {what}")
