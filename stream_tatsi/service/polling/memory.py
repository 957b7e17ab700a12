"""What has been sent, so that a restart or the next `--once` does not send it again. Losing it only costs repeats."""

import hashlib
import json
import logging
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from stream_tatsi.formats.atomic import replacing
from stream_tatsi.numerics.arrays import Bools, Ints
from stream_tatsi.service.logs import Throttle
from stream_tatsi.settings import Settings

log = logging.getLogger(__name__)

MOST_REMEMBERED = 500_000  # messages; but always all of the last document's


def file_for(identity: str, settings: Settings) -> Path:
    """Other rules for reading make other messages of the same document, so they start afresh."""
    kafka, rules = settings.kafka, [settings.input.model_dump_json(), settings.files.model_dump_json()]
    parts = [identity, kafka.bootstrap_servers, kafka.input_topic, settings.time.timezone, *rules]
    return settings.state.directory / "poll" / f"{hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]}.npz"


def fingerprints(texts: list[bytes]) -> Ints:
    return np.frombuffer(b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts), np.int64)


class Memory:
    def __init__(self, path: Path | None) -> None:
        """Without a path it lasts as long as the process."""
        self._path, self._throttle, self._is_saved = path, Throttle(log, 3600), True
        self._sent = np.zeros(0, np.int64)  # by when each was last seen
        self.marks: dict[str, Any] = {}  # the source's
        try:
            if path is not None and path.exists():
                with np.load(path) as stored:
                    self._sent, self.marks = (
                        stored["sent"].astype(np.int64),
                        dict(json.loads(stored["marks"].tobytes())),
                    )
        except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
            log.warning("%s cannot be read, so some readings will be sent again, which does no harm", path)

    def are_new(self, prints: Ints) -> Bools:
        firsts = np.zeros(len(prints), np.bool_)
        firsts[np.unique(prints, return_index=True)[1]] = True
        return firsts & ~np.isin(prints, self._sent)

    def note(self, prints: Ints, marks: dict[str, Any]) -> None:
        others = self._sent[~np.isin(self._sent, prints)]
        self._sent, self._is_saved = np.append(others, prints)[-max(MOST_REMEMBERED, len(prints)) :], False
        self.marks |= marks

    def save(self) -> None:
        """Only when the broker has all that has been noted."""
        if self._path is None or self._is_saved:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self._path) as file:
                np.savez(file, sent=self._sent, marks=np.frombuffer(json.dumps(self.marks).encode(), np.uint8))
            self._is_saved = True
        except OSError as error:
            message = f"Cannot write {self._path}: {error.strerror}. A restart will send some readings again."
            self._throttle.log(logging.WARNING, "save", message)
