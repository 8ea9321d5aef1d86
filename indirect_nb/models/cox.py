"""The Cox model for survival times and recurrent events, on either engine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..aliases import PerRow, Table
from ..core.noise import Noise
from ..core.refits import Refits
from ..core.scale import Scale
from ..core.small_samples import SmallSample
from ..core.summary import records_findings
from ..data.formula_syntax import Formula, parse
from ..errors import ArgumentError, ConvergenceError, DataError, FormulaError, check_choice, listed
from ..findings import Cure, warn
from ..numerics.linear import Array, centre_within, conditioned, independent_columns, inverse
from ..numerics.newton import newton
from .batches import CoxBatch, Refitter
from .counts import doubt_units, weights_are_counts
from .cox_equations import CoxRegression, strata_of
from .irls import FINITE_ESTIMATES
from .model_data import ModelData, Source
from .r_engine import by_engine, fit_in_r
from .regression import RegressionFit, RegressionModel
from .risk_sets import RiskSets, RiskSums

_PENALISED = ("frailty", "pspline", "ridge")


@records_findings
def coxph(
    formula: str,
    data: Table,
    *,
    cluster: PerRow | None = None,
    weights: PerRow | None = None,
    ties: str = "efron",
    engine: str = "auto",
    id: PerRow | None = None,
    frequency: PerRow | None = None,
) -> CoxFit:
    """Fit a Cox model, or the proportional rates model for recurrent events.

    Solves ``sum over events (x - risk-set mean of x) = 0``. The sandwich comes from score
    residuals computed in O(n log n), and equals the robust variance of R's survival package.

    Parameters
    ----------
    formula : str
        The response is ``Surv(time, event)``, ``Surv(start, stop, event)`` or a column of such
        tuples. Terms may include ``strata()``, ``offset()`` and ``cluster()``.
    data : DataFrame
    cluster : str or array_like, optional
        The subject, when subjects have several rows.
    weights : str or array_like, optional
    ties : {"efron", "breslow"}
    engine : {"auto", "r", "numpy"}
    id : str or array_like, optional
        The subject, as in R; used as the cluster when no other is given.
    frequency : str or array_like, optional
        How many people each row stands for. A table of counts then gives what its expanded rows
        would, ties included.

    Returns
    -------
    CoxFit

    Examples
    --------
    >>> trial = inb.datasets.synthetic_trial()
    >>> fit = inb.coxph("Surv(start, stop, event) ~ treated + selenium", trial, cluster="id")
    >>> fit.nobs
    1312
    """
    check_choice("tie method", ties, ("efron", "breslow"))
    terms, strata, named = _split_specials(Source.read(data).formula(formula))
    if named is not None and cluster is not None:
        raise ArgumentError("Give the cluster in the formula or as cluster=, not both.")
    cluster = next((value for value in (cluster, named, id) if value is not None), None)
    source = Source.read(data, weights=weights, cluster=cluster, frequency=frequency)
    in_r = partial(fit_in_r, "fit_coxph", extra=strata, ties=ties)
    model, report = by_engine(engine, ["survival"], terms, source, in_r)
    if weights_are_counts(model):
        return coxph(formula, data, ties=ties, engine=engine, frequency=weights)
    cox = CoxData.of(model, ties)
    if report is None:
        return fit_cox(cox)
    cox.model.units()
    return CoxFit(cox, cox.solve(report.start(cox.model)), report.engine())


def _split_specials(formula: Formula) -> tuple[Formula, list[str], str | None]:
    """Take ``strata()`` and ``cluster()`` out of the terms."""
    terms, strata, cluster = [], [], None
    variables = list(formula.variables)
    for term in formula.terms:
        node = parse(term[0])
        called = {parse(name).function.split(".")[0]: name for name in term}
        for function in ("tt", *_PENALISED):
            if function in called:
                kind = "time-transformed" if function == "tt" else "penalised"
                raise FormulaError(
                    f"{called[function]!r} is a {kind} term, which is not supported. Use "
                    "(start, stop] rows for effects that change, and cluster= for a frailty."
                )
        if not {"strata", "cluster"} & set(called):
            terms.append(term)
        elif len(term) > 1:
            raise FormulaError(
                f"{':'.join(term)!r} is not supported. Interact with the plain column instead, "
                "as in x:group + strata(group)."
            )
        elif node.function == "strata":
            strata.append(replace(node, text="strata").code())
            variables[variables.index(term[0])] = strata[-1]
        elif cluster is None and [arg.kind for arg in node.args] == ["name"]:
            cluster = node.args[0].text
            variables.remove(term[0])
        else:
            raise FormulaError("Use cluster() once, with one column name.")
    if not terms:
        raise FormulaError("The Cox model has no covariate. Add one.")
    plain = replace(formula, terms=tuple(terms), variables=tuple(variables), intercept=True)
    return plain, strata, cluster


# --------------------------------------------------------------------------------------------------
# Solving the Cox model, and the fitted result.


def checked_response(model: ModelData) -> Array:
    """The columns of a survival response."""
    surv = model.response
    if (
        np.ndim(surv) != 2
        or surv.shape[1] not in (2, 3)
        or not ((surv[:, -1] == 0) | (surv[:, -1] == 1)).all()
    ):
        raise FormulaError(
            "The response of a Cox model is Surv(time, event) or Surv(start, stop, event), "
            "or a column of such tuples, with events coded 0 and 1."
        )
    if not np.isfinite(surv).all():
        raise DataError("Some survival times are infinite. Censor them at a finite time.")
    return surv


@dataclass(frozen=True)
class CoxState:
    """The partial likelihood at one point."""

    coef: Array
    sums: RiskSums
    score: Array
    information: Array

    @cached_property
    def step(self) -> Array:
        """Newton's step."""
        return inverse(self.information) @ self.score


