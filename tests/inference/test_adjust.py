import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import check_against_truth, close, quiet

import indirect_nb as inb
from indirect_nb import bridges
from indirect_nb.numerics.solver import solve

TWO = inb.Estimate({"a": 1.0, "b": 2.0}, [[0.04, 0.01], [0.01, 0.09]], nobs=100)
THREE = inb.Estimate(
    [1.1, 2.0, 2.5], [[0.04, 0.01, 0], [0.01, 0.09, 0.02], [0, 0.02, 0.16]], nobs=50
)


def curved(theta):
    return np.array([theta[0], np.exp(theta[1]), theta[0] * np.exp(theta[1])])


def height(theta):
    gap = THREE.params.to_numpy() - curved(theta)
    return gap @ np.linalg.solve(THREE.cov_params(), gap)


def test_minimum_distance_matches_direct_minimisation():
    fit = inb.adjust(THREE, curved, [1, 0])
    direct = optimize.minimize(
        height, [1, 0], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-14}
    )
    close(fit.params, direct.x)
    close([fit.H, fit.df, fit.gof_pvalue], [direct.fun, 1, stats.chi2.sf(direct.fun, 1)])
    a, b = direct.x[0], np.exp(direct.x[1])
    slope = np.array([[1, 0], [0, b], [b, a * b]])
    close(fit.cov_params(), np.linalg.inv(slope.T @ np.linalg.solve(THREE.cov_params(), slope)))
    implicit = inb.adjust(THREE, bridges.Implicit(lambda t, s: 7 * (curved(t) - s)), [1, 0])
    close(implicit.params, fit.params)
    close(implicit.forward(), fit.forward())


def test_likelihood_ratio_tests_and_profiles():
    fit = inb.adjust(THREE, curved, {"a": 1, "b": 0})

    def profile(b):
        return optimize.minimize_scalar(lambda a: height([a, b])).fun - fit.H

    close(fit.lr_test(a=1, b=0.5).statistic, height([1, 0.5]) - fit.H)
    close(fit.lr_test({"b": 0.5}).statistic, profile(0.5))
    equal = optimize.minimize_scalar(lambda t: height([t, t])).fun - fit.H
    close(fit.lr_test(lambda t: t[0] - t[1]).statistic, equal, 1e-5)
    ends = fit.conf_int(method="profile").loc["b"]
    close([profile(end) for end in ends], [stats.chi2.ppf(0.95, 1)] * 2, 1e-5)


def test_a_profile_that_never_closes_is_infinite():
    fit = inb.adjust(inb.Estimate([0.9], 0.01), lambda t: t / (1 + t), [1], bounds=(0, None))
    low = 0.9 - 1.959964 * 0.1
    close(fit.conf_int(method="profile").lower, [low / (1 - low)], 1e-5)
    assert not fit.conf_int(method="profile").upper.iloc[0] < 1e6


def test_fixed_parameters():
    fit = inb.adjust(THREE, curved, {"a": 1, "b": 0}, fixed={"b": 0.7})
    close(fit.params, [optimize.minimize_scalar(lambda a: height([a, 0.7])).x, 0.7])
    assert (fit.df, fit.bse["b"]) == (2, 0)
    assert np.isnan(fit.pvalues["b"])


def test_pool_is_generalised_least_squares(rng):
    y = pd.Series(rng.normal(size=400))
    parts = [inb.moments(y, 1), inb.estimators.quantiles(y), inb.Estimate([0.1], 0.01)]
    precision = np.linalg.inv(inb.stack(*parts).cov_params())
    fit = inb.pool(*parts)
    close(fit.params, precision.sum(0) @ inb.stack(*parts).params / precision.sum())
    close(fit.bse, precision.sum() ** -0.5)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e4)])
