"""The forecast corrector's inputs. As in `correction.features`, it weighs the terms by what the cues tell it."""

from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.model.correction import gap_ends as e
from stream_tatsi.model.correction.corrector import Features
from stream_tatsi.model.correction.intervals import LOWER, SPEED, UPPER
from stream_tatsi.model.forecast.sequels import Sequels
from stream_tatsi.model.forecast.trends import Trends
from stream_tatsi.model.network import context as c
from stream_tatsi.numerics.arrays import Array, Floats, Ints

FORECAST = Features(
    terms=(
        "constant", "now", "base", "top", "base_change", "tatsi", "growth", "last_step", "last_steps", "smooth",
        "residual", "residual_hours", "miss_hours", "miss_day", "miss_week", "blend", "change", "component", "analog",
        "lead", "shift", "trend", "opinion_change", "component_change", "sequel", "sequel_change", "alone", "leaders",
        "network", "spared",
    ),
    cues=(
        "ahead", "nearness", "age", "congestion", "congestion_now", "congestion_usual", "top", "scale", "scale_now",
        "spread", "step", "youth", "down", "up", "chop", "rough", "flat", "last_step", "smooth", "base_change", "blend",
        "shift", "opinion_change", "residual", "sequel", "sequel_spread", "sequels", "leaders", "network", "spared",
    ),
)  # fmt: skip


class Evidence(NamedTuple):
    """What is known of some sensors, over their levels. The axes are [row, horizon], with 1 for what has none."""

    rows: Ints
    hours: Floats  # ahead
    first: Floats  # [..., (speed, lower, upper)]: the estimate for a blackout
    now: Floats  # [..., context.WIDTH]
    then: Floats  # the same for the slot that is forecast
    end: Floats  # [..., gap_ends.WIDTH]: the last reading
    age: Ints  # slots since then
    sequels: Sequels
    alone: Floats  # scaled residuals, as from `Leaders.predict`; NaN without leaders
    leaders: Floats


def _size(values: Array) -> Array:
    """About the logarithm."""
    return np.asarray(4 * np.sqrt(np.sqrt(np.abs(values) + 0.02)) - 3.6)


def fill(evidence: Evidence, trends: Trends, tens: Floats, slot_hours: float, out: Floats) -> None:
    """out[row, horizon, feature], in these `tens`. What is not known is 0."""
    rows, hours, first, now, then, end, age, sequels, alone, leaders = evidence
    now, then, end, past = *(np.moveaxis(table, -1, 0) for table in (now, then, end)), trends.sensors[rows, None]
    guess, speed, base, top, scale = first[..., SPEED], past["now"], then[c.BASE], now[c.TOP], then[c.SCALE]
    residual, opinion, network = speed - now[c.BASE], now[c.BLEND] - now[c.BASE], float(trends.network["residual"][0])

    def mean(column: int, prior: float) -> Array:
        return np.asarray(end[column] / (end[column + 1] + (prior + 1e-6)))

    distances = {
        "constant": tens,
        "now": speed - guess,
        "base": base - guess,
        "top": (top - guess) / 2,
        "base_change": base - now[c.BASE],
        "tatsi": then[c.TATSI] - base,
        "growth": residual * (np.minimum(scale / now[c.SCALE], 2) - 1),
        "last_step": past["last"] - speed,
        "last_steps": past["before_last"] - speed,
        "smooth": past["speed"] - speed,
        "residual": past["residual"] - residual,
        "residual_hours": past["residual_hours"],
        "miss_hours": mean(e.MISS_HOURS, 1),
        "miss_day": mean(e.MISS_DAY, 1 / slot_hours),
        "miss_week": 2 * mean(e.MISS_WEEK, 6 / slot_hours),
        "blend": now[c.BLEND] - speed,
        "change": now[c.CHANGE],
        "component": now[c.COMPONENT],
        "analog": now[c.ANALOG],
        "lead": now[c.LEAD] / 2,
        "shift": now[c.SHIFT],
        "trend": now[c.TREND],
        "opinion_change": opinion - past["opinion"],
        "component_change": now[c.COMPONENT] - past["component"],
        "sequel": sequels.speed - guess,
        "sequel_change": speed + sequels.change - guess,
        "alone": base + alone * scale - guess,
        "leaders": leaders * scale,
        "network": network * scale,
        "spared": trends.spared * (top - base),
    }
    terms = {name: distance / tens for name, distance in distances.items()}
    sizes = {
        "scale": scale, "scale_now": now[c.SCALE], "spread": now[c.SPREAD], "step": now[c.STEP],
        "down": guess - first[..., LOWER], "up": first[..., UPPER] - guess, "chop": mean(e.CHOP, 0),
        "rough": mean(e.ROUGH, 0), "sequel_spread": sequels.deviation,
    }  # fmt: skip
    cues: dict[str, Any] = {
        **{name: _size(size / tens) for name, size in sizes.items()},
        **{name: 2 * terms[name] for name in ("last_step", "smooth", "base_change", "shift", "opinion_change")},
        "ahead": np.log(2 * hours),
        "nearness": np.minimum(0.3 / hours, 4),
        "age": 2 / (1 + age),
        "congestion": 3 * guess / top - 2.5,
        "congestion_now": 3 * speed / top - 2.5,
        "congestion_usual": 3 * base / top - 2.5,
        "top": top / tens / 3 - 2,
        "youth": 2 / (1 + now[c.HISTORY]),
        "flat": 2 * mean(e.FLAT, 0.1),
        "blend": terms["blend"],
        "residual": residual / tens,
        "sequel": terms["sequel"],
        "sequels": np.log(sequels.weight + 0.1) / 2,
        "leaders": 3 * terms["leaders"],
        "network": 2 * network,
        "spared": 3 * trends.spared,
    }
    columns = np.empty((FORECAST.width, *guess.shape), np.float32)
    for at, values in enumerate([*map(terms.get, FORECAST.terms), *map(cues.get, FORECAST.cues)]):
        columns[at] = values
    columns[np.isnan(columns)] = 0
    out[..., : FORECAST.width] = np.moveaxis(columns, 0, -1)
