"""The simulated city as an agency would have it: three measures, a sensor list, notices and some faulty detectors."""

from dataclasses import replace

import numpy as np

from stream_tatsi.engine.register.entries import Action, Notice, Register, Station
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.offline.city import ROAD_LENGTH, City
from stream_tatsi.offline.table import SpeedTable
from stream_tatsi.settings import Settings, changed
from stream_tatsi.settings.measures import NAMES, SPEED

_ROADS = "Harbour Road", "Castle Way", "Airport Link", "Forest Parkway", "River Drive", "Mill Road"
_CENTRE, _DEGREES_A_KM = (50.0, -20.0), 0.009  # far out at sea, so that nobody takes it for their own
_ENDS_AT, _HOUR = 17.75, 3_600_000  # on its last day, in the evening rush
_STUCK, _WORKS, _IGNORED, _DEAD, _ABSENT = 10, 20, 27, 37, 44  # sensors


def _station(sensor: str, at: int) -> Station:
    """The roads wind in towards the centre."""
    road, place = divmod(at, ROAD_LENGTH)
    distance = (ROAD_LENGTH + 0.5 - place) * _DEGREES_A_KM
    angle = 2 * np.pi * road / len(_ROADS) + 0.2 * np.sin(place / 2 + road)
    latitude, longitude = _CENTRE[0] + 0.6 * distance * np.sin(angle), _CENTRE[1] + 1.9 * distance * np.cos(angle)
    name = _ROADS[road]
    return Station(
        sensor, f"{name} {place + 1}", round(latitude, 5), round(longitude, 5), f"{name}, inbound", place + 1.0
    )


def staged(city: City, settings: Settings) -> tuple[SpeedTable, list[Feed]]:
    """The true speeds, and each measure's readings."""
    truth, ids = city.feed(settings, complete=True), city.ids
    midnight = truth.grid.start_of(truth.slots.stop) - 24 * _HOUR
    notices = [
        Notice(ids[_WORKS], Action.WORKS, midnight - 14 * _HOUR, midnight + 72 * _HOUR, note="Resurfacing"),
        Notice(ids[_IGNORED], Action.IGNORE, midnight + 11 * _HOUR, note="Loop cut by a digger"),
    ]
    register = Register({one: _station(one, at) for at, one in enumerate(ids)}, {one.key: one for one in notices})

    def since(feed: Feed, sensor: int, hour: float) -> np.ndarray:
        return np.asarray((feed.sensors == sensor) & (feed.times >= midnight + hour * _HOUR))

    def on_the_road(feed: Feed) -> Feed:
        feed.values[since(feed, _WORKS, -14)] *= 0.7 if feed.settings.input.chosen == SPEED else 1
        return replace(feed, values=feed.values.round(1), register=register).only(
            feed.times < midnight + _ENDS_AT * _HOUR
        )

    def as_reported(feed: Feed) -> Feed:
        stuck = since(feed, _STUCK, 9)
        feed.values[stuck] = feed.values[stuck][0]
        return feed.only(~since(feed, _DEAD, 6) & (feed.sensors != _ABSENT))

    feeds = [city.feed(changed(settings, input={"measure": name})) for name in NAMES]
    return SpeedTable.of(on_the_road(truth)), [as_reported(on_the_road(feed)) for feed in feeds]