@pytest.mark.parametrize("kind", ["random effect", "error", "omitted", "own", "implicit"])
def test_units_do_not_matter(mixed, engine, kind, scale, shift):
    def fit(scale, shift):
        data = mixed.assign(x=mixed.x * scale + shift)
        naive = inb.glm("count ~ x + g", data, "poisson", engine=engine)
        x = (
            pd.get_dummies(data.g)[["b", "c d"]]
            .astype(float)
            .assign(x=data.x, one=1)[["one", "x", "b", "c d"]]
            .to_numpy()
        )
        bridge = {
            "random effect": bridges.RandomEffect(),
            "error": bridges.MeasurementError("x", error_var=0.2 * scale**2),
            "omitted": bridges.OmittedCovariate(0.5, prevalence=0.3),
            "own": lambda t: t / np.sqrt(1 + (t[1] * scale) ** 2),
            "implicit": bridges.Implicit(lambda t, s: (np.exp(x @ t) * 1.2 - np.exp(x @ s)) @ x),
        }[kind]
        with quiet():
            result = inb.adjust(naive, bridge)
        factors = np.where(result.params.index == "x", scale, 1)
        return (result.to_frame()[["estimate", "se"]] * factors[:, None])[1:]

    np.testing.assert_allclose(fit(scale, shift), fit(1, 0), rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_badly_scaled_parameters_from_a_poor_start(scale):
    fit = inb.adjust(TWO, lambda t: [np.tanh(t[0] * scale) * 2, t[1] / scale], [0, 0])
    close(fit.params * [scale, 1 / scale], [np.arctanh(0.5), 2])
    close(fit.bse * [scale, 1 / scale], [0.2 / 1.5, 0.3])


@pytest.mark.parametrize(
    ("bridge", "start", "error", "message"),
    [
        (
            lambda t: t[:2],
            {"x": 1, "y": 1, "z": 1},
            inb.IdentificationError,
            "'x', 'y', 'z'.*only 2",
        ),
        (
            lambda t: [t[0] + t[1], 2 * (t[0] + t[1])],
            {"x": 1, "y": 1},
            inb.IdentificationError,
            "rank-deficient.*'x', 'y'",
        ),
        (
            lambda t: [t[0] * t[1], np.exp(t[0] * t[1])],
            {"x": 1, "y": 2},
            inb.IdentificationError,
            "rank-deficient.*'x', 'y'",
        ),
        (lambda t: [t[0], 2 * t[0]], {"x": 1, "y": 1}, inb.IdentificationError, "identify 'y' at"),
        (
            lambda t: [t[0], np.tanh(t[1])],
            {"x": 1, "y": 1},
            inb.UnreachableError,
            "cannot reach.*'y'",
        ),
        (
            lambda t: [t[0], 3 + t[1] ** 2],
            {"x": 1, "y": 1},
            inb.UnreachableError,
            "cannot reach.*'y'",
        ),
        (
            lambda t: [t[0], 1 - 1 / abs(t[1])],
            {"x": 1, "y": 1},
            inb.UnreachableError,
            "cannot reach.*'y'",
        ),
        (
            lambda t: [t[0], math.log(t[1])],
            {"x": 1, "y": -1},
            inb.ArgumentError,
            "not finite at the start.*y = -1",
        ),
        (lambda t: t[0], {"x": 1}, inb.ArgumentError, "returned 1 values.*'a', 'b'"),
    ],
)
def test_each_failure_has_its_own_message(bridge, start, error, message):
    with pytest.raises(error, match=message):
        inb.adjust(TWO, bridge, start)


def test_non_convergence_is_named(monkeypatch):
    monkeypatch.setattr("indirect_nb.numerics.solver.ROUNDS", 1)
    with pytest.raises(inb.ConvergenceError, match="did not converge for 'a', 'b'"):
        inb.adjust(TWO, lambda t: np.exp(t))


def test_the_last_step_does_not_leave_a_flat_root():
    # Newton's step from the start is a millionth of a standard error, and ends at -0.33.
    found = solve(
        lambda x: x**3 + 1e-6, np.array([1e-3]), lambda _: np.eye(1), jacobian=lambda x: 3 * x * [x]
    )
    assert found.status == "converged" and abs(found.x[0] ** 3 + 1e-6) < 1e-5


def test_a_random_bridge_is_never_passed_off_as_solved(rng):
    with pytest.raises(inb.IndirectError, match="Simulated"):
        inb.adjust(TWO, lambda t: t + rng.normal(0, 0.05, 2))


def test_a_singular_covariance_is_named():
    with pytest.raises(inb.SingularCovarianceError, match="'p0', 'p1', 'p2'"):
        inb.adjust(
            inb.estimators.proportions([5, 6, 7]), lambda t: [t[0], t[0], 1 - 2 * t[0]], [0.3]
        )


@pytest.mark.parametrize("power", [1, 2])
def test_a_users_bound_is_flagged(power):
    fit = inb.adjust(
        TWO, lambda t: [t[0], 2.1 + t[1] ** power], {"m": 0, "s": 1}, bounds={"s": (0, None)}
    )
    assert fit.params["s"] == 0 and "'s' is on its boundary" in " ".join(fit.notes)
    close(fit.params["m"], 1 + 0.1 * 0.01 / 0.09)
    upper = np.sqrt(0.01 + 0.09 * stats.chi2.ppf(0.95, 1)) - 0.1
    close(fit.conf_int().loc["s"], [0, upper ** (1 / power)], 1e-5)


@pytest.mark.parametrize(("distribution", "name"), [("normal", "sigma"), ("gamma", "variance")])
def test_no_overdispersion_is_flagged(mixed, distribution, name):
    naive = inb.glm("k ~ x", mixed, "poisson", engine="numpy")
    with pytest.warns(inb.IndirectWarning, match="boundary.*check the model"):
        plain = inb.adjust(naive, bridges.RandomEffect(distribution))
    close(plain.params, [*naive.params, 0], 1e-3)
    assert plain.at_boundary == (name,) and plain.conf_int().lower[name] == 0
    with pytest.warns(inb.IndirectWarning, match="boundary"):
        fit = inb.adjust(naive, bridges.RandomEffect(distribution, method="moment"))
    close(fit.params, [*naive.params, 0])
    close(fit.bse[:2], naive.bse)
    assert fit.at_boundary == (name,)
    assert np.isnan(fit.bse[name])
    assert fit.conf_int().loc[name, "lower"] == 0
    assert fit.lr_test(name).pvalue == pytest.approx(1, abs=1e-3)
    assert np.isnan(fit.transform(lambda t: t[2] ** 2).bse.iloc[0])


def test_a_null_on_the_boundary_halves_the_p_value(rats_fit):
    fit = inb.adjust(rats_fit, bridges.RandomEffect())
    test = fit.lr_test(sigma=0)
    close(test.pvalue, stats.f.sf(test.statistic, 1, fit.parameter_df[-1]) / 2)


@pytest.mark.parametrize("orders", [1, (1, 2)])
def test_censored_exponential(orders):
    def fit(rng):
        y = np.minimum(rng.exponential(2.0, 800), 3.0)
        return inb.adjust(inb.moments(y, orders), bridges.CensoredExponential(3.0))

    check_against_truth(fit, {"mean": 2.0})
    with pytest.raises(inb.UnreachableError, match="'mean'"):
        inb.adjust(inb.Estimate([3.0], 0.01), bridges.CensoredExponential(3.0))


def test_zero_truncated_poisson_is_maximum_likelihood(rng):
    from statsmodels.discrete.truncated_model import TruncatedLFPoisson

    x = rng.normal(size=900)
    data = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(0.3 + x / 2))}).query("y > 0")
    for formula, columns in (("y ~ x", [data.x**0, data.x]), ("y ~ 1", [data.x**0])):
        peer = TruncatedLFPoisson(data.y, np.column_stack(columns)).fit(
            method="newton", disp=0, cov_type="HC0"
        )
        fit = inb.adjust(
            inb.glm(formula, data, "poisson", engine="numpy"), bridges.ZeroTruncatedPoisson()
        )
        close(fit.params, peer.params, 1e-5)
        close(fit.with_cov("HC0").bse, peer.bse, 1e-4)
    plain = inb.adjust(
        inb.moments(data.y, 1).with_cov("HC0"), bridges.ZeroTruncatedPoisson()
    ).transform(np.log)
    close([plain.params, plain.bse], [peer.params, peer.bse], 1e-5)
