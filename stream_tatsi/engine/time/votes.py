"""A partition's time, by vote of its sensors. docs/time.md explains the rules; this is their inner loop.

Every sensor that reports regularly has one vote: the time of its newest reading. The median vote is the bulk's time.
It is safe, but lags by about half a reporting interval, so the clock also follows any single reading that is near it.
If that makes others late, it stays a slot behind such readings.

All times are in milliseconds. "Age" is event time with leaps cut short, so that a leap expires no vote.
"""

from typing import NamedTuple

import numpy as np

from stream_tatsi.engine.time.slots import LATEST_MS, MILLISECOND, SlotGrid
from stream_tatsi.numerics.arrays import Array, Bools, Ints, Record
from stream_tatsi.numerics.compiled import inner, kernel, light_kernel
from stream_tatsi.numerics.median import median
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import Combining

USE, HOLD, REJECT, USE_AND_KEEP = range(4)  # the last: late for now, but wanted again if time goes back
REPEAT = -1  # in place of a delay

_HOUR = 3_600_000
_TAKEOVER_SLOTS = 72  # a minority that leaps must send as much as everyone would in this many slots
_RETURN_SLOTS = 3  # for which a sensor must report earlier times, to vote for going back
_MEMORY_SLOTS = 12  # of the shares of readings that are late, or harmed
_TOLERATED_HARM = 0.005
_IN_STEP = -1  # in place of a spell's number
# A sensor's rank: it has sent a speed in no slot, in one, or in more. Only the highest rank that is present votes.
HEARTBEAT, NEWCOMER, REGULAR = range(3)
SEEDED = 1  # in place of the time of a sensor's last reading

# A record of zeros is a sensor that is not known.
SENSOR = np.dtype([
    ("latest", "i8"),  # the time of its last reading that was not a repeat
    ("previous", "i8"),  # and of the one before
    ("seen", "i8"),  # the age at which it last sent anything
    ("rank", "i8"),
    ("tenure", "i8"),  # for how long it has been reporting; a vote lasts half of that, so that passing ids leave none
    ("vote", "i8"),  # 0 for none
    ("voted", "i8"),  # the age at which it did
    ("lead", "i8"),  # how far that reading was ahead of the bulk
    ("record_lead", "i8"),  # and of its Kafka record
    ("spell", "i8"),  # _IN_STEP, or the number of the spell in which it is one of the survivors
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
    ("leading", "i8"),  # where following every near reading would have taken it
    ("leading_beat", "i8"),  # and every near heartbeat
    ("survivors", "i8"),  # how far some sensors have gone on, step by step, with the others silent
    ("spell", "i8"),  # the number of that spell of silence
    ("age", "i8"),
    ("began", "i8"),
    ("jumped_from", "i8"),  # where the bulk was before its last jump
    ("leap_from", "i8"),  # the last stretch that it leapt over
    ("leap_to", "i8"),
    ("leap_age", "i8"),
    ("sure_of_start", "i8"),  # whether readings from before `began` have turned out to be a backfill
    ("refused", "i8"),  # the latest time of a leap that the other partitions turned down
    ("proposal", "i8"),  # a leap or return that the bulk asks for; 0 for none
    ("moves", "i8"),  # how often the bulk has entered a new slot
    ("near", "i8"),  # how far ahead of the bulk a reading is still near
    ("record_lead", "i8"),  # the bulk's
    ("known", "i8"),  # sensors in the table
    ("active", "i8"),  # that vote, or are behind
    ("voters", "i8"),
    ("voting_rank", "i8"),  # the least that has a vote
    ("passed", "i8"),  # votes for closing the bulk's open slot
    ("unanswered", "i8"),  # slots reported far ahead since anyone spoke for the present
    ("uncounted", "i8"),  # readings since the votes were last counted
    ("counted", "i8"),  # the age at which they were
    ("readings", "f8"),  # running counts: all that were not repeats, the late ones, and
    ("late", "f8"),
    ("harmed", "f8"),  # those that only `leading` could make late,
    ("harmed_by_beats", "f8"),  # or only `leading_beat`
])  # fmt: skip


