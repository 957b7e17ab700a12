import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_tatsi import Tatsi
from stream_tatsi.model.tatsi import nmu
from stream_tatsi.model.tatsi.descent import first_factors
from stream_tatsi.model.tatsi.losses import LOSSES
from stream_tatsi.offline.city import simulate
from tests.support.data import real


def predict(factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def reference_step(speeds, factors, regularization, loss):
    """The paper's update, read plainly in float64."""
    factors, seen = [factor.astype(np.float64) for factor in factors], ~np.isnan(speeds)
    y = np.nan_to_num(speeds.astype(np.float64))
    for mode, pattern in enumerate(["ijk,jr,kr->ir", "ijk,ir,kr->jr", "ijk,ir,jr->kr"]):
        p = predict(factors)
        e = y - p
        if loss == "tatsi":
            a = np.select([e < -1, e > 1], [2 * y, 2 * y + 1], 4 * y)
            b = np.select([e < -1, e > 1], [2 * p + 1, 2 * p], 4 * p)
        else:
            weight = 2 if loss == "l2" else 2 / (1 + e**2)
            a, b = weight * y, weight * p
        others = factors[:mode] + factors[mode + 1 :]
        n = seen.sum(axis=tuple(axis for axis in range(3) if axis != mode))[:, None]
        below = np.einsum(pattern, b * seen, *others) + 2 * regularization * n * factors[mode]
        factors[mode] = np.where(
            n, factors[mode] * np.einsum(pattern, a * seen, *others) / (below + (n == 0)), factors[mode]
        )
    return factors


def solver_for(speeds, rank, loss, sparse, threads=1):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nmu, "_SPARSE_BELOW", 2 if sparse else 0)
        patch.setattr(nmu, "_CELLS_PER_THREAD", 1)
        return nmu.Solver(speeds, rank, LOSSES[loss], threads)


def split(speeds, seed=0):
    draw = np.random.default_rng(seed).random(speeds.shape)
    return [np.where((draw >= low) & (draw < high), speeds, np.nan) for low, high in ((0, 0.2), (0.2, 0.4), (0.4, 1))]


def rmse(model, truth):
    return np.sqrt(np.nanmean((model.predict() - truth) ** 2))


@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 37), st.integers(1, 70)),
    rank=st.sampled_from([1, 3, 7, 17, 20]),
    loss=st.sampled_from(list(LOSSES)),
    sparse=st.booleans(),
    seed=st.integers(0, 99),
)
def test_an_iteration_matches_the_equations(shape, rank, loss, sparse, seed):
    random = np.random.default_rng(seed)
    speeds = random.uniform(20, 60, shape).astype(np.float32)
    speeds[random.random(shape) < random.random()] = np.nan
    speeds[0, 0, 0] = 40
    factors = first_factors(shape, rank, 40, seed)
    wanted = predict(reference_step(speeds, factors, 0.1, loss))
    solver_for(speeds, rank, loss, sparse).iterate(factors, 0.1)
    # Predictions are compared, since the solver also shifts scale between the factors.
    np.testing.assert_allclose(predict(factors), wanted, rtol=2e-2 if loss == "cauchy" else 1e-3)


@pytest.mark.parametrize("sparse", [False, True])
def test_each_cell_of_a_row_takes_its_own_error_case(sparse):
    factors = first_factors((1, 1, 5), 3, 4, 0)
    errors = np.array([-2.5, -0.6, 0.1, 0.7, 4])
    speeds = (predict(factors) + errors).astype(np.float32)
    wanted, wrong = (predict(reference_step(speeds, factors, 0.5, loss)) for loss in ("tatsi", "l2"))
    loss = solver_for(speeds, 3, "tatsi", sparse).iterate(factors, 0.5)
    np.testing.assert_allclose(predict(factors), wanted, rtol=1e-5)
    assert not np.allclose(wanted, wrong, rtol=1e-3)
    penalty = 0.5 * ((factors[0] ** 2).sum() + (factors[1] ** 2).sum() + (factors[2] ** 2).sum() / 5)
    assert loss == pytest.approx(
        np.where(abs(errors) <= 1, 2 * errors**2, abs(errors) + errors**2).mean() + penalty, 1e-4
    )


