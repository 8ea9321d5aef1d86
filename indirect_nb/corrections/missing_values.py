"""Rows that a fit dropped because some of their values are missing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..aliases import Names, PerRow, Vector
from ..core.arguments import as_list
from ..core.composite import rows_model
from ..core.estimate import Estimate
from ..core.sampling import Rows
from ..errors import NoClosedFormError, listed
from ..findings import chosen, inform, lasting
from ..inference.bridge import Account, DirectProblem, Problem, Review, quoted
from ..latent.route import GeneralProblem, general_problem, integrated_problem, rows_with_gaps
from ..latent.unknowns import Observed, Unknowns, partly_known
from ..models.regression import offered_regression
from ..phases.estimator import Subsample
from ..phases.gold_standard import check_repeats
from ..phases.incomplete_rows import completed, incomplete_rows, with_dropped_rows
from ..phases.missing_checks import check_completed, missed_patterns, unused_columns
from ..phases.predictors import Auxiliary, by_name, read_auxiliary
from ..stages.stack import Setting, StageStack
from .two_phase_bridge import TwoPhaseBridge, design_in_words


@dataclass(frozen=True, eq=False, kw_only=True)
class MissingValues(TwoPhaseBridge):
    """Correct a fit for the rows that it dropped, whose outcome or covariates are missing.

    The result estimates what the same fit would give with every row. It is the fit to the complete
    rows, each weighted by the reciprocal of its chance of being complete, less the error that the
    same weights make in a fit to predicted values. It is right if either the chances or the
    predictions are (Robins, Rotnitzky and Zhao, 1994).

    Several columns may have gaps, in any pattern. Being complete may depend on the columns that are
    always seen, and not on any that has gaps, even where it is seen.

    Parameters
    ----------
    auxiliary : str, list of str or DataFrame, optional
        Columns outside the model that hint at the missing values, or at why they are missing. They
        may be text, and may have gaps.
    probability : str, float or array_like, optional
        Each row's known chance of being complete.
    strata : str, list of str or array_like, optional
        Groups within which the complete rows are a random sample, such as the event in a
        case-cohort study. With neither this nor ``probability``, the chances are estimated from
        the fit's other columns and the auxiliary ones.
    banded : list of str, optional
        Numbers whose bands are predictors too. Any that the data show to need it are added.

    Examples
    --------
    >>> import warnings
    >>> data = inb.datasets.nhanes().assign(diabetes=lambda d: d.hba1c >= 6.5)
    >>> data["bmi"] = data.bmi.where(data.diabetes | (data.index % 5 == 0))
    >>> with warnings.catch_warnings(action="ignore"):
    ...     naive = inb.glm("diabetes ~ bmi + age + sex", data, "binomial")
    >>> fit = inb.adjust(naive, inb.bridges.MissingValues(auxiliary="reported_bmi"))
    >>> naive.nobs, fit.nobs
    (1497, 4731)
    """

    auxiliary: Auxiliary | None = None
    probability: PerRow | float | None = None
    strata: PerRow | Names | None = None
    banded: Sequence[str] = ()

    fills_gaps = True

    def __post_init__(self) -> None:
        by_name(self.auxiliary)

    @property
    def _is_designed(self) -> bool:
        return self.probability is not None or self.strata is not None

    def assumptions(self) -> list[str]:
        """What must be true."""
        if self._is_designed:
            return [f"the complete rows {self._design()}"]
        return [
            "being complete depends only on model and auxiliary columns that are always seen",
            "the model of that chance, or the prediction of the missing values, is right",
        ]

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """The complete rows, their weights and the prediction."""
        if isinstance(problem, GeneralProblem):
            return [Account(f"missing values of {quoted(problem.gaps)}", problem.method)]
        method = "augmented inverse-probability weighting (Robins, Rotnitzky and Zhao, 1994)"
        if (fits := problem.detail) is None:
            return [Account("missing values", method, "No row had any, so nothing changed.")]
        design = design_in_words(naive, fits.sample, self.probability, self.strata)
        source = quoted(fits.columns) or "a constant"
        details = (
            "Complete rows were weighted by the inverse of their probability of being complete, "
            f"and the missing values were predicted from {source} by cross-fitted ridge regression."
        )
        if not self._is_designed:
            details += " The probabilities came from a logistic regression on the same columns."
        corrects = f"missing values of {quoted(fits.rows.gold)}"
        return [Account(corrects, method, details, f"The data were complete in {design}.")]

    def describe(self) -> str:
        """A phrase for the title."""
        return "the rows with missing values"

    def all_rows(self, naive: Estimate) -> Estimate:
        """An imported fit is made again from all the rows of its data."""
        return with_dropped_rows(naive)

    def check(self, naive: Estimate) -> None:
        """Refits must reproduce the fit."""
        if rows_model(naive).weighs:
            check_repeats(naive, (), "MissingValues")

    def unknowns(self, observed: Observed) -> Unknowns:
        """Each column with gaps. Any other column that sets the incomplete rows apart hints too."""
        columns = {name: observed.column(name) for name in observed.gaps}
        complete = np.all([values.notna().to_numpy() for values in columns.values()], axis=0)
        hints = self._hints(observed, complete, list(columns))
        others = {
            n: observed.column(n) for n in observed.table if n not in (*observed.read, *hints)
        }
        if not self._is_designed and (unused := observed.telling(others, complete)):
            chosen(f"Being complete depends on {listed(unused)}, so that was used as auxiliary.")
            hints |= {name: others[name] for name in unused}
        found = [partly_known(n, n, values, observed.is_factor(n)) for n, values in columns.items()]
        return Unknowns(found, hints=hints)

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """The estimate is found directly."""
        naive, shares = with_dropped_rows(naive), naive.scale.shares is not None
        model, rows = rows_model(naive), incomplete_rows(naive)
        if not model.weighs and rows_with_gaps(naive)[1]:
            return general_problem([self], naive)
        if rows is None:
            read_auxiliary(model, self.auxiliary, ())
            return DirectProblem.of(naive, shares=shares, make_stack=partial(_stack, naive, None))
        observed = Observed(model, rows.as_given.rows, list(rows.gold))
        plain = len(rows.gold) == 1 and not self._is_designed and self.auxiliary is None
        if plain and (found := integrated_problem([self], naive, observed)):
            return found
        banded = [str(name) for name in as_list(self.banded)]
        try:
            fits = completed(naive, rows, self.auxiliary, self.probability, self.strata, banded)
        except NoClosedFormError:
            return general_problem([self], naive)
        return DirectProblem.of(
            fits.combined,
            prevalence=lambda: fits.prevalence,
            sampling=fits.sample.sampling,
            shares=shares,
            detail=fits,
            make_stack=partial(_stack, naive, fits.sample),
        )

    def review(self, naive: Estimate, fit: Estimate, problem: Problem) -> Review:
        """Check the weights and the assumptions, and show what the weights alone give."""
        if (fits := problem.detail) is None:
            inform(
                "missing values",
                "The fit dropped no rows, so there is nothing to correct.",
                "If you removed the incomplete rows first, fit again with them in the data.",
            )
            return Review()
        unused = unused_columns(fits)
        if better := self._with_auxiliary(unused):
            return better
        missed = [] if self._is_designed else missed_patterns(fits)
        if better := self._with_bands(missed):
            return better
        check_completed(fits, self._is_designed, unused, missed)
        people, columns = fits.sample.people, list(fits.columns)
        notes = [
            f"{people[fits.sample.rows].sum():,.0f} of {people.sum():,.0f} rows are complete. "
            f"{listed(fits.rows.gold)} was predicted from {listed(columns) or 'nothing'}"
            + ("." if self._is_designed else ", and so was the chance of being complete.")
        ]
        weighted = fits.weighted().with_details(
            findings=tuple(f for f in lasting(fit.findings) if f.kind != "dropped rows")
        )
        if problem.shares:
            weighted = weighted.with_details(scale=naive.scale, sampling=fits.sample.sampling)
        return Review(
            {"weights only": weighted},
            notes + [fits.note] * bool(fits.note),
            fits.count - len(naive.names),
            answered=["dropped rows"],
        )

    def _with_auxiliary(self, names: list[str]) -> Review | None:
        """The same bridge with these further predictors, unless a design fixes the chances."""
        if self._is_designed:
            return None
        given = by_name(self.auxiliary)
        if unused := [name for name in names if name not in given]:
            text = f"Being complete depends on {listed(unused)}, so that was used as auxiliary."
            auxiliary = given | {name: name for name in unused}
            return Review(notes=[text], better=replace(self, auxiliary=auxiliary))
        return None

    def _with_bands(self, names: list[str]) -> Review | None:
        """The same bridge with bands of these numbers, if it lacks any."""
        banded = as_list(self.banded)
        if missed := [name for name in names if name not in banded]:
            text = f"Smooth curves missed a pattern in {listed(missed)}, so its bands were added."
            return Review(notes=[text], better=replace(self, banded=[*banded, *missed]))
        return None

    def _rows_of(self, naive: Estimate) -> Rows:
        source = rows_model(naive)
        return Rows(source.table, source.everyone)


def _stack(naive: Estimate, sample: Subsample | None) -> StageStack | None:
    """The complete rows, weighted, stand for all."""
    if (regression := offered_regression(naive)) is None:
        return None
    if sample is not None:
        weighted = regression.model.selected(sample.chance[sample.rows])
        regression = regression.on_rows(weighted, sample.phase.units())
    return StageStack(Setting(regression))
