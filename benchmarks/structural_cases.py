"""Structural models from the literature, each with a simulator, a convenient fit and bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from scipy.signal import lfilter

import indirect_nb as inb
from indirect_nb.models.time_series import autoregression, garch, vector_autoregression

Rng = np.random.Generator
# The solver was developed on other seeds.
SEED = 39


@dataclass(frozen=True)
class Case:
    """``parameters`` has each one's truth and bounds.

    ``naive`` is the convenient fit. With a ``statistic`` in its place, the covariance is simulated.
    """

    name: str
    parameters: dict[str, tuple[float, float, float]]
    simulate: Callable[[Any, Rng], Any]
    naive: Callable[[Any], inb.Estimate] | None = None
    statistic: Callable[[Any], np.ndarray] | None = None
    rough: bool = False

    @property
    def table(self) -> np.ndarray:
        """The truths, the lower bounds and the upper ones."""
        return np.array(list(self.parameters.values()), float).T

    def study(self, number: int) -> tuple[inb.Estimate, np.ndarray]:
        """A naive fit to synthetic data, and a start from anywhere in 90% of each range."""
        rng, (truth, lower, upper) = np.random.default_rng([SEED, number]), self.table
        data = self.simulate(truth, rng)
        naive = self.naive(data) if self.naive else inb.Estimate(self.statistic(data), None)
        return naive, lower + (upper - lower) * rng.uniform(0.05, 0.95, len(truth))

    def adjusted(self, number: int, simulate: Any = None) -> inb.IndirectFit:
        """The call with no options, but for a seed."""
        naive, start = self.study(number)
        bridge = inb.bridges.Simulated(
            simulate or self.simulate, self.statistic, seed=number, progress=False
        )
        bounds = {name: own[1:] for name, own in self.parameters.items()}
        return inb.adjust(naive, bridge, dict(zip(bounds, start, strict=True)), bounds=bounds)


def _stationary(rho: float, shocks: np.ndarray) -> np.ndarray:
    shocks[0] /= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], shocks, axis=0)


def moving_average(theta: Any, rng: Rng) -> np.ndarray:
    """250 steps (Gourieroux, Monfort and Renault, 1993)."""
    shocks = theta[1] * rng.normal(size=251)
    return shocks[1:] + theta[0] * shocks[:-1]


def arma(theta: Any, rng: Rng) -> np.ndarray:
    """300 steps."""
    series = _stationary(theta[0], theta[2] * rng.normal(size=301))
    return series[1:] + theta[1] * series[:-1]


def stochastic_volatility(theta: Any, rng: Rng) -> np.ndarray:
    """As many days as MASS::SP500 has."""
    shocks = rng.normal(size=(2, 2780))
    return np.exp((theta[0] + _stationary(theta[1], theta[2] * shocks[0])) / 2) * shocks[1]


def vasicek(theta: Any, rng: Rng) -> np.ndarray:
    """480 exact monthly steps."""
    speed, mean, spread = np.asarray(theta)
    rho = np.exp(-speed / 12)
    return mean + _stationary(
        rho, spread * np.sqrt((1 - rho**2) / (2 * speed)) * rng.normal(size=480)
    )


@numba.njit(cache=True)
def _square_root_steps(speed: float, mean: float, spread: float, rng: Rng) -> np.ndarray:
    rho, df = np.exp(-speed / 12), 4 * speed * mean / spread**2
    scale, rates = spread**2 * (1 - rho) / (4 * speed), np.empty(480)
    rate = rng.gamma(df / 2, spread**2 / (2 * speed))
    for step in range(480):
        rates[step] = rate = scale * rng.noncentral_chisquare(df, rate * rho / scale)
    return rates


def cox_ingersoll_ross(theta: Any, rng: Rng) -> np.ndarray:
    """The same by noncentral chi-squares, whose draws jump with the parameters."""
    return _square_root_steps(theta[0], theta[1], theta[2], rng)


def euler(rates: np.ndarray) -> np.ndarray:
    """The fit of its Euler steps."""
    root = np.sqrt(rates[:-1].clip(min=1e-8))
    design, steps = np.array([1 / root, -root]) / 12, np.diff(rates) / root
    level, speed = coef = np.linalg.solve(design @ design.T, design @ steps)
    return np.array([speed, level / speed, np.std(steps - coef @ design) * np.sqrt(12)])


def dynamic_panel(theta: Any, rng: Rng) -> np.ndarray:
    """100 units with effects of their own, six times each (Gourieroux, Phillips and Yu, 2010)."""
    return rng.normal(size=100) + _stationary(theta[0], theta[1] * rng.normal(size=(6, 100)))


def within(panel: np.ndarray) -> np.ndarray:
    """The fit with fixed effects, which has Nickell's bias."""
    before, after = (own - own.mean(axis=0) for own in (panel[:-1], panel[1:]))
    slope = (before * after).sum() / (before**2).sum()
    return np.array([slope, np.std(after - slope * before)])


