"""A partition's time, by vote of its sensors. docs/time.md explains the rules; this is their inner loop.

Every sensor that has been heard lately has one vote: the time of its newest reading. The median vote is the bulk's
time. It is safe, but lags by about half a reporting interval, so the clock also follows any single reading that is
near it, for as long as doing so makes nobody late.

All times are in milliseconds. "Age" is event time with leaps cut short, so that a leap expires no vote.
"""

from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.arrays import Array, Bools, Ints
from stream_tatsi.engine.time.slots import LATEST_MS, MILLISECOND, SlotGrid
from stream_tatsi.model.numerics.compiled import inner, kernel, light_kernel
from stream_tatsi.settings import Settings

USE, HOLD, REJECT, USE_AND_KEEP = range(4)  # the last: late for now, but wanted again if time goes back
REPEAT = -1  # in place of a delay

_HOUR = 3_600_000
_TAKEOVER_SLOTS = 72  # a minority that leaps must send as much as everyone would in this many slots
_RETURN_SLOTS = 3  # for which a sensor must report earlier times, to vote for going back
_MEMORY_SLOTS = 12  # of the shares of readings that are late, or harmed
_TOLERATED_HARM = 0.005
_IN_STEP = -1  # in place of a walk's number

# A record of zeros is a sensor that is not known.
SENSOR = np.dtype([
    ("latest", "i8"),  # the time of its last reading that was not a repeat
    ("previous", "i8"),  # and of the one before
    ("seen", "i8"),  # the age at which it last sent anything
    ("speaks", "i8"),  # whether it has ever sent a speed; if not, it is a heartbeat
    ("vote", "i8"),  # 0 for none
    ("voted", "i8"),  # the age at which it did
    ("lead", "i8"),  # how far that reading was ahead of the bulk
    ("record_lead", "i8"),  # and of its Kafka record
    ("walk", "i8"),  # _IN_STEP, or the number of the walk that it is on
    ("behind", "i8"),  # slots in a row for which it has reported a time that the clock leapt over
    ("behind_from", "i8"),
    ("off_by", "i8"),  # how wrong its clock seems; 0 when it seems right
    ("off_since", "i8"),  # an age
    ("off_readings", "i8"),
])  # fmt: skip

CLOCK = np.dtype([
    ("time", "i8"),  # what the partition's readings have arrived up to
    ("newest", "i8"),  # the same, but moved by readings alone
    ("bulk", "i8"),
    ("eager", "i8"),  # where following every near reading would have taken it
    ("eager_beat", "i8"),  # and every near heartbeat
    ("walked", "i8"),  # how far some sensors have gone on, step by step, with the others silent
    ("walk", "i8"),  # the number of that walk
    ("age", "i8"),
    ("began", "i8"),
    ("jumped_from", "i8"),  # where the bulk was before its last jump
    ("leap_from", "i8"),  # the last stretch that it leapt over
    ("leap_to", "i8"),
    ("leap_age", "i8"),
    ("refused", "i8"),  # the latest time of a leap that the other partitions turned down
    ("proposal", "i8"),  # a leap or return that the bulk asks for; 0 for none
    ("moves", "i8"),  # how often the bulk has entered a new slot
    ("reach", "i8"),  # how far ahead of the bulk a reading is still near
    ("record_lead", "i8"),  # the bulk's
    ("known", "i8"),  # sensors in the table
    ("active", "i8"),  # that vote, or are behind
    ("voters", "i8"),
    ("beats_vote", "i8"),  # they do only when nobody else does
    ("passed", "i8"),  # votes for closing the bulk's open slot
    ("returners", "i8"),
    ("unanswered", "i8"),  # slots reported far ahead since anyone spoke for the present
    ("uncounted", "i8"),  # readings since the votes were last counted
    ("counted", "i8"),  # the age at which they were
    ("readings", "f8"),  # running counts: all that were not repeats, the late ones, and
    ("late", "f8"),
    ("harmed", "f8"),  # those that only `eager` could make late,
    ("harmed_by_beats", "f8"),  # or only `eager_beat`
])  # fmt: skip


