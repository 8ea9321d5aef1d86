import numpy as np
import pandas as pd
import pytest
from support import check_against_truth, close, expit

import indirect_nb as inb
from indirect_nb import estimators


def design(data):
    return np.column_stack([np.ones(len(data)), data.x])


def logistic(theta, data):
    return design(data) * (data.binary.to_numpy() - expit(design(data) @ theta))[:, None]


def slope(theta, data):
    x, mean = design(data), expit(design(data) @ theta)
    return -x[:, :, None] * x[:, None, :] * (mean * (1 - mean))[:, None, None]


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 1e4)])
@pytest.mark.parametrize("jacobian", [None, slope])
def test_matches_glm_on_any_scale(mixed, jacobian, scale, shift):
    data = mixed.assign(x=mixed.x * scale + shift)
    fit = inb.m_estimate(logistic, data, [0, 0], cluster="id", weights="w", jacobian=jacobian)
    glm = inb.glm("binary ~ x", data, "binomial", cluster="id", weights="w", engine="numpy")
    np.testing.assert_allclose(fit.params, glm.params, rtol=1e-6)
    for kind in ("robust", "MD", "KC"):
        np.testing.assert_allclose(fit.cov_params(kind), glm.cov_params(kind), rtol=1e-5)
    close(fit.score_test("theta1").statistic, glm.score_test("x").statistic, 1e-5)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (1, 1e4)])
def test_many_parameters_on_large_data_match_glm(rng, scale, shift):
    data = pd.DataFrame(rng.normal(size=(30_000, 5)), columns=list("abcde"))
    y = 1.0 * (rng.random(len(data)) < expit(data.a - data.b).to_numpy())
    data["a"] = scale * data.a + shift
    x = np.column_stack([np.ones(len(y)), data])
    fit = inb.m_estimate(lambda t, _: x * (y - expit(x @ t))[:, None], None, np.zeros(6))
    close(fit.bse, inb.glm("y ~ .", data.assign(y=y), "binomial", engine="numpy").bse, 1e-6)


@pytest.mark.parametrize("size", [1, 6])
@pytest.mark.parametrize("solve", [False, True])
def test_a_step_function_is_refused_even_when_its_jumps_are_dense(rng, size, solve):
    # Evenly spaced values put a few jumps on each side of the estimate, as a slope would.
    x = rng.normal(size=(5001, size))
    x[:, -1] = np.linspace(-2e-3, 2e-3, len(x))

    def psi(theta, _):
        return np.column_stack([x[:, :-1] - theta[:-1], 0.5 - (x[:, -1] <= theta[-1])])

    with pytest.raises(inb.IndirectError, match="step function"):
        inb.m_estimate(psi, None, np.append(x[:, :-1].mean(axis=0), -4e-7), solve=solve)


def test_a_step_function_carries_the_noise_of_its_first_stage(rng):
    # The median of normal residuals from the mean has variance (pi / 2 - 1) / n.
    y, density = pd.Series(rng.normal(size=40_000)), (2 * np.pi) ** -0.5
    fit = inb.m_estimate(
        lambda t, y, first: [0.5 - (y - first[0] <= t[0])],
        y, {"gap": y.median() - y.mean()}, solve=False, bread=density, given=inb.moments(y, 1),
    )  # fmt: skip
    close(fit.bse["gap"], np.sqrt((np.pi / 2 - 1) / len(y)), 0.05)


def test_the_score_test_of_a_step_function_uses_its_bread(rng):
    y, density = rng.normal(size=4000), (2 * np.pi) ** -0.5
    fit = inb.m_estimate(
        lambda t, y: [y - t[0], 0.5 - (y - t[0] <= t[1])],
        y, {"mean": y.mean(), "gap": np.median(y) - y.mean()},
        solve=False, bread=[[1, 0], [density, density]],
    )  # fmt: skip
    signs = 0.5 - (y <= y.mean())
    expected = signs.sum() ** 2 / ((signs - density * (y - y.mean())) ** 2).sum()
    close(fit.score_test("gap").statistic, expected, 1e-3)


