"""What the HTTP server answers. It only reads."""

import json
from importlib.resources import files
from typing import NamedTuple

from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from stream_tatsi.engine.health import SensorStatus
from stream_tatsi.service.monitoring.metrics import ByMeasure, Metrics
from stream_tatsi.service.monitoring.server import Reply, text_reply
from stream_tatsi.service.monitoring.status import Document, Status

_PAGE = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}


class Watched(NamedTuple):
    """One measure's daemon."""

    status: Status
    metrics: Metrics


def _probe(path: str, measures: dict[str, Watched]) -> Reply:
    found = {
        name: one.status.health() if path == "/healthz" else one.status.readiness() for name, one in measures.items()
    }
    texts = {name: text for name, (_, text) in found.items()}
    alike = set(texts.values())
    text = alike.pop() if len(alike) == 1 else "\n".join(f"{name}: {text}" for name, text in texts.items())
    return text_reply(200 if all(well for well, _ in found.values()) else 503, text)


def _json(document: Document | None) -> Reply:
    if document is None:
        return 404, "application/json", b'{"error": "this member holds no such shard or sensor"}'
    return 200, "application/json", json.dumps(document, allow_nan=False, separators=(",", ":")).encode()


def reply(path: str, query: dict[str, str], measures: dict[str, Watched]) -> Reply:
    if path in _PAGE:
        name, kind = _PAGE[path]
        return 200, f"{kind}; charset=utf-8", (files(__package__) / "page" / name).read_bytes()
    if path == "/metrics":
        return (
            200,
            CONTENT_TYPE_PLAIN_0_0_4,
            generate_latest(ByMeasure({name: one.metrics for name, one in measures.items()})),
        )
    if path in ("/healthz", "/readyz"):
        return _probe(path, measures)
    if (measure := query.get("measure", next(iter(measures)))) not in measures:
        return text_reply(400, f"measure must be one of: {', '.join(measures)}")
    status = measures[measure].status
    if path == "/api/status":
        return _json(status.overview() | {"measure": measure, "measures": list(measures)})
    if path == "/api/sensor":
        return _json(status.sensor(query.get("id", "")))
    if path == "/api/sensors":
        asked = query.get("status", "").replace("_", " ")
        if not (wanted := [condition for condition in SensorStatus if asked in ("", condition.label)]):
            return text_reply(400, f"status must be one of: {', '.join(condition.label for condition in SensorStatus)}")
        return _json(status.sensors(query.get("shard"), wanted))
    if path == "/api/heatmap":
        offset = query.get("offset", "0")
        if not offset.isdecimal() or len(offset) > 9:
            return text_reply(400, "offset must be a whole number")
        return _json(status.heatmap(query.get("shard"), query.get("search", ""), int(offset)))
    return text_reply(404, "not found")
