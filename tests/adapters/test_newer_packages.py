"""Fits whose clusters, offsets and sizes depend on the version of their R package.

`make test-newest` runs this file again on conda-forge's R, which also has fixest, ivreg and pscl.
"""

import re

import numpy as np
import pytest

import indirect_nb as inb

PANEL = """
set.seed(1)
d <- data.frame(id = rep(1:12, each = 50), t = 1:50, x = rnorm(600), z = rnorm(600))
d$y <- (d$x * rnorm(12)[d$id] + rnorm(600)) / 100
d$b <- as.integer(d$y > 0)
d$o <- cut(d$y, c(-1, -0.005, 0.005, 1))
d$w <- runif(600, 1, 3)"""


@pytest.mark.newer_r
@pytest.mark.parametrize(
    "call",
    [
        "feols(y ~ z + x | id, d, cluster = ~id)",
        "feols(y ~ z + x, d, cluster = ~id)",
        "feols(y ~ z + x | id + t, d, vcov = 'iid')",
        "feglm(b ~ z + x | id, d, binomial, cluster = ~id)",
        "feols(y ~ z + x, d, panel.id = ~id + t, vcov = 'NW')",
    ],
)
def test_fixest_keeps_its_covariance(R, call):
    fit = inb.from_r(R(f"{PANEL}; fit <- fixest::{call}"))
    np.testing.assert_allclose(fit.bse, R("fixest::se(fit)"))
    assert fit.t_df == R("fixest::degrees_freedom(fit, 't')")[0]


@pytest.mark.newer_r
def test_fixest_takes_a_cluster_by_name(R):
    fit = inb.from_r(R(f"{PANEL}; d$x[3] <- NA; fit <- fixest::feols(y ~ z + x, d)"), cluster="id")
    assert fit.nobs == 12
    own = R("fixest::se(fit, cluster = ~id, ssc = fixest::ssc(K.adj = FALSE, G.adj = FALSE))")
    np.testing.assert_allclose(fit.with_cov("HC0").bse, own)


BLURRED = """
set.seed(2)
d <- data.frame(id = rep(1:250, each = 8), v = rnorm(2000), u = rnorm(2000))
d$x <- rexp(2000) + rnorm(250, 0, 0.5)[d$id]
d$a <- d$v + d$u + d$x / 2
d$y <- d$x + d$a / 2 + d$u + rnorm(250)[d$id] + rnorm(2000)
d$n <- rnbinom(2000, 4, mu = exp(0.4 * d$x)) * rbinom(2000, 1, 0.75)
noisy <- transform(d, x = x + rnorm(2000, 0, 0.7))"""


@pytest.mark.newer_r
@pytest.mark.parametrize(
    ("call", "name"),
    [
        ("fixest::feols(y ~ x + v | id, {}, cluster = ~id)", "x"),
        ("fixest::feols(y ~ x | id | a ~ v, {})", "x"),
        ("fixest::fepois(n ~ x, {})", "x"),
        ("ivreg::ivreg(y ~ a + x | v + x, data = {})", "x"),
        ("pscl::zeroinfl(n ~ x | 1, {})", "count_x"),
        ("pscl::zeroinfl(n ~ x | v, {}, dist = 'negbin')", "count_x"),
    ],
)
def test_a_known_error_is_corrected(R, call, name):
    true = R(f"{BLURRED}; coef({call.format('d')})[['{name}']]")[0]
    naive = inb.from_r(R(call.format("noisy")))
    fit = inb.adjust(naive, inb.bridges.MeasurementError("x", error_var=0.49))
    assert abs(fit.params[name] - true) < 2 * fit.bse[name] < abs(naive.params[name] - true)
    assert ("integrated" in fit.methods()) == ("zeroinfl" in call)


def test_emmeans_keeps_an_offset(R):
    own = R("fit <- glm(Claims ~ District, poisson, MASS::Insurance, offset = log(Holders))")
    R.env["ours"] = inb.from_r(own).to_r()
    rates = "summary(emmeans::emmeans({}, 'District', type = 'response'))[[2]]"
    np.testing.assert_allclose(R(rates.format("ours")), R(rates.format("fit")))


def test_cph_keeps_its_clusters(R):
    call = "rms::cph(Surv(time, status) ~ age + sex + cluster(id), survival::kidney)"
    assert inb.from_r(R(f"library(survival); {call}")).nobs == 38


@pytest.mark.parametrize(
    "call",
    [
        "lme4::lmer(z + id ~ x + (1 | id), d)",
        "survey::svyolr(o ~ x, survey::svydesign(~1, weights = ~w, data = d))",
    ],
)
def test_a_table_counts_rows(R, call):
    table = str(inb.journal_table(inb.from_r(R(f"{PANEL}; {call}"))))
    assert re.search(r"\nN +600 ", table)


def test_a_fit_without_coefficients_is_refused(R):
    with pytest.raises(inb.IndirectError, match="every coefficient"):
        inb.from_r(R("fit <- lm(dist ~ speed, cars); fit$coefficients[] <- NaN; fit"))
