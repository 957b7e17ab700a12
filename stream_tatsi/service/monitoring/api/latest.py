"""/api/latest. It reads the views that the polling loop has posted, and makes each answer once for each view."""

import hashlib
import json
import threading
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.engine.views.health import SensorStatus
from stream_tatsi.engine.views.latest import Latest
from stream_tatsi.formats.files.writer import as_csv, as_frame, stations_frame, times_as_text
from stream_tatsi.service.monitoring.api.queries import LatestQuery, QueryError, folded
from stream_tatsi.service.monitoring.server import Reply, Request
from stream_tatsi.settings.types import show_duration

MOST_CACHED_BYTES = 128 * 2**20
_KINDS = {"json": "application/json", "geojson": "application/geo+json", "csv": "text/csv; charset=utf-8"}
_OF_OTHER_MEASURES = "timestamp", "source", "lower", "upper"

Views = Mapping[str, Mapping[str, Latest]]  # by measure, and then by shard


def _forecasts(view: Latest) -> dict[str, pl.Series]:
    """A column for each horizon and bound, with a row for each of the view's values."""
    columns, outlook, slot = {}, view.forecasts, view.grid.slot_ms * np.timedelta64(1, "ms")
    for step in np.unique(outlook.steps).tolist():
        table, own = np.full((len(view.ids), 3), np.nan), outlook.pick(outlook.steps == step)
        table[own.rows] = own.rounded()
        name = f"forecast_{show_duration((step * slot).item())}"
        for ending, column in zip(("", "_lower", "_upper"), table[view.values.rows].T, strict=True):
            columns[name + ending] = pl.Series(column, nan_to_null=True)
    return columns


def _values(shard: str, view: Latest) -> pl.DataFrame:
    rows, name = view.values.rows, view.measure.name
    frame = as_frame(view.values, view.ids, view.grid, view.measure).fill_nan(None)
    typical, high = (pl.Series(one, nan_to_null=True) for one in view.usual[rows].astype(np.float64).round(1).T)
    return frame.with_columns(
        pl.when(pl.col(name).is_not_null()).then(pl.exclude("sensor_id", "timestamp", name)).name.keep(),
        status=pl.Series([status.label for status in SensorStatus]).gather(view.statuses[rows]),
        shard=pl.lit(shard),
        typical=typical,
        usual_high=high,
        **_forecasts(view),
    )


def _of_measure(views: Mapping[str, Latest]) -> pl.DataFrame:
    """If two shards answer for a sensor, as when it has just moved, the one that heard it last is believed."""
    frame = pl.concat([_values(*one) for one in views.items()], how="diagonal")
    if len(views) > 1:
        frame = frame.sort("gap_slots", nulls_last=True, maintain_order=True).unique("sensor_id", keep="first")
    return times_as_text(frame.sort("sensor_id"))


def _selected(table: pl.DataFrame, query: LatestQuery, measure: str) -> pl.DataFrame:
    ids = {*query.id, *(part.strip() for one in query.id for part in one.split(","))}
    wanted = [pl.lit(True) if ids or query.status else pl.col(measure).is_not_null()]
    choices = {
        "sensor_id": ids,
        "status": query.status,
        "road": query.road,
        "source": [query.source],
        "shard": [query.shard],
    }
    wanted += [pl.col(name).is_in(list(values)) for name, values in choices.items() if values and None not in values]
    if query.bbox:
        west, south, east, north = query.bbox
        sides = pl.col("longitude") >= west, pl.col("longitude") <= east
        across = pl.all_horizontal(sides) if west <= east else pl.any_horizontal(sides)  # the date line
        wanted += [across, pl.col("latitude").is_between(south, north)]
    table = table.filter(*wanted)
    if query.search:
        texts = table.select("sensor_id", "name", "road").iter_rows()
        table = table.filter(
            pl.Series([any(query.search in folded(one or "") for one in own) for own in texts], dtype=pl.Boolean)
        )
    return table


def _features(table: pl.DataFrame, fields: list[str]) -> pl.DataFrame:
    point = pl.struct(type=pl.lit("Point"), coordinates=pl.concat_list("longitude", "latitude"))
    is_placed = pl.col("longitude").is_not_null() & pl.col("latitude").is_not_null()
    return table.select(
        type=pl.lit("Feature"), id="sensor_id", geometry=pl.when(is_placed).then(point), properties=pl.struct(fields)
    )


