"""The generated parts of the manual. `python -m tests.support.reference` rewrites them."""

import json
from collections import Counter, defaultdict
from datetime import timedelta
from types import SimpleNamespace

from stream_tatsi.formats.messages.schemas import json_schema
from stream_tatsi.service.monitoring.metrics import MEMBER_GAUGES, PREFIX, Metrics
from stream_tatsi.service.polling.monitor import Monitor
from stream_tatsi.settings import Settings
from stream_tatsi.settings.types import show_duration
from tests.support.rig import ROOT

MARK = "<!-- generated -->\n"


def _default(value):
    if value is None:
        return "unset"
    return f"`{json.dumps(show_duration(value) if isinstance(value, timedelta) else value, default=str)}`"


def _settings():
    for name, section in Settings.model_fields.items():
        yield f"\n## `[{name}]`\n\n| Key | Default | Meaning |\n| --- | --- | --- |\n"
        for key, field in section.annotation.model_fields.items():
            yield f"| `{key}` | {_default(field.default)} | {field.description} |\n"


def metric_families():
    metrics = Metrics()
    shard = defaultdict(int, shard="all", lag={"0": 0}, lag_seconds={"0": 0}, scores={"short": defaultdict(int)})
    shard["statuses"], shard["forecast_scores"] = {"ok": 0}, {"15m": defaultdict(int)}
    metrics.watch(lambda: {**dict.fromkeys(MEMBER_GAUGES, 0), "shards": [shard], "publish_age_seconds": {"all": 0}})
    return metrics.registry.collect()


def _poller_families():
    poller = SimpleNamespace(results=Counter(), readings=Counter(), problem=None, staleness=None, last_news=0, newest=0)
    return Monitor(Settings(), poller, SimpleNamespace(sent=0, dropped=0, bytes=0, error=None)).collect()


def _metrics():
    yield "\n| Name | Type | Labels | Meaning |\n| --- | --- | --- | --- |\n"
    for family in [*metric_families(), *_poller_families()]:
        if family.name.startswith(PREFIX):
            name = family.name.removeprefix(PREFIX) + "_total" * (family.type == "counter")
            labels = ", ".join(f"`{label}`" for label in family.samples[0].labels if label != "le")
            yield f"| `{name}` | {family.type} | {labels} | {family.documentation} |\n"


def generated():
    docs = ROOT / "docs"
    for path, lines in ((docs / "settings.md", _settings()), (docs / "monitoring.md", _metrics())):
        yield path, path.read_text().partition(MARK)[0] + MARK + "".join(lines)
    for message in ("input", "output", "forecast", "dead-letter"):
        yield docs / "schemas" / f"{message}.json", json.dumps(json_schema(message), indent=2) + "\n"


if __name__ == "__main__":
    for path, text in generated():
        path.write_text(text)
