"""A gold standard for some of the rows, with nothing assumed about the errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..aliases import Names, PerRow, RowDesign, Vector
from ..core.composite import rows_model
from ..core.estimate import Estimate
from ..errors import ArgumentError, DataError, listed
from ..findings import chosen, collect_findings, lasting
from ..inference.bridge import (
    INDIRECT,
    Account,
    Bridge,
    DirectProblem,
    Problem,
    Review,
    quoted,
    sample_in_words,
)
from ..latent.route import general_problem, method_for
from ..latent.unknowns import Observed, Unknowns, partly_known
from ..models.regression import offered_regression
from ..phases.design_checks import check_roles, strata_shown
from ..phases.gold_standard import check_repeats, coded_like, read_gold, row_values
from ..phases.predictors import Auxiliary, by_name
from ..phases.validation_checks import doubt_wild_rows
from ..phases.validation_sample import TwoPhase, levels_lacking, two_phase
from ..stages.stack import Setting, StageStack
from .missing_values import MissingValues
from .two_phase_bridge import TwoPhaseBridge, design_in_words

# A factor with more levels is of sites or sets, which need not each have a validated row.
MANY_LEVELS = 12


def _stack(naive: Estimate, fits: TwoPhase) -> StageStack | None:
    """The validated rows, weighted, stand for the true values of all."""
    regression, sample = offered_regression(naive), fits.sample
    if regression is None:
        return None
    model, rows, gold = regression.model, sample.rows, fits.gold
    sampling = sample.sampling.take(rows).selected(sample.chance[rows])
    part = model.part(rows, gold, sampling, whole=True)
    return StageStack(Setting(regression.on_rows(part, sample.phase.units())))


@dataclass(frozen=True, eq=False)
class Validated(TwoPhaseBridge):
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
        With neither this nor ``probability``, they are a random sample of all rows, or of any
        strata that the model's own columns show.
    auxiliary : str, list of str or DataFrame, optional
        Further columns that hint at the truth, such as a second reading or a classifier's
        confidence. They may be text, and may have gaps. Each row's truth is predicted from them
        without that row or its cluster, so a poor prediction cannot bias the result.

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
    auxiliary: Auxiliary | None = None

    comes_last = True

    def __post_init__(self) -> None:
        if not isinstance(self.true, Mapping) or not self.true:
            raise ArgumentError(
                "true must be a dict from each faulty column to its gold standard, such as "
                "{'reported_bmi': 'bmi'}."
            )
        for name, gold in self.true.items():
            if isinstance(gold, str) and gold == name:
                raise ArgumentError(f"{name!r} cannot be its own gold standard. Name another.")
        by_name(self.auxiliary)

    def assumptions(self) -> list[str]:
        """What must be true."""
        return ["the gold standard is right", f"the validated rows {self._design()}"]

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """The validated rows, and how they and the rest are combined."""
        golds = {
            name: gold if isinstance(gold, str) else getattr(gold, "name", None)
            for name, gold in self.true.items()
        }
        named = {n: gold for n, gold in golds.items() if isinstance(gold, str) and gold != n}
        which = f", {quoted(named.values())}," if len(named) == len(golds) else ""
        if method := method_for(problem, next(iter(self.true)), self):
            rows = sample_in_words(naive, None, list(named.values()), "a gold standard")
            return [Account(f"error in {quoted(self.true)}", method, "", rows * bool(named), named)]
        design = design_in_words(naive, problem.detail.sample, self.probability, self.strata)
        details = (
            "The model was fitted to the validated rows with their true values, and the fits to "
            "the recorded values were used to remove part of its sampling error. This needs no "
            "model of how the mistakes arise."
        )
        if hints := by_name(self.auxiliary):
            details += f" Cross-fitted predictions from {quoted(hints)} were used likewise."
        method = f"a two-phase estimator (Chen and Chen, 2000), which is a case of {INDIRECT}"
        rows = f"The gold standard{which} was known in {design}."
        return [Account(f"error in {quoted(self.true)}", method, details, rows, named)]

    def describe(self) -> str:
        """Name the columns."""
        return f"a gold standard for {listed(self.true)}"

    def gold_standard(self) -> Mapping[str, PerRow]:
        """As it was given."""
        return self.true

    def suited_to(self, naive: Estimate) -> Bridge:
        """With no design, take as strata any columns that plainly decided who was validated."""
        if self.probability is not None or self.strata is not None or not rows_model(naive).weighs:
            return self
        source = rows_model(naive)
        check_roles(source.table, source.rows, source.columns, self.true)
        if not (strata := strata_shown(source, self.true)):
            return self
        chosen(f"Who was validated depends on {listed(strata)}, whose levels were taken as strata.")
        return replace(self, strata=strata)

    def with_gaps(self) -> Bridge:
        """The list that also fills gaps."""
        return MissingValues().combined_with([self])

    def check(self, naive: Estimate) -> None:
        """Refits must reproduce the fit."""
        source = rows_model(naive)
        check_roles(source.table, source.rows, source.columns, self.true)
        if source.weighs:
            check_repeats(naive, self.true)

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """The estimate is found directly."""
        if self._needs_draws(naive):
            return general_problem([self], naive)
        fits = two_phase(naive, self.true, self.probability, self.strata, self.auxiliary)
        kept = [name for name in naive.names if name not in fits.lacking]
        return DirectProblem.of(
            fits.combined.subset(kept) if fits.lacking else fits.combined,
            prevalence=lambda: fits.prevalence,
            sampling=fits.sample.sampling,
            shares=naive.scale.shares is not None,
            detail=fits,
            make_stack=partial(_stack, naive, fits),
        )

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Show the validated rows alone, and what the others were worth."""
        fits, sample = problem.detail, problem.detail.sample
        doubt_wild_rows(naive, fits)
        alone = fits.alone.subset(fit.names) if fits.lacking else fits.alone
        kind = "rows" if sample.clusters is None else "clusters"
        gain = np.nan_to_num(np.diag(alone.noise.cov) / np.diag(fit.noise.cov) - 1) * sample.size
        everyone = sample.people.sum() if sample.clusters is None else naive.nobs
        gain = gain.clip(0, (everyone or np.inf) - sample.size)
        sizes = zip(fit.names, sample.size + gain[:8], strict=False)
        worth = ", ".join(f"{size:,.0f} for {name!r}" for name, size in sizes)
        notes = [
            f"{sample.size:,} {kind} were validated. To be as precise with validated {kind} alone "
            f"would take {worth}."
        ]
        if fits.source.note:
            notes.append(fits.source.note)
        alone = alone.with_details(findings=lasting(fit.findings))
        if problem.shares:
            alone = alone.with_details(scale=naive.scale, sampling=sample.sampling)
        return Review({"validated only": alone}, notes, sample.size - len(naive.names))

    def in_row_order(self, naive: Estimate) -> Bridge:
        """Replicates of shares are also told the true levels, so that all have the same."""
        if (name := naive.scale.shares) is None:
            return super().in_row_order(naive)
        source = rows_model(naive)
        rows, gold = read_gold(source, self.true)
        lacking = levels_lacking(naive, source, self.true, rows, gold)
        own = pd.Series(gold[name], source.rows[rows]).cat.remove_categories(lacking)
        fixed = replace(self, true={name: own.reindex(range(len(source.table))).array})
        return TwoPhaseBridge.in_row_order(fixed, naive)

    def joins(self, earlier: Bridge, naive: Estimate, problem: Problem) -> bool:
        """It corrects the corrected fit, if that can be repeated on the validated rows."""
        whole = earlier.fills_gaps or problem.drawn or earlier.needs_all_rows(naive)
        return earlier.listable and bool(whole) and naive.model is not None

    def unknowns(self, observed: Observed) -> Unknowns:
        """Each truth is exact where it was validated, and its record predicts it elsewhere."""
        found, known = Unknowns([]), np.ones(len(observed.rows), dtype=bool)
        for given, gold in self.true.items():
            record = observed.column(name := observed.named(given))
            values = row_values(observed, gold, f"the gold standard of {name!r}")
            rows = np.flatnonzero(values.notna().to_numpy())
            if not len(rows):
                raise DataError(f"No row is validated: none has a gold standard for {name!r}.")
            # The coding is judged on rows that have both.
            filled = record.ffill().bfill()
            true = pd.Series(coded_like(filled, values.iloc[rows], rows, name), rows)
            true = true.astype("boolean") if true.dtype == bool else true
            true = true.reindex(range(len(record)))
            found += Unknowns([partly_known(name, name, true, observed.is_factor(name))])
            found += observed.as_predictor(name)
            known &= true.notna().to_numpy()
        golds = [gold for gold in self.true.values() if isinstance(gold, str)]
        return found + Unknowns([], hints=self._hints(observed, known, golds))

    def _needs_draws(self, naive: Estimate) -> bool:
        """The validated rows alone cannot be fitted without weights, or if they miss a site."""
        source = rows_model(naive)
        if not source.weighs or (regression := offered_regression(naive)) is None:
            return not source.weighs
        model, factors = regression.model, []
        for code, value in model.frame.items():
            if isinstance(value, pd.Categorical) and len(value.categories) > MANY_LEVELS:
                factors += [value.codes] * set(model.design.columns_of(code)).isdisjoint(self.true)
        with collect_findings():
            rows = read_gold(source, self.true)[0] if factors else np.empty(0, int)
        return any(len(np.unique(codes[rows])) < len(np.unique(codes)) for codes in factors)

    def _each(self, change: Callable[[RowDesign], RowDesign], strata: RowDesign) -> Bridge:
        true = {name: change(gold) for name, gold in self.true.items()}
        return super()._each(change, strata).with_inputs(true=true)
