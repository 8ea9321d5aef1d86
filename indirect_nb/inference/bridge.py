"""The Bridge, the Problem that it hands to ``adjust``, and its account of itself."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from ..aliases import Vector
from ..core.arguments import vector_for
from ..core.composite import rows_model
from ..core.estimate import Estimate, check_estimate
from ..core.noise import Noise
from ..core.paragraph import in_words
from ..core.sampling import Sampling
from ..errors import ArgumentError, listed
from ..findings import Kind
from ..numerics.binomial import Count
from ..numerics.linear import Array
from .workers import Workers

# --------------------------------------------------------------------------------------------------
# What a bridge hands to :func:`~indirect_nb.adjust`.

T = TypeVar("T")


@dataclass(frozen=True)
class Differentiable:
    """A residual that brings its own Jacobian, so that replacing the one drops the other."""

    function: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]

    def __call__(self, theta: Array) -> Array:
        """The residual."""
        return self.function(theta)


def remembered(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """A function of ``theta`` that gives the same object again, so a Noise keeps its sources."""
    results: dict[bytes, T] = {}

    def recall(theta: Array) -> T:
        if (key := theta.tobytes()) not in results:
            results[key] = function(theta)
        return results[key]

    return recall


@dataclass(frozen=True)
class Replicates:
    """The residuals of single simulated data sets, a row each, whose mean is the bridge's.

    Attributes
    ----------
    at : callable
        ``(theta, count)`` to that many, with the same random numbers at every ``theta``.
    in_hand : callable
        The estimate to those that the search drew at or near it.
    workers : Workers
    tested : list of str, optional
        The parameters that they bear on, if not all.
    scattered : callable, optional
        Points, a row each, to a residual at each. Given only if the statistics estimate the
        parameters, so that the bridge is something like the identity.
    objection : callable
        Gives the reason, if there is one, why the draws cannot stand for the real data.
    comparable : bool
        Whether their spread should match the estimate's standard errors.
    """

    at: Callable[[Array, int], Array]
    in_hand: Callable[[Array], Array]
    workers: Workers
    tested: Sequence[str] | None = None
    scattered: Callable[[Array], Array] | None = None
    objection: Callable[[], str] = str
    comparable: bool = True


@dataclass(frozen=True)
class Scouting:
    """How to search a user's simulator cheaply.

    Attributes
    ----------
    sketch : callable
        ``theta`` to the residual of only a few draws.
    draws : tuple of int
        Those few, and the bridge's own number.
    covariance : callable
        ``theta`` to a cheap stand-in for the residual's. It is ``guessed`` if it is simulated too.
    failure : callable
        Gives the error with which the simulator first failed, if it did.
    """

    sketch: Callable[[Array], Array]
    draws: tuple[int, int]
    covariance: Callable[[Array], Array]
    guessed: bool
    failure: Callable[[], Exception | None]


@dataclass
class Problem:
    """Equations that link the true parameters to the data.

    The first five fields are all that a new bridge needs.

    Attributes
    ----------
    names : list of str
    start : array
    residual : callable
        ``theta`` to a vector that is about zero at the truth, such as ``s_hat - s(theta)``.
    noise : callable
        ``theta`` to the Noise of that vector, from everything that it takes from data.
    forward : callable
        ``theta`` to a Series of what the naive fit would estimate.
    bounds : dict
        ``(low, high)`` by name.
    powers : dict
        The functions above see these parameters raised to a power, so that they are regular at
        the boundary: 2 for a standard deviation, -1 for a shape that may be infinite.
    extra_equations : dict
        For a parameter, the equation that is there only to estimate it. If the parameter ends on
        a bound, that equation is set aside and cannot disturb the others.
    hidden : int
        How many of the last parameters are nuisances to leave out of the result.
    jacobian : callable, optional
        By default, that of a :class:`Differentiable` residual, or else numerical.
    rough_cov : array, optional
        A cheap stand-in for the residual's covariance, where only its scale matters.
    weight : callable, optional
        ``theta`` to the covariance that defines H, if not that of ``noise``.
    passes : int
        How often to update that covariance.
    batches : int
        Nonzero for a simulated residual, which then takes a batch number as well.
    replicates : Replicates, optional
        The draws behind a simulated residual, for tests that do not assume it normal.
    scouting : Scouting, optional
    unfamiliar : bool
        Whether its shape is unknown, so that a root may lie anywhere, and there may be two.
    finish : callable, optional
        Called once the fit is made, to report on the work; returns notes for the summary.
    prevalence : callable, optional
        Gives the true share with the outcome, if the bridge changes the naive fit's.
    sampling : Sampling, optional
        That of the result, if the bridge adds to the naive fit's.
    shares : bool
        Whether the parameters are still shares, if the naive fit's were.
    only_reweights : bool
        Whether the result is an ordinary weighted fit, and so has that fit's intervals.
    drawn : bool
        Whether true values were drawn, so that the result has no influence values.
    nobs : int, optional
        The number of units, if neither the noise nor the naive fit shows it.
    review : Review, optional
        Takes the place of the bridge's own.
    detail : any
        Whatever the bridge's own follow-up functions need.
    """

    names: list[str]
    start: Array
    residual: Callable[..., Array]
    noise: Callable[[Array], Noise]
    forward: Callable[[Array], pd.Series]
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    powers: Mapping[str, float] = field(default_factory=dict)
    extra_equations: Mapping[str, int] = field(default_factory=dict)
    hidden: int = 0
    jacobian: Callable[[Array], Array] | None = None
    rough_cov: Array | None = None
    weight: Callable[[Array], Array] | None = None
    passes: int = 30
    batches: int = 0
    finish: Callable[[], Sequence[str]] | None = None
    detail: Any = None
    prevalence: Callable[[], float | None] | None = None
    sampling: Sampling | None = None
    shares: bool = False
    replicates: Replicates | None = None
    only_reweights: bool = False
    drawn: bool = False
    nobs: int | None = None
    review: Review | None = None
    scouting: Scouting | None = None
    unfamiliar: bool = False

    @property
    def shown(self) -> list[str]:
        """The names of the parameters that users see."""
        return self.names[: len(self.names) - self.hidden]

    @property
    def exponents(self) -> Array:
        """Each parameter's power."""
        return np.array([self.powers.get(name, 1.0) for name in self.names])

    def to_working(self, values: Array) -> Array:
        """From the parameters as reported to those that the functions take."""
        with np.errstate(divide="ignore"):
            return values ** self.exponents[: len(values)]

    def to_reported(self, theta: Array) -> Array:
        """The reverse of :meth:`to_working`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return theta ** (1 / self.exponents)

    def covariance(self, theta: Array) -> Array:
        """The covariance that defines H."""
        return self.weight(theta) if self.weight else self.noise(theta).cov

    def run_forward(self, truth: Vector) -> pd.Series:
        """What the naive fit would estimate, for parameters as users give them."""
        theta = self.to_working(vector_for(self.shown, truth, "The true value"))
        return self.forward(np.append(theta, self.start[len(theta) :]))


@dataclass(frozen=True)
class Review:
    """What a bridge adds to a finished fit: other estimates to show ``beside`` it, and notes.

    Failures of the kinds that it has ``answered`` become information. ``intervals`` has the kind
    that some parameters should have in place of Wald's. A ``better`` bridge is used instead.
    """

    beside: Mapping[str, Estimate] = field(default_factory=dict)
    notes: Sequence[str] = ()
    t_df: int | None = None
    answered: Sequence[Kind] = ()
    intervals: Mapping[str, str] = field(default_factory=dict)
    better: Bridge | None = None


# The adjustment of another naive estimate by another bridge, with the user's start and bounds.
Solve: TypeAlias = Callable[[Estimate, "Bridge"], Any]


class Bridge:
    """The base class of bridges. A subclass implements :meth:`problem`."""

    # Added to the message when the bridge's equations cannot be solved.
    advice = ""
    # Whether it can go in a list; brings back the rows with gaps; and is best applied last.
    listable = fills_gaps = comes_last = False

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """Set up the equations. ``start`` is the user's, or None."""
        raise NotImplementedError

    def describe(self) -> str:
        """A phrase for the title of the summary."""
        return type(self).__name__

    def assumptions(self) -> list[str]:
        """Clauses for the summary that say what must be true."""
        return []

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """The correction in words, for a methods paragraph; one for each bias."""
        exact = self.exact_inputs()
        inputs = f"Its inputs were {', '.join(exact)}." if exact else ""
        return [Account(f"the bias described by {self.describe()}", details=inputs)]

    def exact_inputs(self) -> list[str]:
        """The inputs that were given as plain numbers, and so add no noise."""
        defaults, found = {name: getattr(type(self), name, None) for name in self.inputs()}, []
        for name, value in self.inputs().items():
            for key, item in value.items() if isinstance(value, Mapping) else [(None, value)]:
                label = name if key is None else f"{name}[{key}]"
                if isinstance(item, Real) and not isinstance(item, bool) and item != defaults[name]:
                    found.append(f"{label} = {float(item):g}")
                elif name in ("matrix", "probabilities", "error_var", "reliability", "design"):
                    found += [] if item is None or isinstance(item, Estimate) else [label]
        return found

    def keeps_covariance(self, naive: Estimate) -> bool:
        """Whether the covariance that ``with_cov`` gave the naive fit reaches the result."""
        return True

    def suited_to(self, naive: Estimate) -> Bridge:
        """The bridge to use, once the fit has settled what the user left open."""
        return self

    def gold_standard(self) -> Mapping[str, Any]:
        """For each column that has one within the main data, its gold standard."""
        return {}

    def check(self, naive: Estimate) -> None:
        """Refuse or doubt a naive fit before any work is done. Replicates skip this."""

    def _edge(self, naive: Estimate, solve: Solve) -> Edge | None:
        """If the naive fit is one share, at the edge of those that the bridge can produce."""
        return None

    def all_rows(self, naive: Estimate) -> Estimate:
        """The naive fit, with a model whose data hold all the rows that the bridge uses."""
        return naive

    def in_row_order(self, naive: Estimate) -> Bridge:
        """The same bridge, with any value for each row as an array in the order of the data."""
        return self

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Test the assumptions against the finished fit. Replicates of it skip this."""
        return Review()

    def combined_with(self, others: Sequence[Bridge]) -> Bridge:
        """The bridge for several biases at once."""
        raise ArgumentError(
            f"{type(self).__name__} cannot be combined with "
            f"{listed(type(other).__name__ for other in others)}. Only the bridges for errors, "
            "gaps, "
            "selection and unseen terms can go in a list; for other biases together, use "
            "bridges.Simulated."
        )

    def inputs(self) -> Mapping[str, Any]:
        """The arguments that :meth:`with_inputs` can replace."""
        return vars(self)

    def with_inputs(self, **changes: object) -> Bridge:
        """A copy with some of its arguments replaced."""
        return type(self)(**{**vars(self), **changes})

    def on_rows(self, rows: Array) -> Bridge:
        """After :meth:`in_row_order`, the bridge for these rows of the data."""
        return self

    def resampled(self, rng: np.random.Generator) -> Bridge:
        """The bridge for a bootstrap sample, with its own data drawn afresh."""
        return self

    def columns_read(self, naive: Estimate) -> list[str]:
        """The columns whose errors it describes, or by which those differ."""
        return list(self.gold_standard())

    def columns_beside(self) -> list[str]:
        """Any others that it reads, with which filled gaps must therefore agree."""
        return []

    def joins(self, earlier: Bridge, naive: Estimate, problem: Problem) -> bool:
        """Whether it and an ``earlier`` correction of ``naive`` should be made as one list."""
        return self.fills_gaps or (self.listable and earlier.listable)

    def with_gaps(self) -> Bridge:
        """If it has a gold standard, the list that also fills gaps."""
        raise NotImplementedError

    def in_turn(self) -> tuple[Bridge, Bridge] | None:
        """Two bridges that do its work better one after the other, unless the second joins."""
        return None

    def needs_all_rows(self, naive: Estimate) -> str:
        """Why it cannot correct a weighted part of the rows, and what to do; empty if it can."""
        return "which does not hold for a part of the rows. Apply it last."

    def forward(self, truth: Vector, naive: Estimate) -> pd.Series:
        """What the naive fit would estimate if ``truth`` were true.

        Parameters
        ----------
        truth : dict or sequence
            A value for each parameter of the adjusted fit.
        naive : Estimate
            Supplies the model and the covariates to average over.

        Examples
        --------
        >>> naive = inb.glm("tumors ~ treated", inb.datasets.rats(), "poisson")
        >>> truth = {"(Intercept)": 1.0, "treated": -0.5, "sigma": 1.0}
        >>> inb.bridges.RandomEffect().forward(truth, naive).round(6).tolist()
        [1.5, -0.5]
        """
        check_estimate(naive, "naive")
        return self.problem(naive, truth).run_forward(truth)


BridgeLike: TypeAlias = Bridge | Sequence[Bridge] | Callable[[Any], Any]


# --------------------------------------------------------------------------------------------------
# What a bridge says of itself, for a table's notes and a methods paragraph.

INDIRECT = "the indirect method (Jiang and Turnbull, 2004)"
# More numbers than this belong in a table of their own.
MOST_STATED = 25


@dataclass(frozen=True)
class Account:
    """A correction in words. Write a column's name by its ``repr``, and it becomes its label.

    Attributes
    ----------
    corrects : str
        What follows "corrected for".
    method : str
        What follows "by": the method's name, with its source.
    details : str
        Sentences on how it works, and on its inputs.
    rows : str
        A sentence on the rows that it learns from, if it does.
    true_names : dict
        For a faulty column, the column whose coefficient the result now has.
    """

    corrects: str
    method: str = INDIRECT
    details: str = ""
    rows: str = ""
    true_names: Mapping[str, str] = field(default_factory=dict)


def quoted(names: Any) -> str:
    """Columns' names, as an Account writes them."""
    return in_words(repr(str(name)) for name in ([names] if isinstance(names, str) else names))


