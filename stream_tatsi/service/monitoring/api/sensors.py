"""/api/sensors, /api/sensor and /api/heatmap. A shard's lock is held only to copy a page's worth of cells."""

import json
from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.register.entries import Notice, Station
from stream_tatsi.engine.screening.records import REASONS
from stream_tatsi.engine.store.window import WHOLE
from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.engine.views.cells import Excerpt, Fate
from stream_tatsi.engine.views.health import Finding, Health, SensorStatus, wrong_clocks
from stream_tatsi.engine.views.latest import usual_values
from stream_tatsi.formats.messages.encoder import forecast_values
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.service.monitoring.api.queries import HeatmapQuery, QueryError, SensorQuery, SensorsQuery, folded
from stream_tatsi.service.monitoring.board import ShardView

_MOST_COLUMNS = 1440  # of a heat map
_FATES = np.array([None, *(fate.name.lower() for fate in Fate if fate != Fate.OPEN)])

Document = dict[str, Any]


class _Found(NamedTuple):
    sensor_id: str
    shard: int  # its place among those that were asked
    row: int  # -1 for one that is known only by its wrong clock
    station: Station


def _numbers(values: Array, decimals: int) -> list[Any]:
    return np.where(np.isnan(values), np.array(None), values.astype(np.float64).round(decimals)).tolist()  # type: ignore[no-any-return]


def shown(finding: Finding, engine: Engine) -> Document:
    """With its entry in the sensor list, if it has one."""
    since = None if finding.since is None else show_ms(finding.since)
    station = engine.registrar.register.places.get(finding.sensor_id)
    return (station._asdict() if station else {}) | finding._asdict() | {"status": finding.status.label, "since": since}


def _matching(search: str, at: int, engine: Engine, ids: list[str], rows: list[int]) -> Iterator[_Found]:
    places, nowhere = engine.registrar.register.places, Station("")
    for sensor, row in zip(ids, rows, strict=True):
        station = places.get(sensor, nowhere)
        if not search or any(search in folded(text) for text in (sensor, station.name, station.road) if text):
            yield _Found(sensor, at, row, station)


def _by_id(one: _Found) -> tuple[int, str]:
    """Numbers in their own order."""
    return len(one.sensor_id) if one.sensor_id.isdecimal() else 1_000_000, one.sensor_id


