import json

import click


@click.command("schema")
@click.argument("message", type=click.Choice(["input", "output", "dead-letter"]))
def command(message: str) -> None:
    """Print a message's JSON Schema."""
    from stream_tatsi.formats.messages.schemas import json_schema

    click.echo(json.dumps(json_schema(message), indent=2))