@dataclass(frozen=True)
class CoxData:
    """A Cox model's data.

    ``x`` and ``offset`` are centred and in time order, and ``x`` is in a well-conditioned basis.
    """

    model: ModelData
    risk_sets: RiskSets
    x: Array
    offset: Array
    change: Array
    ties: str

    @classmethod
    def of(
        cls, model: ModelData, ties: str, keep: Array | None = None, merge_near_ties: bool = True
    ) -> CoxData:
        """Prepare; ``keep`` marks the estimable columns if R has found them."""
        model, _ = model.with_weights(model.weights)
        surv = checked_response(model)
        strata, _ = strata_of(model)
        risk_sets = RiskSets(surv, strata, model.weights, model.counts, ties, merge_near_ties)
        centred = centre_within(model.x, strata)
        if keep is None:
            varies = np.linalg.norm(centred, axis=0) > 1e-11 * np.linalg.norm(model.x, axis=0)
            keep = independent_columns(centred * varies) & (np.array(model.names) != "(Intercept)")
        if model.names[:1] == ["(Intercept)"]:
            model = replace(model, x=model.x[:, 1:], names=model.names[1:])
            centred, keep = centred[:, 1:], keep[1:]
        model = model.without_aliased(keep)
        x, change = conditioned(centred[:, keep])
        offset = risk_sets.in_time_order(centre_within(model.offset, strata))
        return cls(model, risk_sets, risk_sets.in_time_order(x), offset, change, ties)

    def on(self, model: ModelData) -> CoxData:
        """The same model, with all its columns, on other data."""
        keep = np.ones(len(self.change), dtype=bool)
        return self.of(model, self.ties, keep, self.risk_sets.merges_near_ties)

    def at(self, coef: Array) -> CoxState:
        """Evaluate at coefficients in the conditioned basis."""
        sums = self.risk_sets.sums(self.x, np.exp(self.x @ coef + self.offset))
        return CoxState(coef, sums, sums.observed.sum(axis=0), sums.expected.T @ self.x)

    def small_sample(self, coef: Array, sums: RiskSums, information: Array) -> SmallSample | None:
        """Leverages as in the Poisson fit to each row's expected events."""
        sets = self.risk_sets
        risk = sets.in_data_order(np.exp(self.x @ (inverse(self.change) @ coef) + self.offset))
        expected = self.model.weights * risk * sets.hazard(risk)[2]
        centred = sets.in_data_order(sums.expected)
        centred /= expected.clip(min=1e-300)[:, None]
        return SmallSample.of_design(
            self.model.sampling,
            centred,
            expected,
            information=(information + information.T) / 2,
            change=self.change,
            baseline=True,
        )

    def runaway(self, state: CoxState, flat: float) -> Array:
        """The coefficients that still move although the likelihood has stopped rising."""
        reach = np.abs(self.change @ state.step) * np.ptp(self.model.x, axis=0)
        return (reach > 0.1) & (
            abs(state.score @ state.step) < flat * self.model.sampling.person_weights.mean()
        )

    def solve(self, start: Array | None = None) -> Array:
        """Maximise the partial likelihood by Newton's method with step halving."""
        coef = np.zeros(len(self.change)) if start is None else inverse(self.change) @ start
        least = 1e-17 * self.model.weights[self.risk_sets.events].sum()

        def step_from(state: CoxState) -> Array | None:
            done = abs(state.score @ state.step) < least
            return None if done or self.runaway(state, 1e-6).any() else state.step

        def move(state: CoxState, step: Array) -> CoxState | None:
            trial, before = self.at(state.coef + step), state.sums.log_likelihood
            return (
                trial
                if before - 1e-10 * abs(before) <= trial.sums.log_likelihood < np.inf
                else None
            )

        with np.errstate(all="ignore"):
            first = self.at(coef)
            self._check_information(first.information)
            if (found := newton(first, step_from, move)) is not None:
                return self.change @ (
                    found.coef + found.step * (abs(found.score @ found.step) < least)
                )
        raise ConvergenceError(
            f"The Cox fit did not converge for {listed(self.model.names)}. A covariate may order "
            "the event times perfectly; drop or coarsen it."
        )

    def _check_information(self, information: Array) -> None:
        scale = np.sqrt(self.risk_sets.ordered_weights @ self.x**2)
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        if not values[0] > 1e-13:
            weak = np.abs(self.change @ (vectors[:, 0] / scale)) * self.model.x.std(axis=0)
            names = np.array(self.model.names)[weak > 1e-3 * weak.max()]
            raise DataError(f"{listed(names)} does not vary within any risk set. Drop the term.")


