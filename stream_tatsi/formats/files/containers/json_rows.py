"""JSON Lines, one JSON array, or GeoJSON, as a table."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from stream_tatsi.errors import InputError
from stream_tatsi.formats import names
from stream_tatsi.formats.files.containers.lines import NOT_JSON, Skipped, json_documents, not_json
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.formats.files.table import Chunks, Groups, Table, rows_at_once, sample_size
from stream_tatsi.formats.messages.items import is_geojson
from stream_tatsi.settings.measures import NAMES

_ROWS_FOR_HEADER = 5000
_EXACT_BELOW = 2**53  # A whole number from here on, such as a long id, would lose digits as a float.


def _flat(item: Any, prefix: str = "") -> dict[str, Any]:
    """Give nested fields dotted names."""
    if not isinstance(item, dict | list):
        return {prefix[:-1]: item}
    flat: dict[str, Any] = {}
    for key, value in item.items() if isinstance(item, dict) else enumerate(item):
        if isinstance(value, dict | list):
            flat.update(_flat(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _feature(feature: Any) -> dict[str, Any]:
    """Return a feature's properties; and where those lack them, its id and its point."""
    row: dict[str, Any] = {}
    match feature:
        case {"properties": dict(properties)}:
            row |= properties
    match feature:
        case {"geometry": {"type": "Point", "coordinates": [longitude, latitude, *_]}}:
            row = {"longitude": longitude, "latitude": latitude} | row
    has_id = isinstance(feature, dict) and "id" in feature and not names.matches(names.SENSOR, list(row))
    return row | ({"id": feature["id"]} if has_id else {})


def _text(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is None else json.dumps(value)


def _series(values: list[Any]) -> pl.Series:
    """Numbers stay numbers, unless there is text among them."""
    if all(value is None or (type(value) in (int, float) and abs(value) < _EXACT_BELOW) for value in values):
        return pl.Series(values, dtype=pl.Float64 if float in set(map(type, values)) else pl.Int64, strict=False)
    return pl.Series(list(map(_text, values)), dtype=pl.String)


def open_json(path: Path, encoding: str, given: list[str], summary: Summary) -> Table:
    skipped = Skipped(summary)

    def objects() -> Iterator[tuple[int, dict[str, Any]]]:
        for document in json_documents(path, encoding):
            try:
                parsed = document.parsed()
                parsed = list(map(_feature, parsed["features"])) if is_geojson(parsed) else parsed
                items = [_flat(item) for item in (parsed if isinstance(parsed, list) else [parsed])]
            except (ValueError, RecursionError):
                items = []
                skipped.add(document.line, NOT_JSON)
            yield from ((document.line, item) for item in items)

    first = [item for _, item in islice(objects(), _ROWS_FOR_HEADER)]
    header = list(dict.fromkeys(name for item in first for name in item))
    if not header:
        raise not_json(path, encoding)
    is_a_row = len(first) > 1 or any(names.matches(one, header[:1000]) for one in NAMES) or set(given) & set(header)
    if not is_a_row and (arrays := [found[1] for name in header if (found := re.match(r"(.+?)\.0\..", name))]):
        raise InputError(
            f"{path} is one object, with an array in {arrays[0][:60]!r}. If its rows are there, "
            "--readings-field must say so. Name their fields with --sensor-column, --time-column and --speed-column."
        )

    def chunks(groups: Groups) -> Chunks:
        rows = objects()
        while part := list(islice(rows, rows_at_once(len(header)))):
            columns = [_series([item.get(header[at]) for at in group for _, item in part]) for group in groups]
            yield columns, np.array([line for line, _ in part], np.int64)

    sample = [[_text(item.get(name)).strip() for name in header] for item in first[: sample_size(len(header))]]
    return Table(header, sample, chunks, decimal_mark=".")
