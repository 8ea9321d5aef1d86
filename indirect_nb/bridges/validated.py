"""A gold standard for some of the rows, with nothing assumed about the errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..aliases import Names, PerRow, RowDesign, Vector
from ..errors import ArgumentError, listed
from ..estimate import Array, Estimate
from ..findings import lasting
from ..indirect.problem import Bridge, Differentiable, Problem, Review
from ..models.equations import offered_regression
from ..models.stored_functions import doubt_stored_functions
from ..sampling.frames import take_rows
from ..stages.setting import Setting
from ..stages.stack import StageStack
from ..stages.weighting import no_forward
from ..validation.gold_standard import check_repeats, in_data_order, reweighting_of
from ..validation.set_up import check_roles
from ..validation.subsample import stratifiers
from ..validation.two_phase import TwoPhase, two_phase
from ..validation.wild_rows import doubt_wild_rows


@dataclass
class _Solved(Problem):
    fits: TwoPhase = field(kw_only=True)
    naive: Estimate = field(kw_only=True)

    @cached_property
    def stack(self) -> StageStack | None:
        """The validated rows, weighted, stand for the true values of all."""
        regression, sample = offered_regression(self.naive), self.fits.sample
        if regression is None:
            return None
        model, rows, gold = regression.model, sample.rows, self.fits.gold
        sampling = sample.sampling.take(rows).selected(sample.chance[rows])
        part = model.part(rows, gold, sampling)
        data = take_rows(model.source.data, model.rows[rows]).assign(**gold)
        part = replace(part, source=replace(part.source, data=data))
        return StageStack(Setting(regression.on_rows(part, sample.phase.units())))


@dataclass(frozen=True, eq=False)
class Validated(Bridge):
    """Correct any fit for any error, given the true values in some of its rows.

    The result estimates what the same fit would give with the gold standard in every row. The
    errors may depend on anything, the outcome included. It is the gold-standard fit to the
    validated rows, less the part of its sampling error that the naive fit reveals (Chen and Chen,
    2000), so in large samples it is never less precise than those rows alone.

    Parameters
    ----------
    true : dict
        For each faulty column of the fit, its gold standard: a column that is missing where it
        was not measured, or a Series. Outcomes, covariates and event times may all be named.
    probability : str, float or array_like, optional
        Each row's known chance of being validated, as from :func:`~indirect_nb.plan_validation`.
    strata : str, list of str or array_like, optional
        Groups within which the validated rows are a random sample, such as cases and controls.
        With neither this nor ``probability``, they are a random sample of all rows.

    Examples
    --------
    >>> data = inb.datasets.nhanes().assign(diabetes=lambda d: d.hba1c >= 6.5)
    >>> data["bmi"] = data.bmi.sample(frac=0.1, random_state=1)
    >>> naive = inb.glm("diabetes ~ reported_bmi + age + sex", data, "binomial")
    >>> fit = inb.adjust(naive, inb.bridges.Validated({"reported_bmi": "bmi"}))
    >>> bool(fit.bse["reported_bmi"] < fit.beside["validated only"].bse["reported_bmi"])
    True
    """

    true: Mapping[str, PerRow]
    _: KW_ONLY
    probability: PerRow | float | None = None
    strata: PerRow | Names | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.true, Mapping) or not self.true:
            raise ArgumentError(
                "true must be a dict from each faulty column to its gold standard, such as "
                "{'reported_bmi': 'bmi'}."
            )
        for name, gold in self.true.items():
            if isinstance(gold, str) and gold == name:
                raise ArgumentError(f"{name!r} cannot be its own gold standard. Name another.")

    def assumptions(self) -> list[str]:
        """What must be true."""
        if self.probability is not None:
            design = "were chosen with the chances given"
        else:
            design = "are a random sample" + ("" if self.strata is None else " of each stratum")
        return ["the gold standard is right", f"the validated rows {design}"]

    def describe(self) -> str:
        """Name the columns."""
        return f"a gold standard for {listed(self.true)}"

    def keeps_covariance(self, naive: Estimate) -> bool:
        """It has its own, corrected for leverage."""
        return naive.cov_kind == "robust"

    def check(self, naive: Estimate) -> None:
        """Refits must reproduce the fit, and no other column may be made of a faulty one."""
        source = reweighting_of(naive)
        check_roles(source.data, source.rows, source.columns, self.true)
        check_repeats(naive, self.true)
        if (regression := offered_regression(naive)) is not None:
            doubt_stored_functions(regression.model, self.true)

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """The naive fit's limit is a nuisance, and with it solved for only the truth remains."""
        fits = two_phase(naive, self.true, self.probability, self.strata)
        found = fits.combined
        return _Solved(
            found.names,
            found.values.copy(),
            Differentiable(lambda theta: found.values - theta, lambda theta: -np.eye(len(theta))),
            lambda _: found.noise,
            no_forward,
            passes=1,
            prevalence=lambda: fits.prevalence,
            sampling=fits.sample.sampling,
            fits=fits,
            naive=naive,
        )

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Show the validated rows alone, and what the others were worth."""
        assert isinstance(problem, _Solved)
        fits, sample = problem.fits, problem.fits.sample
        doubt_wild_rows(naive, fits)
        kind = "rows" if sample.clusters is None else "clusters"
        gain = (np.diag(fits.alone.noise.cov) / np.diag(fits.combined.noise.cov) - 1) * sample.size
        everyone = sample.people.sum() if sample.clusters is None else naive.nobs
        gain = gain.clip(0, (everyone or np.inf) - sample.size)
        worth = ", ".join(
            f"{name} {g:,.0f}" for name, g in zip(naive.names, gain[:8], strict=False)
        )
        notes = [
            f"{sample.size:,} {kind} were validated. The rest were worth this many more: {worth}."
        ]
        if fits.source.note:
            notes.append(fits.source.note)
        alone = fits.alone.with_details(findings=lasting(fit.findings))
        return Review({"validated only": alone}, notes, sample.size - len(naive.names))

    def in_row_order(self, naive: Estimate) -> Bridge:
        """Match Series by label, and values for the fitted rows to their places."""
        source = reweighting_of(naive)
        strata = None if self.strata is None else stratifiers(source, self.strata)
        return self._each(lambda value: in_data_order(source, value, "An argument"), strata)

    def resampled(self, rows: Array | None, rng: np.random.Generator) -> Bridge:
        """Values given row by row follow their rows."""
        if rows is None:
            return self
        return self._each(
            lambda value: pd.Series(value).array[rows] if np.asarray(value).ndim else value,
            self.strata,
        )

    def _each(self, change: Callable[[RowDesign], RowDesign], strata: RowDesign) -> Validated:
        return replace(
            self,
            true={name: change(gold) for name, gold in self.true.items()},
            probability=change(self.probability),
            strata=[change(part) for part in strata]
            if isinstance(strata, list | tuple)
            else change(strata),
        )
