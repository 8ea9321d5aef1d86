"""Bridges that the user writes down, explicitly or implicitly."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import ParameterFunction, Vector
from ..core.arguments import is_named, named_vector
from ..core.estimate import Estimate
from ..core.hypotheses import whitener, with_names
from ..core.noise import Noise
from ..errors import ArgumentError, listed
from ..findings import collect_findings
from ..numerics.derivatives import delta_jacobian
from ..numerics.linear import Array, numbers
from ..numerics.solver import solve
from .bridge import Account, Bridge, Edge, Problem, Solve, count_behind

# From so many events, the usual profile interval serves at a boundary too.
NORMAL_COUNT = 15
# Python's math module raises where NumPy would give NaN. Since 3.14 it says what it expected.
OUT_OF_DOMAIN = re.compile(r"math domain error|expected .*, got \S+$")


def read_start(naive: Estimate, start: Vector | None) -> tuple[list[str], Array]:
    """The parameters' names and first values; without a start, the naive estimate's."""
    return named_vector(naive.params if start is None else start, "start")


def read_statistic(value: Any, names: list[str], what: str) -> Array:
    """A user's vector that should match the naive estimate, by name if it has those names."""
    if type(value) is np.ndarray and value.shape == (len(names),) and value.dtype == float:
        return value.copy()
    if isinstance(value, Estimate):
        value = value.params
    if is_named(value):
        matched = set(value.keys()) == set(names)
        value = [value[name] for name in (names if matched else value.keys())]
    values = numbers(value, f"{what}'s result").ravel()
    if len(values) != len(names):
        raise ArgumentError(
            f"{what} returned {len(values)} values, but the naive estimate has "
            f"{len(names)}: {listed(names)}. Return one for each, in that order."
        )
    return values


def check_covariance(naive: Estimate) -> None:
    """Refuse a naive estimate that cannot weight a bridge."""
    if naive.undefined:
        raise ArgumentError(
            f"{listed(sorted(naive.undefined))} has no standard error in the naive estimate. "
            "Leave it out with naive.subset(...), or use a Simulated bridge."
        )
    whitener(naive.noise.cov, naive.names, "The naive estimate's covariance")


def _calling(
    function: ParameterFunction, naive: Estimate, names: list[str]
) -> Callable[..., Array]:
    if not callable(function):
        raise ArgumentError(
            f"The bridge must be a function or one of inb.bridges, not {type(function).__name__}."
        )

    def call(theta: Array, *rest: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                result = function(with_names(theta, names), *rest)
        except IndexError as error:
            raise ArgumentError(
                f"The bridge failed on the parameters {listed(names)} ({error}). Pass start= "
                "with a value for each parameter that it uses."
            ) from error
        except (ValueError, ArithmeticError) as error:
            if isinstance(error, ValueError) and not OUT_OF_DOMAIN.match(str(error)):
                raise
            return np.full(len(naive.names), np.nan)
        return read_statistic(result, naive.names, "The bridge")

    return call


@dataclass(frozen=True)
class Explicit(Bridge):
    """The bridge ``s = function(theta)``. A plain function passed to ``adjust`` means this.

    Examples
    --------
    >>> naive = inb.Estimate({"s": 159 / 197}, 159 * 38 / 197**3, nobs=197)
    >>> fit = inb.adjust(naive, inb.bridges.Explicit(lambda theta: (1 + theta) / 2), [0.5])
    >>> fit.params.round(4).tolist()
    [0.6142]
    """

    function: ParameterFunction

    advice = " If it draws random numbers, use bridges.Simulated."

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """All that is known of a user's function."""
        details = "We supplied a formula for what the first estimate converges to, and inverted it."
        return [Account("the bias of that estimate", details=details)]

    def describe(self) -> str:
        """Name the kind of bridge."""
        return "an explicit bridge"

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """The residual is ``s_hat - s(theta)``."""
        names, theta = read_start(naive, start)
        bridge = _calling(self.function, naive, names)
        check_covariance(naive)
        return Problem(
            names,
            theta,
            lambda point: naive.values - bridge(point),
            lambda _: naive.noise,
            lambda point: pd.Series(bridge(point), naive.names),
            passes=1,
            unfamiliar=True,
        )

    def _edge(self, naive: Estimate, solve: Solve) -> Edge | None:
        return explicit_edge(naive, self, solve) if len(naive.names) == 1 else None


def explicit_edge(naive: Estimate, bridge: Explicit, solve: Solve) -> Edge | None:
    """The edge of a bridge for one statistic, if that is a count at the end of its reach."""
    count = count_behind(naive)
    if count is None or min(count.events, count.size - count.events) >= NORMAL_COUNT:
        return None

    def solved(share: float) -> Any:
        # With one statistic the solution does not depend on its variance.
        with collect_findings():
            return solve(Estimate({naive.names[0]: share}, 1 / count.size), bridge)

    fit = solved(count.share)
    if len(fit.names) > 1 or not (fit.at_boundary or count.share in (0, 1)):
        return None

    def share_at(value: float) -> float:
        return float(fit.forward([value]).iloc[0])

    reached, ends = share_at(fit.values[0]), (fit.likelihood.lower[0], fit.likelihood.upper[0])
    low = count.share == 0 or count.share < min(reached, 1)
    return Edge(
        count,
        low,
        fit.names[0],
        fit.values[0],
        share_at,
        lambda s: solved(s).values[0],
        share_at,
        ends,
    )


@dataclass(frozen=True)
class Implicit(Bridge):
    """The bridge defined by ``F(theta, s) = 0`` (Jiang and Turnbull, 2004, section 2.3).

    Parameters
    ----------
    F : callable
        The expectation, when ``theta`` is true, of the naive estimating function at ``s``. It is
        taken as exact: stack anything that it needs from data into the naive estimate.

    Examples
    --------
    >>> naive = inb.Estimate({"s": 159 / 197}, 159 * 38 / 197**3, nobs=197)
    >>> bridge = inb.bridges.Implicit(lambda theta, s: (1 + theta) / 2 - s)
    >>> inb.adjust(naive, bridge, [0.5]).params.round(4).tolist()
    [0.6142]
    """

    F: ParameterFunction

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """All that is known of a user's equations."""
        details = "We supplied equations that link the first estimate to the true parameters."
        return [Account("the bias of that estimate", details=details)]

    def describe(self) -> str:
        """Name the kind of bridge."""
        return "an implicit bridge"

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """The residual is ``F(theta, s_hat)``."""
        names, theta = read_start(naive, start)
        call = _calling(self.F, naive, names)
        check_covariance(naive)

        def expected(point: Array, s: Array) -> Array:
            return call(point, with_names(s, naive.names))

        def noise(point: Array) -> Noise:
            slope = delta_jacobian(lambda s: expected(point, s), naive.values, naive.noise.cov)
            return naive.noise.map(slope)

        def forward(point: Array) -> pd.Series:
            cov = noise(point).cov
            found = solve(lambda s: expected(point, s), naive.values, lambda _: cov)
            return pd.Series(found.check(naive.names, "F").x, naive.names)

        return Problem(
            names,
            theta,
            lambda point: expected(point, naive.values),
            noise,
            forward,
            unfamiliar=True,
        )
