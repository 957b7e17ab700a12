"""Every name that a user's program may rely on. `python -m tests.support.public` prints them, one a line."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import stream_tatsi
from stream_tatsi.cli.main import commands
from stream_tatsi.engine.outcomes import Outcome
from stream_tatsi.engine.output.estimates import METHODS, Estimate, Estimates
from stream_tatsi.settings import Settings
from tests.support.reference import json_schema, metric_families


def _settings():
    for name, section in Settings.model_fields.items():
        for key, field in section.annotation.model_fields.items():
            yield f"setting {name}.{key} = {field.default}"


def _flags():
    for name, group in commands.commands.items():
        for part, command in getattr(group, "commands", {"": group}).items():
            whole = f"{name} {part}".strip()
            yield from (f"flag {whole} {flag}" for parameter in command.params for flag in parameter.opts)


def _metrics():
    for family in metric_families():
        labels = sorted(label for label in family.samples[0].labels if label != "le")
        if family.name.startswith("stream_tatsi"):
            yield f"metric {family.name} {family.type} {','.join(labels)}".strip()


def _messages():
    for message in ("output", "forecast", "dead-letter"):
        yield from (f"field {message} {name}" for name in json_schema(message)["properties"])
    yield from (f"field input {name}" for name in json_schema("input")["$defs"]["InputReading"]["properties"])
    yield from (f"method {method}" for method in METHODS if method)
    yield from (f"outcome {outcome.label}" for outcome in Outcome)


def _python():
    for name in stream_tatsi.__all__:
        public = getattr(stream_tatsi, name)
        yield f"python {name}"
        members = vars(public).items() if inspect.isclass(public) and public is not Settings else ()
        for method, function in members:
            if inspect.isfunction(function) and (method == "__init__" or method[0] != "_"):
                for place, parameter in enumerate(inspect.signature(function).parameters.values()):
                    where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
                    default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
                    yield f"python {name}.{method} {where} {parameter.name}{default}"
    yield from (f"python Tatsi.{name}" for name in stream_tatsi.Tatsi.__annotations__)
    yield from (f"python Estimates.{field.name}" for field in fields(Estimates))
    yield from (f"python Estimates.{name}" for name in dir(Estimates) if re.match(r"[a-z]|__(len|iter)__", name))
    yield from (f"python Estimate {place} {name}" for place, name in enumerate(Estimate._fields))


def _alerts():
    rules = (Path(__file__).parents[2] / "deploy" / "prometheus" / "alerts.yml").read_text()
    yield from (f"alert {name}" for name in re.findall(r"alert: (\w+)", rules))


def names():
    return sorted({name for kind in (_settings, _flags, _metrics, _messages, _python, _alerts) for name in kind()})


if __name__ == "__main__":
    print("\n".join(names()))