class Limits(NamedTuple):
    slot: int
    origin: int
    grace: int
    slack: int  # by which a reading may be ahead of its Kafka record
    step: int  # further than this is a jump
    far: int  # further than this is a leap, which the whole shard must agree on
    expiry: int  # of a vote
    most_sensors: int
    no_reading: float  # values up to this are none

    @classmethod
    def of(cls, settings: Settings, grid: SlotGrid) -> "Limits":
        slot, grace = grid.slot_ms, settings.time.grace // MILLISECOND
        step = max(settings.time.max_jump // MILLISECOND, 2 * slot + grace)
        far, expiry = max(6 * _HOUR, step), max(3 * _HOUR, 3 * step)
        none = 0.0 if settings.measure.combining == Combining.BY_VEHICLES else -0.5
        return cls(slot, grid.origin, grace, max(grace // 2, 5000), step, far, expiry, settings.sensors.max_count, none)


class Ballots(NamedTuple):
    """Readings in order of arrival. Each array is [reading]."""

    sensors: Ints  # rows of the table
    times: Ints
    record_times: Ints
    has_speed: Bools
    replaces: Bools


class Count(NamedTuple):
    """What becomes of each."""

    verdicts: Array
    arrivals: Ints  # the slot that was open when it came
    delays: Ints  # how far it was behind the clock, or REPEAT


@inner
def open_slot(time: int, limits: Limits) -> int:
    return (time - limits.grace - limits.origin) // limits.slot


@inner
def _slot(time: int, limits: Limits) -> int:
    return (time - limits.origin) // limits.slot


@inner
def _closing(slot: int, limits: Limits) -> int:
    """The time from which a later slot is open. Comparing with it spares a division."""
    return (slot + 1) * limits.slot + limits.grace + limits.origin


@light_kernel
def move_to(clock: Record, time: int, by_readings: bool) -> None:
    if time > clock.time:
        clock.age += min(time - clock.time, clock.near)
        clock.time = time
    if by_readings:
        clock.newest = max(clock.newest, time)


@inner
def _is_harmful(harmed: float, clock: Record) -> bool:
    return bool(harmed >= max(1.5, _TOLERATED_HARM * clock.readings))


@inner
def _expire(clock: Record, table: Array, limits: Limits) -> None:
    expiry = max(limits.expiry, 3 * clock.near)
    clock.known = highest = 0
    for i in range(len(table)):
        sensor = table[i]
        if clock.age - sensor.voted > min(expiry, sensor.tenure // 2):
            sensor.vote = 0
        if clock.age - sensor.seen > expiry:
            sensor.behind = 0
        if clock.age - sensor.seen > 8 * expiry:
            sensor.latest = sensor.previous = sensor.rank = sensor.tenure = sensor.spell = sensor.off_by = 0
        clock.known += sensor.latest > 0
        if sensor.vote:
            highest = max(highest, sensor.rank)
    # At the start nobody has had the time to earn a vote.
    clock.voting_rank = min(highest, NEWCOMER) if clock.age < limits.step else highest
    fade = np.exp((clock.counted - clock.age) / (_MEMORY_SLOTS * limits.slot))
    clock.readings, clock.late = fade * clock.readings, fade * clock.late
    clock.harmed, clock.harmed_by_beats = fade * clock.harmed, fade * clock.harmed_by_beats
    clock.counted, clock.uncounted = clock.age, 0


@kernel
def recount(clock: Record, table: Array, limits: Limits) -> None:
    """Find the bulk's time. This takes a pass over the table, so it is done a few times in a round of readings."""
    _expire(clock, table, limits)
    votes, leads = np.empty(len(table), np.int64), np.empty(len(table), np.int64)
    record_leads, behind = np.empty(len(table), np.int64), np.empty(len(table), np.int64)
    voters = active = returners = second_opinion = 0
    for i in range(len(table)):
        sensor = table[i]
        if sensor.rank < clock.voting_rank:
            continue
        active += sensor.vote > 0 or sensor.behind > 0
        if sensor.vote:
            votes[voters], leads[voters], record_leads[voters] = sensor.vote, sensor.lead, sensor.record_lead
            voters, second_opinion = voters + 1, sensor.previous
        if sensor.behind >= _RETURN_SLOTS:
            behind[returners] = sensor.behind_from
            returners += 1
    clock.voters, clock.active, clock.passed = voters, active, 0
    if 2 * returners > active:
        clock.proposal = median(behind[:returners])
    if not voters or clock.proposal:
        return
    bulk = median(votes[:voters])
    if voters == 1 and bulk > clock.bulk + max(limits.step, clock.near):
        bulk = min(bulk, second_opinion)  # a lone sensor confirms its own jump with its next reading
    if bulk > clock.time + limits.far:
        clock.proposal = bulk
        return
    clock.near = limits.slot + limits.grace + median(leads[:voters])
    clock.record_lead = median(record_leads[:voters])
    if bulk > clock.bulk:
        clock.moves += open_slot(bulk, limits) > open_slot(clock.bulk, limits)
        if bulk > clock.time + limits.step:
            clock.jumped_from = clock.time
        clock.bulk, clock.unanswered = bulk, 0
        move_to(clock, bulk, True)
    # What is only being watched must not run away, or it would go on being blamed.
    clock.leading = min(clock.leading, max(clock.time, clock.bulk + clock.near))
    clock.leading_beat = min(clock.leading_beat, clock.time + limits.step)
    closing = _closing(open_slot(clock.bulk, limits), limits)
    for vote in votes[:voters]:
        clock.passed += vote >= closing


@inner
def _ahead_of_record(clock: Record, time: int, record_time: int, limits: Limits) -> int:
    """Beyond what is usual. Where the bulk itself is ahead of its records, they are no evidence."""
    return time - record_time - max(clock.record_lead, 0) if clock.record_lead <= limits.step else 0


@inner
def _judge(clock: Record, time: int, record_time: int, limits: Limits) -> int:
    if time > clock.time + limits.step and _ahead_of_record(clock, time, record_time, limits) > limits.step:
        return REJECT
    if time > clock.time + limits.far:
        if abs(time - clock.refused) > limits.far:
            return HOLD
        clock.refused = max(clock.refused, time)
        return REJECT
    # A record that came at about the clock's time shows that the reading is merely old. One that is stamped with
    # the reading's own time shows nothing.
    if time >= clock.time - limits.far or (record_time != time and abs(record_time - clock.time) <= limits.far):
        return USE
    is_before_start = time < clock.began and not clock.sure_of_start
    return USE_AND_KEEP if is_before_start or clock.leap_from - limits.step <= time < clock.leap_to else USE


@inner
def _note_behind(sensor: Record, time: int, behind: bool, limits: Limits) -> None:
    if not behind:
        sensor.behind = 0
    elif not sensor.behind or abs(time - sensor.latest) > limits.far:
        sensor.behind, sensor.behind_from = 1, time
    elif _slot(time, limits) > _slot(sensor.latest, limits):
        sensor.behind += 1


@inner
def _note_error(clock: Record, sensor: Record, time: int, record_time: int, limits: Limits) -> None:
    """For the status page: by how much its clock seems to be off."""
    error = time - max(clock.time, clock.leading)
    ahead = _ahead_of_record(clock, time, record_time, limits)
    if ahead > max(limits.grace, limits.slack):
        error = ahead
    elif -limits.step <= error <= clock.near or (time != record_time and abs(time - record_time) <= limits.grace):
        error = 0
    if not sensor.off_by:
        sensor.off_since, sensor.off_readings = clock.age, 0
    sensor.off_by, sensor.off_readings = error, sensor.off_readings + 1


@inner
def _note_lateness(clock: Record, time: int, limits: Limits) -> None:
    closing = _closing(_slot(time, limits), limits)
    clock.readings += 1
    clock.late += closing <= clock.time
    # Only luck in where the slot ends keeps such a reading from being late, so it counts either way.
    clock.harmed += clock.bulk <= time + limits.grace < clock.leading
    clock.harmed_by_beats += clock.bulk < closing <= clock.leading_beat


@inner
def _vote(clock: Record, sensor: Record, time: int, record_time: int, limits: Limits) -> None:
    if time < clock.bulk - limits.step or time < sensor.vote <= clock.bulk + clock.near:
        return  # old news, from which nothing follows about the present
    if sensor.rank >= clock.voting_rank:
        closing = _closing(open_slot(clock.bulk, limits), limits)
        clock.passed += int(time >= closing) - int(sensor.vote >= closing)
        clock.voters += not sensor.vote
    sensor.vote, sensor.voted, sensor.record_lead = time, clock.age, time - record_time
    if time <= clock.time + limits.far:
        sensor.lead = max(time - max(clock.bulk, clock.time - clock.near), 0)


@inner
def _follow(clock: Record, sensor: Record, time: int, record_time: int, limits: Limits) -> None:
    """Let a single reading move the clock, if it is near."""
    if _ahead_of_record(clock, time, record_time, limits) > limits.slack:
        sensor.spell = 0
        return
    if sensor.rank == HEARTBEAT:
        if time <= max(clock.time, clock.leading_beat) + limits.step:
            clock.leading_beat = max(clock.leading_beat, time)
            if not _is_harmful(clock.harmed_by_beats, clock):
                move_to(clock, time, True)
        return
    is_near, is_harmful = time <= clock.bulk + clock.near, _is_harmful(clock.harmed, clock)
    if is_near and clock.bulk - limits.step <= time < clock.survivors - limits.grace:
        clock.spell, clock.survivors = clock.spell + 1, 0  # the others were not silent after all
    front = max(clock.time, clock.leading)
    # While the others are silent, the records can show that the time has really passed.
    is_timed = time != record_time and time - record_time <= clock.record_lead + limits.slack
    is_timed = is_timed and time <= front + clock.near
    if is_near or is_timed:
        clock.leading = max(clock.leading, time)
    if is_near or (is_timed and not is_harmful):
        sensor.spell = _IN_STEP
        move_to(clock, time - is_harmful * limits.slot, True)
    elif sensor.spell in (_IN_STEP, clock.spell) and time <= max(front, clock.survivors) + clock.near:
        sensor.spell, clock.survivors = clock.spell, max(clock.survivors, time)
    else:
        sensor.spell = 0


@inner
def _take_over(clock: Record, table: Array) -> None:
    """The silent majority has had its chance: only those who went ahead keep their votes."""
    for i in range(len(table)):
        if table[i].vote <= clock.bulk + clock.near:
            table[i].vote = 0
    clock.unanswered = clock.survivors = 0


@light_kernel
def count(clocks: Array, table: Array, ballots: Ballots, first: int, room: int, limits: Limits, out: Count) -> int:
    """Go through the readings from `first` on, holding at most `room` of them. Returns the index of the next.

    It stops early at a proposal, and when the bulk enters a new slot.
    """
    clock = clocks[0]
    moves, first_slot = clock.moves, _slot(clock.began, limits)
    for n in range(first, len(ballots.times)):
        sensor, time, record_time = table[ballots.sensors[n]], ballots.times[n], ballots.record_times[n]
        out.verdicts[n], out.delays[n] = USE, REPEAT
        out.arrivals[n] = max(open_slot(clock.time, limits), first_slot)
        if not 0 < time < LATEST_MS:  # for the engine to refuse
            continue
        if ballots.replaces[n] and time < clock.time:  # a correction says nothing of its sensor's clock
            continue
        verdict = _judge(clock, time, record_time, limits)
        room -= verdict == HOLD
        out.verdicts[n] = REJECT if verdict == HOLD and room < 0 else verdict
        if not sensor.latest and clock.known >= limits.most_sensors:
            continue
        sensor.seen = clock.age
        if time == sensor.latest:
            continue
        clock.known += not sensor.latest
        if ballots.has_speed[n] and sensor.rank == HEARTBEAT:
            sensor.rank, sensor.vote = NEWCOMER, 0
        elif ballots.has_speed[n] and sensor.rank == NEWCOMER and sensor.latest != SEEDED:
            sensor.rank += _slot(time, limits) != _slot(sensor.latest, limits)
        _note_behind(sensor, time, verdict == USE_AND_KEEP, limits)
        _note_error(clock, sensor, time, record_time, limits)
        if verdict != REJECT:
            if ballots.has_speed[n]:
                out.delays[n] = max(max(clock.time, clock.leading) - time, 0)
                _note_lateness(clock, time, limits)
            _follow(clock, sensor, time, record_time, limits)
            _vote(clock, sensor, time, record_time, limits)
            if time > clock.bulk + clock.near:
                clock.unanswered += _slot(time, limits) != _slot(sensor.latest, limits)
            elif time >= clock.bulk - limits.step:
                clock.unanswered = 0
        sensor.tenure += max(time - sensor.latest, 0) * (sensor.latest > SEEDED and sensor.tenure < LATEST_MS)
        sensor.previous, sensor.latest = sensor.latest, time
        clock.uncounted += 1

        persistent = clock.unanswered >= _TAKEOVER_SLOTS * max(clock.voters, 1)
        if persistent or clock.survivors > clock.time + limits.far - clock.near:
            _take_over(clock, table)
            clock.uncounted = clock.known
        if 2 * clock.passed > clock.voters or 4 * clock.uncounted >= clock.known:
            recount(clock, table, limits)
            if clock.proposal or clock.moves != moves:
                return n + 1
    return len(ballots.times)