def stated(value: Any) -> str:
    """An input of any form: a number, an Estimate, a distribution, a column, or several."""
    if isinstance(value, Real):
        return f"{float(value):.4g}"
    if isinstance(value, str):
        return f"the value in {value!r}"
    if isinstance(value, Estimate):
        pairs = zip(value.values, value.bse, strict=True)
        return in_words(f"{mean:.4g} (standard error {se:.2g})" for mean, se in pairs)
    if hasattr(value, "ppf"):
        return _distribution(value)
    if isinstance(value, Mapping):
        return in_words(f"{stated(item)} for {key}" for key, item in value.items())
    if np.asarray(value, dtype=object).size > MOST_STATED:
        return "the values supplied"
    if isinstance(value, pd.DataFrame):
        rows = (f"{label}: {stated(dict(row))}" for label, row in value.iterrows())
        return f"({'; '.join(rows)})"
    return in_words(map(stated, np.asarray(value, dtype=object).ravel()))


def _distribution(value: Any) -> str:
    name = getattr(getattr(value, "dist", None), "name", "given")
    if name == "uniform":
        return "uniform from {:.3g} to {:.3g}".format(*value.ppf([0, 1]))
    middle = "median {:.3g}, with 95% from {:.3g} to {:.3g}".format(*value.ppf([0.5, 0.025, 0.975]))
    return f"a {name} distribution ({middle})"