@pytest.mark.parametrize("sparse", [False, True])
def test_empty_sensors_days_and_slots_stay_as_they_are(sparse):
    speeds = simulate(8, 4, 24).speeds
    speeds[2], speeds[:, 1], speeds[:, :, 5] = np.nan, np.nan, np.nan
    factors = first_factors(speeds.shape, 4, 60, 0)
    before = predict(factors)[2, 1, 5]
    solver = solver_for(speeds, 4, "tatsi", sparse)
    for _ in range(20):
        solver.iterate(factors, 0.1)
    assert predict(factors)[2, 1, 5] == pytest.approx(before, rel=1e-4)
    filled = Tatsi(4, 0.01, 200).fit(speeds).predict()
    assert np.nanmin(speeds) < filled[2].mean() < np.nanmax(speeds) and np.isfinite(filled).all()


@pytest.mark.parametrize("sparse", [False, True])
def test_threads_do_not_change_a_bit(sparse):
    speeds, results = split(simulate(40, 5, 48).speeds)[2], []
    for threads in (1, 3):
        factors, solver = first_factors(speeds.shape, 20, 60, 0), solver_for(speeds, 20, "tatsi", sparse, threads)
        results.append(([solver.iterate(factors, 0.1) for _ in range(3)], [factor.tobytes() for factor in factors]))
    assert results[0] == results[1]


def test_factors_never_reach_zero_and_a_warm_start_revives_dead_components():
    speeds = simulate(8, 3, 24).speeds
    speeds[0] = 0
    model = Tatsi(6, 100.0, 3000, tol=0).fit(speeds)
    assert min(factor.min() for factor in model.factors_) >= nmu.FLOOR
    model.regularization = 0.01
    assert rmse(model.fit(speeds + 50, warm_start=True), speeds + 50) < 10


def test_a_warm_start_continues_and_takes_new_sensors_and_days():
    speeds = simulate(16, 6, 48).speeds
    model = Tatsi(8, 0.01, 300).fit(speeds[:14, :5])
    model.max_iter = 10
    warm = rmse(model.fit(speeds, warm_start=True), speeds)
    assert warm < rmse(Tatsi(8, 0.01, 10).fit(speeds), speeds)
    assert rmse(model, np.where(np.arange(6)[:, None] < 5, speeds, np.nan)) < warm
    with pytest.raises(ValueError, match="needs 48 slots"):
        model.fit(speeds[:, :, :24], warm_start=True)


def test_validation_stops_an_overfitting_run_at_its_best():
    train, validation, test = split(simulate(12, 4, 48).speeds)
    stopped = Tatsi(20, 0.0).fit(train, validation=validation)
    assert stopped.n_iter_ < 1000
    assert stopped.validation_rmse_ == pytest.approx(rmse(stopped, validation), rel=1e-4)
    assert rmse(stopped, test) < rmse(Tatsi(20, 0.0, tol=0).fit(train), test)


def test_the_cauchy_loss_fits_clean_data_and_resists_outliers():
    truth = simulate(16, 5, 48).speeds
    test = split(truth)[2]
    train = np.where(np.isnan(test), truth, np.nan)
    assert rmse(Tatsi(3, 2**-10, loss="cauchy").fit(train), test) < 1.1 * rmse(Tatsi(3, 2**-10).fit(train), test)
    train[(np.random.default_rng(1).random(train.shape) < 0.1) & np.isnan(test)] = 200
    assert rmse(Tatsi(3, 2**-10, loss="cauchy").fit(train), test) < 0.7 * rmse(Tatsi(3, 2**-10).fit(train), test)


def test_the_seed_decides_the_fit_and_the_input_is_left_alone():
    speeds = split(simulate(8, 3, 48).speeds)[2]
    before = speeds.copy()
    one, again, other = (Tatsi(4, max_iter=30, seed=seed).fit(speeds).predict() for seed in (1, 1, 2))
    assert (one == again).all() and (one != other).any()
    np.testing.assert_array_equal(speeds, before)


