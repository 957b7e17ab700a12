"""The formats of the input and output topics, joined to the schema registry where they need one."""

from collections.abc import Sequence
from time import monotonic

from stream_tatsi.engine.readings import Deliveries
from stream_tatsi.errors import RegistryError
from stream_tatsi.formats.messages.decoder import Decoder
from stream_tatsi.formats.messages.framed.wire import Unframer, format_named
from stream_tatsi.formats.messages.record import Record
from stream_tatsi.formats.messages.rejections import Message, Rejection
from stream_tatsi.service.outputs import outputs_of
from stream_tatsi.service.remote.registry import SchemaRegistry
from stream_tatsi.settings import Settings

_SECONDS_A_TURN = 1.0  # Decoding can be slow when many schemas have to be asked for, or many readings are bad.
_ITEMS_AT_ONCE = 4000  # Parsed items take far more room than their bytes, so they are converted as they come.


def input_subjects(settings: Settings) -> tuple[str, str]:
    """Return the subjects of the input's values and of its keys."""
    subject = settings.input.subject or f"{settings.kafka.input_topic}-value"
    return subject, f"{subject.removesuffix('-value')}-key"


class Codecs:
    """Shared by all of a daemon's shards. It keeps the schemas that it has fetched for as long as it lives."""

    def __init__(self, settings: Settings) -> None:
        names = {settings.input.format, settings.output.format} - {"json"}
        for name in names:
            format_named(name)
        self.registry = SchemaRegistry(settings.registry) if names else None
        unframer = None
        if self.registry and settings.input.format != "json":
            unframer = Unframer(settings.input.format, self.registry, *input_subjects(settings))
        self.decoder = Decoder(settings, unframer)
        self.outputs = outputs_of(settings, self.registry)

    def decode(self, records: Sequence[Record], rejections: list[Rejection]) -> tuple[Deliveries, int]:
        """Return the readings of the first records, and how many records those are. Add to `rejections` what is wrong.

        Raises `RegistryError` if not even the first can be read.
        """
        until = monotonic() + _SECONDS_A_TURN
        parts: list[Deliveries] = []
        done = 0
        while done < len(records) and not (done and monotonic() > until):
            try:
                messages = self._parse_some(records, done, until)
            except RegistryError:
                if not done:
                    raise
                break
            readings, rejected = self.decoder.decode(messages)
            parts.append(readings)
            rejections += rejected
            done += len(messages)
        return Deliveries.joined(parts), done

    def _parse_some(self, records: Sequence[Record], first: int, until: float) -> list[Message]:
        """Parse at least one record from `first` on."""
        messages: list[Message] = []
        items = 0
        for at in range(first, len(records)):
            try:
                message = self.decoder.message_in(records[at])
            except RegistryError:
                if not messages:
                    raise
                break
            messages.append(message)
            items += len(message.items)
            if items >= _ITEMS_AT_ONCE or monotonic() > until:
                break
        return messages
