"""A simulated city: roads with rush hours, weekends, jams that spread upstream, and sensor outages."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from stream_tatsi.engine.readings import UNIT_STATED
from stream_tatsi.engine.register.entries import Station
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.numerics.arrays import Array, Bools, Floats
from stream_tatsi.settings import Settings, changed
from stream_tatsi.settings.measures import FLOW, SPEED

FIRST_DAY = date(2024, 4, 15)  # a Monday
ROAD_LENGTH = 8
_LANES, _CAPACITY, _VEHICLE_KM = 2, 1900, 0.0065  # the second is a lane's, in vehicles an hour


@dataclass(frozen=True)
class City:
    ids: list[str]
    speeds: Floats  # the truth, [sensor, day, slot], in km/h
    lost: Bools  # cells for which no reading arrives
    loads: Floats  # the share of a road's capacity that wants to pass
    seed: int

    def values(self, measure: str) -> Floats:
        """The truth of any measure. Vehicles arrive at random, and cover a detector for longer when they are slow."""
        if measure == SPEED:
            return self.speeds
        random, hours = np.random.default_rng([self.seed, 1]), 24 / self.speeds.shape[2]
        flows = random.poisson(self.loads * _LANES * _CAPACITY * hours)
        occupancies = np.minimum(100 * flows / hours / _LANES * _VEHICLE_KM / self.speeds, 100).round(1)
        return np.asarray(flows if measure == FLOW else occupancies, np.float32)

    @property
    def stations(self) -> dict[str, Station]:
        """Each road's sensors are a kilometre apart, in the direction of travel."""
        places = (sensor.rpartition("-") for sensor in self.ids)
        return {road + dash + n: Station(road + dash + n, road=road, position=float(n)) for road, dash, n in places}

    def feed(self, settings: Settings | None = None, *, complete: bool = False) -> Feed:
        sensors, _, slots = self.speeds.shape
        clock = {"slot": f"{86_400 // slots}s", "timezone": "UTC"}
        settings = changed(settings or Settings(), time=clock, input={"unit": "km/h"})
        slot, sensor = np.nonzero((complete | ~self.lost).reshape(sensors, -1).T)
        times = (FIRST_DAY - date(1970, 1, 1)).days * 86_400_000 + slot * (86_400_000 // slots)
        speeds = self.values(settings.input.chosen).reshape(sensors, -1)[sensor, slot]
        details = {} if settings.input.chosen == SPEED else {"durations": 86_400_000 // slots, "flags": UNIT_STATED}
        return Feed(np.array(self.ids, object), sensor.astype(np.int32), times, speeds, settings, details=details)


def simulate(sensors: int = 48, days: int = 10, slots: int = 288, seed: int = 0) -> City:
    random = np.random.default_rng(seed)
    roads, hours = -(-sensors // ROAD_LENGTH), 24 / slots
    shape = roads, ROAD_LENGTH
    free_flow = random.uniform(55, 105, (roads, 1)) + random.normal(0, 3, shape)
    bottleneck = random.uniform(0.35, 0.6, (roads, 1)) * random.uniform(0.7, 1.1, shape)
    inbound = random.uniform(0.25, 1, (roads, 1))
    speeds, loads = np.empty((2, sensors, days, slots), np.float32)
    lost = np.empty((sensors, days, slots), np.bool_)
    jam, ripple, mood, weather = np.zeros(shape), np.zeros(shape), np.zeros((roads, 1)), 0.0
    crash_ends, outage_ends = np.zeros(shape), np.zeros(sensors)

    def wander(value: Array | float, lasting: float) -> Array:
        keep = np.exp(-hours / lasting)
        return np.asarray(keep * value + np.sqrt(1 - keep**2) * random.standard_normal(np.shape(value)))

    for day in range(days):
        for slot in range(slots):
            hour, now = slot * hours, (day * slots + slot) * hours
            morning, evening, midday = np.exp(-(((hour - np.array([8, 17.5, 13.5])) / [1.3, 1.7, 3.5]) ** 2))
            rush = inbound * morning + (1.25 - inbound) * evening + 0.2 * midday
            demand = 0.45 * midday if day % 7 >= 5 else rush
            mood, ripple, weather = wander(mood, 2), wander(ripple, 0.4), float(wander(weather, 8))

            crashes = random.random(shape) < hours * (0.002 + 0.02 * demand)
            crash_ends = np.where(crashes, now + random.uniform(0.4, 1.5, shape), crash_ends)
            # Each sensor's queue feeds the one behind it.
            pressure = np.maximum(0.8 * (crash_ends > now), 0.85 * np.pad(jam[:, 1:], ((0, 0), (0, 1))))
            jam += (pressure - jam) * (1 - np.exp(-hours / 0.12))

            slowing = np.clip(bottleneck * demand * (1 + 0.25 * mood) + 0.04 * max(weather, 0), 0, 0.8)
            speed = free_flow * (1 - slowing) * (1 - jam) * (1 + 0.025 * ripple) + random.normal(0, 1.2, shape)
            speeds[:, day, slot] = np.maximum(speed, 3).round(1).ravel()[:sensors]
            load = (0.04 + 0.35 * np.sin(np.pi * hour / 24) ** 4 + 0.9 * bottleneck * demand) * (1 + 0.06 * mood)
            loads[:, day, slot] = (np.clip(load, 0, 1) * (1 - 0.6 * jam)).ravel()[:sensors]

            failing = random.random(sensors) < hours * 0.03
            outage_ends = np.where(failing, now + random.lognormal(0.5, 0.9, sensors), outage_ends)
            lost[:, day, slot] = (outage_ends > now) | (random.random(sensors) < 0.08)
    width = len(str(roads))
    ids = [f"sim-road{n // ROAD_LENGTH + 1:0{width}}-{n % ROAD_LENGTH + 1}" for n in range(sensors)]
    return City(ids, speeds, lost, loads, seed)