class Rules(NamedTuple):
    slot: int
    origin: int
    grace: int
    slack: int  # by which a reading may be ahead of its Kafka record
    step: int  # further than this is a jump
    far: int  # further than this is a leap, which the whole shard must agree on
    expiry: int  # of a vote
    most_sensors: int

    @classmethod
    def of(cls, settings: Settings, grid: SlotGrid) -> "Rules":
        slot, grace = grid.slot_ms, settings.time.grace // MILLISECOND
        step = max(settings.time.max_jump // MILLISECOND, 2 * slot + grace)
        far, expiry = max(6 * _HOUR, step), max(3 * _HOUR, 3 * step)
        return cls(slot, grid.origin, grace, max(grace // 2, 5000), step, far, expiry, settings.sensors.max_count)


class Ballots(NamedTuple):
    """Readings in order of arrival. Each array is [reading]."""

    sensors: Ints  # rows of the table
    times: Ints
    record_times: Ints
    has_speed: Bools


class Count(NamedTuple):
    """What becomes of each."""

    verdicts: Array
    arrivals: Ints  # the slot that was open when it came
    delays: Ints  # how far it was behind the clock, or REPEAT


@inner
def open_slot(time: int, rules: Rules) -> int:
    return (time - rules.grace - rules.origin) // rules.slot


@inner
def _slot(time: int, rules: Rules) -> int:
    return (time - rules.origin) // rules.slot


@inner
def _closing(slot: int, rules: Rules) -> int:
    """The time from which a later slot is open. Comparing with it spares a division."""
    return (slot + 1) * rules.slot + rules.grace + rules.origin


@light_kernel
def move_to(clock: Any, time: int, by_readings: bool) -> None:
    if time > clock.time:
        clock.age += min(time - clock.time, clock.reach)
        clock.time = time
    if by_readings:
        clock.newest = max(clock.newest, time)


@inner
def _is_harmful(harmed: float, clock: Any) -> bool:
    return bool(harmed >= max(1.5, _TOLERATED_HARM * clock.readings))


@inner
def _median(values: Ints) -> int:
    """The lower one, by Hoare's selection, which reorders the values: np.partition takes seconds to compile."""
    middle, first, last = (len(values) - 1) // 2, 0, len(values) - 1
    guess, below, above = values[middle], 0, 0
    for k in range(len(values)):  # most feeds have few distinct times, and counting is much the quicker
        below, above = below + (values[k] < guess), above + (values[k] > guess)
    if below <= middle < len(values) - above:
        return int(guess)
    while first < last:
        pivot, low, high = values[middle], first, last
        while low <= high:
            while values[low] < pivot:
                low += 1
            while values[high] > pivot:
                high -= 1
            if low <= high:
                values[low], values[high] = values[high], values[low]
                low, high = low + 1, high - 1
        first, last = low if high < middle else first, high if middle < low else last
    return int(values[middle])


@inner
def _expire(clock: Any, table: Array, rules: Rules) -> None:
    expiry = max(rules.expiry, 3 * clock.reach)
    clock.known = clock.active = clock.returners = 0
    clock.beats_vote = 1
    for i in range(len(table)):
        sensor = table[i]
        if clock.age - sensor.voted > expiry:
            sensor.vote = 0
        if clock.age - sensor.seen > expiry:
            sensor.behind = 0
        if clock.age - sensor.seen > 8 * expiry:
            sensor.latest = sensor.previous = sensor.speaks = sensor.walk = sensor.off_by = 0
        clock.known += sensor.latest > 0
        clock.active += sensor.vote > 0 or sensor.behind > 0
        clock.returners += sensor.behind >= _RETURN_SLOTS
        if sensor.vote and sensor.speaks:
            clock.beats_vote = 0
    fade = np.exp((clock.counted - clock.age) / (_MEMORY_SLOTS * rules.slot))
    clock.readings, clock.late = fade * clock.readings, fade * clock.late
    clock.harmed, clock.harmed_by_beats = fade * clock.harmed, fade * clock.harmed_by_beats
    clock.counted, clock.uncounted = clock.age, 0


@kernel
def recount(clock: Any, table: Array, rules: Rules) -> None:
    """Find the bulk's time. This takes a pass over the table, so it is done a few times in a round of readings."""
    _expire(clock, table, rules)
    votes, leads = np.empty(len(table), np.int64), np.empty(len(table), np.int64)
    record_leads, behind = np.empty(len(table), np.int64), np.empty(len(table), np.int64)
    voters = returners = second_opinion = 0
    for i in range(len(table)):
        sensor = table[i]
        if sensor.vote and (sensor.speaks or clock.beats_vote):
            votes[voters], leads[voters], record_leads[voters] = sensor.vote, sensor.lead, sensor.record_lead
            voters, second_opinion = voters + 1, sensor.previous
        if sensor.behind >= _RETURN_SLOTS:
            behind[returners] = sensor.behind_from
            returners += 1
    clock.voters, clock.passed = voters, 0
    if 2 * returners > clock.active:
        clock.proposal = _median(behind[:returners])
    if not voters or clock.proposal:
        return
    bulk = _median(votes[:voters])
    if voters == 1 and bulk > clock.bulk + max(rules.step, clock.reach):
        bulk = min(bulk, second_opinion)  # a lone sensor confirms its own jump with its next reading
    if bulk > clock.time + rules.far:
        clock.proposal = bulk
        return
    clock.reach = rules.slot + rules.grace + _median(leads[:voters])
    clock.record_lead = _median(record_leads[:voters])
    if bulk > clock.bulk:
        clock.moves += open_slot(bulk, rules) > open_slot(clock.bulk, rules)
        if bulk > clock.time + rules.step:
            clock.jumped_from = clock.time
        clock.bulk, clock.unanswered = bulk, 0
        move_to(clock, bulk, True)
    # What is only being watched must not run away, or it would go on being blamed.
    clock.eager = min(clock.eager, max(clock.time, clock.bulk + clock.reach))
    clock.eager_beat = min(clock.eager_beat, clock.time + rules.step)
    closing = _closing(open_slot(clock.bulk, rules), rules)
    for vote in votes[:voters]:
        clock.passed += vote >= closing


@inner
def _ahead_of_record(clock: Any, time: int, record_time: int, rules: Rules) -> int:
    """Beyond what is usual. Where the bulk itself is ahead of its records, they are no evidence."""
    return time - record_time - max(clock.record_lead, 0) if clock.record_lead <= rules.step else 0


@inner
def _judge(clock: Any, time: int, record_time: int, rules: Rules) -> int:
    if time > clock.time + rules.step and _ahead_of_record(clock, time, record_time, rules) > rules.step:
        return REJECT
    if time > clock.time + rules.far:
        if abs(time - clock.refused) > rules.far:
            return HOLD
        clock.refused = max(clock.refused, time)
        return REJECT
    # A record that came at about the clock's time shows that the reading is merely old. One that is stamped with
    # the reading's own time shows nothing.
    if time >= clock.time - rules.far or (record_time != time and abs(record_time - clock.time) <= rules.far):
        return USE
    return USE_AND_KEEP if time < clock.began or clock.leap_from - rules.step <= time < clock.leap_to else USE


@inner
def _note_behind(clock: Any, sensor: Any, time: int, behind: bool, rules: Rules) -> None:
    clock.returners -= sensor.behind >= _RETURN_SLOTS
    if not behind:
        sensor.behind = 0
    elif not sensor.behind or abs(time - sensor.latest) > rules.far:
        clock.active += not sensor.behind and not sensor.vote
        sensor.behind, sensor.behind_from = 1, time
    elif _slot(time, rules) > _slot(sensor.latest, rules):
        sensor.behind += 1
    clock.returners += sensor.behind >= _RETURN_SLOTS


@inner
def _note_error(clock: Any, sensor: Any, time: int, record_time: int, rules: Rules) -> None:
    """For the status page: by how much its clock seems to be off."""
    error = time - max(clock.time, clock.eager)
    ahead = _ahead_of_record(clock, time, record_time, rules)
    if ahead > max(rules.grace, rules.slack):
        error = ahead
    elif -rules.step <= error <= clock.reach or (time != record_time and abs(time - record_time) <= rules.grace):
        error = 0
    if not sensor.off_by:
        sensor.off_since, sensor.off_readings = clock.age, 0
    sensor.off_by, sensor.off_readings = error, sensor.off_readings + 1


@inner
def _note_lateness(clock: Any, time: int, rules: Rules) -> None:
    closing = _closing(_slot(time, rules), rules)
    clock.readings += 1
    clock.late += closing <= clock.time
    # Only luck in where the slot ends keeps such a reading from being late, so it counts either way.
    clock.harmed += clock.bulk <= time + rules.grace < clock.eager
    clock.harmed_by_beats += clock.bulk < closing <= clock.eager_beat


@inner
def _vote(clock: Any, sensor: Any, time: int, record_time: int, rules: Rules) -> None:
    if time < clock.bulk - rules.step or time < sensor.vote <= clock.bulk + clock.reach:
        return  # old news, from which nothing follows about the present
    if sensor.speaks or clock.beats_vote:
        closing = _closing(open_slot(clock.bulk, rules), rules)
        clock.passed += int(time >= closing) - int(sensor.vote >= closing)
        clock.voters += not sensor.vote
    sensor.vote, sensor.voted, sensor.record_lead = time, clock.age, time - record_time
    if time <= clock.time + rules.far:
        sensor.lead = max(time - max(clock.bulk, clock.time - clock.reach), 0)


@inner
def _follow(clock: Any, sensor: Any, time: int, record_time: int, rules: Rules) -> None:
    """Let a single reading move the clock, if it is near."""
    if _ahead_of_record(clock, time, record_time, rules) > rules.slack:
        sensor.walk = 0
        return
    if not sensor.speaks:
        if time <= max(clock.time, clock.eager_beat) + rules.step:
            clock.eager_beat = max(clock.eager_beat, time)
            if not _is_harmful(clock.harmed_by_beats, clock):
                move_to(clock, time, True)
        return
    near = time <= clock.bulk + clock.reach
    if near and clock.bulk - rules.step <= time < clock.walked - rules.grace:
        clock.walk, clock.walked = clock.walk + 1, 0  # the others were not silent after all
    # While the others are silent, the records can show that the time has really passed.
    timed = time != record_time and time - record_time <= clock.record_lead + rules.slack
    if near or (timed and time <= max(clock.time, clock.eager) + clock.reach):
        sensor.walk, clock.eager = _IN_STEP, max(clock.eager, time)
        if not _is_harmful(clock.harmed, clock):
            move_to(clock, time, True)
    elif sensor.walk in (_IN_STEP, clock.walk) and time <= max(clock.time, clock.eager, clock.walked) + clock.reach:
        sensor.walk, clock.walked = clock.walk, max(clock.walked, time)
    else:
        sensor.walk = 0


@inner
def _take_over(clock: Any, table: Array) -> None:
    """The silent majority has had its chance: only those who went ahead keep their votes."""
    for i in range(len(table)):
        if table[i].vote <= clock.bulk + clock.reach:
            table[i].vote = 0
    clock.unanswered = clock.walked = 0


@light_kernel
def count(clocks: Array, table: Array, ballots: Ballots, first: int, room: int, rules: Rules, out: Count) -> int:
    """Go through the readings from `first` on, holding at most `room` of them. Returns the index of the next.

    It stops early at a proposal, and when the bulk enters a new slot.
    """
    clock = clocks[0]
    moves, first_slot = clock.moves, _slot(clock.began, rules)
    for n in range(first, len(ballots.times)):
        sensor, time, record_time = table[ballots.sensors[n]], ballots.times[n], ballots.record_times[n]
        out.verdicts[n], out.delays[n] = USE, REPEAT
        out.arrivals[n] = max(open_slot(clock.time, rules), first_slot)
        if not 0 < time < LATEST_MS:  # for the engine to refuse
            continue
        verdict = _judge(clock, time, record_time, rules)
        room -= verdict == HOLD
        out.verdicts[n] = REJECT if verdict == HOLD and room < 0 else verdict
        if not sensor.latest and clock.known >= rules.most_sensors:
            continue
        sensor.seen = clock.age
        if time == sensor.latest:
            continue
        clock.known += not sensor.latest
        if ballots.has_speed[n] and not sensor.speaks:
            sensor.speaks, sensor.vote = 1, 0
        _note_behind(clock, sensor, time, verdict == USE_AND_KEEP, rules)
        _note_error(clock, sensor, time, record_time, rules)
        if verdict != REJECT:
            if ballots.has_speed[n]:
                out.delays[n] = max(max(clock.time, clock.eager) - time, 0)
                _note_lateness(clock, time, rules)
            _follow(clock, sensor, time, record_time, rules)
            _vote(clock, sensor, time, record_time, rules)
            if time > clock.bulk + clock.reach:
                clock.unanswered += _slot(time, rules) != _slot(sensor.latest, rules)
            elif time >= clock.bulk - rules.step:
                clock.unanswered = 0
        sensor.previous, sensor.latest = sensor.latest, time
        clock.uncounted += 1

        overflowing = room == -1 and verdict == HOLD and 4 * clock.passed > clock.voters
        persistent = clock.unanswered >= _TAKEOVER_SLOTS * max(clock.voters, 1)
        if overflowing or persistent or clock.walked > clock.time + rules.far - clock.reach:
            _take_over(clock, table)
            clock.uncounted = clock.known
        if 2 * clock.passed > clock.voters or 2 * clock.returners > clock.active or 4 * clock.uncounted >= clock.known:
            recount(clock, table, rules)
            if clock.proposal or clock.moves != moves:
                return n + 1
    return len(ballots.times)
