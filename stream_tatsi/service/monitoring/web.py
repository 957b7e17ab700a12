"""What the HTTP server answers. It only reads."""

import json
from functools import cached_property
from importlib.resources import files
from typing import TYPE_CHECKING, Any, NamedTuple

from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from stream_tatsi.service.monitoring.api import openapi, sensors
from stream_tatsi.service.monitoring.api.queries import (
    ROUTES,
    HeatmapQuery,
    LatestQuery,
    NoticesQuery,
    Query,
    QueryError,
    SensorQuery,
    SensorsQuery,
)
from stream_tatsi.service.monitoring.metrics import ByMeasure, Metrics
from stream_tatsi.service.monitoring.server import Reply, Request, text_reply
from stream_tatsi.service.monitoring.status import Status

if TYPE_CHECKING:
    from stream_tatsi.service.monitoring.api.latest import LatestValues

_KINDS = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
_PAGE = {f"/{file.name}".removesuffix("index.html"): file for file in (files(__package__) / "page").iterdir()}
_NOT_HERE = "this member holds no such shard or sensor"
_STATUS_COLUMNS = (
    "sensor_id",
    "name",
    "road",
    "position",
    "latitude",
    "longitude",
    "status",
    "since",
    "evidence",
    "shard",
)


class Watched(NamedTuple):
    """One measure's daemon."""

    status: Status
    metrics: Metrics


def _json(document: dict[str, Any], code: int = 200) -> Reply:
    return Reply(code, "application/json", [json.dumps(document, allow_nan=False, separators=(",", ":")).encode()])


def _statuses_csv(found: list[dict[str, Any]]) -> Reply:
    import polars as pl

    from stream_tatsi.formats.files.writer import as_csv

    kinds = {name: pl.Float64 if name in _STATUS_COLUMNS[3:6] else pl.String for name in _STATUS_COLUMNS}
    return Reply(200, "text/csv; charset=utf-8", [as_csv(pl.DataFrame(found, kinds))])


class Site:
    def __init__(self, measures: dict[str, Watched]) -> None:
        self._measures = measures

    def reply(self, request: Request) -> Reply:
        if (file := _PAGE.get(path := request.path)) is not None:
            return Reply(200, f"{_KINDS[file.name.rpartition('.')[2]]}; charset=utf-8", [file.read_bytes()])
        if path == "/metrics":
            metrics = ByMeasure({name: one.metrics for name, one in self._measures.items()})
            return Reply(200, CONTENT_TYPE_PLAIN_0_0_4, [generate_latest(metrics)])
        if path in ("/healthz", "/readyz"):
            return self._probe(path)
        if path in ("/api/openapi.json", "/openapi.json"):
            return _json(openapi.description())
        if path not in ROUTES:
            return text_reply(404, "not found")
        try:
            return self._answer(request, ROUTES[path].of(request.query))
        except QueryError as error:
            return text_reply(400, str(error)) if error.code == 400 else _json({"error": str(error)}, error.code)

    def _probe(self, path: str) -> Reply:
        statuses = {name: one.status for name, one in self._measures.items()}
        found = {name: one.health() if path == "/healthz" else one.readiness() for name, one in statuses.items()}
        texts = {name: text for name, (_, text) in found.items()}
        alike = set(texts.values())
        text = alike.pop() if len(alike) == 1 else "\n".join(f"{name}: {text}" for name, text in texts.items())
        return text_reply(200 if all(well for well, _ in found.values()) else 503, text)

    def _answer(self, request: Request, query: Query) -> Reply:
        if (measure := query.measure or next(iter(self._measures))) not in self._measures:
            raise QueryError(400, f"measure must be one of: {', '.join(self._measures)}")
        status, named = self._measures[measure].status, getattr(query, "shard", None)
        if isinstance(query, LatestQuery):
            return self._latest(request, query, measure)
        shards = [shard for shard in status.shards() if named in (None, shard.name)]
        if not shards and (named is not None or isinstance(query, HeatmapQuery)):
            raise QueryError(404, _NOT_HERE)
        if isinstance(query, HeatmapQuery):
            return _json(sensors.heatmap(shards, query))
        if isinstance(query, SensorsQuery):
            found = sensors.statuses(shards, query)
            return _statuses_csv(found["sensors"]) if query.format == "csv" else _json(found)
        if isinstance(query, NoticesQuery):
            every = sensors.notices(shards)
            return _json({"total": len(every), "notices": every[query.offset :][: query.limit]})
        if isinstance(query, SensorQuery):
            if (series := sensors.series(shards, query)) is None:
                raise QueryError(404, _NOT_HERE)
            return _json(series)
        return _json(status.overview() | {"measure": measure, "measures": list(self._measures)})

    @cached_property
    def _values(self) -> "LatestValues":
        """A daemon that is never asked is spared Polars."""
        from stream_tatsi.service.monitoring.api.latest import LatestValues

        return LatestValues()

    def _latest(self, request: Request, query: LatestQuery, measure: str) -> Reply:
        views, status = (
            {name: one.status.latest() for name, one in self._measures.items()},
            self._measures[measure].status,
        )
        if not views[measure]:
            state = status.readiness()[1]
            raise QueryError(
                503, "no slot has closed yet" if state.startswith("active") else f"this member has no values: {state}"
            )
        if query.shard not in (None, *views[measure]):
            raise QueryError(404, _NOT_HERE)
        about = status.coverage([query.shard] if query.shard else list(views[measure]))
        return self._values.reply(request, query, measure, views, about, status.wall())
