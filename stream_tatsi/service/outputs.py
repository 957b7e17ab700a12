"""Estimates and forecasts as Kafka messages, joined to the schema registry where their format needs one."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from stream_tatsi.engine.output.estimates import Estimates
from stream_tatsi.engine.output.forecasts import Forecasts
from stream_tatsi.formats.messages.encoder import cell_keys, forecast_values, output_values
from stream_tatsi.formats.messages.framed.shapes import Write
from stream_tatsi.formats.messages.framed.wire import framing, known_id
from stream_tatsi.formats.messages.schemas import CellKey, ForecastValue, OutputKey, OutputValue, for_measure
from stream_tatsi.service.kafka.outbox import Outbox
from stream_tatsi.service.remote.registry import SchemaRegistry
from stream_tatsi.settings import Settings
from stream_tatsi.settings.types import show_duration


class Output:
    """One topic that values are published to."""

    def __init__(
        self, topic: str, model: type[BaseModel], subject: str | None, settings: Settings,
        registry: SchemaRegistry | None,
    ) -> None:  # fmt: skip
        output = settings.output
        self._topic, self._format, self._registry, self._by_cell = topic, output.format, registry, output.key == "cell"
        self._key, self._value = CellKey if self._by_cell else OutputKey, for_measure(model, settings.input.chosen)
        self._slot = show_duration(settings.time.slot).encode()
        subjects = {self._key: f"{topic}-key"} if output.framed_keys else {}
        self._subjects = {} if output.format == "json" else subjects | {self._value: subject or f"{topic}-value"}
        self._writers: dict[type[BaseModel], Write] = {}

    def subjects(self) -> Iterator[str]:
        """How each stands. Nothing is registered."""
        for model, subject in self._subjects.items():
            assert self._registry is not None
            if (number := known_id(self._format, model, self._registry, subject)) is None:
                self._registry.check_may_register(subject)
            yield f"{subject}: {'our schema will be registered' if number is None else f'our schema has id {number}'}"

    def prepare(self) -> None:
        """Get the ids of our own schemas, which must come before `send`."""
        for model, subject in self._subjects.items():
            if self._registry is not None and model not in self._writers:
                self._writers[model] = framing(self._format, model, self._registry, subject)

    def send(self, outbox: Outbox, table: Estimates | Forecasts, unit: str | None) -> None:
        """A sensor's messages stay on one partition, and so in order. An unknown unit has no header."""
        headers = [("unit", unit.encode()), ("slot", self._slot)] if unit else [("slot", self._slot)]
        sensors = list(map(str.encode, table.sensor_id.tolist()))
        keys, values = cell_keys(table) if self._by_cell else iter(sensors), self._values(table)
        if write := self._writers.get(self._key):
            names = self._key.model_fields
            keys = (write({name: getattr(row, name) for name in names}) for row in table)
        outbox.send_keyed(self._topic, zip(keys, values, strict=True), headers, sensors if self._by_cell else None)

    def _values(self, table: Estimates | Forecasts) -> Iterator[bytes]:
        if self._format != "json":
            rows: Iterator[Any] = iter(table)
            return (self._writers[self._value](row._asdict()) for row in rows)
        return output_values(table) if isinstance(table, Estimates) else forecast_values(table)


def outputs_of(settings: Settings, registry: SchemaRegistry | None) -> dict[type, Output]:
    """By the kind of table that each takes."""
    kafka = settings.kafka
    found: dict[type, Output] = {
        Estimates: Output(kafka.output_topic, OutputValue, settings.output.subject, settings, registry)
    }
    if settings.forecast.ahead:
        found[Forecasts] = Output(kafka.forecast_topic, ForecastValue, None, settings, registry)
    return found
