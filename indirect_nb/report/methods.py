"""The methods paragraph of a fit."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ..causal.effect import ASSUMED, TreatmentEffect
from ..causal.estimator import DOUBLY_ROBUST, METHOD_NAMES, STANDARDISATION, WEIGHTING, Plan
from ..causal.overlap import POPULATIONS
from ..core.estimate import Estimate
from ..core.paragraph import Methods, checks_in_words, in_words
from ..data.formula_syntax import quote_name
from ..findings import Finding
from ..models.families import NEGATIVE_BINOMIAL
from ..models.gee import GEEFit
from ..models.regression import MeanModelFit, RegressionFit
from .study import Study, size_of

MODELS = {
    ("gaussian", "identity"): "linear regression",
    ("binomial", "logit"): "logistic regression",
    ("binomial", "probit"): "probit regression",
    ("poisson", "log"): "Poisson regression",
    (NEGATIVE_BINOMIAL, "log"): "negative binomial regression",
}
OTHER_MODELS = {
    **dict.fromkeys(("polr", "clm", "OrderedModel"), "cumulative-link ordinal regression"),
    **dict.fromkeys(("multinom", "MNLogit"), "multinomial logistic regression"),
    **dict.fromkeys(("lmerMod", "lmerModLmerTest", "lme", "MixedLM"), "linear mixed model"),
    **dict.fromkeys(("rq", "QuantReg"), "quantile regression"),
    **dict.fromkeys(("rlm", "RLM"), "robust regression"),
    **dict.fromkeys(
        ("zeroinfl", "ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP"),
        "zero-inflated regression",
    ),
    "glmerMod": "generalised linear mixed model",
    "survreg": "parametric survival regression",
    "gam": "generalised additive model",
    "ivreg": "two-stage least-squares regression",
    "coxph.penal": "penalised Cox model",
}
COVARIANCES = {
    "model": "model-based",
    "observed": "robust (sandwich), with the observed information",
    "HAC": "robust to serial correlation",
    "HC0": "robust (sandwich)",
    "reported": "those of the package that made the fit",
}
# Findings of these kinds qualify the numbers even when they are only information.
QUALIFYING = (
    "chosen",
    "curvature",
    "approximation",
    "thin evidence",
    "aliased terms",
    "boundary",
    "standard errors",
)


def methods(fit: Estimate, labels: Mapping[str, str] | None) -> Methods:
    """See :meth:`Estimate.methods`."""
    study = Study.of(fit, labels)
    sentences = [*what_was_done(study, fit), _inference(study, fit)]
    sentences += [*what_was_assumed(study, fit.findings), *checks_in_words(fit.findings)]
    return Methods.of(map(study.labelled, sentences), fit.findings)


def what_was_done(study: Study, fit: Estimate) -> Iterator[str]:
    """The model, its rows and each correction."""
    yield _model(study)
    yield from _rows(study, fit)
    if count := len(fit.imputations):
        yield (
            f"We repeated the analysis on {count} imputed data sets, and combined the results by "
            "Rubin's rules (Rubin, 1987); these counts are the first one's."
        )
    for method, group in itertools.groupby(study.accounts, lambda account: account.method):
        accounts = list(group)
        yield f"We corrected for {in_words(own.corrects for own in accounts)} by {method}."
        yield from (text for own in accounts for text in (own.rows, own.details))
    for corrected in study.corrections:
        if held := corrected.likelihood.held:
            names = [corrected.names[k] for k in held]
            yield f"We fixed {in_words(f'{n} at {corrected.params[n]:.4g}' for n in names)}."
        if corrected.df:
            yield (
                f"A test of the correction's fit to the data gave chi-square = {corrected.H:.2f} "
                f"on {corrected.df} df (p = {corrected.gof_pvalue:.2g})."
            )


def what_was_assumed(study: Study, findings: Sequence[Finding]) -> Iterator[str]:
    """The bridges' assumptions, and whatever else qualifies the result."""
    if clauses := [clause for fit in study.corrections for clause in fit.bridge.assumptions()]:
        yield f"The correction rests on these assumptions: {'; '.join(clauses)}."
    if study.corrections and study.plan is not None:
        yield ASSUMED
    # A subset or a transform no longer has its bridge, but keeps what that assumed.
    kinds = QUALIFYING if study.corrections else (*QUALIFYING, "assumption", "exact inputs")
    yield from (f.text for f in findings if f.outcome == "information" and f.kind in kinds)


