"""What a live source holds at one moment. It is read as any file is, but is too short to be judged as a whole."""

from dataclasses import replace
from pathlib import Path

from stream_tatsi.engine.merging import occupancies
from stream_tatsi.engine.readings import UNIT_STATED, Readings
from stream_tatsi.engine.time.slots import MILLISECOND
from stream_tatsi.errors import AmbiguousInputError, InputError
from stream_tatsi.formats import packed
from stream_tatsi.formats.files import plausibility
from stream_tatsi.formats.files.columns.layout import Layout
from stream_tatsi.formats.files.containers.kinds import explained
from stream_tatsi.formats.files.documents import DocumentReader
from stream_tatsi.formats.files.origin import Origin
from stream_tatsi.formats.files.reader import FeedReader
from stream_tatsi.formats.files.summary import Summary
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import FLOW, OCCUPANCY

_LAYOUTS_KEPT = 10


class SnapshotReader:
    """Reads one measure of one source. What it finds out about the source holds for later snapshots."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._documents = DocumentReader(settings)
        self._layouts: dict[tuple[str, ...], Layout] = {}  # By header.
        self._has_seen_percentages = False

    def read(self, path: Path, origin: Origin, summary: Summary) -> Readings:
        """Return the usable readings. Raises `InputError` if the snapshot cannot be read at all."""
        summary.begin(origin.name)
        rules = self._settings.input
        reader = FeedReader(self._settings, summary, adapt=False, named_only=not rules.is_first)
        reader.layouts = dict(list(self._layouts.items())[-_LAYOUTS_KEPT:])
        try:
            self._check_size(path, origin)
            parts = self._documents.read(path, origin, summary)
            if parts is None:
                with explained(path):
                    reader.add_file(path, origin)
            for decoded in parts or ():
                reader.add_decoded(decoded, origin)
            readings = reader.snapshot(origin.time)
        except InputError as error:
            raise type(error)(str(error).replace(str(path), origin.name)) from None
        if len(readings):
            self._layouts = reader.layouts
        if rules.chosen == FLOW and rules.flow_unit is None:
            plausibility.check_for_rates(readings, reader.guesses, self._settings.time.slot // MILLISECOND)
        return self._in_percent(readings) if rules.chosen == OCCUPANCY else readings

    def _check_size(self, path: Path, origin: Origin) -> None:
        if not packed.opening(path, origin.name).lstrip().startswith(b"<"):  # XML is measured as it is read.
            with packed.limited(path, self._settings.files.max_document_bytes, origin.name) as read:
                while read(2**20):
                    pass

    def _in_percent(self, readings: Readings) -> Readings:
        """Occupancies that state no unit are believed once some have shown that they are percentages."""
        if not self._has_seen_percentages:
            unit = occupancies.unit_of_unstated(readings)
            if unit in occupancies.NOT_PERCENT:
                raise AmbiguousInputError(occupancies.UNIT_DOUBT)
            self._has_seen_percentages = unit == "percent"
        return replace(readings, flags=readings.flags | UNIT_STATED)
