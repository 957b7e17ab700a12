"""The days that a group's newest checkpoints hold. The group may be running, and is not told."""

from collections.abc import Callable
from typing import Any

from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.store.day import Day
from stream_tatsi.errors import DamagedCheckpointError, StateError
from stream_tatsi.formats.checkpoint.migrations import FORMAT
from stream_tatsi.numerics.arrays import State
from stream_tatsi.offline.export import StoredWindow, blocks, days_to_learn_from
from stream_tatsi.service.kafka.interface import Kafka
from stream_tatsi.service.register.log import read_changes
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.upkeep.conversion import settings_of
from stream_tatsi.service.upkeep.stores import ATTEMPTS, Stores, grid_of, opened
from stream_tatsi.settings import Settings

Choice = Callable[[range], range]  # from the days that there are to those that are wanted


def _loaded(part: Any) -> Any:
    """An outline has a function in place of each array."""
    return part() if callable(part) else part


def _read(stores: Stores, settings: Settings, register: Register, choose: Choice) -> tuple[StoredWindow, range, range]:
    copies = stores.whole().values()
    states = (
        copy.engine if copy.stored.manifest["format"] == FORMAT else copy.stored.read()["engine"] for copy in copies
    )
    engines: list[State] = [engine for engine in states if engine and engine["open_slot"] and engine["window"]["days"]]
    if not engines:
        raise StateError("No checkpoint has a closed slot yet. See `stream-tatsi state show`.")
    settings, grid, end = (
        settings_of(engines[0], settings),
        grid_of(engines[0]),
        min(one["open_slot"] for one in engines),
    )
    today = grid.day_of(end - 1)
    held = range(min(today, *(int(day) for engine in engines for day in engine["window"]["days"])), today + 1)
    wanted = choose(held)
    length = days_to_learn_from(settings, sum(len(engine["roster"]["ids"]) for engine in engines))
    needed, shards = {day for _, wide in blocks(wanted, held, length) for day in wide}, []
    for engine in engines:
        days, stored = {}, engine["window"]["days"]
        for number in needed & set(map(int, stored)):
            tables = {name: _loaded(stored[str(number)][name]) for name in ("speeds", "marks", "stamps")}
            days[number] = Day.restore(tables | {"estimates": None}, len(grid.positions(number)))
        shards.append((engine["roster"]["ids"], days))
    return StoredWindow(settings, register if register.edition else stores.register(), end, shards), wanted, held


def read_window(
    settings: Settings, kafka: Kafka | None, runtime: Runtime, choose: Choice
) -> tuple[StoredWindow, range, range]:
    """With the days that are wanted, and all that there are. Without `kafka`, only the disk is looked at."""
    register, attempts = read_changes(kafka, settings.kafka, runtime).latest if kafka else Register(), ATTEMPTS
    while True:
        try:
            with opened(settings, kafka, runtime) as stores:
                return _read(stores, settings, register, choose)
        except DamagedCheckpointError:
            if not (attempts := attempts - 1):
                raise
