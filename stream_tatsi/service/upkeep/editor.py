"""Changing a group's sensor list and notices."""

from collections.abc import Callable
from contextlib import closing
from functools import cached_property

from stream_tatsi.engine.register.entries import Register
from stream_tatsi.errors import InputError
from stream_tatsi.formats.files.register import Placed, unknown_in
from stream_tatsi.service import inspection
from stream_tatsi.service.codecs import Codecs
from stream_tatsi.service.kafka import topics
from stream_tatsi.service.kafka.interface import Kafka
from stream_tatsi.service.register.log import Change, ChangeLog, read_changes, send
from stream_tatsi.service.runtime import Runtime
from stream_tatsi.service.upkeep.stores import Stores, journals_of, opened
from stream_tatsi.settings import Settings, changed

_TAKEN_UP_WITHIN = 30.0  # seconds


class Editor:
    def __init__(self, settings: Settings, kafka: Kafka, runtime: Runtime, *others: Settings) -> None:
        """Each of the settings is one measure's. All go by the same list and notices."""
        self._settings, self._measures, self._kafka, self._runtime = settings, [settings, *others], kafka, runtime
        self._topic = self._settings.kafka.notices
        self.remarks: list[str] = []  # for the user

    def current(self) -> Register:
        """If their topic has been deleted, the checkpoints still have them."""
        if (register := read_changes(self._kafka, self._settings.kafka, self._runtime).latest).edition:
            return register
        with opened(self._settings, self._kafka, self._runtime) as stores:
            return stores.register()

    @cached_property
    def _stores(self) -> Stores:
        return self._outlined(self._settings)

    def _outlined(self, measure: Settings) -> Stores:
        with opened(measure, self._kafka, self._runtime) as stores:
            stores.newest()  # reads their outlines, which outlast the connection
            return stores

    def on_its_clock(self, settings: Settings) -> Settings:
        """For reading times. The daemon may have been given its zone by a flag or a preset, which these lack."""
        if settings.time.timezone is None:
            copies = self._stores.newest().values()
            zones = [copy.engine["identity"]["time.timezone"] for copy in copies if copy.engine]
            if zones:
                self.remarks.append(f"Times without an offset are in {zones[0]}, the daemon's zone.")
                return changed(settings, time={"timezone": zones[0]})
        return settings

    def change(self, edit: Callable[[Register], Register]) -> Change:
        """`edit` is given the register as it is, and may refuse. Returns what has changed."""
        wanted = edit(before := self.current())
        # A topic that is new must be given everything.
        if (change := Change.between(before if before.edition else Register(), wanted)) != Change() or (
            before and not before.edition
        ):
            self._make_topic()
            edition = send(self._kafka, self._topic, change, self._runtime)
            if edition not in read_changes(self._kafka, self._settings.kafka, self._runtime).changes:
                raise InputError(
                    "Someone else has just changed the notices, and this clashes with that. Nothing was changed."
                )
        return Change.between(before, wanted)

    def _make_topic(self) -> None:
        with closing(self._kafka.admin()) as admin:
            if admin.describe([self._topic])[self._topic] is None:
                topics.create(
                    admin, self._settings.kafka, self._topic, 1, self._runtime.sleep, {"cleanup.policy": "compact"}
                )
            elif (policy := admin.cleanup_policy(self._topic)) not in (None, "compact"):
                self.remarks.append(
                    f"Warning: {self._topic} has cleanup.policy={policy}, so notices will expire. Set it to compact."
                )

    def unknown(self, register: Register, placed: Placed) -> Placed:
        """Those whose sensors are neither listed, nor in a checkpoint, nor among the latest readings."""
        settings, heard = self._settings, set[str]()
        if not unknown_in(register, placed, heard):
            return []
        for stores in [self._stores, *map(self._outlined, self._measures[1:])]:
            heard.update(*(copy.sensors for copy in stores.newest().values()))
        if unknown_in(register, placed, heard) and (topic := self._stores.input) is not None:
            decoder, partitions = Codecs(settings).decoder, topic.partitions
            sample = inspection.latest_messages(self._kafka, settings, decoder, partitions, 10)
            for readings in inspection.recent_readings(self._kafka, settings, decoder, partitions, sample):
                heard.update(readings.ids.tolist())
        if not heard and not register.stations:
            self.remarks.append("Warning: no sensor has been listed or heard yet, so the ids could not be checked.")
            return []
        return unknown_in(register, placed, heard)

    def wait_for_group(self) -> None:
        """Until every shard goes by the latest edition, and say how that ended."""
        give_up = self._runtime.now() + _TAKEN_UP_WITHIN
        self.remarks += dict.fromkeys(self._waited_for(one, give_up) for one in self._measures)

    def _waited_for(self, measure: Settings, give_up: float) -> str:
        settings, changes = measure.kafka, ChangeLog(self._topic)
        with closing(self._kafka.admin()) as admin, closing(self._kafka.reader("notices")) as reader:
            found = admin.describe([settings.input_topic, self._topic])
            while (topic := found[settings.input_topic]) is not None and admin.members(settings.group_id):
                if found[self._topic] is not None:
                    changes.read_on(reader, self._runtime)  # another change may follow ours
                edition, journals = changes.latest.edition, journals_of(admin, measure, topic.partitions)
                if not (behind := [name for name, journal in journals.items() if journal.edition != edition]):
                    return "The running daemon has taken this up."
                if self._runtime.now() > give_up:
                    return (
                        f"Warning: shard {', '.join(behind)} of {settings.group_id} has not taken this up yet. It may "
                        f"be catching up, be of an older release, or lack the right to read {self._topic}. "
                        "`stream-tatsi state show` tells when it has."
                    )
                self._runtime.sleep(0.5)
        return f"No daemon of the group {settings.group_id} is running. It will take this up when it starts."