def _model(study: Study) -> str:
    first, model, outcome = study.first, study.model, study.outcome()
    if first.scale.shares is not None:
        return f"We estimated the share of each level of {outcome}."
    if study.plan is not None:
        return _effect(study, study.plan)
    if model is None:
        return f"We began from this estimate: {first.title}, of {in_words(first.names[:12])}."
    name = "Cox proportional hazards model"
    if not isinstance(first, RegressionFit):
        kind = first.title.rpartition(" ")[2].removeprefix("statsmodels.")
        name = OTHER_MODELS.get(kind, f"model of class {kind}")
    if isinstance(first, MeanModelFit):
        if model.is_one_share and first.link == "identity" and not isinstance(first, GEEFit):
            return f"We estimated the mean of {outcome}."
        name = _glm_name(first.family, first.link)
    formula = model.design.formula
    text = f"We fitted a {name} of {outcome} on {_terms(study, formula.terms)}"
    if not isinstance(first, RegressionFit):
        # Its random effects, smooths and instruments have no plain terms.
        return f"We fitted a {name} of {outcome}, with the formula {formula.text}."
    if strata := [code for code in formula.variables if code.startswith("strata(")]:
        text += (
            f", stratified by {in_words(study.variable(c)[len('strata(') : -1] for c in strata)}"
        )
    if first.scale.offsets:
        offsets = [study.variable(code)[len("offset(") : -1] for code in formula.offsets]
        if (given := model.source.offset) is not None and given.named:
            offsets.append(repr(given.name))
        text += f", with the offset {in_words(offsets)}" if offsets else ", with an offset"
    if (sets := first.regression().risk_sets) is not None and (sets.counts > 1).any():
        text += f", with {sets.ties.split()[-1].capitalize()}'s method for tied times"
    if isinstance(first, GEEFit):
        text += (
            f", by generalised estimating equations with the {first.corr} working correlation "
            "(Liang and Zeger, 1986)"
        )
    return f"{text}."


def _glm_name(family: str, link: str) -> str:
    return MODELS.get((family, link), f"generalised linear model ({family} family, {link} link)")


def _terms(study: Study, terms: Iterable[Sequence[str]]) -> str:
    named = in_words(" \u00d7 ".join(map(study.variable, term)) for term in terms)
    return named or "an intercept alone"


def _effect(study: Study, plan: Plan) -> str:
    """The estimator, its two models, and how alike the weighted arms are."""
    first = study.first
    assert isinstance(first, TreatmentEffect)
    source = {DOUBLY_ROBUST: " (Robins, Rotnitzky and Zhao, 1994)"}.get(plan.method, "")
    whom = POPULATIONS[plan.target] + " (Li, Morgan and Zaslavsky, 2018)" * (
        plan.target == "overlap"
    )
    sentences = [
        f"We estimated the effect of {plan.treatment!r} ({plan.levels[1]} against "
        f"{plan.levels[0]}) on {study.outcome()} in {whom}, by {METHOD_NAMES[plan.method]}{source}."
    ]
    models = {"treatment": plan.propensity} if plan.method != STANDARDISATION else {}
    models |= {"outcome": plan.outcome} if plan.method != WEIGHTING else {}
    for role, (design, _, family) in models.items():
        arm, terms = quote_name(plan.treatment), design.formula.terms
        plain = [term for term in terms if arm not in term]
        apart = set(terms) == {(arm,), *plain, *((arm, *term) for term in plain)} and plain
        sentences.append(
            f"The {role} was modelled by a {_glm_name(family.name, family.link.name)}"
            f"{' in each arm' * bool(apart)} on {_terms(study, plain if apart else terms)}."
        )
    if "treatment" in models and len(gaps := first.balance()[["before", "after"]].abs()):
        sizes = first.overlap().effective
        sentences.append(
            f"Weighting took the largest standardised difference in the recorded covariates from "
            f"{gaps.before.max():.2f} to {gaps.after.max():.2f}, and left effective sample sizes "
            f"of {sizes.treated:,.0f} treated and {sizes.untreated:,.0f} untreated. No weight was "
            "trimmed."
        )
    return " ".join(sentences)


