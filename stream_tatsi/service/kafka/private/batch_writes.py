"""Adds messages straight to the producer's open batch.

The client's `send` checks the topic, takes three locks and makes a future for every message. That is most of what a
large shard spends on publishing. A batch succeeds or fails as a whole, so one answer will do for all its messages.
"""

import time
from collections.abc import Sequence
from typing import Any

from kafka import TopicPartition

from stream_tatsi.service.kafka.interface import Headers


class _StandIn:
    """Stands in for a message's future. The client moves it if the broker has a batch split."""

    __slots__ = ("result",)

    def __init__(self, result: Any) -> None:
        self.result = result

    def rebind(self, result: Any, index: int) -> None:
        self.result = result


class Together:
    """The future of a message that was sent as usual, and of those that were added after it."""

    def __init__(self, first: Any, stand_ins: list[_StandIn]) -> None:
        self._first, self._stand_ins, self.count = first, stand_ins, 1 + len(stand_ins)

    def _results(self) -> set[Any]:
        return {stand_in.result for stand_in in self._stand_ins}

    @property
    def is_done(self) -> bool:
        return bool(self._first.is_done) and all(result.is_done for result in self._results())

    def get(self, timeout: float) -> None:
        if not self._first.is_done:
            self._first.get(timeout=timeout)
        elif waiting := [result for result in self._results() if not result.is_done]:
            waiting[0].wait(timeout)

    @property
    def exception(self) -> Any:
        # A batch's result is its offset, its time, and a function that gives each message's error if it failed.
        errors = [result.exception or (result.value[2] and result.value[2](0)) for result in self._results()]
        return next(filter(None, [self._first.exception, *errors]), None)

    @property
    def value(self) -> Any:
        return self._first.value


def add_after(
    first: Any, client: Any, place: TopicPartition, messages: Sequence[tuple[bytes, bytes]], headers: Headers
) -> Together:
    """Add as many keys and values as fit. `first` is the future of a message that has just been sent to that place."""
    stand_ins: list[_StandIn] = []
    with client._accumulator._tp_lock(place):
        if batches := client._accumulator._batches[place]:
            batch = batches[-1]
            append, now = batch.records.append, int(time.time() * 1000)
            for key, value in messages:
                if append(now, key, value, headers) is None:
                    break
                stand_ins.append(_StandIn(batch.produce_future))
            batch._record_futures += stand_ins
    return Together(first, stand_ins)