def _day_axis(engine: Engine, day: date | None, stride: int = 1) -> tuple[int, Document]:
    """The day's number, its slots' times, and the days that there are."""
    grid, last = engine.grid, engine.grid.day_of((engine.open_slot or 1) - 1)
    first = min([last, *engine.window.days])
    days = [date.fromordinal(number).isoformat() for number in range(first, last + 1)]
    if not first <= (number := day.toordinal() if day else last) <= last:
        raise QueryError(404, f"{day} is not in the window, which has {days[0]} to {days[-1]}")
    return number, {
        "day": days[number - first],
        "days": days,
        "start": show_ms(grid.start_of(grid.first_slot(number))),
        "step_seconds": stride * grid.slot_ms // 1000,
        "local_seconds": (grid.positions(number)[::stride] * grid.slot_ms // 1000).tolist(),
    }


def statuses(shards: list[ShardView], query: SensorsQuery) -> Document:
    """In the order of the statuses; but a sensor whose whole id or name is searched for comes first."""
    wanted = [status for status in SensorStatus if not query.status or status.label in query.status]
    healths, found = [], list[tuple[bool, int, tuple[int, str], _Found]]()
    for at, shard in enumerate(shards):
        with shard.lock:
            healths.append(health := Health(shard.engine, wrong_clocks(shard.watermark)).kept())
        for status in wanted:
            for one in _matching(query.search, at, shard.engine, *health.sensors_with(status)):
                is_whole = bool(query.search) and query.search in map(folded, (one.sensor_id, one.station.name or ""))
                found.append((not is_whole, 0 if query.search else wanted.index(status), _by_id(one), one))
    page = [entry[-1] for entry in sorted(found, key=lambda entry: entry[:-1])[query.offset :][: query.limit]]
    sensors = [
        shown(healths[at].finding(row) if row >= 0 else healths[at].of_clock(sensor), shards[at].engine)
        | {"shard": shards[at].name}
        for sensor, at, row, _ in page
    ]
    return {"total": len(found), "sensors": sensors}


def heatmap(shards: list[ShardView], query: HeatmapQuery) -> Document:
    shards, found = shards if query.road is not None else shards[:1], list[_Found]()
    for at, shard in enumerate(shards):
        with shard.lock:
            rows = np.flatnonzero(np.logical_or(*shard.engine.registrar.estimated((shard.engine.open_slot or 1) - 1)))
            ids = shard.engine.roster.ids[rows].tolist()
        matching = _matching(query.search, at, shard.engine, ids, rows.tolist())
        found += (one for one in matching if query.road in (None, one.station.road))
    page = (found := sorted(found, key=_by_id) if query.road is None else _along_the_road(found))[query.offset :]
    page, stride = page[: query.limit], -(-shards[0].engine.grid.per_day // _MOST_COLUMNS)
    with shards[0].lock:
        number, axis = _day_axis(shards[0].engine, query.day, stride)
    values, highs = np.full((2, len(page), len(axis["local_seconds"])), np.nan), np.full(len(page), np.nan)
    for at, shard in enumerate(shards):
        own = [n for n, one in enumerate(page) if one.shard == at]
        with shard.lock:
            rows = np.array([page[n].row for n in own], np.int64)
            excerpt = Excerpt(shard.engine, number, rows, slice(None, None, stride))
            highs[own] = usual_values(shard.engine, rows)[:, 1]
        cells = excerpt.cells()
        values[:, own] = cells.readings.T, cells.estimates[:, :, 0].T
    imputed = ~np.isnan(values[1])
    return {
        **axis,
        "shard": shards[0].name,
        "total": len(found),
        "offset": query.offset,
        "page_size": query.limit,
        "sensor_ids": [one.sensor_id for one in page],
        "names": [one.station.name for one in page],
        "positions": [one.station.position for one in page],
        "usual_high": _numbers(highs, 1),
        "speeds": _numbers(np.where(imputed, values[1], values[0]), 1),
        "imputed": imputed.astype(np.uint8).tolist(),
    }


def _along_the_road(found: list[_Found]) -> list[_Found]:
    """By position; or without any, by latitude or longitude, whichever the road covers more of."""
    table = np.array([(one.station.position, *one.station[2:4]) for one in found], np.float64).reshape(-1, 3)
    known = ~np.isnan(table)
    spans = [np.ptp(column[has]) if has.any() else 0 for column, has in zip(table.T, known.T, strict=True)]
    places = table[:, 0 if known[:, 0].any() else 1 + (spans[2] > spans[1])]
    return [
        found[at]
        for at in sorted(range(len(found)), key=lambda at: (np.nan_to_num(places[at], nan=np.inf), _by_id(found[at])))
    ]


def _notice(notice: Notice) -> Document:
    until = None if notice.until is None else show_ms(notice.until)
    return {
        "sensor_id": notice.sensor_id, "action": notice.action, "from": show_ms(notice.start), "until": until,
        "new_id": notice.new_id, "note": notice.note,
    }  # fmt: skip


def notices(shards: list[ShardView], sensor: str | None = None) -> list[Document]:
    """The latest first."""
    every = shards[0].engine.registrar.register.notices.values() if shards else ()
    own = (one for one in every if sensor is None or sensor in (one.sensor_id, one.new_id))
    return [_notice(one) for one in sorted(own, key=lambda one: -one.start)]


def series(shards: list[ShardView], query: SensorQuery) -> Document | None:
    def has_left(shard: ShardView) -> bool:
        with shard.lock:
            return bool(shard.engine.roster.moved[shard.engine.roster.locate([query.id])].any())

    for shard in sorted((one for one in shards if query.id in one.engine.roster.rows), key=has_left):
        with shard.lock:
            if (row := shard.engine.roster.rows.get(query.id)) is None:
                continue
            number, axis = _day_axis(shard.engine, query.day)
            excerpt = Excerpt(shard.engine, number, np.array([row]))
            finding = Health(shard.engine, wrong_clocks(shard.watermark)).finding(row)
        cells, view = excerpt.cells(), shard.latest
        ahead = view and view.forecasts.pick(view.ids[view.forecasts.rows] == query.id).named(
            view.ids, view.grid, view.measure
        )
        return {
            **axis,
            "shard": shard.name,
            **shown(finding, shard.engine),
            "unit": shard.engine.unit,
            "has_estimates": excerpt.has_estimates,
            "cells": _FATES[cells.fates[:, 0]].tolist(),
            "readings": _numbers(cells.readings[:, 0], 3),
            **dict(zip(("estimates", "lower", "upper"), _numbers(cells.estimates[:, 0].T, 2), strict=True)),
            "kept_out": _numbers(cells.kept_out[:, 0], 3),
            "reasons": list(map(REASONS.get, cells.reasons[:, 0].tolist())),
            "observed": (cells.shares[:, 0] / WHOLE).tolist(),
            "revisions": [None if one < 0 else one for one in cells.revisions[:, 0].tolist()],
            "forecasts": [json.loads(text) for text in forecast_values(ahead)] if ahead else [],
            "notices": notices([shard], query.id),
        }
    return None