def test_matches_delicatessen(mixed):
    from delicatessen import MEstimator

    peer = MEstimator(lambda theta: logistic(np.asarray(theta), mixed).T, [0.0, 0.0])
    peer.estimate()
    fit = inb.m_estimate(logistic, mixed, [0, 0])
    close(fit.with_cov("HC0").cov_params(), peer.variance, 1e-5)
    close(
        inb.m_estimate(logistic, mixed, peer.theta, solve=False).with_cov("HC0").cov_params(),
        peer.variance,
        1e-5,
    )
    with pytest.warns(inb.IndirectWarning, match="from solving"):
        inb.m_estimate(logistic, mixed, [1, 1], solve=False)


def test_a_first_stage_equals_stacking_by_hand(mixed, engine):
    def weighted_mean(theta, data, first):
        return data.binary / expit(design(data) @ first) * (data.normal - theta[0])

    first = inb.glm("binary ~ x", mixed, "binomial", engine=engine)
    fit = inb.m_estimate(weighted_mean, mixed[::-1], {"mean": 0}, given=first)
    both = inb.m_estimate(
        lambda t, d: np.c_[logistic(t[:2], d), weighted_mean(t[2:], d, t[:2])], mixed, [0, 0, 0]
    )
    close(fit.params, both.params)
    close(fit.with_cov("HC0").cov_params(), both.with_cov("HC0").cov_params())


def test_ready_made_regressions_match_r(R, mixed):
    R.put(d=mixed)(
        "fit <- nls(normal ~ a * exp(b * x), d, list(a = 3, b = 0), nls.control(tol = 1e-8))"
    )
    fit = estimators.nonlinear_least_squares(
        lambda t, d: t[0] * np.exp(t[1] * d.x), mixed, [1, 0], response="normal"
    )
    close(fit.params, R("coef(fit)"))
    close(fit.with_cov("HC0").cov_params(), R("sandwich::sandwich(fit)"))
    data = mixed.assign(z=mixed.x + mixed.u, v=mixed.x - mixed.k)
    R.put(d=data)("fit <- gmm::tsls(normal ~ x + w, ~ z + v + w, d)")
    fit = estimators.instrumental_variables("normal ~ x + w", data, instruments="z + v + w")
    close(fit.params, R("coef(fit)"))
    close(fit.with_cov("HC0").cov_params(), R("vcov(fit, type = 'HC0')"))
    with pytest.raises(inb.IdentificationError, match="do not identify"):
        estimators.instrumental_variables("normal ~ x + w", data, instruments="z")
    with pytest.warns(inb.IndirectWarning, match="weak"):
        estimators.instrumental_variables("normal ~ x", data, instruments="u")


def test_robust_estimators_against_truth():
    def fit(rng):
        x = rng.normal(size=400)
        data = pd.DataFrame({"x": x, "y": 1 + 2 * x + rng.normal(size=400)})
        return inb.stack(
            estimators.huber_regression("y ~ x", data),
            estimators.mean_deviation(np.abs(x) - rng.normal(size=400).clip(0, 0)),
            estimators.quantiles(x, 0.75),
            estimators.hodges_lehmann(x),
        )

    check_against_truth(
        fit, {"x": 2, "scale": 1, "deviation": 0.48262, "q0.75": 0.67449, "location": 0}
    )