def inputs_in_words(inputs: Mapping[str, object]) -> str:
    """A sentence that states those which were given."""
    given = [f"{words} as {stated(value)}" for words, value in inputs.items() if value is not None]
    return f"We took {in_words(given, '; ' if len(given) > 2 else ', ')}." if given else ""


def sample_in_words(naive: Estimate, external: Any, columns: Any, what: str) -> str:
    """A sentence on how many rows have these ``columns``, in the data or an ``external`` sample."""
    if external is not None:
        return f"An external sample of {len(external):,} rows gave {what}, {quoted(columns)}."
    counts = []
    with contextlib.suppress(ArgumentError):
        model = rows_model(naive)
        names = [columns] if isinstance(columns, str) else columns
        counts = [
            f"{name!r} in {model.sampling.people @ model.column(name).notna():,.0f} rows"
            for name in names
            if name in model.table
        ]
    return f"As {what} we had {in_words(counts) or quoted(columns)}."


# --------------------------------------------------------------------------------------------------
# A bridge whose estimate is found directly, and has no equations left to solve.

# A share below this is none.
ROUNDING = 1e-14


@dataclass
class DirectProblem(Problem):
    """The equations ``estimate - theta = 0``. ``make_stack`` gives true rows to average over."""

    make_stack: Callable[[], Any] | None = None

    @classmethod
    def of(cls, found: Estimate, **fields: Any) -> Self:
        """``fields`` are any of the others. Shares are brought within 0 and 1."""
        values = found.values
        if fields.get("shares"):
            values = np.where(values > ROUNDING, values, 0.0)
            values /= values.sum()
        return cls(
            found.names,
            values.copy(),
            Differentiable(lambda theta: values - theta, lambda theta: -np.eye(len(theta))),
            lambda _: found.noise,
            **{"forward": no_forward, "passes": 1, **fields},
        )

    def derive(self, derived: Callable[[Array], tuple[Array, Array]]) -> None:
        """Parameters that were corrected one by one must still agree with one another."""
        values, slopes = derived(self.start)
        noise = self.noise(self.start).map(slopes @ np.eye(*slopes.shape).T)
        own = self.of(Estimate.from_noise(self.names, values, noise))
        self.start, self.residual, self.noise = own.start, own.residual, own.noise
        # H needs a covariance that can be inverted.
        self.weight = lambda _: noise.cov + 1e-8 * np.diag(np.diag(noise.cov))

    @cached_property
    def stack(self) -> Any:
        """A StageStack, or None for a fit that is no regression."""
        return None if self.make_stack is None else self.make_stack()


