"""JSON under a JSON Schema. The payload is read as any JSON is, and is not checked against its schema."""

import json
from importlib.resources import files
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_json

from stream_tatsi.formats.decimals import converter
from stream_tatsi.formats.json_text import parse_json
from stream_tatsi.formats.messages.framed.shapes import Read, Schema, Write


def text_of(model: type[BaseModel]) -> str:
    """In draft 7, which every registry knows. It is closed, because a registry lets only such a one gain fields."""
    schema = model.model_json_schema(ref_template="#/definitions/{model}")
    for part in (schema, *schema.get("$defs", {}).values()):
        part["additionalProperties"] = False
    schema = {"definitions" if key == "$defs" else key: value for key, value in schema.items()}
    return json.dumps({"$schema": "http://json-schema.org/draft-07/schema#", **schema}, indent=2)


def open_texts_of(model: type[BaseModel]) -> list[str]:
    """As version 0.1 registered it. No closed schema may follow that, but any later message fits it."""
    schemas = json.loads((files(__package__) / "open_schemas.json").read_text())
    if model.__name__ not in schemas:
        return []
    text = json.dumps(schemas[model.__name__], indent=2)
    return [text, text.replace('"minimum": 0,', '"minimum": 0.0,', 1)]  # the second is pydantic 2.10's


def writer(model: type[BaseModel]) -> Write:
    return to_json


def reader(schema: Schema) -> Read:
    try:
        convert = converter(json.loads(schema.text))
    except (ValueError, RecursionError):  # the payload can do without it
        convert = None

    def read(payload: bytes) -> Any:
        parsed = parse_json(payload)
        return convert(parsed) if convert else parsed

    return read