@pytest.mark.parametrize(
    ("psi", "rows", "options", "error", "message"),
    [
        (
            lambda t, d: logistic(t, d).T,
            240,
            {},
            inb.ArgumentError,
            r"shape \(2, 240\).*transposed",
        ),
        (lambda t, d: logistic(t, d).sum(0), 240, {}, inb.ArgumentError, "do not sum"),
        (
            lambda t, d: logistic(t, d) * np.log(d[["x"]].to_numpy()),
            240,
            {},
            inb.DataError,
            "NaN.*rows",
        ),
        (logistic, 2, {}, inb.DataError, "2 usable rows for 2 parameters"),
        (logistic, 240, {"cluster": "flag"}, inb.DataError, "2 clusters for 2 parameters"),
        (
            logistic,
            240,
            {"jacobian": lambda t, d: slope(t, d).sum(0)},
            inb.ArgumentError,
            "not of the sum",
        ),
        (
            lambda t, d: [d.x - t[0] - t[1], d.u - t[0] - t[1]],
            240,
            {},
            inb.IdentificationError,
            "'a', 'b'",
        ),
        (
            lambda t, d: [d.x - t[0], 0.3 - (d.u < t[1] + 2)],
            240,
            {},
            inb.IndirectError,
            "step function",
        ),
        (
            lambda t, d: logistic(t, d.assign(binary=d.x > 0)),
            240,
            {},
            inb.IndirectError,
            "'a', 'b'|'b'",
        ),
    ],
)
def test_each_mistake_has_its_own_message(mixed, psi, rows, options, error, message):
    with pytest.raises(error, match=message):
        inb.m_estimate(psi, mixed[:rows], {"a": 0, "b": 0}, **options)


def normal_moments(theta, y):
    return [
        y - theta[0],
        (y - theta[0]) ** 2 - theta[1] ** 2,
        y**3 - theta[0] * (theta[0] ** 2 + 3 * theta[1] ** 2),
    ]


@pytest.mark.parametrize(
    ("method", "theirs"), [("two-step", "twoStep"), ("iterated", "iterative"), ("cue", "cue")]
)
def test_gmm_matches_r(R, rng, method, theirs):
    y = rng.normal(1, 1.5, 300)
    R.put(y=y)(
        "g <- function(t, y) cbind(y - t[1], (y - t[1])^2 - t[2]^2, "
        "y^3 - t[1] * (t[1]^2 + 3 * t[2]^2))"
    )
    R(
        f"fit <- gmm::gmm(g, c(y), c(1, 1.5), type = '{theirs}', vcov = 'iid', crit = 1e-9, "
        "control = list(reltol = 1e-16, maxit = 9999))"
    )
    fit = inb.gmm(normal_moments, y, [1, 1], method=method)
    close(fit.params, R("coef(fit)"))
    close(fit.with_cov("HC0").cov_params(), R("vcov(fit)"), 1e-5)
    close([fit.j_test.statistic, fit.j_test.pvalue], R("c(gmm::specTest(fit)$test)"), 1e-5)


def test_gmm_refusals(rng):
    y = rng.normal(size=99)
    thin = inb.gmm(normal_moments, y, [0, 1])
    assert (thin.bse > thin.with_cov("HC0").bse).all()
    with pytest.raises(inb.IdentificationError, match="1 moments"):
        inb.gmm(lambda t, y: y - t[0], y, [0, 1])
    with pytest.raises(inb.SingularCovarianceError, match="moment 0"):
        inb.gmm(lambda t, y: [y - t[0], y - t[0]], y, [0])


def test_godambe_weights_are_inverse_variances(rng):
    data = rng.normal(size=(100_000, 2)) * [1, 2]
    rated = inb.godambe(lambda t, d: d - t[0], data, [0])
    close(rated.weights, [[1, 0.25]], 0.02)
    close(rated.criterion, 0.8, 0.02)
    close(inb.m_estimate(rated.psi, data, [1]).cov_params() * 100_000, rated.criterion)


def test_a_search_that_was_not_made_is_not_claimed(rng):
    values = rng.normal(size=(5000, 9))
    many, few = (
        inb.m_estimate(lambda theta, x: x - theta, values[:, :size], np.zeros(size))
        for size in (9, 2)
    )
    assert [any(f.kind == "several roots" for f in fit.findings) for fit in (many, few)] == [0, 1]
