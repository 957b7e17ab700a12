"""JSON under a JSON Schema. The payload is read as any JSON is, and is not checked against its schema."""

import json
from typing import Any

from pydantic import BaseModel
from pydantic_core import from_json, to_json

from stream_tatsi.formats.messages.framed.shapes import Read, Schema, Write


def text_of(model: type[BaseModel]) -> str:
    """In draft 7, which every registry knows."""
    schema = model.model_json_schema(ref_template="#/definitions/{model}")
    schema = {"definitions" if key == "$defs" else key: value for key, value in schema.items()}
    return json.dumps({"$schema": "http://json-schema.org/draft-07/schema#", **schema}, indent=2)


def writer(model: type[BaseModel]) -> Write:
    return to_json


def reader(schema: Schema) -> Read:
    def read(payload: bytes) -> Any:
        return from_json(payload, allow_inf_nan=True, cache_strings="keys")

    return read
