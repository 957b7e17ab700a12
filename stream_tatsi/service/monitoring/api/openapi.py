"""The API's description, in OpenAPI 3.1."""

from typing import Any

from stream_tatsi import __version__
from stream_tatsi.engine.views.cells import Fate
from stream_tatsi.engine.views.health import SensorStatus
from stream_tatsi.formats.messages.schemas import json_schema
from stream_tatsi.service.monitoring.api.queries import ROUTES, Query

Schema = dict[str, Any]


def _field(kind: str, text: str, null: bool = False) -> Schema:
    return {"type": [kind, "null"] if null else kind, "description": text}


def _list(items: Schema, text: str) -> Schema:
    return {"type": "array", "items": items, "description": text}


def _by_slot(kind: str, text: str) -> Schema:
    return _list({"type": [kind, "null"]}, f"For each slot: {text}")


def _object(**properties: Schema) -> Schema:
    return {"type": "object", "properties": properties}


_TEXT, _STATUS = {"type": "string"}, {"enum": [status.label for status in SensorStatus]}
_UNIT = _field("string", "Null if neither the feed nor the settings say which it is.", True)
_PLACE = {
    "name": _field("string", "This and the next five are from the sensor list.", True),
    "road": {"type": ["string", "null"]},
    **{name: {"type": ["number", "null"]} for name in ("latitude", "longitude", "position", "speed_limit")},
}
_FINDING: Schema = {
    "sensor_id": _TEXT, "shard": _TEXT, "status": _STATUS, "since": _field("string", "In UTC.", True),
    "evidence": _TEXT, **_PLACE,
}  # fmt: skip
_DAY = {
    "day": _field("string", "The local date."),
    "days": _list(_TEXT, "The dates that can be asked for."),
    "start": _field("string", "When the day's first slot starts, in UTC."),
    "step_seconds": _field("integer", "From one entry of a series to the next."),
    "local_seconds": _list({"type": "integer"}, "Each entry's time on the local clock, after midnight."),
}
_NOTICES = _list(_object(sensor_id=_TEXT, action=_TEXT, **{"from": _TEXT}), "The latest first.")
_ABOUT = {
    "measure": _TEXT,
    "unit": _UNIT,
    "slot": _field("string", "A slot's length, such as 5m."),
    "timestamp": _field("string", "The start of the last closed slot; with several shards, the earliest of theirs."),
    "slot_end": _field("string", "That slot's end."),
    "age_seconds": _field("number", "The time since then. It is also in the header X-Age-Seconds."),
    "shards": _list(_TEXT, "The shards that the answer covers."),
    "shards_in_group": {"type": "integer"},
    "complete": _field("boolean", "Whether those are all of the group's. If not, ask its other members too."),
    "total": _field("integer", "Sensors that pass the filters."),
}


def _latest_value() -> Schema:
    fields = json_schema("output")["properties"]
    sometimes = {name: {"anyOf": [one, {"type": "null"}]} for name, one in fields.items()}
    return _object(
        **sometimes | {name: fields[name] for name in ("sensor_id", "timestamp")}, status=_STATUS, shard=_TEXT,
        typical=_field("number", "Its typical value at this time of day.", True),
        usual_high=_field("number", "The mean of its values above their mean: for speeds, about the free flow.", True),
        **_PLACE,
    ) | {
        "description": "The output message's fields, with the value named for its measure. Another measure adds fields "
        "such as `flow` and `flow_lower`, and each horizon such as `forecast_15m`, `forecast_15m_lower` and "
        "`forecast_15m_upper`.",
    }  # fmt: skip


def _answers() -> dict[str, dict[str, Schema]]:
    value, plain = {"$ref": "#/components/schemas/Value"}, "application/json"
    feature = _object(type={"const": "Feature"}, id=_TEXT, geometry={"type": ["object", "null"]}, properties=value)
    fates = {"enum": [None, *(fate.name.lower() for fate in Fate if fate != Fate.OPEN)]}
    series = _object(
        **_DAY, **_FINDING, unit=_UNIT, notices=_NOTICES,
        has_estimates=_field("boolean", "False for a day whose estimates are no longer kept."),
        cells=_list(fates, "For each slot: what became of it. Null until it has closed."),
        readings=_by_slot("number", "the reading, if it is believed."),
        estimates=_by_slot("number", "the estimate that stands."),
        lower=_by_slot("number", "with `upper`, its 90% interval."),
        upper=_by_slot("number", "see `lower`."),
        kept_out=_by_slot("number", "a reading that was screened out or is ignored."),
        reasons=_by_slot("string", "why it was screened out, such as stuck, spike, noisy or incomplete."),
        observed=_by_slot("number", "the share that was observed."),
        revisions=_by_slot("integer", "the revision that stands, if anything was published."),
        forecasts=_list({"type": "object"}, "The latest forecast messages."),
    )  # fmt: skip
    heatmap = _object(
        **_DAY, total={"type": "integer"}, sensor_ids=_list(_TEXT, "The page's sensors."),
        speeds=_list(_by_slot("number", "the reading or the estimate."), "For each sensor."),
        imputed=_list(_by_slot("integer", "1 for an estimate."), "For each sensor."),
    )  # fmt: skip
    status = _object(ready={"type": "boolean"}, state=_TEXT, shards=_list({"type": "object"}, "Each one's gauges."))
    return {
        "/api/latest": {
            plain: _object(**_ABOUT, sensors=_list(value, "In order of id.")),
            "application/geo+json": _object(**_ABOUT, features=_list(feature, "In order of id.")),
            "text/csv": _TEXT,
        },
        "/api/sensor": {plain: series},
        "/api/sensors": {
            plain: _object(total={"type": "integer"}, sensors=_list(_object(**_FINDING), "")),
            "text/csv": _TEXT,
        },
        "/api/heatmap": {plain: heatmap},
        "/api/notices": {plain: _object(total={"type": "integer"}, notices=_NOTICES)},
        "/api/status": {plain: status},
    }


def _parameters(query: type[Query]) -> list[Schema]:
    return [
        {"name": name, "in": "query", "description": schema.pop("description"), "schema": schema}
        for name, schema in query.model_json_schema()["properties"].items()
    ]


def description() -> Schema:
    errors = {"400": "The question is not valid.", "404": "There is no such shard, sensor or day on this member."}
    more = {"/api/latest": {"304": "Nothing has changed since that ETag.", "503": "A standby, or no slot has closed."}}
    paths = {}
    for path, kinds in _answers().items():
        responses: Schema = {code: {"description": text} for code, text in (errors | more.get(path, {})).items()}
        responses["200"] = {
            "description": "The answer.",
            "content": {kind: {"schema": one} for kind, one in kinds.items()},
        }
        name, query = path.rpartition("/")[2], ROUTES[path]
        paths[path] = {
            "get": {
                "operationId": name,
                "summary": query.__doc__,
                "parameters": _parameters(query),
                "responses": responses,
            }
        }
    info = {"title": "stream-tatsi", "version": __version__, "description": "It only reads."}
    return {"openapi": "3.1.0", "info": info, "paths": paths, "components": {"schemas": {"Value": _latest_value()}}}
