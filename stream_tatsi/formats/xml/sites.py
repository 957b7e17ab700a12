"""DATEX II's site table: what each of a site's values is, and where the site lies."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from stream_tatsi.formats.xml.parser import Document, Element, local_name

RECORDS = "measurementSiteRecord", "measurementSite"  # in versions 2 and 3
KINDS = {"speed": "trafficSpeed", "flow": "trafficFlow", "occupancy": "trafficConcentration"}
ALL_LANES = "allLanesCompleteCarriageway"


class Channel(NamedTuple):
    """One of the values that a site reports."""

    measure: str  # such as trafficSpeed
    lane: str
    vehicles: str  # their class; empty for all of them


Channels = dict[str | None, Channel]  # by index


def is_site_table(opening: bytes) -> bool:
    return bool(re.search(rb"MeasurementSiteTablePublication|<(?:\w+:)?measurementSite(?:Record)?\s", opening))


def _words(element: Element) -> str:
    return " ".join(" ".join(element.itertext()).split())


def class_of(characteristics: Element) -> str:
    return "" if (words := _words(characteristics)) == "anyVehicle" else words


def _channel(entry: Element) -> Channel:
    measure = lane = vehicles = ""
    for part in entry.iter("{*}specificMeasurementValueType", "{*}specificLane", "{*}specificVehicleCharacteristics"):
        if (name := local_name(part.tag)) == "specificLane":
            lane = _words(part)
        elif name == "specificVehicleCharacteristics":
            vehicles = class_of(part)
        else:
            measure = _words(part)
    return Channel(measure, lane, vehicles)


class SiteTable:
    def __init__(self) -> None:
        self.channels: dict[str, Channels] = {}  # by the site's id
        self._shared: dict[object, Channels] = {}  # a country's sites are of a few dozen kinds

    def add(self, record: Element) -> None:
        entries = record.iterchildren("{*}measurementSpecificCharacteristics")
        channels = {entry.get("index"): _channel(entry) for entry in entries}
        self.channels[record.get("id", "").strip()] = self._shared.setdefault(tuple(channels.items()), channels)

    def add_all(self, document: Document) -> int:
        """Returns how many sites it has."""
        count = 0
        for record in document.records(RECORDS):
            self.add(record)
            count += 1
        return count


def _first(record: Element, *paths: str) -> str:
    found = (record.find("/".join(f".//{{*}}{step}" for step in path.split())) for path in paths)
    return next((_words(element) for element in found if element is not None), "")


def stations(document: Document, wanted: list[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """Each site's line, and its row of the sensor list. Sites that measure only other things are left out."""
    for record in document.records(RECORDS):
        measures = {_words(one) for one in record.iter("{*}specificMeasurementValueType")}
        if not measures or any(KINDS[name] in measures for name in wanted):
            # A side is a bearing, which changes along a road. The coded direction does not.
            row = {
                "sensor_id": record.get("id", ""),
                "name": _first(record, "measurementSiteName value", "measurementSiteIdentification"),
                "latitude": _first(record, "locationForDisplay latitude", "latitude"),
                "longitude": _first(record, "locationForDisplay longitude", "longitude"),
                "road": _first(record, "roadNumber", "roadName value", "roadName"),
                "direction": _first(record, "alertCDirectionCoded", "directionRelativeAtPoint", "directionAtPoint"),
            }
            yield record.sourceline or 0, row
