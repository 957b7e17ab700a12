"""What was read, what was skipped and why, and what was decided on the user's behalf."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from stream_tatsi.numerics.arrays import Array, Bools
from stream_tatsi.settings.measures import FLOW, PLURALS, SPEED, Measure, one_of, with_unit

_EXAMPLES = 3
_SENSORS_NAMED = 10

UNREADABLE_TIME = "with a time that cannot be read (see --time-format)"

# This is how the summary speaks of each of screening's reasons.
_SCREENED_AS = {
    "stuck": "readings of stuck sensors",
    "spike": "spikes",
    "noisy": "readings of noisy sensors",
    "incomplete": "of slots with too few sound ones",
    "excessive": "counts beyond what their lane carries",
    "conflicting": "of slots whose readings all conflict",
}


def not_a_number(measure: str) -> str:
    return f"with {one_of(measure)} that is not a number"


def too_high(measure: Measure) -> str:
    if measure.name == FLOW:
        return f"higher than {measure.highest_rate:g} vehicles an hour (input.max_flow)"
    limit = with_unit(f"{measure.highest:g}", measure.stated_unit)
    return f"faster than {limit}" if measure.name == SPEED else f"higher than {limit}"


@dataclass
class Summary:
    """The account that a command gives of its input."""

    several_files: bool = False
    measure: str = SPEED
    read: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)  # Sensors that have rows, but no usable reading.
    strays: dict[str, int] = field(default_factory=dict)  # Sensors with rows far from the rest, and the last such time.
    counts_cells: bool = False  # Whether some row had several values.
    # These three are known once the engine has run.
    screened: Counter[str] = field(default_factory=Counter)
    conflicts: int = 0
    never_counted: list[str] = field(default_factory=list)
    # Lines are numbered on through all the files. Each file is listed with the number before its first line.
    _files: list[tuple[int, str]] = field(default_factory=list)
    _highest: int = 0

    @property
    def used(self) -> int:
        return self.read - self.skipped.total()

    @property
    def files(self) -> list[str]:
        return [name for _, name in self._files]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def begin(self, name: str) -> None:
        self._files.append((self._highest, name))

    def numbered(self, lines: Array) -> Array:
        """Make the current file's line numbers unique among all files."""
        unique = lines + self._files[-1][0]
        self._highest = max(self._highest, int(unique.max(initial=0)))
        return unique

    def files_of(self, lines: Array) -> Array:
        """Return the number of the file that each of these lines is in."""
        return np.searchsorted([before for before, _ in self._files], lines)

    def where(self, line: int) -> str:
        before, name = next(entry for entry in reversed(self._files) if entry[0] < line)
        return f"{name} line {line - before}" if self.several_files else f"line {line - before}"

    def skip(self, reason: str, lines: Array) -> None:
        """Line 0 stands for a cell of a tensor or an item of a document, which have none."""
        if len(lines):
            self.skipped[reason] += len(lines)
            places = [self.where(line) for line in lines[:100].tolist() if line]
            self.examples[reason] = list(dict.fromkeys(self.examples.get(reason, []) + places))[:_EXAMPLES]

    def sift(self, lines: Array, problems: dict[str, Bools]) -> Bools:
        """Count these rows as read. Return which have none of the problems; the others go under their first."""
        self.read += len(lines)
        good = np.ones(len(lines), np.bool_)
        for reason, found in problems.items():
            self.skip(reason, lines[found & good])
            good &= ~found
        return good

    def skipped_as(self, reason: str) -> str:
        examples = f" (such as {', '.join(self.examples[reason])})" if self.examples[reason] else ""
        return f"{self.skipped[reason]:,} {reason}{examples}"

    def left_out(self) -> list[str]:
        """Name the sensors that get no values, and count the readings that contradict each other."""
        text = []
        if self.unread:
            text.append(f"Left out for having no usable reading: {_some(self.unread)}.")
        if self.never_counted:
            text.append(f"Not imputed for never having counted a vehicle: {_some(self.never_counted)}.")
        if self.conflicts:
            text.append(
                f"{self.conflicts:,} readings differ from another with the same sensor, lane and time. Neither is "
                "used, unless --same-time says how."
            )
        return text

    def lines(self) -> list[str]:
        text = [f"Read {self.read:,} rows: {self.used:,} used, {self.skipped.total():,} skipped."]
        if self.counts_cells:
            text[0] += f" A row with several {PLURALS[self.measure]} counts once for each."
        text += [f"  {self.skipped_as(reason)}" for reason, _ in self.skipped.most_common()]
        text += self.left_out()
        if ignored := self.screened["ignored"]:
            text.append(f"Ignored and imputed, as the notices say: {ignored:,} readings.")
        if screened := [f"{self.screened[key]:,} {what}" for key, what in _SCREENED_AS.items() if self.screened[key]]:
            text.append(f"Screened out and imputed: {', '.join(screened)}.")
        return text


def _some(sensors: list[str]) -> str:
    named = sensors if len(sensors) <= _SENSORS_NAMED else [*sensors[:_SENSORS_NAMED], "..."]
    return f"{len(sensors):,} of the sensors ({', '.join(named)})"