def _rows(study: Study, fit: Estimate) -> Iterator[str]:
    first, sampling = study.first, study.first.sampling
    if not (size := size_of(first)):
        return
    whole = size_of(fit) or size
    noun = "rows" if sampling.counts is None else "people, given as counts"
    text = f"The {'uncorrected ' * (whole > size)}fit used {size:,} {noun}"
    if sampling.clusters is not None:
        text += f" in {first.nobs:,} {'clusters' if sampling.survey is None else 'sampling units'}"
        text += "".join(
            f" ({name!r})" for name in sampling.clusters.columns[:1] * (not sampling.survey)
        )
    if sampling.weights is not None:
        text += ", weighted" + "".join(f" by {name!r}" for name in sampling.weights.columns[:1])
    yield text + ("." if (events := study.events) is None else f", with {events:,} events.")
    if dropped := [finding for finding in first.findings if finding.kind == "dropped rows"]:
        given = size if first.model is None else first.model.everyone.people.sum()
        if given > size:
            yield f"It left out {given - size:,.0f} more that had missing values."
        else:
            yield from (finding.text for finding in dropped if finding.outcome != "failed")
    if whole > size:
        yield f"The corrected analysis used {whole:,}."


def _inference(study: Study, fit: Estimate) -> str:
    kind = COVARIANCES.get(fit.cov_kind, f"robust ({fit.cov_kind}, for small samples)")
    if fit.cov_kind == "robust":
        kind = "robust (sandwich)" if study.first.noise.units else "based on those supplied"
        sources = {
            "bootstrap": "the bootstrap's",
            "imputation": "by Rubin's rules",
            "statistic": "simulated",
        }
        kind = next((sources[n] for n in reversed(sources) if fit.noise.only(n).blocks), kind)
    text = f"Standard errors are {kind}"
    if fit.noise.is_serial:
        text += " with a prewhitened long-run covariance (Andrews and Monahan, 1992)"
    elif fit.noise.is_widened:
        text += " with a correction for leverage (Bell and McCaffrey, 2002)"
    if fit.sampling.clusters is not None and fit.cov_kind != "model":
        text += (
            " and allow for the clusters" if fit.sampling.survey is None else " and design-based"
        )
    if any(finding.kind == "exact inputs" for finding in fit.findings):
        text += "; inputs stated without a standard error were treated as exact"
    elif any(account.rows for account in study.accounts):
        text += ", and include the uncertainty of the correction"
    return f"{text}. {intervals_in_words(fit)}"


def intervals_in_words(fit: Estimate) -> str:
    """The fit's own intervals."""
    if fit.scale.shares is not None:
        return "Confidence intervals are Wilson's (Wilson, 1927)."
    others = {name: own.kind for name, own in fit.other_intervals().items()}
    usual, df = "Wald's", fit.parameter_df
    if fit.t_df and not fit.package_df:
        usual += f", using t on {fit.t_df:,} df" if not np.ptp(df) else ", using t"
        usual += " with Satterthwaite's degrees of freedom" * bool(np.ptp(df))
    words = {"profile": "profile intervals", "inversion": "inverted tests"}
    parts = [
        f"{words.get(kind, kind)} for {in_words(repr(n) for n in others if others[n] == kind)}"
        for kind in dict.fromkeys(others.values())
    ]
    if len(others) < len(fit.names):
        parts.append(f"and otherwise {usual}" if others else usual)
    return f"Confidence intervals are {', '.join(parts)}."
