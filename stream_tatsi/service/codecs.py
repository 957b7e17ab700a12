"""The formats of the input and output topics, joined to the schema registry where they need one."""

from collections.abc import Sequence
from time import monotonic

import numpy as np

from stream_tatsi.engine.readings import DecodedReading, Deliveries
from stream_tatsi.errors import RegistryError
from stream_tatsi.formats.messages.columnar import ColumnarDecoder
from stream_tatsi.formats.messages.decoder import Decoder, Rejection
from stream_tatsi.formats.messages.framed.wire import Unframer, format_named
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.service.outputs import outputs_of
from stream_tatsi.service.remote.registry import SchemaRegistry
from stream_tatsi.settings import Settings

_DECODING_A_TURN = 1.0  # seconds, for when many schemas have to be asked for, or many readings are bad
_BYTES_AT_ONCE = 2**19


def input_subjects(settings: Settings) -> tuple[str, str]:
    """Of the input's values and of its keys."""
    subject = settings.input.subject or f"{settings.kafka.input_topic}-value"
    return subject, f"{subject.removesuffix('-value')}-key"


class Codecs:
    """Shared by all of a daemon's shards. It keeps the schemas that it has fetched for as long as it lives."""

    def __init__(self, settings: Settings) -> None:
        names = {settings.input.format, settings.output.format} - {"json"}
        for name in names:
            format_named(name)
        self.registry = SchemaRegistry(settings.registry) if names else None
        name = settings.input.format
        unframer = (
            Unframer(name, self.registry, *input_subjects(settings)) if self.registry and name != "json" else None
        )
        self.decoder = Decoder(settings, unframer)
        suited = ColumnarDecoder.suits(settings.input)
        self._columnar = ColumnarDecoder(self.decoder, settings.input, settings.sensors.max_count) if suited else None
        self.outputs = outputs_of(settings, self.registry)

    def decode(self, records: Sequence[Record], rejections: list[Rejection]) -> tuple[Deliveries, int]:
        """The readings of the first records, and how many of those there are. A `RegistryError` if there are none."""
        until = monotonic() + _DECODING_A_TURN
        if self._columnar is None:
            return self._one_by_one(records, rejections, until)
        parts, done = list[Deliveries](), 0
        pieces = np.cumsum([len(record.value or b"") for record in records]) // _BYTES_AT_ONCE
        while done < len(records) and not (done and monotonic() > until):
            end = int(pieces.searchsorted(pieces[done], "right"))
            parts.append(self._columnar.decode(records[done:end], rejections))
            done = end
        return Deliveries.joined(parts), done

    def _one_by_one(
        self, records: Sequence[Record], rejections: list[Rejection], until: float
    ) -> tuple[Deliveries, int]:
        rows: list[DecodedReading] = []
        for done, record in enumerate(records):
            if done and monotonic() > until:
                return Deliveries.of(rows), done
            try:
                self.decoder.decode(record.value, record.key, record.timestamp, record.offset, rows, rejections)
            except RegistryError:
                if done:
                    return Deliveries.of(rows), done
                raise
        return Deliveries.of(rows), len(records)
