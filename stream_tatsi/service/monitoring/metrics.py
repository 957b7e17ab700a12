"""Prometheus metrics. No label ever holds a sensor id."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from stream_tatsi.engine.core import Report
from stream_tatsi.engine.outcomes import Outcome
from stream_tatsi.engine.output.estimates import METHODS, OBSERVED, Batch
from stream_tatsi.numerics.arrays import Array, Ints
from stream_tatsi.settings.measures import SPEED

PREFIX = "stream_tatsi_"
_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
_DELAY_SECONDS = (1, 5, 15, 30, 60, 120, 300, 600, 1800, 3600, 21_600, 86_400)

# Gauges are read from the status document when scraped, under the keys that they have there.
MEMBER_GAUGES = {
    "broker_reachable": "1 while Kafka answers.",
    "standby": "1 for a member of the group that holds no shard.",
    "shards_held": "Shards that this member works on.",
    "shards_in_group": "Shards that the whole group should hold.",
    "state_topic_in_use": "1 when checkpoints also go to Kafka.",
    "state_topic_wanted": "1 when the settings say that they should.",
    "notices_current": "0 while the topic of the sensor list and notices cannot be read.",
    "ready": "1 when `/readyz` answers 200.",
    "slot_seconds": "The length of a slot.",
}
SHARD_GAUGES = {
    "sensors": "Sensors that get estimates.",
    "listed_sensors": "Entries in the sensor list.",
    "notices": "Notices, whatever their dates.",
    "silent_sensors": "Sensors without a reading for 30 minutes, and for twice the time between readings.",
    "stuck_sensors": "Sensors screened out for repeating one value.",
    "wrong_clock_sensors": "Sensors whose times have been far from the others' for a while.",
    "late_ratio": "Share of recent readings that came after their slot had closed.",
    "misplaced_sensors": "Sensors that also report on another shard's partition.",
    "observed_ratio": "Share of sensors with a reading in the last slot.",
    "waiting_readings": "Readings whose slot is open, or that await confirmation of a leap in time.",
    "watermark_delay_seconds": "Wall-clock time less the watermark.",
    "feed_silence_seconds": "Event time since the last slot with any reading.",
    "feed_unusable": "1 while messages arrive, but none of them has had a usable reading for some time.",
    "idle_partitions": "Partitions that are not waited for.",
    "model_age_seconds": "Event time since the last slot that the model was fitted on.",
    "refit_running": "1 while a refit is being computed.",
    "refit_iterations": "SLF-NMU iterations in the last refit.",
    "refit_loss": "TATSI's loss per observed cell after the last refit.",
    "regularization": "The lambda in use.",
    "checkpoint_age_seconds": "Time for which work has gone without a checkpoint.",
}
# For each key of the status document: the gauges' prefix, their label, and what is scored.
SCORES = {"scores": ("live", "gap", "pretended gaps"), "forecast_scores": ("forecast", "ahead", "recent forecasts")}
_ERRORS = {"mae": "Mean absolute error", "rmse": "Root mean squared error"}


class _Gauges(Collector):
    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[GaugeMetricFamily]:
        status = self._status()
        shards = status["shards"]
        for name, text in MEMBER_GAUGES.items():
            yield GaugeMetricFamily(PREFIX + name, text, float(status[name]))
        for name, text in SHARD_GAUGES.items():
            values = {(shard["shard"],): shard[name] for shard in shards}
            yield _family(name, text, ["shard"], values)
        counts = {(shard["shard"], name): count for shard in shards for name, count in shard["statuses"].items()}
        text = "Sensors by their [status](health.md)."
        yield _family("status_sensors", text, ["shard", "status"], counts)
        lags = {(partition,): lag for shard in shards for partition, lag in shard["lag"].items()}
        yield _family("consumer_lag", "Messages not yet read.", ["partition"], lags)
        lags = {(partition,): lag for shard in shards for partition, lag in shard["lag_seconds"].items()}
        yield _family("input_age_seconds", "Age of the last record read, while others are unread.", ["partition"], lags)
        ages = {(shard,): age for shard, age in status["publish_age_seconds"].items()}
        yield _family("publish_age_seconds", "Wall-clock time since a slot was last published.", ["shard"], ages)
        for key, (prefix, label, scored) in SCORES.items():
            scores = {(shard["shard"], kind): score for shard in shards for kind, score in shard[key].items()}
            for error, text in _ERRORS.items():
                ours = {(*labels, "stream_tatsi"): score[error] for labels, score in scores.items()}
                simple = {(*labels, "last_value"): score[f"last_value_{error}"] for labels, score in scores.items()}
                text = f"{text} on {scored}, in the feed's unit."
                yield _family(f"{prefix}_{error}", text, ["shard", label, "estimator"], ours | simple)
            covered = {labels: score["coverage"] for labels, score in scores.items()}
            text = f"Share of {scored} inside their interval."
            yield _family(f"{prefix}_coverage_ratio", text, ["shard", label], covered)


def _family(name: str, text: str, labels: list[str], values: dict[Any, float | None]) -> GaugeMetricFamily:
    family = GaugeMetricFamily(PREFIX + name, text, labels=labels)
    for key, value in values.items():
        if value is not None:
            family.add_metric(key, value)
    return family


class _Delays(Collector):
    """A histogram that takes a whole column at once."""

    def __init__(self) -> None:
        self._totals = np.zeros(len(_DELAY_SECONDS) + 1, np.int64), 0.0

    def observe(self, seconds: Array) -> None:
        counts, total = self._totals
        new = np.bincount(np.searchsorted(_DELAY_SECONDS, seconds), minlength=len(counts))
        self._totals = counts + new, total + float(seconds.sum())

    def collect(self) -> Iterator[HistogramMetricFamily]:
        counts, total = self._totals
        bounds = [*(str(float(bound)) for bound in _DELAY_SECONDS), "+Inf"]
        buckets = list(zip(bounds, counts.cumsum().tolist(), strict=True))
        text = "How far a new reading was behind its partition's time when it came."
        yield HistogramMetricFamily(PREFIX + "reading_delay_seconds", text, buckets, total)


class Metrics:
    """The counters and histograms. Gauges are worked out when they are scraped."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        outcomes = [outcome.label for outcome in Outcome]
        methods = [method for method in METHODS[OBSERVED + 1 :] if method and method != "hindsight"]
        stores = ["disk", "topic"]
        self.readings = self._counter("readings", "Readings, each under one outcome.", outcome=outcomes)
        self.screened = self._counter(
            "screened_readings",
            "Accepted or late readings that were then kept out of the model.",
            reason=[
                "repeat",
                "stuck",
                "spike",
                "noisy",
                "superseded",
                "ignored",
                "incomplete",
                "excessive",
                "conflicting",
                "unit_unclear",
            ],
        )
        self.corrections = self._counter("corrections", "Cells that a reading marked `replace` has taken over.")
        self.conflicts = self._counter(
            "conflicting_readings", "Readings that differ from another with the same sensor, lane and time."
        )
        self.estimates = self._counter("estimates", "Imputed values published, revisions included.", method=methods)
        self.observed = self._counter("observed_values", "Observed values published.")
        self.forecasts = self._counter("forecasts", "Forecasts published.")
        self.revisions = self._counter("revisions", "Values published with a revision above 0.")
        self.dead_letters = self._counter(
            "dead_letters", "Messages sent to the dead-letter topic.", reason=["bad_json"]
        )
        self.repeated_rejections = self._counter(
            "repeated_rejections", "Rejected rows that had a dead letter less than a day before, and got no other."
        )
        self.time_corrections = self._counter("time_corrections", "Times that a shard went back, as its sensors said.")
        self.reconnections = self._counter(
            "reconnections", "Times that the member gave up its connections and reloaded."
        )
        self.input_resets = self._counter("input_resets", "Times that a shard found its input topic recreated.")
        self.skipped_slots = self._counter("skipped_slots", "Slots passed over after time.max_silence.")
        self.lost_messages = self._counter("lost_messages", "Input that retention removed before it was read.")
        self.refits = self._counter("refits", "Refits by result.", result=["adopted", "overran", "failed"])
        self.checkpoint_bytes = self._counter("checkpoint_bytes", "Bytes of checkpoint written.", store=stores)
        self.checkpoint_failures = self._counter("checkpoint_failures", "Checkpoints not written.", store=stores)
        self.damaged_checkpoints = self._counter("damaged_checkpoints", "Checkpoints that could not be read.")
        self.refit_seconds = self._histogram("refit_duration_seconds", "Time that a refit takes.")
        self.checkpoint_seconds = self._histogram("checkpoint_duration_seconds", "Time that a checkpoint takes.")
        self.takeover_seconds = self._histogram("shard_load_duration_seconds", "Time to claim and load a shard.")
        self._delays = _Delays()
        self.registry.register(self._delays)

    def count_readings(self, outcomes: Array, delays: Ints) -> None:
        for code, count in enumerate(np.bincount(outcomes).tolist()):
            if count:
                self.readings.labels(Outcome(code).label).inc(count)
        self._delays.observe(delays / 1000)

    def count_values(self, batch: Batch) -> None:
        for method, count in zip(METHODS, np.bincount(batch.methods).tolist(), strict=False):
            if count:
                (self.estimates.labels(method) if method else self.observed).inc(count)
        self.revisions.inc(int(np.count_nonzero(batch.revisions)))

    def count_work(self, report: Report) -> None:
        for tally, counter in ((report.screened, self.screened), (report.refits, self.refits)):
            for label, count in tally.items():
                counter.labels(label).inc(count)
        for seconds in report.refit_seconds:
            self.refit_seconds.observe(seconds)
        self.skipped_slots.inc(report.skipped_slots)
        self.corrections.inc(report.corrections)
        self.conflicts.inc(report.conflicts)

    def count_checkpoints(self, counts: collections.Counter[tuple[str, str]]) -> None:
        for (kind, store), count in counts.items():
            by_store = {"bytes": self.checkpoint_bytes, "failures": self.checkpoint_failures}
            (by_store[kind].labels(store) if kind in by_store else self.damaged_checkpoints).inc(count)

    def watch(self, status: Callable[[], dict[str, Any]]) -> None:
        self.registry.register(_Gauges(status))

    def _counter(self, name: str, text: str, **labels: list[str]) -> Counter:
        counter = Counter(PREFIX + name, text, list(labels), registry=self.registry)
        # A series that starts at zero lets `increase` see its first event.
        for values in labels.values():
            for value in values:
                counter.labels(value)
        return counter

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(PREFIX + name, text, registry=self.registry, buckets=_SECONDS)


class ByMeasure(Collector):
    """A process's metrics. Those of speed have no label, so that they stay the same series when a measure is added."""

    def __init__(self, metrics: dict[str, Metrics]) -> None:
        self._metrics = metrics

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {}
        for measure, metrics in self._metrics.items():
            for family in metrics.registry.collect():
                is_ours = family.name.startswith(PREFIX)
                if is_ours and measure != SPEED:
                    family.samples = [one._replace(labels=one.labels | {"measure": measure}) for one in family.samples]
                if (first := families.setdefault(family.name, family)) is not family and is_ours:
                    first.samples += family.samples
        return iter(families.values())
