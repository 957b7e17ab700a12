"""How a cell's readings become its value, whenever they arrive.

`merger.py` has the steps that all measures share. Speeds are then averaged in `speeds.py`. Flows and occupancies follow
their periods, in `counts.py`.
"""

from stream_tatsi.engine.merging.counts import CountMerger
from stream_tatsi.engine.merging.merger import Merger
from stream_tatsi.engine.merging.speeds import SpeedMerger
from stream_tatsi.engine.store.window import Window
from stream_tatsi.engine.time.slots import SlotGrid
from stream_tatsi.settings import Settings
from stream_tatsi.settings.measures import Combining


def merger_for(settings: Settings, grid: SlotGrid, window: Window) -> Merger:
    """Make the merger that suits the measure at hand."""
    kind = SpeedMerger if settings.measure.combining == Combining.BY_VEHICLES else CountMerger
    return kind(settings, grid, window)
