"""Where the listed stations are."""

from collections.abc import Mapping

import numpy as np

from stream_tatsi.engine.register.entries import Station
from stream_tatsi.model.roads import Places

_KM_A_DEGREE = 111.2


def places_of(stations: Mapping[str, Station], rows: Mapping[str, int], sensors: int) -> Places:
    """A road is measured by position or by coordinates, whichever more of its stations have."""
    places, roads = Places(np.full((sensors, 3), np.nan), np.full(sensors, np.nan)), dict[str, list[Station]]()
    for station in stations.values():
        if station.road is not None:
            roads.setdefault(station.road, []).append(station)
    for number, (_, own) in enumerate(sorted(roads.items())):
        latitude, longitude, position, limit = np.array([(*one[2:4], *one[5:7]) for one in own], np.float64).T
        across = 0 * position
        if (located := ~np.isnan(latitude + longitude)).sum() > (~np.isnan(position)).sum():
            east = (longitude - longitude[located][0] + 180) % 360 - 180
            position, across = _KM_A_DEGREE * latitude, _KM_A_DEGREE * east * np.cos(np.radians(latitude[located][0]))
        at = np.array([rows.get(one.sensor_id, -1) for one in own])
        places.points[at[at >= 0]] = np.column_stack([number + 0 * position, position, across])[at >= 0]
        places.limits[at[at >= 0]] = limit[at >= 0]
    return places