@pytest.mark.parametrize(
    ("speeds", "message"),
    [(np.ones((2, 2)), "three axes"), (np.full((2, 2, 2), np.nan), "no readings"), (-np.ones((1, 1, 1)), "between 0"),
     (np.full((1, 1, 1), np.inf), "between 0"), (np.ones((0, 2, 2)), "no readings")],
)  # fmt: skip
def test_bad_tensors_are_refused(speeds, message):
    with pytest.raises(ValueError, match=message):
        Tatsi().fit(speeds)


@pytest.mark.parametrize(
    "name,value", [("rank", 0), ("regularization", -1), ("loss", "l1"), ("tol", np.nan), ("threads", 0)]
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        Tatsi(**{name: value})


def test_kernels_release_the_gil_and_come_from_the_cache():
    script = (
        "import numpy, stream_tatsi; from stream_tatsi.model.tatsi.dense import _slab_sums as k;"
        "stream_tatsi.Tatsi(2, 0.1, 2).fit(numpy.ones((2, 2, 2)));"
        "print(k.targetoptions['nogil'], len(k.stats.cache_hits))"
    )
    Tatsi(2, 0.1, 2).fit(np.ones((2, 2, 2)))
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True 1\n"


def test_guangzhou_is_within_three_percent_of_the_paper():
    train, validation, test = split(np.load(real("guangzhou_7d.npz"))["speed"])
    assert rmse(Tatsi(20, 2**-10).fit(train, validation=validation), test) <= 1.03 * 4.25


@pytest.mark.parametrize("name", ["guangzhou_15d", "nyc_18_links"])
def test_the_chosen_lambda_is_within_one_percent_of_the_best(name):
    train, validation, test = split(np.load(real(f"{name}.npz"))["speed"])
    best = min(rmse(Tatsi(20, 2.0**power).fit(train, validation=validation), test) for power in range(-20, 1, 2))
    assert rmse(Tatsi(20).fit(train, validation=validation), test) <= 1.01 * best


def test_the_reported_loss_is_that_of_the_factors_that_are_returned():
    speeds = np.random.default_rng(0).uniform(20, 80, (5, 4, 12))
    speeds[0, 1] = np.nan
    model = Tatsi(rank=3, regularization=0.5, max_iter=2).fit(speeds)
    errors = np.abs(speeds - predict(model.factors_))
    sensor, day, slot = ((factor**2).sum(axis=1) for factor in model.factors_)
    costs = np.where(errors <= 1, 2 * errors**2, errors + errors**2) + 0.5 * (
        sensor[:, None, None] + day[:, None] + slot
    )
    assert model.loss_ == pytest.approx(np.nanmean(costs), rel=1e-4)


SLOW_START = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="The Cauchy loss starts with 500 iterations that are not extrapolated."
)


@pytest.mark.parametrize(
    ("loss", "saving"), [("tatsi", 3), ("l2", 3), ("cauchy", 1.5), pytest.param("cauchy", 3, marks=SLOW_START)]
)
def test_the_search_for_lambda_does_as_well_as_with_the_papers_update_in_fewer_iterations(loss, saving, monkeypatch):
    train, validation, _ = split(simulate(48, 10, 96).speeds)
    iterate, calls = nmu.Solver.iterate, []
    monkeypatch.setattr(nmu.Solver, "iterate", lambda *arguments: calls.append(1) or iterate(*arguments))
    (paper, before), (quick, after) = (
        (Tatsi(6, loss=loss, extrapolate=wanted).fit(train, validation=validation), len(calls))
        for wanted in (False, True)
    )
    assert quick.validation_rmse_ < 1.005 * paper.validation_rmse_ and saving * (after - before) < before


def test_a_fit_with_a_given_lambda_uses_the_papers_update():
    speeds = simulate(8, 3, 24).speeds
    factors = first_factors(speeds.shape, 4, float(np.nanmean(speeds)), 0)
    for _ in range(10):
        factors = reference_step(speeds, factors, 0, "tatsi")
    np.testing.assert_allclose(Tatsi(4, 0, max_iter=10, tol=0).fit(speeds).predict(), predict(factors), rtol=1e-3)
