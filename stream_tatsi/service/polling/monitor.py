"""The poller's metrics and probes."""

import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.registry import Collector

from stream_tatsi.service.monitoring.server import Reply, Request, text_reply
from stream_tatsi.service.polling.poller import Poller
from stream_tatsi.service.polling.sender import Sender
from stream_tatsi.service.polling.source import Result
from stream_tatsi.settings import Settings

_PREFIX = "stream_tatsi_poll_"
_STUCK_AFTER = 300.0  # seconds, beyond `poll.timeout`


class Monitor(Collector):
    def __init__(self, settings: Settings, poller: Poller, sender: Sender) -> None:
        self._poller, self._sender = poller, sender
        self._patience = settings.poll.timeout.total_seconds() + _STUCK_AFTER
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def collect(self) -> Iterator[Metric]:
        poller, sender = self._poller, self._sender
        for name, text, label, values, counts in (
            ("attempts", "Requests, or files, by how each ended.", "result", list(Result), poller.results),
            ("readings", "Readings in what was fetched.", "outcome", ["new", "repeat", "skipped"], poller.readings),
            ("messages", "Messages that Kafka has taken, or that there was no room to keep for it.", "outcome",
             ["sent", "dropped"], {"sent": sender.sent, "dropped": sender.dropped}),
        ):  # fmt: skip
            family = CounterMetricFamily(_PREFIX + name, text, labels=[label])
            for value in values:
                family.add_metric([str(value)], counts[value])
            yield family
        now = time.time()
        for name, text, number in (
            ("source_up", "0 if the last attempt failed, or found nothing usable.", poller.problem is None),
            ("unchanged_seconds", "Time since the source last had a new reading.", time.monotonic() - poller.last_news),
            ("stale", "1 when that is over `poll.stale_after`.", poller.staleness is not None),
            ("reading_age_seconds", "The median age of the last new readings.", now - (poller.newest or now)),
            ("broker_reachable", "0 while Kafka takes no readings.", sender.error is None),
            ("waiting_bytes", "Messages that Kafka has yet to take.", sender.bytes),
        ):
            yield GaugeMetricFamily(_PREFIX + name, text, float(number))

    def answer(self, request: Request) -> Reply:
        path = request.path
        poller = self._poller
        if path == "/metrics":
            return Reply(200, CONTENT_TYPE_PLAIN_0_0_4, [generate_latest(self._registry)])
        if path not in ("/healthz", "/readyz", "/"):
            return text_reply(404, "not found")
        # A restart mends neither the source nor the broker, so only a loop that hangs is unhealthy.
        if (silence := time.monotonic() - poller.last_beat) > self._patience:
            return text_reply(503, f"the loop has been stuck for {silence:.0f}s")
        starting = None if poller.results else "starting"
        problem = None if path == "/healthz" else self._sender.error or poller.problem or poller.staleness or starting
        return text_reply(503, str(problem)) if problem else text_reply(200, "ok")
