"""Mends the client where it would leak a thread, wait for ever, spin or ignore an option."""

import time
from contextlib import suppress
from typing import Any

from kafka import KafkaProducer

_LONG_FETCH_MS = 1000
_AT_ONCE, _MOST_IN_VAIN = 0.01, 10  # seconds; and empty answers, each of which adds that long to the nap


def built(kind: Any, options: dict[str, Any]) -> Any:
    """A constructor that fails leaves its IO thread running, and gives us nothing to close. So we keep the object."""
    client = kind.__new__(kind)
    try:
        client.__init__(**options)
    except Exception:
        if hasattr(client, "_client"):  # it may not have come so far
            end_consumer(client)
            client._client._manager._net.stop()
        raise
    # The client takes this option, but does not pass it on. Any question about a deleted topic would create it.
    metadata = client._metadata if kind is KafkaProducer else client._client._manager.cluster
    metadata.config["allow_auto_create_topics"] = options.get("allow_auto_create_topics", False)
    return client


def keep_joining(consumer: Any) -> None:
    """The client forgets why it rejoins as it begins to. Should that poll end first, no later one would finish."""
    consumer._coordinator.request_rejoin()


def end_consumer(consumer: Any) -> None:
    close = consumer._client.close
    with suppress(Exception):
        close()


def end_producer(producer: Any) -> None:
    producer._closed = True
    producer._sender.force_close()


def commit_within(producer: Any, offsets: Any, membership: object, milliseconds: int) -> bool:
    """Whether the transaction was confirmed in time. The client's own methods wait without limit."""
    manager = producer._transaction_manager
    added = _is_confirmed(producer, manager.send_offsets_to_transaction(offsets, membership), milliseconds)
    return added and _is_confirmed(producer, manager.begin_commit(), milliseconds)


def _is_confirmed(producer: Any, result: Any, milliseconds: int) -> bool:
    producer._sender.wakeup()
    return bool(result.wait(milliseconds))


class FetchPace:
    """Keeps an idle consumer from spinning, and lets the broker hold its fetches for longer."""

    def __init__(self, consumer: Any) -> None:
        self._config, self._fetch = consumer._fetcher.config, consumer._fetcher.fetch_records
        consumer._fetcher.fetch_records = self._paced
        self._usual_wait, self._in_vain = self._config["fetch_max_wait_ms"], 0
        self.may_wait = False  # a partition that is resumed must wait for the fetch in flight
        self.until = 0.0  # the poll's end. The client would also wake for each heartbeat, which needs nothing of us

    def _paced(self, *arguments: Any, timeout_ms: float, **options: Any) -> tuple[Any, bool]:
        self._config["fetch_max_wait_ms"] = _LONG_FETCH_MS if self.may_wait else self._usual_wait
        began = time.monotonic()
        timeout_ms = max(timeout_ms, 1000 * (self.until - began))
        records, has_nothing_to_fetch = self._fetch(*arguments, timeout_ms=timeout_ms, **options)
        left = timeout_ms / 1000 - (took := time.monotonic() - began)
        if records:
            self._in_vain = 0
        elif left > 0:  # one slow answer may be only a busy machine
            self._in_vain = min(self._in_vain + 1, _MOST_IN_VAIN) if took < _AT_ONCE else max(self._in_vain - 1, 0)
        if has_nothing_to_fetch and not records:
            time.sleep(max(left, 0))
        elif self._in_vain > 1:  # some brokers answer an empty fetch at once
            time.sleep(min(self._in_vain * _AT_ONCE, max(left, 0)))
        return records, False
