"""The long-run covariance of a series, and a test of whether it needs one."""

from __future__ import annotations

import numpy as np
import scipy

from .linear import Array

# A window four times as wide is taken if it shows so many standard errors more variance. The
# widest leaves these degrees of freedom.
WIDENS, FEWEST_DF = 2.0, 10
# The chance that independent rows are taken for a series, and the fewest rows that can show one.
FALSE_ALARMS, FEWEST_ROWS = 1e-4, 40


def long_run(rows: Array) -> tuple[Array, float]:
    """The covariance of the column sums, and its degrees of freedom.

    This is Andrews and Monahan's (1992) estimator: a first-order vector autoregression takes out
    most of the dependence, and the quadratic spectral kernel sums what is left.
    """
    count, sizes = len(rows), np.linalg.norm(rows, axis=0)
    cov, live = np.zeros((len(sizes),) * 2), sizes > 0
    if not live.any() or not np.isfinite(sizes).all():
        return np.outer(sizes, sizes), count - 1.0
    rows = rows[:, live] / sizes[live]
    before, width = rows[:-1], rows.shape[1]
    slopes = np.linalg.lstsq(before.T @ before, before.T @ rows[1:], rcond=1e-11)[0]
    # A root at 1 would make the variance infinite.
    slopes /= max(np.abs(np.linalg.eigvals(slopes)).max() / (1 - 2 / count), 1)
    recoloured = (rows[1:] - before @ slopes) @ np.linalg.inv(np.eye(width) - slopes)
    summed, bandwidth = _kernel_sum(recoloured)
    cov[np.ix_(live, live)] = summed * np.outer(sizes[live], sizes[live])
    cov *= count / max(count - width, 1)
    # The second term is the delta method's variance of 1 / (1 - rho)^2.
    rho = np.einsum("ti,ti->i", before, rows[1:]).max().clip(-0.5, 1 - 2 / count)
    return cov, max(count / (max(bandwidth, 1) + 2 * (1 + rho) / (1 - rho)), 2.0)


def _kernel_sum(rows: Array) -> tuple[Array, float]:
    """Also the bandwidth: Andrews's (1991), but wider if a faint, long memory calls for that."""
    count, length = len(rows), scipy.fft.next_fast_len(2 * len(rows), real=True)
    centred = rows - rows.mean(axis=0)
    squares = np.einsum("ti,ti->i", centred, centred).clip(min=1e-300)
    rho = (np.einsum("ti,ti->i", centred[1:], centred[:-1]) / squares).clip(-0.97, 0.97)
    shares = ((1 - rho**2) / (1 - rho) ** 2) ** 2
    bandwidth = 1.3221 * (count * shares @ (4 * rho**2 / (1 - rho) ** 4) / shares.sum()) ** 0.2
    waves = scipy.fft.rfft(rows, length, axis=0)
    autocovariances = scipy.fft.irfft(np.abs(waves) ** 2, length, axis=0)[:count]

    def variances(width: float) -> Array:
        kernel = _quadratic_spectral(width, min(count, int(50 * width) + 2))
        return 2 * kernel @ autocovariances[: len(kernel)] - autocovariances[0]

    wider, own = max(bandwidth, 1.0), variances(bandwidth)
    while (wider := 4 * wider) <= count / FEWEST_DF:
        if ((found := variances(wider)) > own * (1 + WIDENS * np.sqrt(2 * wider / count))).any():
            bandwidth, own = wider, found
    window = 2 * scipy.fft.rfft(_quadratic_spectral(bandwidth, count), length).real - 1
    summed = scipy.fft.irfft(waves * window[:, None], length, axis=0)[:count].T @ rows
    return (summed + summed.T) / 2, bandwidth


def _quadratic_spectral(bandwidth: float, count: int) -> Array:
    """The weights of lags 0 to ``count - 1``."""
    x = 6 * np.pi / 5 * np.arange(1, count) / max(bandwidth, 1e-6)
    return np.append(1, 3 / x**2 * (np.sin(x) / x - np.cos(x)))


def is_correlated(rows: Array, only_positive: bool = False) -> bool:
    """Whether some column plainly goes with its last value, or with its last ten.

    Each sum of products is divided by its own spread, so an uneven variance raises no alarm.
    """
    if len(rows) < FEWEST_ROWS:
        return False
    rows = rows - rows.mean(axis=0)
    reach = 3 * np.abs(rows).mean(axis=0)
    rows = rows.clip(-reach, reach)
    rows -= rows.mean(axis=0)
    sums, scores = rows.cumsum(axis=0), []
    for lags in (1, 10):
        products = rows[lags + 1 :] * (sums[lags:-1] - sums[: -lags - 1])
        scores.append(products.sum(axis=0) / np.linalg.norm(products, axis=0).clip(min=1e-300))
    least = -scipy.special.ndtri(FALSE_ALARMS / 4 / rows.shape[1])
    return bool(((np.array(scores) if only_positive else np.abs(scores)) > least).any())