def no_forward(theta: Array) -> NoReturn:
    """Stands in where a bridge cannot be run forwards."""
    raise ArgumentError(
        "This bridge has no model of how the records arise, so it cannot say what the naive fit "
        "would estimate for other true values."
    )


# --------------------------------------------------------------------------------------------------
# A bridge for one share, seen from the edge of its range.

# A count less likely than this, even at the edge, contradicts the bridge.
CONTRADICTION = 0.001


@dataclass(frozen=True)
class Edge:
    """A ``count`` that puts the one parameter ``name`` at a ``value`` that it cannot pass.

    Attributes
    ----------
    low : bool
        Whether the count is too low, and not too high.
    share_at, value_at : callable
        The parameter to the share that would be recorded, and back.
    forward : callable
        The parameter to what the naive fit would estimate.
    ends : tuple of float
        The parameter's bounds.
    true_share : callable, optional
        The parameter as a share, if it is on another scale.
    """

    count: Count
    low: bool
    name: str
    value: float
    share_at: Callable[[float], float]
    value_at: Callable[[float], float]
    forward: Callable[[float], object]
    ends: tuple[float, float] = (-np.inf, np.inf)
    true_share: Callable[[float], float] | None = None

    @property
    def chance(self) -> float:
        """That of so extreme a count, were the parameter at the edge."""
        return self.count.tail(self.share_at(self.value), self.low)

    def pvalue(self, value: float) -> float:
        """The same for another value, as a share of that."""
        return self.count.tail(self.share_at(value), self.low) / self.chance

    def bound(self, alpha: float) -> float:
        """The value whose p-value is ``alpha``."""
        return float(
            np.clip(self.value_at(self.count.bound(alpha * self.chance, self.low)), *self.ends)
        )

    def within(self, low: float, high: float) -> Edge:
        """The edge that is left when the parameter is also kept between these bounds."""
        ends = max(low, self.ends[0]), min(high, self.ends[1])
        return replace(self, value=float(np.clip(self.value, *ends)), ends=ends)


def count_behind(naive: Estimate) -> Count | None:
    """The count, if the first statistic is the plain share of a column of 0s and 1s."""
    share, size, sampling = naive.values[0], naive.nobs, naive.sampling
    if not size or sampling.weights is not None or sampling.chances is not None:
        return None
    events, variance = (
        round(share * size) if np.isfinite(share) else -1,
        naive.noise.plain.cov[0, 0],
    )
    binomial = np.isclose(variance, share * (1 - share) / size, rtol=1e-6, atol=1e-25)
    whole = 0 <= events <= size and abs(events - share * size) < 1e-6
    return Count(events, size) if binomial and whole else None
