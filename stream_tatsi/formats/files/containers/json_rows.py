"""JSON Lines, one JSON array, or GeoJSON, as a table."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from stream_tatsi.errors import InputError
from stream_tatsi.formats.files import names
from stream_tatsi.formats.files.containers.lines import Skipped, json_texts, not_json
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import Row, Table, row_chunks, sample_size
from stream_tatsi.formats.messages.items import is_geojson
from stream_tatsi.settings.measures import NAMES

_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # ids stay as written


def _flat(item: Any, prefix: str = "") -> dict[str, str]:
    """Nested fields under dotted names."""
    if not isinstance(item, dict | list):
        return {prefix[:-1]: item if isinstance(item, str) else "" if item is None else json.dumps(item)}
    flat: dict[str, str] = {}
    for key, value in item.items() if isinstance(item, dict) else enumerate(item):
        flat.update(_flat(value, f"{prefix}{key}."))
    return flat


def _feature(feature: Any) -> dict[str, Any]:
    """Its properties; and where those lack them, its id and its point."""
    row: dict[str, Any] = {}
    match feature:
        case {"properties": dict(properties)}:
            row |= properties
    match feature:
        case {"geometry": {"type": "Point", "coordinates": [longitude, latitude, *_]}}:
            row = {"longitude": longitude, "latitude": latitude} | row
    has_id = isinstance(feature, dict) and "id" in feature and not names.matches(names.SENSOR, list(row))
    return row | ({"id": feature["id"]} if has_id else {})


def open_json(path: Path, encoding: str, given: list[str], summary: Summary) -> Table:
    skipped = Skipped(summary)

    def objects() -> Iterator[tuple[int, dict[str, str]]]:
        for line, text in json_texts(path, encoding):
            try:
                parsed = _JSON.decode(text)
                parsed = list(map(_feature, parsed["features"])) if is_geojson(parsed) else parsed
                items = [_flat(item) for item in (parsed if isinstance(parsed, list) else [parsed])]
            except (ValueError, RecursionError):
                items = []
                skipped.add(line, "not valid JSON")
            yield from ((line, item) for item in items)

    first = [item for _, item in islice(objects(), 5000)]
    if not (header := list(dict.fromkeys(name for item in first for name in item))):
        raise not_json(path, encoding)
    is_a_row = len(first) > 1 or any(names.matches(one, header[:1000]) for one in NAMES) or set(given) & set(header)
    if not is_a_row and (arrays := [found[1] for name in header if (found := re.match(r"(.+?)\.0\..", name))]):
        raise InputError(
            f"{path} is one object, with an array in {arrays[0][:60]!r}. If its rows are there, "
            "--readings-field must say so. Name their fields with --sensor-column, --time-column and --speed-column."
        )

    def data() -> Iterator[Row]:
        return ((line, [item.get(name, "") for name in header]) for line, item in objects())

    sample = [[item.get(name, "").strip() for name in header] for item in first[: sample_size(len(header))]]
    return Table(header, sample, lambda groups: row_chunks(data(), len(header), groups))
