"""A cell's context: everything known about its speed without the sensor's own recent readings.

A row of context is the same whether or not its sensor reported. That is what lets an observed cell
stand in for a missing one in training.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.model.network import analogs, profiles, slot_factor
from stream_tatsi.model.network.daily import Network
from stream_tatsi.model.network.kriging import SLOW_HOURS, Prediction, Signals
from stream_tatsi.numerics.arrays import Array, Bools, Floats, Ints, frozen, resized
from stream_tatsi.numerics.compiled import inner, light_kernel

# Columns of a row of context, in the feed's unit unless noted.
BASE, TATSI, BLEND, TREND = range(4)  # BLEND is BASE corrected by other sensors; TREND its last change
# Estimates of speed less BASE: by kriging of levels and of changes, the slot factor, analogs, the best neighbour.
LEVEL, CHANGE, COMPONENT, ANALOG, LEAD = range(4, 9)
SHIFT, DRIFT = range(9, 11)  # this slot's change as neighbours' changes suggest it, and its leaky sum
SCALE, LEVEL_SD, ANALOG_SD, TOP, SPREAD, STEP = range(11, 17)  # the last three from the sensor's summary
HISTORY = 17  # in days; 0 for a sensor that the network does not know yet
NEWS_AGE = 18  # slots since any weight of its neighbours last reported
WIDTH = 19

DRIFT_HOURS = 6.0

# Rows of the memory, which is carried from slot to slot: the last scaled residual and its age in slots; its slow
# mean; what the sensor told its neighbours last slot; the last DRIFT and BLEND; its mean speed and readings in that.
_RESIDUAL, _AGE, _SLOW, _SIGNAL, _TRUST, _JUMP, _JUMP_TRUST, _DRIFT, _BLEND, _MEAN, _COUNT = range(11)
MEMORY_ROWS = _COUNT + 1
_NEVER = 1e6
_SOME_NEWS, _OLDEST_NEWS = 0.05, 60_000  # a share of the neighbours' weight; slots, within half precision
_NOW, _EARLIER = range(2)


class Moment(NamedTuple):
    """Where a slot lies for the model."""

    network: Network | None
    target: int  # its day, among the network's targets
    position: int  # in the day
    tatsi: slot_factor.Components | None


class _Typical(NamedTuple):
    """The profiles at one slot, for the sensors that the network knows."""

    base: Floats  # [sensor]
    scale: Floats  # [sensor]
    summary: Floats  # [sensor, SUMMARY_WIDTH]


class _Messages(NamedTuple):
    """Each sensor as its neighbours see it."""

    levels: Signals  # the residual, and its slow mean
    lagged: Signals  # the residual, and the one before
    jumps: Signals  # its change, and the one before


class _Evidence(NamedTuple):
    """What other sensors say about each. All are [sensor], and scaled residuals except the analogs' speeds."""

    level: Prediction
    change: Floats
    shift: Floats
    component: Floats
    analog: Prediction
    lead: Array  # the best neighbour's row
    news_age: Floats


@light_kernel
def _broadcast(speeds: Floats, typical: _Typical, hours: float, memory: Floats, out: _Messages) -> None:
    base, scale, summary = typical
    levels, lagged, jumps = out
    keep, fade = np.exp(-hours / SLOW_HOURS), np.exp(-hours / 1.6)
    for i in range(len(base)):
        age, jump, jump_trust = memory[_AGE, i] + 1, 0.0, 0.0
        if speeds[i] == speeds[i]:
            residual = (speeds[i] - base[i]) / scale[i]
            if age <= 3:
                jump, jump_trust = residual - memory[_RESIDUAL, i], 1.0
            memory[_RESIDUAL, i], age, decay = residual, 0, 1.0
        else:
            # The first step loses the reading's own noise; later ones fade as jams do.
            first = 1 - (summary[i, profiles.STEP] / summary[i, profiles.SPREAD]) ** 2 / 2
            decay = min(max(first, 0.3), 0.99) * fade ** (age - 1) if age * hours < 24 else 0.0
        signal = memory[_RESIDUAL, i] * decay
        slow = keep * memory[_SLOW, i] + (1 - keep) * signal
        levels.values[_NOW, i], levels.trust[_NOW, i] = signal, decay * decay
        levels.values[_EARLIER, i], levels.trust[_EARLIER, i] = slow * np.sqrt(decay), np.sqrt(decay)
        lagged.values[_NOW, i], lagged.trust[_NOW, i] = signal, decay
        lagged.values[_EARLIER, i], lagged.trust[_EARLIER, i] = memory[_SIGNAL, i], memory[_TRUST, i]
        jumps.values[_NOW, i], jumps.trust[_NOW, i] = jump, jump_trust
        jumps.values[_EARLIER, i], jumps.trust[_EARLIER, i] = memory[_JUMP, i], memory[_JUMP_TRUST, i]
        memory[_AGE, i], memory[_SLOW, i] = min(float(age), _NEVER), slow
        memory[_SIGNAL, i], memory[_TRUST, i] = signal, decay
        memory[_JUMP, i], memory[_JUMP_TRUST, i] = jump, jump_trust