class CoxFit(RegressionFit):
    """The result of :func:`~indirect_nb.coxph`.

    Attributes
    ----------
    llf : float
        The log partial likelihood.
    n_events : int
    """

    def __init__(self, cox: CoxData, coef: Array, engine: str) -> None:
        model, change = cox.model, cox.change
        units = model.units()
        self.model_data, self.units, self.engine = model, units, engine
        state = cox.at(inverse(change) @ coef)
        sums, information = state.sums, state.information
        bread = change @ inverse(information)
        self._cox, self._model_cov = cox, bread @ change.T
        self.llf, self.n_events = sums.log_likelihood, int(cox.risk_sets.counts.sum())
        residuals = cox.risk_sets.in_data_order(sums.observed - sums.expected)
        note = f"{self.n_events} events in {len(model.rows)} rows."
        details = self._details(f"Cox model ({cox.ties} ties)", note)
        details["model"] = CoxModel(cox, coef, self._model_cov)
        details["small_sample"] = cox.small_sample(coef, sums, information)
        self._complete(model.names, coef, units.noise(residuals).map(bread), **details)
        if (runaway := cox.runaway(state, 1e-3)).any():
            warn(
                "separation",
                f"The likelihood keeps rising as {listed(np.array(model.names)[runaway])} goes to "
                "infinity (separation), so its value, standard error and p-value mean nothing.",
                Cure(FINITE_ESTIMATES, "bridge", "bias_correct") if units.codes is None else "",
                grave=True,
            )
        elif state.score @ state.step > 1e-3 * model.sampling.person_weights.mean():
            warn(
                "convergence",
                "The coefficients do not maximise the partial likelihood: the fit is unconverged.",
                grave=True,
            )
        doubt_units(model, units)
        if cox.risk_sets.counting and units.codes is None:
            warn(
                "clusters",
                "The data are (start, stop] rows, and each row is taken as an independent subject.",
                Cure(
                    "If subjects have several rows, pass cluster= with the subject's id.", "cluster"
                ),
            )

    def regression(self) -> CoxRegression:
        """The design, equations and units, for a bridge to build on."""
        return CoxRegression.of(self, self.model_data, self.units, self._cox.risk_sets)

    def _scale(self) -> Scale:
        sets, people = self._cox.risk_sets, self.model_data.weights
        events = people[sets.events].sum()
        if sets.counting and self.units.codes is not None:
            # A subject's rows are one person.
            people = self.units.total(people) / self.units.total(self.model_data.counts).clip(1)
        return Scale("log", "hazard ratio", prevalence=float(events / people.sum()))

    def _model_noise(self) -> Noise:
        return Noise.from_cov((self._model_cov + self._model_cov.T) / 2)


