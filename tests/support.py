"""Helpers shared by the tests."""

import contextlib
import warnings

import numpy as np
import pandas as pd

import indirect_nb as inb

# A chain of four columns.
PRECISION = np.eye(4) - 0.4 * (np.eye(4, k=1) + np.eye(4, k=-1))


class RSession:
    """Runs R code through rpy2's own converters, independently of the package's."""

    def __init__(self):
        inb.r.require()
        from rpy2 import robjects

        self.robjects = robjects
        self.env = robjects.r("new.env()")
        self("suppressMessages(library(survival))")
        self("tight <- glm.control(epsilon = 1e-14, maxit = 200)")

    def __call__(self, code):
        base = self.robjects.baseenv
        return base["eval"](base["parse"](text=code), self.env)

    def put(self, **values):
        from rpy2.robjects import numpy2ri, pandas2ri

        rules = self.robjects.default_converter + numpy2ri.converter + pandas2ri.converter
        with rules.context():
            for name, value in values.items():
                if isinstance(value, pd.DataFrame):
                    text = [c for c in value if pd.api.types.is_string_dtype(value[c].dtype)]
                    value = value.astype(dict.fromkeys(text, object))
                self.env[name] = value
        return self

    def array(self, code):
        return np.array(self(code))

    def frame(self, code):
        from rpy2.robjects import pandas2ri

        value = self(code)
        with (self.robjects.default_converter + pandas2ri.converter).context() as rules:
            return rules.rpy2py(value).reset_index(drop=True)


@contextlib.contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", inb.IndirectWarning)
        yield


def close(actual, expected, tolerance=1e-6):
    """Equal to a tolerance that is relative to the largest expected value."""
    expected = np.asarray(expected, dtype=float)
    actual = np.asarray(actual, dtype=float)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def printed(actual, expected, decimals=4):
    """Equal to a published figure, as far as it was printed."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=0.51 * 10.0**-decimals)


def seen_errors(fit):
    """Standard errors without the allowance for mistakes that a validation sample could miss."""
    return np.sqrt(fit.bse**2 - np.diag(fit.noise.only("unseen").cov))


def normal_rows(rng, mean, cov, rows):
    """NumPy's default, an SVD, gives other rows for the same seed on another processor."""
    return rng.multivariate_normal(mean, cov, rows, method="cholesky")


def latent(rng, n=600, precision=PRECISION):
    """Normal data whose graph is that of ``precision``."""
    return pd.DataFrame(normal_rows(rng, np.zeros(len(precision)), np.linalg.inv(precision), n))


def expit(x):
    return 1 / (1 + np.exp(-x))


def check_against_truth(fit_once, truth, replications=150):
    """Estimates are unbiased and standard errors match their spread, in a seeded simulation."""
    fits = []
    for k in range(replications):
        with quiet(), contextlib.suppress(inb.ContradictionError):
            fits.append(fit_once(np.random.default_rng([11, k])))
    # The checks are tests, so they refuse a sound analysis now and then.
    assert len(fits) > 0.98 * replications
    names = list(truth)
    estimates = np.array([fit.params[names] for fit in fits])
    errors = np.array([fit.bse[names] for fit in fits])
    spread = estimates.std(axis=0, ddof=1)
    bias = (estimates.mean(axis=0) - list(truth.values())) / spread
    # Four Monte Carlo errors, plus a little for bias of order 1/n.
    assert (np.abs(bias) < 4 / np.sqrt(replications) + 0.1).all(), dict(
        zip(names, bias, strict=True)
    )
    ratio = errors.mean(axis=0) / spread
    assert (np.abs(np.log(ratio)) < 3.5 / np.sqrt(2 * replications)).all(), ratio
