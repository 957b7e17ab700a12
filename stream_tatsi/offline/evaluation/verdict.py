"""What the scores come to, in plain words."""

from collections.abc import Collection, Iterable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from stream_tatsi.offline.evaluation.forecasts import BEGINS
from stream_tatsi.offline.evaluation.scores import FEWEST_DAYS, Evaluation, Ratio, ratio_of

HOLDS = 0.85, 0.95  # the coverage that passes for a 90% interval's
_ENOUGH_DAYS, _WIDEST_RANGE = 5, 0.15


class Standing(StrEnum):
    BETTER = "better"
    WORSE = "worse"
    LEVEL = "no clear difference"
    UNKNOWN = "too little data"


class Verdict(NamedTuple):
    standing: Standing
    is_sound: bool  # better overall and nowhere worse, with intervals that hold and enough data
    headline: str
    points: list[tuple[str, str]]  # a subject, and what is to be said of it


def standing_of(ratio: Ratio) -> Standing:
    if np.isnan(ratio.low):
        return Standing.UNKNOWN
    return Standing.BETTER if ratio.high < 1 else Standing.WORSE if ratio.low > 1 else Standing.LEVEL


def _listed(parts: Iterable[str]) -> str:
    *first, last = parts
    return f"{'; '.join(first)}; and {last}" if len(first) > 1 else " and ".join([*first, last])


def _span(shares: Collection[float]) -> str:
    return " to ".join(dict.fromkeys(f"{pick(shares):.0%}" for pick in (min, max)))


def _change(ratio: float) -> str:
    return f"{abs(1 - ratio):.0%} {'less' if ratio <= 1 else 'more'}"


def _headline(ratio: Ratio, subject: str) -> str:
    if np.isnan(ratio.value):
        return f"A simple method makes no error on this data, so {subject} cannot be compared with it."
    found = f"{_change(ratio.value)} error than the best of them"
    if (standing := standing_of(ratio)) == Standing.UNKNOWN:
        return f"There is too little data to say whether {subject} beat the simple methods. Here they have {found}."
    opening = {
        Standing.BETTER: "are better than",
        Standing.WORSE: "are worse than",
        Standing.LEVEL: "are not clearly better or worse than",
    }
    likely = f"likely between {_change(ratio.low)} and {_change(ratio.high)}"
    return f"On this data {subject} {opening[standing]} the simple methods: {found}, and {likely}."


def _cases(evaluation: Evaluation) -> str:
    groups = dict[Standing, list[str]]()
    for name, score in evaluation.scores.items():
        figure = f" ({_change(score.ratio)} error)" * bool(np.isfinite(score.ratio))
        groups.setdefault(standing_of(ratio_of([score])), []).append(evaluation.titles[name] + figure)
    return " ".join(f"{one.capitalize()} for {_listed(groups[one])}." for one in Standing if one in groups)


def _intervals(evaluation: Evaluation) -> tuple[bool, str]:
    shares = {evaluation.titles[name]: score.coverage for name, score in evaluation.scores.items()}
    faults = {
        "too narrow, so do not rely on them,": [
            f"{name} ({one:.0%})" for name, one in shares.items() if one < HOLDS[0]
        ],
        "wider than they need be": [f"{name} ({one:.0%})" for name, one in shares.items() if one > HOLDS[1]],
    }
    found = " ".join(f"They are {fault} for {_listed(cases)}." for fault, cases in faults.items() if cases)
    inside = f"The truth was inside {_span(shares.values())} of the time; 90% is the aim."
    return min(shares.values()) >= HOLDS[0], f"{found or 'They hold.'} {inside}"


def _data(evaluation: Evaluation, ratio: Ratio) -> tuple[bool, str]:
    days, cells = (
        max(one.days for one in evaluation.scores.values()),
        sum(one.cells for one in evaluation.scores.values()),
    )
    had = f"{cells:,} values on {days} day{'s' * (days != 1)} were scored."
    if days < FEWEST_DAYS:
        return False, f"No. {had} The model was still learning, and no range can be given. Try two weeks."
    if days < _ENOUGH_DAYS or not ratio.high - ratio.low <= _WIDEST_RANGE:
        return False, f"Only for a first impression. {had} Other days may turn out otherwise. Try a longer period."
    return True, f"Yes. {had}"


def _jams(evaluation: Evaluation) -> str:
    begun = {name: turn for (name, case), turn in evaluation.turns.items() if case == BEGINS}
    found = "Too few began here to score."
    if begun:
        foreseen = _listed(f"{turn.foreseen:.0%} at {name}" for name, turn in begun.items())
        inside = _span([turn.score.coverage for turn in begun.values()])
        found = f"Of those that began, it foresaw {foreseen} ahead."
        found += f" The truth was then inside the interval {inside} of the time."
    return f"{found} It cannot foresee a crash, a closure or a storm until the first sensor slows."


def verdict_of(evaluation: Evaluation) -> Verdict:
    ratio, is_forecast = ratio_of(evaluation.scores.values()), evaluation.kind == "forecast"
    (holds, intervals), (is_enough, data) = _intervals(evaluation), _data(evaluation, ratio)
    points = [("How far ahead" if is_forecast else "Which gaps", _cases(evaluation)), ("The 90% intervals", intervals)]
    points += [("Jams", _jams(evaluation))] * (is_forecast and not evaluation.feed.settings.measure.is_demand)
    is_ever_worse = any(standing_of(ratio_of([score])) == Standing.WORSE for score in evaluation.scores.values())
    is_sound = standing_of(ratio) == Standing.BETTER and holds and is_enough and not is_ever_worse
    headline = _headline(ratio, f"stream-tatsi's {'forecasts' if is_forecast else 'estimates'}")
    return Verdict(standing_of(ratio), is_sound, headline, [*points, ("Enough data", data)])