@records_findings
def fit_cox(cox: CoxData, start: Array | None = None) -> CoxFit:
    """Fit on the NumPy engine."""
    cox.model.units()
    return CoxFit(cox, cox.solve(start), "numpy")


class CoxModel(RegressionModel):
    """The Model of a Cox fit. Its fits start from the ``original`` one's ``coef``."""

    working = "hazards"

    def __init__(self, original: CoxData, coef: Array, model_cov: Array) -> None:
        super().__init__(original.model)
        self.original, self.coef, self.model_cov = original, coef, model_cov

    def fit(self) -> CoxFit:
        """Fit on the NumPy engine."""
        return fit_cox(self.original.on(self.model_data), self.coef)

    def values(self) -> Array:
        """The coefficients."""
        return self.original.on(self.model_data).solve(self.coef)

    def newton_step(self) -> Array:
        """One step up the partial likelihood."""
        cox = self.original.on(self.model_data)
        back, size = inverse(cox.change), self.original.model.counts.sum() / cox.model.counts.sum()
        return self.coef + self.model_cov @ (cox.at(back @ self.coef).score @ back) * size

    def fit_each(self, tables: Sequence[object]) -> Refits:
        """Fit them all at once, with Firth's penalty where they have no finite estimate."""
        cox = self.original

        def batch(x: Array, surv: Array, strata: Array, weights: Array, offset: Array) -> CoxBatch:
            return CoxBatch.of(surv, x, strata, weights, offset, cox.ties != "breslow")

        return Refitter(cox.model, self._arrays, batch, self.coef, cox.change)(tables)

    def _arrays(self, new: ModelData, count: int) -> tuple[Array, ...]:
        """Those of ``count`` data sets that are laid end to end."""
        surv, strata, weights = checked_response(new), strata_of(new)[0], new.weights
        apart = strata * count + np.arange(count).repeat(len(strata) // count)
        x = centre_within(
            new.x, np.unique(apart, return_inverse=True)[1] if strata.any() else apart
        )
        rows: slice | Array = slice(None)
        if self.original.ties == "efron" and new.source.sampling.counts is not None:
            # The people of one row are tied, and each takes a turn.
            rows, weights = new.sampling.expanded()[0], new.sampling.person_weights
        scale = self.original.model.sampling.person_weights.mean()
        return x[rows], surv[rows], strata[rows], weights[rows] / scale, new.offset[rows]
