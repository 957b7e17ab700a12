"""What forecasts, or ten queries a second, add to the delay of a large network's estimates."""

import argparse
import multiprocessing
import time
import urllib.request
from contextlib import contextmanager, nullcontext

import numpy as np

from replay.cluster import apache
from replay.common import heading, peak_mib, row
from replay.large import running

_TURN = 10  # slots with queries, or without


def _ask(url, answered):
    """From a process of its own, for everything, with no ETag."""
    opener, due = urllib.request.build_opener(urllib.request.ProxyHandler({})), time.monotonic()
    while True:
        with opener.open(urllib.request.Request(url, headers={"Accept-Encoding": "gzip"}), timeout=60) as reply:
            reply.read()
        answered.value += 1
        time.sleep(max((due := due + 0.1) - time.monotonic(), 0))


@contextmanager
def _asking(url, answered):
    (client := multiprocessing.Process(target=_ask, args=(url, answered))).start()
    try:
        yield
    finally:
        assert client.is_alive()
        client.kill()


def _report(names, delays, remarks):
    heading("", "Slot delay, s: p50", "p99", "p99 over that without", "")
    for name, own, remark in zip(names, delays, remarks, strict=True):
        row(name, *np.percentile(own, [50, 99]), np.percentile(own, 99) / np.percentile(delays[0], 99), remark)


def queries(broker, sensors, slots):
    delays, answered, asked_for = ([], []), multiprocessing.Value("i", lock=False), 0.0
    with running(broker, sensors, 1, "60s") as (run, first):
        assert run.daemon.get("api/latest?limit=1")[0] == 200
        for turn, start in enumerate(range(first, first + 2 * slots, _TURN)):
            began, is_asked = time.monotonic(), turn % 4 in (1, 2)
            with _asking(run.daemon.url + "api/latest", answered) if is_asked else nullcontext():
                delays[is_asked].extend(run.close_slot(slot) for slot in range(start, start + _TURN))
            asked_for += (time.monotonic() - began) * is_asked
    _report(["No queries", "Queries"], delays, ["", f"{answered.value / asked_for:.1f} answers a second"])


def forecasts(broker, sensors, slots):
    delays, remarks = [], []
    for ahead in ([], ["10m", "30m", "60m"]):
        with running(broker, sensors, 1, "10s", forecast={"ahead": ahead}, kafka={"create_topics": True}) as (
            run,
            first,
        ):
            delays.append([run.close_slot(slot) for slot in range(first, first + slots)])
            assert run.daemon.metric("forecasts_total") >= len(ahead) * sensors * (slots - 1)
            remarks.append(f"{peak_mib(run.daemon.process.pid):,.0f} MiB")
    _report(["No forecasts", "Three horizons"], delays, remarks)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["forecasts", "queries"])
    parser.add_argument("--sensors", type=int, help="otherwise 10,000 for forecasts, and 40,000 for queries")
    parser.add_argument("--slots", type=int, help="with, and as many without; otherwise 200, and 100")
    options = parser.parse_args()
    work, sensors, slots = (forecasts, 10_000, 200) if options.what == "forecasts" else (queries, 40_000, 100)
    with apache() as broker:
        work(broker, options.sensors or sensors, options.slots or slots)


if __name__ == "__main__":
    main()