_COVARIATE = np.random.default_rng(0).normal(size=(5, 500))


def dynamic_probit(theta: Any, rng: Rng) -> np.ndarray:
    """500 people, five times each (Bruins, Duffy, Keane and Smith, 2018)."""
    choices, errors = np.zeros((6, 500)), _stationary(theta[2], rng.normal(size=(5, 500)))
    for time, index in enumerate(theta[0] * _COVARIATE + errors):
        choices[time + 1] = index + theta[1] * choices[time] > 0
    return choices[1:]


def linear_probabilities(choices: np.ndarray) -> np.ndarray:
    """Each choice on the covariate, and on the last choice and covariate."""
    design = np.array([np.ones((4, 500)), _COVARIATE[1:], choices[:-1], _COVARIATE[:-1]]).reshape(
        4, -1
    )
    return np.linalg.solve(design @ design.T, design @ choices[1:].ravel())


def g_and_k(theta: Any, rng: Rng) -> np.ndarray:
    """1,000 values (Drovandi and Pettitt, 2011)."""
    z = rng.normal(size=1000)
    return theta[0] + theta[1] * (1 + 0.8 * np.tanh(theta[2] * z / 2)) * z * (1 + z * z) ** theta[3]


def octiles(values: np.ndarray) -> np.ndarray:
    """The seven of them."""
    return np.sort(values)[125::125]


@numba.njit(cache=True)
def _ricker_sizes(growth: float, shocks: np.ndarray) -> np.ndarray:
    sizes, log_size = np.empty(len(shocks)), 0.0
    for step, shock in enumerate(shocks):
        log_size += growth - np.exp(log_size) + shock
        sizes[step] = np.exp(log_size)
    return sizes


def ricker(theta: Any, rng: Rng) -> np.ndarray:
    """200 counts of a chaotic population (Wood, 2010)."""
    return rng.poisson(theta[2] * _ricker_sizes(theta[0], theta[1] * rng.normal(size=250))[50:])


def ricker_statistics(counts: np.ndarray) -> np.ndarray:
    """The mean, the share of zeros, and a regression of the growth of the larger counts."""
    seen = (counts[:-1] > 2) & (counts[1:] > 2)
    before, growth = counts[:-1][seen], np.log(counts[1:][seen] / counts[:-1][seen])
    slope = (before - before.mean()) @ growth / before.var() / len(before)
    spread = np.std(growth - slope * before)
    return np.array(
        [counts.mean(), np.mean(counts == 0), growth.mean() - slope * before.mean(), slope, spread]
    )


def small_var(theta: Any, rng: Rng) -> np.ndarray:
    """200 steps of two series, of which the first drives the second, and is seen with noise."""
    shocks = rng.normal(size=(3, 250))
    first = _stationary(theta[0], shocks[0])
    second = lfilter([1.0], [1.0, -theta[1]], shocks[1, 1:] + theta[2] * first[:-1])
    return np.column_stack([first[1:] + theta[3] * shocks[2, 1:], second])[49:]


def jump_diffusion(theta: Any, rng: Rng) -> np.ndarray:
    """2,000 returns with a Poisson number of normal jumps (Merton, 1976)."""
    shocks = rng.normal(size=(2, 2000))
    return theta[0] * shocks[0] + theta[2] * np.sqrt(rng.poisson(theta[1], 2000)) * shocks[1]


def size_moments(returns: np.ndarray) -> np.ndarray:
    """The logarithms of four absolute moments."""
    root = np.sqrt(np.abs(returns))
    return np.log([root.mean(), (root**2).mean(), (root**4).mean(), (root**6).mean()])