@light_kernel
def _news_ages(ages: Floats, neighbours: Array, strength: Floats, result: Floats) -> None:
    for i in range(len(neighbours)):
        count, total = 0, np.float32(0)
        while count < neighbours.shape[1] and neighbours[i, count] >= 0:
            total += strength[i, count] ** 2
            count += 1
        while result[i] < _OLDEST_NEWS:
            heard, following = np.float32(0), np.float32(_OLDEST_NEWS)
            for n in range(count):
                age = ages[neighbours[i, n]]
                if age <= result[i]:
                    heard += strength[i, n] ** 2
                else:
                    following = min(following, age)
            if heard >= _SOME_NEWS * total:
                break
            result[i] = following


@inner
def _describe_newcomer(level: np.float32, ten: float, row: Floats) -> None:
    """Context for a sensor of which only a speed is known."""
    row[:] = 0
    row[BASE] = row[TATSI] = row[BLEND] = level
    row[TOP] = max(float(level), 0.1 * ten)
    row[SCALE] = row[LEVEL_SD] = row[ANALOG_SD] = row[SPREAD] = ten
    row[STEP] = ten / 2


@light_kernel
def describe_unknown(known: Bools, speeds: Floats, ten: float, contexts: Floats) -> None:
    """Give a newcomer's context to the readings whose own is not known."""
    for n in range(len(known)):
        if not known[n]:
            _describe_newcomer(speeds[n], ten, contexts[n])


@light_kernel
def _assemble(
    speeds: Floats, typical: _Typical, tatsi: Floats, others: _Evidence, hours: float, ten: float, memory: Floats,
    out: Floats,
) -> None:  # fmt: skip
    base, scale, summary = typical
    leak = np.exp(-hours / DRIFT_HOURS)
    for i in range(len(speeds)):
        row = out[i]
        if i < len(base) and summary[i, profiles.HISTORY] > 0:
            row[BASE], row[SCALE], row[TATSI] = base[i], scale[i], tatsi[i]
            row[LEVEL], row[LEVEL_SD] = others.level.mean[i] * scale[i], others.level.deviation[i] * scale[i]
            row[CHANGE], row[SHIFT] = others.change[i] * scale[i], others.shift[i] * scale[i]
            row[COMPONENT] = others.component[i] * scale[i]
            row[ANALOG], row[ANALOG_SD] = others.analog.mean[i], others.analog.deviation[i]
            row[LEAD] = memory[_SIGNAL, others.lead[i]] * scale[i] if others.lead[i] >= 0 else 0
            row[NEWS_AGE] = others.news_age[i]
            row[TOP], row[HISTORY] = summary[i, profiles.TOP], summary[i, profiles.HISTORY]
            row[SPREAD], row[STEP] = summary[i, profiles.SPREAD], summary[i, profiles.STEP]
        else:
            # Too new for the network: its own mean so far stands in for a typical day.
            level = memory[_MEAN, i] if memory[_COUNT, i] or speeds[i] != speeds[i] else speeds[i]
            _describe_newcomer(level, ten, row)
        row[BLEND] = row[BASE] + 0.5 * row[LEVEL] + 0.25 * row[ANALOG] + 0.25 * row[COMPONENT]
        row[TREND] = row[BLEND] - memory[_BLEND, i] if memory[_COUNT, i] else 0
        row[DRIFT] = leak * memory[_DRIFT, i] + row[SHIFT]
        memory[_BLEND, i], memory[_DRIFT, i] = row[BLEND], row[DRIFT]
        if speeds[i] == speeds[i]:
            _count_in(speeds[i], i, hours, memory)


@inner
def _count_in(speed: np.float32, i: int, hours: float, memory: Floats) -> None:
    memory[_COUNT, i] = min(float(memory[_COUNT, i]) + 1, max(2 / hours, 2))
    memory[_MEAN, i] += (speed - memory[_MEAN, i]) / memory[_COUNT, i]


