"""What a live source holds at one moment. It is read as any file is, but is too short to be judged as a whole."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stream_tatsi.engine.readings import Deliveries, Readings
from stream_tatsi.engine.time.slots import LATEST_MS
from stream_tatsi.errors import InputError
from stream_tatsi.formats import packed
from stream_tatsi.formats.files.documents import DocumentReader
from stream_tatsi.formats.files.origin import Origin
from stream_tatsi.formats.files.summary import NO_VEHICLES, Summary, value_problems
from stream_tatsi.settings import Settings

if TYPE_CHECKING:
    from stream_tatsi.formats.files.reader import TableSnapshots


class SnapshotReader:
    """For the measure at hand."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._documents = settings, DocumentReader(settings)
        self._documents.prepare()

    @cached_property
    def _tables(self) -> "TableSnapshots":
        from stream_tatsi.formats.files.reader import TableSnapshots  # which a source of XML need not wait for

        return TableSnapshots(self._settings, named_only=not self._settings.input.is_first)

    def read(self, path: Path, origin: Origin, summary: Summary) -> Readings:
        """The usable ones. Raises `InputError` if it cannot be read at all."""
        summary.begin(origin.name)
        summary.measure = self._settings.input.chosen
        try:
            if not packed.opening(path, origin.name).lstrip().startswith(b"<"):  # XML is measured as it is read
                with packed.limited(path, self._settings.files.max_document_bytes, origin.name) as read:
                    while read(2**20):
                        pass
            if (parts := self._documents.read(path, origin, summary)) is None:
                return self._tables.read(path, origin, summary)
            readings = Deliveries.joined(list(parts))
        except InputError as error:
            raise type(error)(str(error).replace(str(path), origin.name)) from None
        problems = {NO_VEHICLES: readings.counts == 0} | value_problems(
            readings.speeds, readings.counts, self._settings
        )
        problems["dated before 1970 or after 2199"] = (readings.times < 0) | (readings.times >= LATEST_MS)
        return readings.pick(summary.sift(np.zeros(len(readings), np.int64), problems))
