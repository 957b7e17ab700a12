"""A folder into which files are dropped, or one file that is written again and again. Nothing in it is changed."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from stream_tatsi.formats.files.origin import Origin, origin_of
from stream_tatsi.formats.packed import data_files
from stream_tatsi.service.polling.source import Fetched, Result, SourceError
from stream_tatsi.settings import Settings

STILL_FOR = 1.0  # seconds without a change, before a file is read
WHOLE_AFTER = 30.0  # and before one that looks unfinished is taken as it is
_TABLES = ".csv", ".tsv", ".txt"


def _mark(status: os.stat_result) -> list[int]:
    return [status.st_size, status.st_mtime_ns]


def _ends_within_a_row(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 2, 0))
        return path.suffix.lower() in _TABLES and file.read().strip(b"\0")[-1:] not in (b"\n", b"\r")


class Folder:
    keeps_its_past = True

    def __init__(self, path: Path, settings: Settings, is_patient: bool) -> None:
        """Unless it `is_patient` there will be no other look, so files are taken as they are."""
        self._path, self._settings, self._is_patient = path, settings, is_patient
        self.name, self.identity = str(path), str(path.resolve())
        self._since: dict[str, tuple[list[int], float]] = {}  # each waiting file's mark, and since when it has had it

    def news(self, marks: dict[str, Any]) -> Iterator[Fetched]:
        found = self._listing()
        for gone in marks.keys() - found.keys() if found else ():  # a share that is not mounted looks empty
            del marks[gone]
        # Another machine's clock may be ahead of ours, so a file is at least as old as our knowledge of it.
        before, self._since = self._since, {}
        for name, (_, mark) in found.items():
            if marks.get(name) != mark:
                is_known = name in before and before[name][0] == mark
                self._since[name] = before[name] if is_known else (mark, min(mark[1] / 1e9, time.time()))
        for name, (mark, since) in self._since.items():
            time.sleep(min(max(since + STILL_FOR - time.time(), 0), STILL_FOR))
            path, may_grow = found[name][0], self._is_patient and time.time() - since < WHOLE_AFTER
            try:
                is_ready = _mark(path.stat()) == mark and not (may_grow and _ends_within_a_row(path))
                origin = origin_of(path, self._settings)._replace(is_fresh=may_grow)
            except FileNotFoundError:
                continue
            except OSError:  # reading it will say why
                is_ready, origin = True, Origin(str(path), 0)
            if is_ready:
                yield Fetched(path, origin, {name: mark}, may_grow)

    def _listing(self) -> dict[str, tuple[Path, list[int]]]:
        try:
            if not self._path.is_file():
                os.scandir(self._path).close()  # for its error
            paths = [self._path] if self._path.is_file() else data_files(self._path)
        except OSError as error:
            raise SourceError(Result.UNREACHABLE, f"Cannot read {self.name}: {error.strerror}.") from None
        found = {}
        for path in paths:
            with suppress(FileNotFoundError):
                found[str(path.relative_to(self._path))] = path, _mark(path.stat())
        return found

    def without_keys(self, text: str) -> str:
        return text
