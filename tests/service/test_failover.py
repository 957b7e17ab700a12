import itertools
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from stream_tatsi.offline.city import simulate
from tests.support.data import reading
from tests.support.rig import undisturbed, until

_disks = itertools.count()


def newcomer(rig, **sections):
    """A member with an empty disk."""
    return rig.start(state={"directory": rig.folder / f"disk-{next(_disks)}"}, **sections)


def by_district(feed):
    return replace(feed, groups=[str(row // 8 % 3) for row in range(len(feed.ids))])


def expected(rig, feed):
    if rig.settings.kafka.scope == "topic":
        return undisturbed(feed, rig.settings)
    homes, values = np.array(feed.groups, int)[feed.sensors], {}
    for partition in range(rig.partitions):
        values |= undisturbed(feed.only(homes == partition), rig.settings)
    return values


def holders(members):
    return sorted(name for member in members for name in member.shards())


# Every test with two members needs Apache Kafka. The embedded broker can lose two joins that nearly coincide, for good.
@pytest.mark.apache
def test_a_second_daemon_stands_by_and_takes_over_when_the_first_stops(rig, feed):
    first = newcomer(rig).ready()
    rig.replay(feed.only(slice(len(feed) // 2)))
    second = newcomer(rig).ready()
    assert second.get("readyz") == (200, "standby\n")
    assert (second.metric("standby"), second.metric("shards_held"), first.metric("shards_held")) == (1, 0, 1)
    until(lambda: first.metric("readings_total") == len(feed) // 2)
    assert first.stop() == 0
    rig.replay(feed.only(slice(len(feed) // 2, None)))
    rig.finish(feed)
    rig.expect(undisturbed(feed, rig.settings))
    assert f"from the topic {rig.name}.state" in second.log


@pytest.mark.apache
def test_a_member_with_another_scope_is_turned_away(rig):
    first = newcomer(rig).ready()
    second = newcomer(rig, kafka={"scope": "partition"})
    assert second.exit_code() == 1
    assert "another kafka.scope" in second.log
    assert holders([first]) == ["all"]


@pytest.mark.apache
def test_a_sensor_on_two_partitions_is_reported_across_members(make_rig):
    rig = make_rig(partitions=2)
    rig.configure(kafka={"scope": "partition"})
    members = [newcomer(rig).ready(), newcomer(rig)]
    until(lambda: all(len(member.shards()) == 1 for member in members))
    for partition in (0, 1):
        sensors = ("roamer", f"settled-{partition}")
        rig.send(*(reading(sensor, 1800 * n, 50 + n) for n in range(4) for sensor in sensors), partition=partition)
    for member in members:
        member.says("1 sensors, such as 'roamer', also report on another partition")
        until(lambda m=member: m.metric("misplaced_sensors") == 1)


@pytest.mark.apache
@pytest.mark.parametrize("scope", ["topic", "partition"])
def test_members_are_killed_paused_added_and_replaced_and_no_value_changes(rig, scope):
    rig.configure(kafka={"scope": scope})
    feed = by_district(simulate(sensors=24, days=12, slots=48, seed=3).feed())
    everything = ["all"] if scope == "topic" else ["0", "1", "2"]
    members = [newcomer(rig) for _ in range(3)]

    def settle():
        """Every shard has one owner, and moves on under it."""
        until(lambda: all(member.status()["ready"] for member in members) and holders(members) == everything)
        slots = lambda: {name: s["last_slot"] or "" for m in members for name, s in m.shards().items()}  # noqa: E731
        before = slots()
        until(lambda: len(now := slots()) == len(everything) and all(now[n] > before.get(n, "") for n in now))

    def busiest():
        members.sort(key=lambda member: len(member.shards()))
        return members.pop()

    def steadily():
        """Keeps the readings coming for as long as the faults last, then sends the rest."""
        for part, _ in feed.stretches(40):
            if not faults.done():
                rig.replay(feed.only(part), speed=6000)
            else:
                return rig.replay(feed.only(slice(part.start, None)))
        raise AssertionError("the feed ran out before the faults did")

    def strike():
        settle()
        busiest().kill()
        settle()
        members.append(newcomer(rig))
        settle()
        sleeper = busiest()
        sleeper.process.send_signal(signal.SIGSTOP)
        settle()
        sleeper.process.send_signal(signal.SIGCONT)
        members.append(sleeper)
        settle()
        leaver = busiest()
        members.append(newcomer(rig))
        assert leaver.stop() == 0
        settle()

    for member in members:
        member.ready()
    with ThreadPoolExecutor(1) as pool:
        faults = pool.submit(strike)
        steadily()
        faults.result()
    rig.finish(feed)
    rig.expect(expected(rig, feed))
    assert sorted(len(member.shards()) for member in members) == ([0, 0, 1] if scope == "topic" else [1, 1, 1])
