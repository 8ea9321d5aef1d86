"""The fast route of ``bias_correct``, for a regression that simulates its own responses."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy

from ..core.arguments import positions
from ..core.estimate import Estimate
from ..core.noise import Noise
from ..errors import ArgumentError, ConvergenceError, DataError, SimulationError, listed
from ..findings import Finding, note, warn
from ..inference.bootstrap import MOST_FAILURES
from ..inference.bridge import Problem, Replicates, remembered
from ..inference.workers import Workers
from ..models.cox import CoxFit
from ..models.glm import GLMFit
from ..models.simulators import (
    CoxSimulator,
    Draws,
    GLMSimulator,
    ResponseSimulator,
    UnitEffects,
    can_simulate,
    with_unit_effects,
)
from ..numerics.linear import Array, inverse
from ..numerics.simulated_solver import NEARBY

# --------------------------------------------------------------------------------------------------
# The bridge of a regression that simulates its own responses.

# A chunk of draws is fitted at once. It holds at most this many, or about this many numbers.
CHUNK_DRAWS, CHUNK_NUMBERS = 100, 1_000_000
# The draws behind a Jacobian: at least so many, and so many for each parameter.
PILOT_DRAWS, PILOT_DRAWS_EACH = 300, 10
# A bridge whose slope is below this in some direction is not followed to its root.
FLAT = 0.6
PILOT, TESTS = 10**6, 10**6 + 1


def draw_chunk(
    model: ResponseSimulator, seed: int, item: tuple[Array, int, int, int, bool]
) -> Draws:
    """The task of one chunk, which has its own stream whoever runs it."""
    theta, batch, chunk, count, penalised = item
    with np.errstate(all="ignore"):
        return model.draw(theta, np.random.default_rng([seed, chunk, batch + 1]), count, penalised)


def _regression(values: Array, scores: Array) -> tuple[Array, Array]:
    """The coefficients of the values on the scores, and the covariance of what they leave."""
    values, scores = values - values.mean(axis=0), scores - scores.mean(axis=0)
    scale = scores.std(axis=0).clip(1e-300)
    coef = np.linalg.lstsq(scores / scale, values, rcond=None)[0].T / scale
    rest = values - scores @ coef.T
    return coef, rest.T @ rest / (len(rest) - len(scale) - 1)


class Pilot:
    """What the draws at one point say of the bridge near it.

    The statistic's covariance with the score is the Jacobian. Most of its noise is the score's,
    whose mean is known to be zero, so only a remainder need reach a mean of draws.
    """

    def __init__(self, theta: Array, draws: Draws) -> None:
        self.theta, self.draws = theta, draws
        self.on_score, rest = _regression(draws.values, draws.scores)
        self.on_weighted, self.remainder = _regression(draws.values, draws.weighted_scores)
        self.jacobian = self.on_score @ draws.information
        self.cov = self.jacobian @ self.on_score.T + rest
        self.cost_of_weights = rest - self.remainder

    @property
    def least_slope(self) -> float:
        """How little the statistic's mean follows the parameters, in the worst direction."""
        root = np.linalg.cholesky(self.draws.information)
        slopes = root.T @ self.on_score @ root
        return float(np.linalg.eigvalsh(slopes + slopes.T)[0] / 2)

    def mean(self, draws: Draws) -> Array:
        """The mean statistic of any draws, less the part of its noise that the score explains."""
        return draws.values.mean(axis=0) - self.on_weighted @ draws.weighted_scores.mean(axis=0)

    def serves(self, theta: Array) -> bool:
        """Whether it was drawn near enough to a point."""
        gap = theta - self.theta
        return bool(gap @ self.draws.information @ gap <= NEARBY**2 * len(gap))