def queue(theta: Any, rng: Rng) -> np.ndarray:
    """500 gaps between departures from an M/G/1 queue (Heggland and Frigessi, 2004)."""
    services = theta[0] + theta[1] * rng.random(500)
    arrivals, work = rng.exponential(size=500).cumsum() / theta[2], services.cumsum()
    return np.diff(work + np.maximum.accumulate(arrivals - work + services), prepend=0)


def gap_statistics(gaps: np.ndarray) -> np.ndarray:
    """The mean, and four quantiles."""
    return np.append(gaps.mean(), np.sort(gaps)[[24, 99, 199, 299]])


def censored_autoregression(theta: Any, rng: Rng) -> np.ndarray:
    """400 steps of a latent series that is seen only above zero (Zeger and Brookmeyer, 1986)."""
    return (theta[0] + _stationary(theta[1], theta[2] * rng.normal(size=400))).clip(min=0)


def _lags(count: int) -> Callable[[Any], inb.Estimate]:
    return lambda series: autoregression(series, count)


SPREAD = (1, 0.1, 5)
CASES = [
    Case("MA(1) at 0.5", {"ma": (0.5, -1, 1), "sd": SPREAD}, moving_average, _lags(3)),
    Case("MA(1) at 0.9", {"ma": (0.9, -1, 1), "sd": SPREAD}, moving_average, _lags(3)),
    Case(
        "ARMA(0.5, -0.4)",
        {"ar": (0.5, -0.99, 0.99), "ma": (-0.4, -1, 1), "sd": SPREAD},
        arma,
        _lags(4),
    ),
    Case(
        "Stochastic volatility",
        {"mu": (-0.4, -3, 3), "phi": (0.98, 0, 0.9999), "sigma": (0.15, 0.01, 1)},
        stochastic_volatility,
        garch,
    ),
    Case(
        "Vasicek",
        {"speed": (0.5, 0.01, 5), "mean": (0.06, 0.001, 0.2), "spread": (0.02, 0.001, 0.1)},
        vasicek,
        _lags(1),
    ),
    Case(
        "Cox, Ingersoll and Ross",
        {"speed": (0.5, 0.01, 5), "mean": (0.06, 0.001, 0.2), "spread": (0.1, 0.01, 0.4)},
        cox_ingersoll_ross,
        statistic=euler,
        rough=True,
    ),
    Case(
        "Dynamic panel", {"rho": (0.6, -0.99, 0.99), "sd": SPREAD}, dynamic_panel, statistic=within
    ),
    Case(
        "Dynamic probit",
        {"slope": (1, -3, 3), "lag": (0.2, -2, 2), "rho": (0.4, -0.95, 0.95)},
        dynamic_probit,
        statistic=linear_probabilities,
        rough=True,
    ),
    Case(
        "g-and-k",
        {"a": (3, 0, 10), "b": (1, 0.05, 10), "g": (2, 0, 10), "k": (0.5, 0, 3)},
        g_and_k,
        statistic=octiles,
    ),
    Case(
        "Ricker",
        {"growth": (3.8, 3, 5), "sd": (0.3, 0.02, 0.8), "scale": (10, 4, 20)},
        ricker,
        statistic=ricker_statistics,
        rough=True,
    ),
    Case(
        "VAR with noise",
        {
            "a": (0.8, -0.99, 0.99),
            "b": (0.4, -0.99, 0.99),
            "link": (0.5, -2, 2),
            "noise": (0.7, 0, 3),
        },
        small_var,
        lambda data: vector_autoregression(data, 1),
    ),
]
# These were written after the solver was settled.
HELD_OUT = [
    Case(
        "Jump diffusion",
        {"sd": SPREAD, "rate": (0.1, 0.005, 1), "jump": (3, 0.5, 10)},
        jump_diffusion,
        statistic=size_moments,
        rough=True,
    ),
    Case(
        "Queue",
        {"least": (1, 0, 10), "range": (4, 0.1, 10), "rate": (0.2, 0.02, 0.33)},
        queue,
        statistic=gap_statistics,
    ),
    Case(
        "Censored autoregression",
        {"mean": (0.3, -3, 3), "rho": (0.7, -0.99, 0.99), "sd": SPREAD},
        censored_autoregression,
        _lags(2),
    ),
]
