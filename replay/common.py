"""What the experiments share."""

import os
import platform
import re
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from stream_tatsi.formats.files.reader import read_feed
from stream_tatsi.formats.files.writer import readings_frame, write_table
from stream_tatsi.numerics.compiled import thread_count
from stream_tatsi.offline.city import simulate
from stream_tatsi.settings import Settings

DATA = Path(os.environ.get("TRAFFIC_DATA", Path(__file__).parents[2] / "shared" / "data"))
SCORED_SETS = ["nyc_28d", "guangzhou_7d", "guangzhou_15d"]


def locate(name):
    """A path, or the name of a file under TRAFFIC_DATA. With no suffix it is an .npz."""
    path = Path(name) if Path(name).exists() else DATA / (name if Path(name).suffix else f"{name}.npz")
    if not path.exists():
        raise SystemExit(f"{path} is missing. Give a file, or set TRAFFIC_DATA; docs/data.md has the sources.")
    return path


@contextmanager
def checked_out(commit):
    """A folder with that commit's files."""
    with tempfile.TemporaryDirectory() as name:
        archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x"], input=archive, cwd=name, check=True)
        yield Path(name)


def write_long_csv(feed, path):
    write_table((readings_frame(feed.readings(part)) for part, _ in feed.stretches(10**6)), path)


def ten_million_rows():
    return simulate(sensors=1500, days=28).feed().only(slice(10**7))


def load_feed(name):
    return read_feed([locate(name)], Settings())


def split(speeds, train, seed):
    """Random train, validation (20%) and test tensors."""
    draw = np.random.default_rng(seed).random(speeds.shape)
    edges = (0, train), (train, train + 0.2), (train + 0.2, 1)
    return [np.where((draw >= low) & (draw < high), speeds, np.nan).astype(np.float32) for low, high in edges]


def rmse(guess, truth):
    return float(np.sqrt(np.nanmean((guess - truth) ** 2, dtype=np.float64)))


def seconds(work, repeats=1):
    """The quickest of several runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def run_measured(command):
    """Seconds and peak resident MiB of a command, measured by a fresh parent so that ours does not count."""
    script = (
        "import resource, subprocess, sys, time; t = time.time(); subprocess.run(sys.argv[1:], check=True);"
        "print(time.time() - t, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    done = subprocess.run([command[0], "-c", script, *command], capture_output=True, text=True, check=True)
    return tuple(map(float, done.stdout.split()[-2:]))


def peak_mib(pid):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def row(*cells):
    print(f"| {' | '.join(f'{cell:.3f}' if isinstance(cell, float) else str(cell) for cell in cells)} |", flush=True)


def heading(*names):
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    print(f"\n{processor}, {thread_count(None)} cores, Python {platform.python_version()}\n")
    row(*names)
    row(*["---"] * len(names))
