import json
from typing import Any

import click

from stream_tatsi.cli import options
from stream_tatsi.errors import InputError


@click.command("schema")
@click.argument("message", type=click.Choice(["input", "output", "output-key", "forecast", "dead-letter"]))
@click.option("--format", "name", type=click.Choice(["json", "avro", "protobuf", "json_schema", "connect"]),
              help="Otherwise as --config says, or json. The last is for Kafka Connect's JsonConverter.")  # fmt: skip
@click.option("--batch", is_flag=True, help="For input that replay sends with --batch over 1.")
@click.option("--measure", metavar="NAME", help="speed, flow or occupancy.")
@options.config_option
def command(message: str, name: str | None, batch: bool, **flags: Any) -> None:
    """Print a message's schema."""
    from stream_tatsi.formats.messages import schemas
    from stream_tatsi.formats.messages.framed.shapes import connect_schema
    from stream_tatsi.formats.messages.framed.wire import schema_of

    settings = options.settings_from(flags)
    if name is None and flags["config"] and message != "dead-letter":
        name = (settings.input if message == "input" else settings.output).format
    sent = (
        schemas.Measurements if settings.input.wanted != ["speed"] else schemas.Readings if batch else schemas.Reading
    )
    measure, key = settings.input.chosen, schemas.CellKey if settings.output.key == "cell" else schemas.OutputKey
    values = {"output": schemas.OutputValue, "forecast": schemas.ForecastValue}
    model = schemas.for_measure(values[message], measure) if message in values else sent if message == "input" else key
    if name == "connect":
        if message not in values:
            raise InputError("--format connect is for output and forecast.")
        click.echo(connect_schema(model))
    elif name in (None, "json") and message != "output-key":
        click.echo(json.dumps(schemas.json_schema(message, measure), indent=2))
    elif name is None or name == "json":
        raise InputError("With plain JSON a key is text, and has no schema. Give --format.")
    elif message == "dead-letter":
        raise InputError("Dead letters are always plain JSON. Leave out --format.")
    else:
        click.echo(schema_of(name, model).text)
