"""What is in each store, in words."""

from collections.abc import Iterator

from stream_tatsi.engine.register.entries import Register
from stream_tatsi.engine.time.slots import show_ms
from stream_tatsi.numerics.arrays import State
from stream_tatsi.service.state.disk_store import DiskCopy
from stream_tatsi.service.state.state_topic import state_topic_name
from stream_tatsi.service.upkeep.stores import Copy, Stores, grid_of
from stream_tatsi.settings import Settings


def model_in(engine: State | None) -> str:
    if engine is None:
        return "no model, as a reset left it"
    sensors = sum(sensor is not None for sensor in engine["roster"]["ids"])
    until = f"up to {show_ms(grid_of(engine).start_of(engine['open_slot']))}" if engine["open_slot"] else "no slot yet"
    slot, zone, unit = engine["identity"].values()
    return f"{sensors:,} sensors, {len(engine['window']['days'])} days, {until} (slots of {slot}, {zone}, {unit})"


def _listed(copies: list[Copy], stores: Stores) -> Iterator[str]:
    for copy in sorted(copies, key=lambda copy: (copy.shard, -copy.sequence)):
        what = model_in(copy.engine) if copy.outline else "damaged, or being replaced"
        is_void = copy.shard in stores.journals and copy.sequence < stores.journals[copy.shard].first_sequence
        what += "; void since a restore or reset" * is_void
        yield f"  shard {copy.shard}, checkpoint {copy.sequence}, format {copy.stored.manifest['format']}: {what}"
    if not copies:
        yield "  no checkpoint"


def describe(stores: Stores, settings: Settings, register: Register | None) -> Iterator[str]:
    """Without a `register`, Kafka was not asked."""
    kafka, on_disk = settings.kafka, [copy for copy in stores.copies if isinstance(copy.stored, DiskCopy)]
    yield f"Directory {settings.state.directory}:"
    yield from _listed(on_disk, stores)
    if register is not None:
        yield f"Topic {state_topic_name(settings)}{'' if settings.state.in_kafka else ', which is not in use'}:"
        yield from _listed([copy for copy in stores.copies if not isinstance(copy.stored, DiskCopy)], stores)
        hosts = f" (on {', '.join(sorted(set(stores.members)))})" * bool(stores.members)
        yield f"Group {kafka.group_id}: {len(stores.members)} running{hosts}"
        for name, journal in stores.journals.items():
            offsets = ", ".join(f"{partition}: {offset:,}" for partition, offset in sorted(journal.offsets.items()))
            behind = (
                "; it has not taken up the latest notices"
                if stores.members and register.edition not in (0, journal.edition)
                else ""
            )
            yield f"  shard {name} " + (
                f"has read {kafka.input_topic} up to {offsets}{behind}" if offsets else "has no offsets"
            )
        yield f"Topic {kafka.notices}: {register}"
    yield from stores.unreadable
    for name, copy in sorted(stores.newest().items()):
        yield f"A start here would take shard {name} from checkpoint {copy.sequence} in {copy.stored}."
