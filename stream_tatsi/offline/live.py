"""Running a file through the engine, exactly as the daemon would see it."""

from collections.abc import Callable, Iterator

import numpy as np

from stream_tatsi.engine.core import Engine
from stream_tatsi.engine.output.estimates import Batch
from stream_tatsi.engine.output.forecasts import Forecasts
from stream_tatsi.engine.screening.records import REASONS
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.feed import Feed
from stream_tatsi.numerics.arrays import Array
from stream_tatsi.settings import Settings, changed

Advance = Callable[[float], None]  # is told the share of the work that is done
Part = tuple[Batch, Array]  # values, and the ids that their rows refer to

_STRETCH = 30_000
_MOST_CELLS = 1_000_000


def check_size(feed: Feed) -> None:
    if len(feed.ids) > (limit := feed.settings.sensors.max_count):
        raise InputError(
            f"There are {len(feed.ids):,} sensors, and sensors.max_count is {limit:,}. "
            "Check --sensor-column, or raise the limit."
        )


def run_through(
    engine: Engine, feed: Feed, progress: Advance, until: int | None = None, most: int | None = None
) -> Iterator[Batch]:
    """Close every slot up to the feed's last, or only those that end by `until`, and at `most` so many at a time."""
    check_size(feed)
    engine.tell(feed.register)
    most = most or _MOST_CELLS // len(feed.ids) + 1
    for part, end in feed.stretches(_STRETCH):
        engine.observe(feed.readings(part))
        watermark = end if until is None else min(end, until)
        while engine.is_behind(watermark):
            yield engine.advance(watermark, most)
            engine.forecasts.drain()
        progress(part.stop / len(feed))


def for_back_test(settings: Settings, *, readings: bool = False, forecasts: bool = False) -> Settings:
    """For an engine that makes no revisions, and only what is asked for beside first estimates."""
    output = {"include_observed": readings, "revisions": False}
    return changed(settings, output=output, forecast={} if forecasts else {"ahead": []})


def live_forecasts(feed: Feed, progress: Advance = lambda share: None, last: bool = False) -> Iterator[Forecasts]:
    """Those that the daemon would have made, in order of issue; or only those from the `last` slot."""
    engine = Engine(for_back_test(feed.settings, forecasts=True))
    engine.forecasts.publishing = not last
    for _ in run_through(engine, feed, progress, most=_MOST_CELLS // len(feed.ids) // len(engine.forecaster.steps) + 1):
        if not last:
            yield engine.forecasts.drain().named(engine.roster.ids, engine.grid, engine.measure)
    if last:
        yield engine.forecasts.outlook(engine.forecaster.steps).named(engine.roster.ids, engine.grid, engine.measure)
    _note_screened(engine, feed)


def live_values(feed: Feed, progress: Advance = lambda share: None, engine: Engine | None = None) -> Iterator[Part]:
    """Every value as first published, readings included, in order of time."""
    engine = engine or Engine(for_back_test(feed.settings, readings=True))
    for batch in run_through(engine, feed, progress):
        yield batch.pick(np.lexsort((batch.rows, batch.slots))), engine.roster.ids
    _note_screened(engine, feed)


def _note_screened(engine: Engine, feed: Feed) -> None:
    for reason in [*REASONS.values(), "ignored"]:
        feed.summary.screened[reason] = engine.settler.counts[reason]
    feed.summary.conflicts = engine.settler.conflicts
    feed.summary.never_counted = sorted(engine.roster.ids[engine.screen.never_counted])
