"""Structural models: the search from any start, and the tools for research use."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from support import close, quiet

import indirect_nb as inb
from indirect_nb.corrections.simulated import Simulated
from indirect_nb.models.time_series import autoregression, garch


def persistent(rho, shocks):
    shocks[0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def volatility(theta, rng):
    shocks = rng.normal(size=(2, 2780))
    return np.exp((theta[0] + persistent(theta[1], theta[2] * shocks[0])) / 2) * shocks[1]


def moving_average(theta, rng):
    shocks = theta[1] * rng.normal(size=251)
    return shocks[1:] + theta[0] * shocks[:-1]


def simulated(simulate, statistic=None, **options):
    return Simulated(simulate, statistic, progress=False, **options)


@pytest.fixture
def naive():
    return autoregression(moving_average([0.5, 1], np.random.default_rng(3)), 3)


START, INVERTIBLE = {"ma": 0.1, "sd": 2}, {"ma": (-1, 1), "sd": (0, None)}


def test_stochastic_volatility_of_the_sp500(R):
    fit = inb.adjust(
        garch(R.array("MASS::SP500")), simulated(volatility), {"mu": 0, "phi": 0.9, "sigma": 0.3}
    )
    # By estimagic, with other draws.
    values, errors = [-0.150, 0.9929, 0.0808], [0.384, 0.0050, 0.0188]
    assert (abs(fit.params - values) < 0.35 * np.array(errors)).all()
    np.testing.assert_allclose(fit.bse, errors, rtol=0.15)
    assert "score form" in fit.title and fit.verdict == "no problem found"


def test_draws_that_jump_are_no_lack_of_rank():
    def square_root(theta, rng):
        speed, mean, spread = np.asarray(theta)
        rho, rates = np.exp(-speed / 12), [mean]
        scale = spread**2 * (1 - rho) / (4 * speed)
        for _ in range(240):
            rates.append(
                scale
                * rng.noncentral_chisquare(4 * speed * mean / spread**2, rates[-1] * rho / scale)
            )
        return np.array(rates)

    truth = {"speed": 1, "mean": 0.06, "spread": 0.1}
    naive = autoregression(square_root(list(truth.values()), np.random.default_rng(0)))
    bounds = dict.fromkeys(truth, (1e-3, None))
    fit = inb.adjust(
        naive, simulated(square_root, draws=20), dict.fromkeys(truth, 0.3), bounds=bounds
    )
    assert (abs(fit.params - pd.Series(truth)) < 3 * fit.bse).all() and fit.H == 0
    assert fit.bse["spread"] == pytest.approx(0.1 / np.sqrt(480), rel=0.35)


def test_a_mirror_root_is_named(naive):
    invertible = inb.adjust(naive, simulated(moving_average), START, bounds=INVERTIBLE)
    assert "no second solution" in str(invertible.summary())
    with pytest.warns(inb.IndirectWarning, match=f"leave out ma = {invertible.params['ma']:.2f}"):
        mirror = inb.adjust(naive, simulated(moving_average), {"ma": 1.5, "sd": 1})
    assert mirror.params["ma"] == pytest.approx(1 / invertible.params["ma"], rel=0.05)
    with pytest.warns(inb.IndirectWarning, match="This is ma = 2, .* leave out ma = 0.5"):
        inb.adjust(inb.Estimate([0.4], 1e-4), lambda t: t / (1 + t**2), {"ma": 1.5})


def test_a_root_across_a_pole_is_doubted():
    with pytest.warns(inb.IndirectWarning, match="differs from the start in sign"):
        close(inb.adjust(inb.Estimate([2.0], 0.01), lambda t: 1 - 1 / t, [1]).values, [-1])


@pytest.mark.parametrize("bounds", [None, INVERTIBLE])
def test_a_fold_has_an_interval(bounds):
    naive = autoregression(moving_average([0.9, 1], np.random.default_rng(0)), 3)
    fit = inb.adjust(naive, simulated(moving_average), START, bounds=bounds)
    assert fit.params["ma"] == pytest.approx(1, abs=0.03)
    (low, high), (least, most) = fit.conf_int().to_numpy()
    assert 0.6 < low < 0.9 and (high == 1 if bounds else 1.1 < high < 1.7) and least < 1 < most


def test_a_start_where_the_statistic_fails(naive):
    def fragile(theta, rng):
        return moving_average(theta, rng) * (theta[1] < 3)

    bounds = {"ma": (-1, 1), "sd": (0.1, 5)}
    far, near = (
        inb.adjust(naive, simulated(fragile), [0, sd], bounds=list(bounds.values()))
        for sd in (4, 1)
    )
    assert (abs(far.params - near.params) < 0.02 * near.bse).all()


def test_a_failure_holds_its_best_point_and_trace():
    def saturating(theta, rng):
        return theta[0] * np.exp(-theta[0]) + rng.normal(size=100)

    with pytest.raises(inb.UnreachableError) as caught:
        inb.adjust(inb.Estimate([2.0], 0.01), simulated(saturating, np.mean), {"a": 0.1})
    assert caught.value.best["a"] == pytest.approx(1, abs=0.05)
    assert list(caught.value.trace) == ["a", "H"] and caught.value.trace.a.max() > 0.9


def test_a_contradicted_covariance_is_replaced(rng):
    def simulate(theta, rng):
        return theta[0] + persistent(0.7, rng.normal(size=1000))

    naive = inb.moments(simulate([0], rng), 1, time=False)
    fit = inb.adjust(naive, simulated(simulate), {"mean": 1})
    assert fit.bse["mean"] == pytest.approx(1 / 0.3 / np.sqrt(1000), rel=0.1)
    assert "so theirs was used" in fit.methods()
    with quiet():
        kept = inb.adjust(naive, simulated(simulate, cov="naive"), {"mean": 1})
    assert kept.bse["mean"] < 0.5 * fit.bse["mean"]


@pytest.mark.parametrize("weighting", ["identity", "diagonal", np.diag([1.0, 4, 9]) + 0.5])
def test_other_weights_have_their_sandwich(weighting):
    cov, slopes = np.diag([0.01, 0.04, 1]) + 0.008, np.array([[1.0, 0], [1, 1], [2, -1]])
    naive = inb.Estimate([1.0, 1.7, 2.5], cov)
    named = {"identity": np.eye(3), "diagonal": np.diag(1 / np.diag(cov))}
    weights = named.get(str(weighting), weighting)
    gain = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights)
    fit, best = (
        inb.adjust(naive, lambda t: slopes @ t, [0, 0], weighting=w) for w in (weighting, "optimal")
    )
    close(fit.values, gain @ naive.values)
    close(fit.cov_params(), gain @ cov @ gain.T)
    close(fit.conf_int(method="profile"), fit.conf_int(), 1e-5)
    close(fit.auxiliary_sensitivity(), gain)
    close([fit.H], [best.H])
    left, table = np.eye(3) - slopes @ gain, fit.statistics()
    close(table.fitted, slopes @ fit.values)
    close(table.t, left @ naive.values / np.sqrt(np.diag(left @ cov @ left.T)))

    def simulate(theta, rng):
        return slopes @ theta + np.linalg.cholesky(cov) @ rng.normal(size=3)

    drawn = inb.adjust(
        naive, simulated(simulate, np.asarray, draws=400), [0, 0], weighting=weighting
    )
    assert (abs(drawn.params - fit.params) < 3 * drawn.simulation_se).all()
    np.testing.assert_allclose(drawn.bse, fit.bse, rtol=0.01)


def test_the_plot_shows_each_gap(naive):
    fit = inb.adjust(naive, simulated(moving_average), START, bounds=INVERTIBLE)
    table, ax = fit.statistics(), inb.plots.fitted_statistics(fit)
    close(
        np.array(ax.containers[0][0].get_xdata(), float), (table.observed - table.fitted) / table.se
    )


def test_impulse_responses_can_be_matched(naive):
    responses = autoregression(naive.model.data, 3).impulse_responses(5)
    fit = inb.adjust(
        responses, simulated(moving_average), START, bounds=INVERTIBLE, weighting="diagonal"
    )
    assert (abs(fit.params - [0.5, 1]) < 3 * fit.bse).all() and (fit.bse < 0.1).all()


class Counting:
    """A simulator that is interrupted after so many calls. Its count is kept out of its state."""

    def __init__(self, limit=np.inf):
        sys.calls, sys.limit = 0, limit

    def __call__(self, theta, rng):
        sys.calls += 1
        if sys.calls > sys.limit:
            raise KeyboardInterrupt
        return moving_average(theta, rng)


@pytest.fixture
def counting(monkeypatch):
    for name in ("calls", "limit"):
        monkeypatch.setattr(sys, name, 0, raising=False)
    return Counting


def test_a_budget_is_kept(naive, counting):
    with pytest.raises(inb.ConvergenceError, match="budget of 3") as caught:
        inb.adjust(naive, simulated(counting(), budget=3), START, bounds=INVERTIBLE)
    assert sys.calls <= 150 and caught.value.best["ma"] == pytest.approx(0.5, abs=0.2)
    fit = inb.adjust(naive, simulated(counting(), budget=30), START, bounds=INVERTIBLE)
    assert sys.calls <= 1500 and np.isfinite(fit.conf_int(method="profile")).all(axis=None)


def test_an_interrupted_run_resumes(naive, counting, tmp_path):
    def run(simulate, **options):
        return inb.adjust(
            naive, simulated(simulate, **options), START, bounds=INVERTIBLE
        ).to_frame()

    expected, whole = run(counting()), sys.calls
    with pytest.raises(KeyboardInterrupt):
        run(counting(0.8 * whole), cache=tmp_path)
    pd.testing.assert_frame_equal(run(counting(), cache=tmp_path), expected)
    assert sys.calls < whole / 2
    pd.testing.assert_frame_equal(run(moving_average, cache=tmp_path / "new", n_jobs=2), expected)


def test_a_changed_simulator_reads_nothing_stale(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    shift = str(tmp_path / "shift.txt")

    def mean(rare, stored):
        """Neither change shows in the simulator's own code, and the first spares most draws."""
        (tmp_path / "a_helper.py").write_text(f"def jump(u):\n    return {rare} * (u > 0.9)\n")
        Path(shift).write_text(str(stored))
        helper = importlib.reload(importlib.import_module("a_helper"))

        def simulate(theta, rng):
            return theta[0] + rng.normal() / 10 + helper.jump(rng.random()) + np.loadtxt(shift)

        bridges = (simulated(simulate, float, cov="naive", cache=own) for own in (tmp_path, None))
        with quiet():
            cached, fresh = (
                inb.adjust(inb.Estimate([1.0], 0.01), own, [2]).values for own in bridges
            )
        assert cached == fresh
        return cached[0]

    assert len({mean(0, 0), mean(0.1, 0), mean(0.1, 1)}) == 3


def test_dask_gives_the_same(naive, tmp_path):
    from distributed import Client

    options = {"bounds": INVERTIBLE, "weighting": "diagonal"}
    expected = inb.adjust(naive, simulated(moving_average, draws=10), START, **options)
    with Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
    ) as client:
        bridge = simulated(moving_average, draws=10, executor=client, cache=tmp_path, budget=200)
        close(inb.adjust(naive, bridge, START, **options).values, expected.values, 1e-12)
