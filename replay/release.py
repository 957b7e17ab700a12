"""This checkout's speed and memory beside an earlier commit's, taking turns so that both meet the same noise."""

import argparse
import os
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np

from replay.common import checked_out, heading, locate, row, run_measured, ten_million_rows, write_long_csv

ROOT = Path(__file__).parents[1]
COMPILE = """
from stream_tatsi import Settings
from stream_tatsi.service import warmup
warmup.warm_up(Settings(), (getattr(warmup, "Liveness", None) or warmup.Pulse)())
"""
FIT = """
import sys, time, numpy as np
from stream_tatsi import Tatsi
speeds = np.load(sys.argv[1])["speed"]
draw = np.random.default_rng(0).random(speeds.shape)
train, validation = np.where(draw < 0.2, speeds, np.nan), np.where(draw > 0.8, speeds, np.nan)
Tatsi(max_iter=1).fit(train)
started = time.perf_counter()
model = Tatsi().fit(train)
print(time.perf_counter() - started, np.sqrt(np.nanmean((model.predict() - validation) ** 2)))
"""


def measured(*words):
    return run_measured([sys.executable, *map(str, words)])


def fit(path):
    return tuple(map(float, subprocess.check_output([sys.executable, "-c", FIT, path]).split()))


def compare(trees, name, other_unit, rounds, work, *arguments):
    """`work` gives seconds and one other figure. Python imports the package from the folder that it runs in."""
    results = []
    for tree in trees * rounds:
        with chdir(tree):
            results.append(work(*arguments))
    then, now = np.median(np.reshape(results, (rounds, 2, 2)), axis=0)
    row(name, *(f"{taken:.1f} s, {other:.4g} {other_unit}" for taken, other in (then, now)), f"{then[0] / now[0]:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="85967e4")
    commit = parser.parse_args().commit
    with checked_out(commit) as folder:
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "compiled")
        trees, live = [folder, ROOT], ["-m", "stream_tatsi", "impute", "--live", "-o"]
        heading("What", commit, "Now", "Times as fast")
        compare(trees, "Compiling, at the first start", "MiB", 1, measured, "-c", COMPILE)
        compare(
            trees,
            "`impute --live`, nyc_28d",
            "MiB",
            3,
            measured,
            *live,
            folder / "out.csv",
            locate("nyc_28d").resolve(),
        )
        write_long_csv(ten_million_rows(), folder / "in.csv")
        compare(
            trees,
            "`impute --live`, 10 million rows",
            "MiB",
            1,
            measured,
            *live,
            folder / "out.parquet",
            folder / "in.csv",
        )
        for tensor in ("nyc_28d", "guangzhou_15d"):
            compare(trees, f"`Tatsi().fit`, a fifth of {tensor}", "RMSE", 1, fit, locate(tensor).resolve())


if __name__ == "__main__":
    main()
