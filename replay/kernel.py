"""The solver's speed, beside TensorLy and this core's sgemm."""

import argparse
import copy
import sys
import tempfile
from functools import partial

import numpy as np
from tensorly.decomposition import non_negative_parafac
from threadpoolctl import threadpool_limits

from replay.common import heading, locate, rmse, row, run_measured, seconds
from stream_tatsi import Tatsi
from stream_tatsi.model.tatsi.descent import first_factors
from stream_tatsi.model.tatsi.losses import TATSI
from stream_tatsi.model.tatsi.nmu import Solver

RANK = 20


def iterations(cases):
    """Seconds for one iteration of each (tensor, threads), taking turns so that all meet the same noise."""
    runs = [(Solver(speeds, RANK, TATSI, n), first_factors(speeds.shape, RANK, 40, 0)) for speeds, n in cases]
    rounds = [[seconds(partial(solver.iterate, factors, 2**-10), 10) for solver, factors in runs] for _ in range(90)]
    return np.min(rounds, axis=0), [factors for _, factors in runs]


def tensorly_iteration(speeds):
    """In float32, its quicker type, and without its set-up."""
    fit = partial(non_negative_parafac, np.nan_to_num(speeds), RANK, init="random", tol=0,
                  mask=np.isfinite(speeds).astype(np.float32))  # fmt: skip
    return (seconds(partial(fit, n_iter_max=11), 3) - seconds(partial(fit, n_iter_max=1), 3)) / 10


def warm_against_cold(speeds):
    """The cold fit stops early on validation cells; both are scored on other held-out cells."""
    draw = np.random.default_rng(0).random(speeds.shape)
    train, validation, test = (
        np.where(part, speeds, np.nan) for part in (draw > 0.2, draw < 0.1, abs(draw - 0.15) < 0.05)
    )
    earlier = train.copy()
    earlier[:, -1, -speeds.shape[2] // 24 :] = np.nan
    cold, start = Tatsi(RANK, 2**-10, threads=1), Tatsi(RANK, 2**-10, threads=1).fit(earlier, validation=validation)
    cold_time = seconds(lambda: cold.fit(train, validation=validation))
    warm = copy.deepcopy(start)
    warm.max_iter = 10
    warm_time = seconds(lambda: warm.fit(train, warm_start=True))
    return rmse(warm.predict(), test) / rmse(cold.predict(), test), cold_time / warm_time


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tensor", nargs="?", default="nyc_28d")
    path = locate(parser.parse_args().tensor)
    speeds = np.load(path)["speed"]
    heading("What", "Measured")
    with threadpool_limits(1):
        square = np.ones((1536, 1536), np.float32)
        sgemm = 2 * len(square) ** 3 / seconds(lambda: square @ square, 10)
        peer = tensorly_iteration(speeds)
    kept = np.random.default_rng(0).random(speeds.shape) < 0.1 / np.isfinite(speeds).mean()
    (one, two, thin), (factors, same, _) = iterations([(speeds, 1), (speeds, 2), (np.where(kept, speeds, np.nan), 1)])
    rate = 18 * RANK * speeds.size / one
    row("One iteration, one thread", f"{one * 1e3:.2f} ms, {peer / one:.0f}x TensorLy's {peer * 1e3:.0f} ms")
    row("Share of sgemm's rate", f"{rate / sgemm:.0%} of {sgemm / 1e9:.0f} GFLOP/s")
    row("Two threads", f"{one / two:.2f}x, {'same' if all(map(np.array_equal, factors, same)) else 'DIFFERENT'} bits")
    row("10% of cells observed", f"{thin / one:.2f} of the full tensor's time")
    error, quicker = warm_against_cold(speeds)
    row("Warm refit after one more hour", f"{error:.4f} of a cold fit's RMSE in 1/{quicker:.0f} of its time")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "stream_tatsi", "impute", str(path), "--live", "-o", f"{folder}/out.csv"]
        taken = min(run_measured(command)[0] for _ in range(2))
    row("impute --live", f"{taken:.1f} s, {taken / peer:.0f} TensorLy iterations")


if __name__ == "__main__":
    main()
