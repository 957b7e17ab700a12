"""What a consumer of the output topic may count on, whatever happened on the way."""

import math
from collections import Counter, defaultdict
from datetime import datetime

import numpy as np


class Promises:
    def __init__(self, settings):
        self._slot, self._all_readings = settings.time.slot.total_seconds(), settings.output.include_observed
        self._measure = settings.input.chosen  # flows come in three parts
        self._once = settings.kafka.delivery == "exactly_once"
        self._readings, self._firsts, self._exempt = defaultdict(set), {}, set()
        self._values, self._contradictions = defaultdict(dict), []
        self._corrections, self._spans = {}, []
        self._steps, self._forecasts, self._closed = settings.forecast.steps(settings.time.slot), {}, set()

    def corrected(self, sensor, seconds, speed):
        self._corrections[sensor, int(seconds // self._slot)] = speed

    def noticed(self, sensor, effect, since, until=math.inf):
        """Its cells in that time are "imputed" whatever they read, get "no estimate", or may be "either"."""
        self._spans.append((sensor, effect, since // self._slot, until / self._slot))

    def expected(self, sensor, since):
        """It gets values from then on, though it may never report."""
        self._firsts[sensor] = int(since // self._slot)

    def exempt(self, sensor):
        self._exempt.add(sensor)

    def sent(self, sensor, seconds, speed, duration=None):
        """A count with a `duration` is shared out among the thirds of its slots."""
        thirds = round(3 * duration / self._slot) if duration else 1
        for third in range(thirds):
            start = seconds + third * self._slot / 3
            self._readings[sensor, int(start // self._slot)].add((start, speed / thirds))
        slot = int(seconds // self._slot)
        self._firsts[sensor] = min(slot, self._firsts.get(sensor, slot))

    def _usable(self, sensor, slot):
        """Different values for one time cancel each other."""
        readings = self._readings.get((sensor, slot), ())
        values = Counter(seconds for seconds, _ in readings)
        return {(seconds, speed) for seconds, speed in readings if values[seconds] == 1}

    def published(self, value):
        if value["sensor_id"] in self._exempt:
            return
        cell = value["sensor_id"], self._slot_of(value["timestamp"])
        self._compare(self._values[cell].setdefault(value["revision"], value), value)
        if value["source"] == "imputed" and value["method"] in ("tatsi", "recent") and not value["revision"]:
            self._closed.add(cell)

    def forecast(self, value):
        if value["sensor_id"] not in self._exempt:
            key = value["sensor_id"], self._slot_of(value["issued"]) - 1, self._slot_of(value["timestamp"])
            self._compare(self._forecasts.setdefault(key, value), value)

    def _slot_of(self, text):
        return int(datetime.fromisoformat(text).timestamp() // self._slot)

    def _missing_forecasts(self, until):
        """A sensor that got an estimate as a slot closed gets that slot's forecasts, unless a notice stops them."""
        stopped = {who for who, effect, *_ in self._spans if effect == "no estimate"}
        return [
            f"forecast not published: {sensor} from slot {slot}"
            for sensor, slot in self._closed
            if sensor not in stopped and slot < until // self._slot
            if any((sensor, slot, slot + step) not in self._forecasts for step in self._steps)
        ]

    def _compare(self, earlier, value):
        if earlier != value:
            self._contradictions.append(f"two values: {earlier} and {value}")
        elif self._once and earlier is not value:
            self._contradictions.append(f"published twice: {value}")

    def _is_partial(self, sensor, slot):
        return (sensor, slot) not in self._corrections and len(self._usable(sensor, slot)) < 3

    def broken(self, until, since=0, every_forecast=True):
        """For the slots between these times, in seconds since the epoch."""
        found = self._contradictions + self._missing_forecasts(until) * every_forecast
        for sensor, first in self._firsts.items():
            if sensor in self._exempt:
                continue
            for slot in range(max(first, int(since // self._slot)), int(-(-until // self._slot))):
                readings, values = self._usable(sensor, slot), self._values.get((sensor, slot))
                where, last = f"{sensor} at slot {slot - first}", values and values[max(values)]
                effects = {effect for who, effect, start, end in self._spans if who == sensor and start <= slot < end}
                if (sensor, slot) in self._corrections:
                    readings = {(0, self._corrections[sensor, slot])}
                if "no estimate" in effects and not readings:
                    found += [f"estimate against a notice: {where}"] * bool(last)
                elif "imputed" in effects and (not last or last["source"] != "imputed"):
                    found.append(f"ignored reading not imputed: {where}")
                elif readings and effects & {"imputed", "either"}:
                    continue
                elif not readings and not (last and last["source"] == "imputed"):
                    found.append(f"gap not published: {where}")
                elif readings and (
                    last or self._all_readings or (self._measure == "flow" and self._is_partial(sensor, slot))
                ):
                    mean, source, near = np.mean([speed for _, speed in readings]), "observed", 0.002
                    if self._measure == "flow" and (sensor, slot) not in self._corrections:
                        mean, source, near = 3 * mean, "observed" if len(readings) >= 3 else "imputed", 0.006
                    if not last or last["source"] != source or abs(last[self._measure] - mean) > near:
                        found.append(f"reading is not the highest revision: {where} read {mean}, but has {last}")
        return found
