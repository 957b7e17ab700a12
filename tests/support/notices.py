"""Notices and lists for the simulated city, whose times are hours after its first midnight."""

from dataclasses import replace

import numpy as np

from stream_tatsi.engine.register.entries import Action, Notice, Register
from tests.support.data import MONDAY


def ms(hours):
    return None if hours is None else int((MONDAY + 3600 * hours) * 1000)


def notice(sensor, action, start, until=None, new_id=None, note=None):
    return Notice(sensor, Action(action), ms(start), ms(until), new_id, note)


def register(*notices, stations=None):
    return Register(stations or {}, {one.key: one for one in notices})


def between(feed, sensor, start, until=1e6):
    return (feed.ids[feed.sensors] == sensor) & (feed.times >= ms(start)) & (feed.times < ms(until))


def scaled(feed, which, factor):
    return replace(feed, values=np.where(which, feed.values * factor, feed.values).astype(np.float32))


def renamed(feed, old, new, start):
    names = np.where(between(feed, old, start), new, feed.ids[feed.sensors])
    ids, sensors = np.unique(names.astype(str), return_inverse=True)
    return replace(feed, ids=ids.astype(object), sensors=sensors.astype(np.int32))