class SimulatedFits:
    """Evaluates the bridge, and keeps count. Only statistics are kept, never responses."""

    def __init__(
        self, model: ResponseSimulator, workers: partial[Workers], seed: int, draws: int
    ) -> None:
        self.model, self.draws = model, draws
        self.workers = workers(partial(draw_chunk, model, seed))
        self.evaluations, self.simulated, self.stuck = 0, 0, 0
        self._pilots: list[Pilot] = []
        self._latest: tuple[bytes, Array] = b"", np.empty(0)

    @cached_property
    def observed(self) -> Array:
        """The statistic of the real data."""
        model = self.model
        if not model.penalised:
            return model.plain.values[0]
        # A separated fit's values are no start.
        roots = model.fit_observed(model.naive if model.plain.found[0] else model.neutral, True)
        if not roots.found[0]:
            raise ConvergenceError(
                "The penalised fit to the real data did not converge, perhaps because fitted means "
                "press against the edge of their range. Try the default link, or fewer terms."
            )
        return roots.values[0]

    def at(self, theta: Array, batch: int, count: int, penalised: bool = True) -> Draws:
        """The fits to ``count`` sets of responses. Each ``batch`` has its own random numbers."""
        size = int(np.clip(CHUNK_NUMBERS // self.model.size, 1, CHUNK_DRAWS))
        counts = [min(size, count - first) for first in range(0, count, size)]
        penalty = penalised and self.model.penalised
        items = [(theta, batch, chunk, own, penalty) for chunk, own in enumerate(counts)]
        draws = Draws.join(self.workers.map(items, sizes=counts))
        if np.isfinite(draws.values).all():
            self.evaluations, self.simulated = self.evaluations + 1, self.simulated + count
            self.stuck += int((~draws.found).sum())
        return draws

    def pilot(self, theta: Array) -> Pilot:
        """The pilot draws near a point."""
        if near := [pilot for pilot in self._pilots if pilot.serves(theta)]:
            return near[-1]
        count = max(self.draws, PILOT_DRAWS, PILOT_DRAWS_EACH * len(theta))
        draws = self.at(theta, PILOT, count)
        if (~draws.found).mean() > MOST_FAILURES:
            raise SimulationError(
                f"{(~draws.found).sum()} of {count} simulated data sets could not be fitted, even "
                "with a penalty. There may be too few events for this many terms, or fitted means "
                "may press against the edge of their range. Try fewer terms, or the default link."
            )
        self._pilots = [*self._pilots[:1], *self._pilots[1:][-3:], Pilot(theta, draws)]
        return self._pilots[-1]

    @cached_property
    def first(self) -> Pilot:
        """The pilot at the point where the search starts."""
        return self.pilot(self.model.shrink * self.observed)

    @cached_property
    def flat(self) -> bool:
        """Whether the statistic is so near its ceiling that no parameters may reproduce it."""
        return self.model.separated or self.model.shrink * self.first.least_slope < FLAT

    def gap(self, theta: Array, batch: int = 0) -> Array:
        """The observed statistic less its mean at ``theta``."""
        if (key := np.append(theta, batch).tobytes()) != self._latest[0]:
            self._latest = key, self.observed - self.first.mean(self.at(theta, batch, self.draws))
        return self._latest[1]

    @cached_property
    def one_step(self) -> Array:
        """The start, less the bias that it would have were it the truth."""
        start = self.first.theta
        return start + self.model.shrink * self.gap(start)

    @property
    def by_pilot(self) -> Array:
        """Newton's step from the start, by the pilot's own draws, if it stays near them."""
        first = self.first
        step = inverse(first.jacobian) @ (self.observed - first.mean(first.draws))
        return first.theta + step * first.serves(first.theta + step)

    def mean_naive(self, theta: Array) -> Array:
        """The mean of the unpenalised fit, if that exists."""
        draws = self.at(theta, 0, self.draws, penalised=False)
        if self.model.penalised and not draws.found.all():
            warn(
                "separation",
                f"At these values {(~draws.found).sum()} of {self.draws} simulated data sets have "
                "no finite fit, so the naive fit has no mean. That of the penalised fit is given.",
            )
            draws = self.at(theta, 0, self.draws)
        return self.first.mean(draws)

    def finish(self) -> list[str]:
        """Release the workers, and report."""
        self.workers.close()
        if self.stuck:
            warn(
                "failed replicates",
                f"The fits to {self.stuck} of {self.simulated} simulated data sets did not "
                "converge. They were kept at their last values, which can bias the result.",
                "Try fewer terms, or the default link.",
            )
        return [f"{self.evaluations} evaluations of the bridge, on {self.simulated} data sets."]


# --------------------------------------------------------------------------------------------------
# The equations of a bias correction, and the standard errors that go with them.

# A sandwich is noisy if it rests on few rows, and too small if there are many parameters for each
# row. It may be raised towards the simulated error by this many times those two shares.
MOST_RAISED = 4.0
# Beyond this overdispersion, the draws cannot stand in for the sandwich's widening.
OVERDISPERSED = 1.5
# Beyond this Pearson ratio, the draws are too alike to test the real data.
MOST_DISPERSION = 1.3


def bias_problem(naive: Estimate, runs: SimulatedFits, cov: str) -> Problem:
    """The residual is the observed statistic less its mean; on a flat bridge, a single step."""
    model, size = runs.model, len(runs.model.names)
    if cov == "naive" and model.separated:
        raise ArgumentError(
            "The data are separated, so the naive fit's covariance means nothing. Leave out cov=."
        )

    def residual(theta: Array, batch: int = 0) -> Array:
        return runs.one_step - theta if runs.flat else runs.gap(theta, batch)

    def jacobian(theta: Array) -> Array:
        return -np.eye(size) if runs.flat else -runs.pilot(theta).jacobian

    @remembered
    def noise(point: Array) -> Noise:
        theta = runs.first.theta if runs.flat else point
        pilot, gain = runs.pilot(theta), model.shrink if runs.flat else 1.0
        # The regression on the score was itself estimated.
        spread = runs.first.remainder * (1 + size / len(runs.first.draws.values)) * gain**2
        if runs.flat:
            simulated = inverse(pilot.draws.information) + pilot.cost_of_weights * gain**2
        else:
            simulated = inverse(pilot.jacobian) @ pilot.cov @ inverse(pilot.jacobian).T
        real = _estimate_noise(naive, runs, theta, simulated, cov).map(-jacobian(theta))
        return real + Noise.from_cov(spread / runs.draws, "simulation")

    start = runs.one_step if runs.flat else runs.by_pilot
    problem = Problem(
        model.names,
        start,
        residual,
        noise,
        lambda theta: pd.Series(runs.mean_naive(theta), model.names),
        jacobian=jacobian,
        passes=1,
        batches=2,
        finish=runs.finish,
        detail=runs,
        replicates=Replicates(
            lambda theta, count: runs.observed - runs.at(theta, TESTS, count).values,
            lambda theta: runs.observed - runs.pilot(theta).draws.values,
            runs.workers,
            objection=lambda: _overdispersed(model),
            comparable=not runs.flat,
        ),
    )
    return _with_intercepts(problem, model, naive) if isinstance(model, UnitEffects) else problem


def _overdispersed(model: ResponseSimulator) -> str:
    ratio = model.overdispersion
    if ratio < max(MOST_DISPERSION, 1 + 4 * np.sqrt(2 / model.df)):
        return ""
    return (
        f"The responses vary {ratio:.1f} times as much as the model allows. Fit a negative "
        "binomial, or pass a simulator that allows for that."
    )


def _estimate_noise(
    naive: Estimate, runs: SimulatedFits, theta: Array, simulated: Array, cov: str
) -> Noise:
    """The corrected estimate's noise, given its covariance were the model true."""
    model, robust = runs.model, naive.cov_kind == "robust"
    if cov == "simulated":
        return Noise.from_cov(simulated, "statistic")
    if model.separated:
        return Noise.from_cov(simulated * max(1, model.overdispersion * robust), "statistic")
    # The naive fit's own noise guards against a wrong model. It was found at the naive values.
    # Raising it towards the simulated noise takes the place of widening it for leverage.
    own = naive.noise.plain if robust else naive.noise
    own = own.map(np.eye(len(naive.names))[positions(naive.names, model.names)])
    factors = np.sqrt(model.rough_variances(theta) / model.rough_variances(model.naive))
    if cov == "auto" and robust and own.units:
        shortfall = np.sqrt(np.diag(simulated) / np.diag(own.cov)) / factors
        thinness = 1 / _rows_behind(own) + len(naive.names) / own.units
        factors *= shortfall.clip(1, 1 + MOST_RAISED * thinness)
        if model.overdispersion > OVERDISPERSED:
            # The draws lack that spread, so they cannot stand in for the widening.
            wider = np.sqrt(np.diag(naive.noise.cov) / np.diag(naive.noise.plain.cov))
            factors = np.maximum(factors, wider[positions(naive.names, model.names)])
    return own.map(np.diag(factors))


def _rows_behind(noise: Noise) -> Array:
    """How many equal contributions would make each variance as steady as it is."""
    fourth = sum(
        (block.rows.T**4 / (1 if block.counts is None else block.counts)).sum(axis=1)
        for block in noise.blocks.values()
    )
    return np.diag(noise.cov) ** 2 / fourth


def _with_intercepts(slopes: Problem, model: UnitEffects, naive: Estimate) -> Problem:
    """Add an equation for each unit's intercept, which is fitted at the slopes.

    The equations are then rotated so that there is one for each of the fit's coefficients.
    """
    basis, back, size = model.basis, inverse(model.basis), len(model.names)
    assert slopes.jacobian is not None and slopes.replicates is not None
    inner, replicates = slopes.jacobian, slopes.replicates

    def extended(theta: Array, gaps: Array) -> Array:
        own, intercepts = np.split(basis @ theta, [size])
        rest = model.intercepts(own)[0] - intercepts
        return np.concatenate([gaps, np.tile(rest, (*gaps.shape[:-1], 1))], axis=-1) @ back.T

    def part(theta: Array) -> Array:
        return basis[:size] @ theta

    def jacobian(theta: Array) -> Array:
        matrix = scipy.linalg.block_diag(inner(part(theta)), -np.eye(len(theta) - size))
        matrix[size:, :size] = -model.intercepts(part(theta))[2]
        return back @ matrix @ basis

    @remembered
    def noise(theta: Array) -> Noise:
        own = part(theta)
        variances = max(1, model.overdispersion) / model.intercepts(own)[1]
        rest = Noise.from_cov(np.diag(variances), "intercepts")
        return Noise.join([slopes.noise(own), rest]).map(back)

    return replace(
        slopes,
        names=naive.names,
        start=back @ np.append(slopes.start, model.intercepts(slopes.start)[0]),
        residual=lambda theta, batch=0: extended(theta, slopes.residual(part(theta), batch)),
        noise=noise,
        forward=lambda theta: slopes.forward(part(theta)),
        jacobian=jacobian,
        replicates=replace(
            replicates,
            at=lambda theta, count: extended(theta, replicates.at(part(theta), count)),
            in_hand=lambda theta: extended(theta, replicates.in_hand(part(theta))),
            tested=model.names,
        ),
    )


# --------------------------------------------------------------------------------------------------
# The simulator that a regression supplies for itself.


def simulator_of(fit: Estimate) -> ResponseSimulator:
    """The fit as a model of its responses, or a refusal."""
    if isinstance(fit, CoxFit) and fit.units.codes is None:
        return CoxSimulator(fit)
    if not (isinstance(fit, GLMFit) and can_simulate(fit.model_data, fit.regression().family)):
        raise ArgumentError(
            "Only an unclustered GLM with a full distribution, or an unclustered Cox model, can "
            "simulate itself. Pass simulate=, a function of (theta, rng) that returns a data set."
        )
    if fit.undefined:
        raise ArgumentError(
            "The counts show no overdispersion, so 'theta' is infinite and has no bias to remove. "
            "Fit the model with family='poisson'."
        )
    own = GLMSimulator(fit)
    units = with_unit_effects(own, fit.model_data)
    if units is not None and not units.identified:
        raise DataError(
            f"The levels of {units.factor!r} whose responses vary are too few to estimate "
            f"{listed(units.names)}. Drop a term, or use a random effect for the levels."
        )
    return units or own


class FitSimulator:
    """``simulate(theta, rng)`` for a fit's own model. A bridge that knows it skips the frames."""

    def __init__(self, fit: Estimate) -> None:
        self.fit = fit.origin or fit
        self.model = simulator_of(self.fit)

    def __call__(self, theta: Array, rng: np.random.Generator) -> object:
        """One data set."""
        return self.fit.require_model("Simulation").simulate(theta, rng)

    def model_of(self, naive: Estimate) -> ResponseSimulator | None:
        """That of ``naive``, if it is this fit or a repeat of it."""
        fit, naive = self.fit, naive.origin or naive
        if naive is fit:
            return self.model
        if not (isinstance(naive, GLMFit | CoxFit) and isinstance(fit, GLMFit | CoxFit)):
            return None
        same = [(f.title, f.names, f.model_data.design.formula.response) for f in (fit, naive)]
        return simulator_of(naive) if same[0] == same[1] else None


def what_was_done(runs: SimulatedFits) -> list[Finding]:
    """The lines of a summary that explain a bias correction."""
    model, lines = runs.model, []
    if model.penalised:
        text = (
            "The real and simulated data were fitted with Firth's penalty, which keeps every fit "
            "finite, so no draw was left out. The simulation corrects that penalised fit."
        )
        lines.append(note(text))
    if runs.flat:
        cause = "are separated" if model.separated else "say little about some parameter"
        text = (
            f"The data {cause}, so no parameters may give the observed fit on average. The bias "
            "was measured once, at the penalised fit, and subtracted; some may remain."
        )
        lines.append(Finding("approximation", "information", text, warns=model.separated))
    if isinstance(model, UnitEffects):
        text = (
            f"Responses were simulated with their total fixed in each level of {model.factor!r}. "
            f"{model.constant} of the {len(model.varies)} levels cannot vary, and say nothing of "
            "the slopes. Each level's own effect is a penalised fit to its few rows, and is rough."
        )
        lines.append(note(text))
    return lines