class _Answer:
    """All but its last few bytes, which say how old it is."""

    def __init__(self, body: bytes) -> None:
        self.body, self.tag = body, f'W/"{hashlib.sha256(body).hexdigest()[:24]}"'
        self._zipped: tuple[bytes, Any] | None = None

    def parts(self, ending: bytes, zipped: bool) -> list[bytes]:
        if not zipped:
            return [self.body, ending]
        if self._zipped is None:
            zipper = zlib.compressobj(1, wbits=31)
            self._zipped = zipper.compress(self.body), zipper
        zipper = self._zipped[1].copy()
        return [self._zipped[0], zipper.compress(ending) + zipper.flush()]


class _Cache(NamedTuple):
    views: list[Latest]
    tables: dict[str, pl.DataFrame]  # by measure
    answers: dict[str, _Answer]  # by query, oldest first


class LatestValues:
    def __init__(self) -> None:
        self._lock, self._cache = threading.Lock(), _Cache([], {}, {})
        self._places: tuple[Register | None, pl.DataFrame] = None, pl.DataFrame()

    def reply(
        self, request: Request, query: LatestQuery, measure: str, views: Views, about: dict[str, Any], now: float
    ) -> Reply:
        """`about` is what else the answer says of itself, and `now` the time in seconds."""
        oldest = min(views[measure].values(), key=lambda view: view.slot)
        start, end = (oldest.grid.start_of(oldest.slot + n) for n in range(2))
        about = {"measure": measure, "timestamp": show_ms(start), "slot_end": show_ms(end), **about}
        age, zipped = round(now - end / 1000, 1), "gzip" in request.headers.get("Accept-Encoding", "")
        with self._lock:
            answer = self._answer(query, measure, views, about)
            parts = answer.parts(b"" if query.format == "csv" else f',"age_seconds":{age}}}'.encode(), zipped)
        headers = {
            "ETag": answer.tag, "Cache-Control": "no-cache", "X-Slot-End": show_ms(end), "X-Age-Seconds": str(age),
            "X-Shards": ",".join(about["shards"]), "X-Complete": json.dumps(about["complete"]),
        }  # fmt: skip
        known = [tag.strip().removeprefix("W/") for tag in request.headers.get("If-None-Match", "").split(",")]
        if answer.tag.removeprefix("W/") in known or "*" in known:
            return Reply(304, _KINDS[query.format], [], headers)
        return Reply(200, _KINDS[query.format], parts, headers | ({"Content-Encoding": "gzip"} if zipped else {}))

    def _answer(self, query: LatestQuery, measure: str, views: Views, about: dict[str, Any]) -> _Answer:
        every = [view for own in views.values() for view in own.values()]
        if list(map(id, every)) != list(map(id, self._cache.views)):
            self._cache = _Cache(every, {}, {})
        _, tables, answers = self._cache
        if (answer := answers.pop(key := f"{query.model_dump_json()}{about}", None)) is None:
            if measure not in tables:
                tables[measure] = self._table(measure, views)
            answer = _Answer(_body(tables[measure], query, measure, about))
        answers[key] = answer
        while len(answers) > 1 and sum(len(one.body) + 2**19 for one in answers.values()) > MOST_CACHED_BYTES:
            del answers[next(iter(answers))]
        return answer

    def _table(self, measure: str, views: Views) -> pl.DataFrame:
        register = max((view.register for view in views[measure].values()), key=lambda one: one.edition)
        if self._places[0] is not register:
            self._places = register, stations_frame(register.places)
        table = _of_measure(views[measure]).join(self._places[1], "sensor_id", "left", maintain_order="left")
        for name, own in views.items():
            if name != measure and own:
                other = _of_measure(own)
                beside = pl.col(*_OF_OTHER_MEASURES, "^forecast_.*$").name.prefix(f"{name}_")
                table = table.join(other.select("sensor_id", name, beside), "sensor_id", "left", maintain_order="left")
        return table


def _body(table: pl.DataFrame, query: LatestQuery, measure: str, about: dict[str, Any]) -> bytes:
    if unknown := [name for name in query.fields if name not in table.columns]:
        raise QueryError(400, f"fields: there is no {unknown[0]}. Use any of: {', '.join(table.columns)}")
    table, fields = _selected(table, query, measure), list(dict.fromkeys(query.fields)) or table.columns
    about, page = about | {"total": len(table)}, table.slice(query.offset, query.limit)
    if query.format == "csv":
        return as_csv(page.select(fields))
    if query.format == "geojson":
        about, key, page = {"type": "FeatureCollection", **about}, "features", _features(page, fields)
    else:
        key, page = "sensors", page.select(fields)
    return (
        f'{json.dumps(about, separators=(",", ":"))[:-1]},"{key}":{page.write_json() if len(table) else "[]"}'.encode()
    )