@light_kernel
def remember_late(rows: Ints, ages: Ints, speeds: Floats, contexts: Floats, hours: float, memory: Floats) -> None:
    """Take in sensors' newest readings, which belong `ages` slots before the last that was described."""
    for n, i in enumerate(rows):
        memory[_RESIDUAL, i], memory[_AGE, i] = (speeds[n] - contexts[n, BASE]) / contexts[n, SCALE], ages[n]
        _count_in(speeds[n], i, hours, memory)


def forget_readings(rows: Ints, memory: Floats) -> None:
    for kind in (_RESIDUAL, _SLOW, _SIGNAL, _TRUST, _JUMP_TRUST, _COUNT):
        memory[kind, rows] = 0
    memory[_AGE, rows] = _NEVER


def with_rows(memory: Floats | None, rows: Array, sensors: int) -> Floats:
    """A memory with room for `sensors`, in which these rows are blank."""
    result = resized(np.zeros((MEMORY_ROWS, 0), np.float32) if memory is None else memory, sensors, 0, axis=1)
    result[:, rows] = 0
    result[_AGE, rows] = _NEVER
    return result


def _consult(speeds: Floats, moment: Moment, hours: float, memory: Floats) -> tuple[_Typical, _Evidence]:
    if (network := moment.network) is None or moment.tatsi is None:
        # Read-only like a network's own arrays, or Numba would compile `_assemble` twice.
        none, nothing = frozen(np.zeros(0, np.float32)), Prediction.empty(0)
        typical = _Typical(none, none, frozen(np.zeros((0, profiles.SUMMARY_WIDTH), np.float32)))
        return typical, _Evidence(
            nothing, nothing.mean, nothing.mean, nothing.mean, nothing, np.zeros(0, np.int32), nothing.mean
        )
    typical = _Typical(network.base[moment.target, moment.position], network.scale[moment.position], network.summary)
    sensors, neighbours = len(typical.base), network.levels.neighbours
    room = np.empty((6, 2, sensors), np.float32)
    told = _Messages(Signals(room[0], room[1]), Signals(room[2], room[3]), Signals(room[4], room[5]))
    _broadcast(speeds, typical, hours, memory, told)
    residuals, trust = told.levels.values[_NOW], told.levels.trust[_NOW]
    component, analog = np.empty(sensors, np.float32), Prediction.empty(sensors)
    # With few days for many sensors, more of each component is chance.
    noise = 1 + min(sensors, 200) / 8 / network.days
    freedom = moment.tatsi.freedom[moment.position]
    slot_factor.solve(moment.tatsi.sensor, freedom, typical.scale, noise, residuals, trust, component)
    past = analogs.Archive(
        network.archive, network.summary, network.likeness[moment.target], neighbours, network.strength
    )
    now = typical.base + residuals * typical.scale
    analogs.look_up(past, moment.position * hours, now, trust, typical.base, analog)
    change, shift = network.changes.estimate(told.lagged), network.changes.estimate(told.jumps)
    level = network.levels.estimate(told.levels)
    _news_ages(memory[_AGE], neighbours, network.strength, news_ages := np.zeros(sensors, np.float32))
    return typical, _Evidence(level, change.mean, shift.mean, component, analog, neighbours[:, 0].copy(), news_ages)


def describe(speeds: Floats, moment: Moment, hours: float, ten: float, memory: Floats) -> tuple[Floats, Floats]:
    """Context [sensor, WIDTH] for a slot with these speeds, and the memory after it. `memory` is not changed."""
    contexts, memory = np.empty((len(speeds), WIDTH), np.float32), memory.copy()
    typical, others = _consult(speeds, moment, hours, memory)
    tatsi = np.zeros(0, np.float32) if moment.tatsi is None else moment.tatsi.speeds(moment.position)
    _assemble(speeds, typical, tatsi, others, hours, ten, memory, contexts)
    return contexts, memory


def carried_on(contexts: Floats, rows: Ints, moment: Moment) -> Floats:
    """These sensors' contexts at a later moment, with no news from any neighbour."""
    later = contexts.copy()
    if (network := moment.network) is not None and moment.tatsi is not None:
        known = (rows < len(network.summary)) & (contexts[:, HISTORY] > 0)
        own = rows[known]
        later[known, BASE] = network.base[moment.target, moment.position, own]
        later[known, SCALE] = network.scale[moment.position, own]
        later[known, TATSI] = moment.tatsi.speeds(moment.position, own)
    later[:, BLEND], later[:, NEWS_AGE] = later[:, BASE], _OLDEST_NEWS
    return later
