"""What was read, what was skipped and why, and what was decided on the user's behalf."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from stream_tatsi.engine.outcomes import Outcome, judge
from stream_tatsi.formats.measures import PLURALS, missing_values, one_of
from stream_tatsi.formats.numbers import number_in
from stream_tatsi.numerics.arrays import Array, Bools
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import SPEED

_EXAMPLES, _NAMED = 3, 10
# Reasons for skipping that the checks on the whole feed look at.
NOT_A_NUMBER, TOO_FAST, TOO_HIGH = "with {} that is not a number", "faster than", "higher than"
UNREADABLE_TIME = "with a time that cannot be read (see --time-format)"
NO_VEHICLES = "without vehicles, which means no reading"


def value_problems(values: Array, counts: Array | None, settings: Settings) -> dict[str, Bools]:
    measure, rules = settings.measure, settings.input
    outcomes = judge(values, counts, measure)
    none = f"{one_of(measure.name)} of zero or less" if measure.lowest else f"a negative {measure.name}"
    marks = np.array([number for text in missing_values(rules) if (number := number_in(text)) is not None], np.float32)
    too_high = f"{TOO_FAST if measure.name == SPEED else TOO_HIGH} {measure.highest:g} {measure.unit}"
    return {
        f"with {none}, which means no reading, or marked as faulty by the source": outcomes == Outcome.NO_READING,
        "with one of the values that mean no reading": np.isin(values, marks),
        too_high + f" in a slot (input.max_{measure.name})" * (measure.highest != measure.highest_rate): outcomes
        == Outcome.IMPLAUSIBLE,
    }


@dataclass
class Summary:
    several_files: bool = False
    measure: str = SPEED
    read: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)  # sensors that have rows but no usable reading
    strays: dict[str, int] = field(default_factory=dict)  # sensors with rows far from the rest, and the last such time
    counts_cells: bool = False  # whether some row had several speeds
    screened: Counter[str] = field(default_factory=Counter)  # by the engine, once it has run
    # Lines are numbered on through all the files: (the number before a file's first line, its name).
    _files: list[tuple[int, str]] = field(default_factory=list)
    _highest: int = 0
    _warnings: dict[str, str] = field(default_factory=dict)

    @property
    def used(self) -> int:
        return self.read - self.skipped.total()

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str, subject: str | None = None) -> None:
        """A doubt, with the flag that settles it. The first on each subject is kept."""
        self._warnings.setdefault(subject or text, text)

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings.values())

    @property
    def vanished(self) -> str | None:
        named = ", ".join(self.unread[:_NAMED]) + ", ..." * (len(self.unread) > _NAMED)
        return (
            f"Left out for having no usable reading: {len(self.unread):,} of the sensors ({named})." if named else None
        )

    @property
    def files(self) -> list[str]:
        return [name for _, name in self._files]

    def begin(self, name: str) -> None:
        self._files.append((self._highest, name))

    def numbered(self, lines: Array) -> Array:
        """The current file's line numbers, made unique among all files."""
        unique = lines + self._files[-1][0]
        self._highest = max(self._highest, int(unique.max(initial=0)))
        return unique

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
        """Count these rows as read. Returns which have none of the problems; the others go under their first."""
        self.read, good = self.read + len(lines), np.ones(len(lines), np.bool_)
        for reason, found in problems.items():
            self.skip(reason, lines[found & good])
            good &= ~found
        return good

    def lines(self) -> list[str]:
        text = [f"Read {self.read:,} rows: {self.used:,} used, {self.skipped.total():,} skipped."]
        text[0] += f" A row with several {PLURALS[self.measure]} counts once for each." * self.counts_cells
        for reason, count in self.skipped.most_common():
            examples = f" (such as {', '.join(self.examples[reason])})" if self.examples[reason] else ""
            text.append(f"  {count:,} {reason}{examples}")
        if self.vanished:
            text.append(self.vanished)
        if ignored := self.screened["ignored"]:
            text.append(f"Ignored and imputed, as the notices say: {ignored:,} readings.")
        if self.screened.total() > ignored:
            stuck, spikes = self.screened["stuck"], self.screened["spike"]
            noisy = f", {count:,} readings of noisy sensors" if (count := self.screened["noisy"]) else ""
            spiked = f", {spikes:,} spikes" * (self.measure == SPEED)
            lacking = f", {count:,} of slots with too few sound ones" if (count := self.screened["incomplete"]) else ""
            text.append(f"Screened out and imputed: {stuck:,} readings of stuck sensors{spiked}{noisy}{lacking}.")
        return text
