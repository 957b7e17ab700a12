"""DATEX II's measured and elaborated data, as readings in our own form."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from stream_tatsi.errors import InputError
from stream_tatsi.formats.xml import sites
from stream_tatsi.formats.xml.parser import Document, Element, local_name
from stream_tatsi.formats.xml.sites import ALL_LANES, Channel, Channels, SiteTable

_SPEED, _FLOW = "trafficSpeed", "trafficFlow"
_MEASURES = {"averageVehicleSpeed": _SPEED, "vehicleFlow": _FLOW}
_SITES = "measurementSiteReference", "predefinedLocationReference"
_OWN_TIME, _CLASS = "measurementOrCalculationTime", "forVehiclesWithCharacteristicsOf"
_PARTS = *_MEASURES, *_SITES, "measurementTimeDefault", _OWN_TIME, _CLASS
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
        return _number((element[0] if size else element).text)
    parts = {local_name(part.tag): (part.text or "").strip() for part in element}
    return (
        math.nan
        if parts.get("dataError") in ("true", "1")
        else _number(parts.get("speed", parts.get("vehicleFlowRate")))
    )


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


class _Reader:
    def __init__(self, known: Mapping[str, Channels], head: bytes) -> None:
        self._known, self.table, self._names = known, SiteTable(), dict[str, str]()
        published = re.search(rb"publicationTime>\s*([^<\s]{1,80})", head)
        self._published = published[1].decode(errors="replace") if published else ""
        self._tags = [f"{{*}}{name}" for name in _PARTS]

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


def _items(found: Iterable[tuple[str, str, list[Value]]]) -> Iterator[dict[str, Any]]:
    for site, time, values in found:
        if lanes := _lanes(values):
            yield {"sensor_id": site, "timestamp": time, "lanes": lanes}
        else:
            yield {"sensor_id": site, "timestamp": time, "speed": -1}


def readings(document: Document, known: Mapping[str, Channels]) -> Iterator[dict[str, Any]]:
    """One for each site and time. `known` is from a site table; the document may bring its own as well."""
    reader, is_elaborated = _Reader(known, document.head), b"ElaboratedDataPublication" in document.head
    names = ["elaboratedData", "physicalQuantity"] if is_elaborated else ["siteMeasurements"]
    held, size, has_data = dict[tuple[str, str], list[Value]](), 0, False
    for record in document.records([*names, *sites.RECORDS * sites.is_site_table(document.head)]):
        if local_name(record.tag) in sites.RECORDS:
            reader.table.add(record)
            continue
        site, by_time = reader.values(record)
        has_data = True
        if not is_elaborated:
            yield from _items((site, time, values) for time, values in by_time.items())
            continue
        for time, values in by_time.items():  # each speed and flow is a record of its own
            held.setdefault((site, time), []).extend(values)
            if (size := size + len(values)) > _MOST_VALUES:
                raise InputError(f"has over {_MOST_VALUES:,} values, which is the limit")
    yield from _items((*key, values) for key, values in held.items())
    if not has_data and not re.search(rb"(?:Measured|Elaborated)DataPublication", document.head):
        what = (
            "site table. Give it with --site-table or --sensors"
            if reader.table.channels
            else "document of another kind"
        )
        raise InputError(f"has no measurements: it is a DATEX II {what}")
