"""Everything that is refused, with the reason. The manual's "What works with what" is made of it.

A step that is refused without an entry here fails the laws, and so does one that has an entry and
runs.
"""

from dataclasses import dataclass

from indirect_nb import bridges as b

from .bridges import BRIDGES, of_kinds
from .fits import KINDS


@dataclass(frozen=True)
class Group:
    """Some kinds of fit, or some bridges, and what the manual calls them."""

    label: str
    members: tuple[str, ...]


@dataclass(frozen=True)
class Refusal:
    """The ``steps`` are refused, in words that match ``says``, where all the rest applies."""

    steps: tuple[str, ...]
    says: str
    reason: str
    fits: Group | None = None
    bridges: Group | None = None
    designs: tuple[str, ...] = ()
    unless: str | None = None

    def covers(self, case):
        return (
            (self.fits is None or case.kind in self.fits.members)
            and (self.bridges is None or case.bridge in self.bridges.members)
            and (not self.designs or bool(case.design & set(self.designs)))
            and self.unless not in case.design
        )


def fits(label, *words):
    return Group(label, of_kinds(*words))


def fits_but(label, *words):
    return Group(label, tuple(kind for kind in KINDS if kind not in of_kinds(*words)))


def bridges(label, *classes, but=()):
    own = [n for n, e in BRIDGES.items() if any(issubclass(c, classes) for c in e.classes)]
    return Group(label, tuple(name for name in own if name not in but))


def named(label, *names):
    return Group(label, names)


def is_known_error(name):
    classes = BRIDGES[name].classes
    whole = {b.RandomEffect, b.SelectionBias} & set(classes) or "internal" in name
    return bool(classes) and all(issubclass(c, b.RegressionBridge) for c in classes) and not whole


ADJUST = ("adjust",)
LISTS = tuple(
    f"list with {name}"
    for name in ("MeasurementError", "Misclassification", "OmittedCovariate", "SelectionBias")
)
NO_FORMULA = fits(
    "Fits without a formula",
    "M-estimate",
    "GMM",
    "ScoreModel",
    "likelihood",
    "analysis",
    "moments",
    "means",
    "shares",
    "proportions",
)
GENERAL = ("ordinal", "mixed model", "Weibull", "treatment effect")
OTHER_FITS = fits("Other fits than a GLM, GEE or Cox fit", *NO_FORMULA.members, *GENERAL)
STAGED = fits_but("GLM, independence GEE, Cox", *OTHER_FITS.members, "exchangeable")
UNWEIGHTED = fits("Mixed models, `analysis`", "mixed model", "analysis")
COX, IMPUTED = fits("Cox", "Cox"), fits("Imputed fits", "imputed")
EXCHANGEABLE = fits("GEE with a working correlation", "exchangeable")
RANDOM = bridges("`RandomEffect`", b.RandomEffect)
BINARY_ROWS = fits("0/1 outcomes", "logistic", "probit")

OPAQUE = bridges("Functions, equations and simulators", b.Explicit, b.Implicit, b.Simulated)

NOT_IMPUTED, CONTINUOUS = fits_but("GLM", "imputed"), fits("Linear, Gamma", "linear", "Gamma")

GOLD = (
    *bridges("", b.Validated).members,
    *(n for n in BRIDGES if "internal" in n),
    "outcome sample and selection",
)
LINEAR = fits("Linear and mixed models", "linear", "mixed model")
CONFOUNDED = fits("Linear fits, treatment effects", "linear", "effect")
NO_ROWS = bridges(
    "`OmittedCovariate`, `RegressionCalibration`, functions, equations and simulators",
    *(b.OmittedCovariate, b.RegressionCalibration, b.Explicit, b.Implicit, b.Simulated),
)
NAIVE = named("None", "none")

REFUSALS = [
    Refusal(
        ADJUST,
        "is defined only for a GLM, GEE or Cox fit",
        "They add a term to a GLM, GEE or Cox model. Put the term in your own",
        OTHER_FITS,
        bridges("`RandomEffect`, `OmittedCovariate`", b.RandomEffect, b.OmittedCovariate),
    ),
    Refusal(
        ("list with OmittedCovariate",),
        "is defined only for a GLM, GEE or Cox fit",
        "As above",
        OTHER_FITS,
    ),
    Refusal(
        ADJUST,
        "Regression calibration is only for|only with corr='independence'",
        "It is there for comparison. Use `MeasurementError`",
        Group(
            "Other fits than a GLM, independence GEE or Cox fit",
            OTHER_FITS.members + EXCHANGEABLE.members,
        ),
        bridges("`RegressionCalibration`", b.RegressionCalibration),
    ),
    Refusal(
        ADJUST,
        "takes no sampling weights",
        "The fit takes no sampling weights. Use a GEE, or apply them within `analysis`",
        UNWEIGHTED,
        bridges("`SelectionBias`", b.SelectionBias),
    ),
    Refusal(("list with SelectionBias",), "takes no sampling weights", "As above", UNWEIGHTED),
    Refusal(
        ("Validated next",),
        "Apply it last|validated rows of its own|rows together|is for all the rows",
        "The first correction does not hold for a weighted part of the rows",
        bridges=Group(
            "All but known errors, replicates, external samples and omitted covariates",
            tuple(name for name in BRIDGES if name != "none" and not is_known_error(name)),
        ),
    ),
    Refusal(
        ADJUST,
        "can be repeated on other rows",
        "Counts of cells have no rows to validate",
        fits("`proportions`", "proportions"),
        bridges("`Validated`", b.Validated),
    ),
    Refusal(
        ADJUST,
        "covariance is singular",
        "The parameters determine one another. Keep fewer, with `subset`",
        fits("`shares`, treatment effects", "shares", "effect"),
        named("A function", "a function"),
    ),
    Refusal(
        ADJUST,
        "only with corr='independence'",
        "A row's equation uses the covariates of the other rows. Refit with independence",
        EXCHANGEABLE,
        bridges("`OmittedCovariate`, `SelectionBias`", b.OmittedCovariate, b.SelectionBias),
    ),
    Refusal(
        LISTS[2:],
        "only with corr='independence'",
        "As above",
        EXCHANGEABLE,
        Group(
            "Any but the efficient `RandomEffect`",
            tuple(n for n in BRIDGES if not n.endswith("efficient")),
        ),
    ),
    Refusal(
        ADJUST,
        "RandomEffect takes a Poisson fit",
        "`cluster=` already gives valid slopes and standard errors",
        fits("Linear, Gamma, negative binomial, Cox", "linear", "Gamma", "negative", "Cox"),
        RANDOM,
    ),
    Refusal(
        ADJUST,
        "Single binary responses cannot identify",
        "One 0/1 response says nothing of its unit's spread",
        BINARY_ROWS,
        RANDOM,
        unless="clusters",
    ),
    Refusal(
        LISTS,
        "takes the covariates as exact",
        "It takes the covariates as exact. Use the default method",
        bridges=named('`RandomEffect(method="efficient")`', "random effect, efficient"),
    ),
    Refusal(
        ("parametric bootstrap",),
        "Only an unclustered GLM",
        "The model says nothing of how a cluster's rows vary together. Pass `simulate=`",
        NOT_IMPUTED,
        NAIVE,
        designs=("clusters", "survey"),
    ),
    Refusal(
        ("parametric bootstrap",),
        "the residuals contradict that",
        "The model takes weights as precisions. Where the residuals show that they are not, "
        "resample rows",
        CONTINUOUS,
        NAIVE,
        designs=("weights",),
    ),
    Refusal(
        ADJUST,
        "Only an unclustered GLM",
        "As for the parametric bootstrap. Pass `simulate=`",
        bridges=named("`bias_correct`", "simulated"),
        designs=("clusters", "survey"),
    ),
    Refusal(
        ADJUST,
        "Only an unclustered GLM|the residuals contradict that",
        "The model takes weights as precisions, as for the parametric bootstrap",
        CONTINUOUS,
        named("`bias_correct`", "simulated"),
        designs=("weights",),
    ),
    Refusal(
        ("predict in R",),
        "each imputation has its own knots",
        "Each imputation has its own basis, where a term takes knots or scales from an imputed "
        "column. Predict in Python",
        IMPUTED,
        Group(
            "Any without a gold standard in the fit's own rows",
            tuple(n for n in BRIDGES if n not in GOLD),
        ),
    ),
    Refusal(
        ("list with Misclassification",),
        "cannot be combined with a bridge for",
        "Its calibration would use a faulty predictor. Validate both columns",
        STAGED,
        named("`MeasurementError` with `validation=`", "error, external sample"),
    ),
    Refusal(
        ("list with Misclassification",),
        "cannot be combined with a bridge for",
        "As above",
        Group(
            "The same, not imputed", tuple(n for n in STAGED.members if n not in IMPUTED.members)
        ),
        named("`MeasurementError` with `nondifferential=True`", "error, internal sample"),
    ),
    Refusal(
        ("standardise",),
        "does not give the distribution of the true covariates",
        "The validated rows still have the other error. Use `predict`",
        named("GLM", "logistic"),
        named("`Validated` beside a known error", "Validated and error"),
    ),
    Refusal(
        ("survival",),
        "does not say what the true baseline is",
        "As above",
        named("Cox", "Cox"),
        named("`Validated` beside a known error", "Validated and error"),
    ),
    Refusal(
        ("standardise",),
        "does not give the distribution of the true covariates",
        "There is no distribution of the true covariates to average over. Use `predict`",
        fits_but("GLM and GEE", "Cox", *OTHER_FITS.members),
        OPAQUE,
    ),
    Refusal(
        ("survival",),
        "does not say what the true baseline is",
        "The coefficients are corrected, and not the baseline",
        COX,
        OPAQUE,
    ),
    Refusal(
        ("standardise",),
        "needs the true values of the columns|Regression calibration is only for",
        "They say nothing of each row's true values. Use `survival` or `predict`",
        fits("Cox and parametric survival fits", "Cox", "Weibull"),
        NO_ROWS,
    ),
    Refusal(
        ("confounding",),
        "needs the true values of the columns|Regression calibration is only for",
        "As above. Use `e_value`",
        CONFOUNDED,
        NO_ROWS,
    ),
    Refusal(
        ("confounding",),
        "needs a coefficient of a linear regression",
        "Its algebra is that of least squares. Use `treatment_effect`, or `e_value`",
        fits_but("All but linear fits and treatment effects", *CONFOUNDED.members),
    ),
    Refusal(
        ("ratios",),
        "not known to be logarithms of ratios",
        "The coefficients are differences",
        LINEAR,
    ),
    Refusal(
        ("ratios", "e_value", "tipping_points"),
        "not known to be logarithms of ratios|are not logarithms of ratios",
        "The coefficients are not known to be log ratios. If they are, pass `kind=`",
        fits(
            "Probit, and fits without a formula",
            "probit",
            *(n for n in NO_FORMULA.members if n != "analysis"),
        ),
    ),
    Refusal(
        ("e_value", "tipping_points"),
        "not defined for a time ratio",
        "The coefficients are logarithms of time ratios. Fit a Cox model",
        fits("Parametric survival fits", "Weibull"),
    ),
    Refusal(
        ("predict", "standardise", "survival"),
        "needs a glm, gee or coxph fit",
        "There is no design to put new rows in. Use `transform`",
        fits("Treatment effects, and fits without a formula", "effect", *NO_FORMULA.members),
    ),
    Refusal(
        ("standardise", "survival"),
        "needs a glm, gee or coxph fit",
        "Use `predict`, or average within `analysis`",
        fits("Ordinal and mixed models", "ordinal", "mixed model"),
    ),
    Refusal(
        ("survival",),
        "needs a glm, gee or coxph fit",
        "Use `standardise`",
        fits("Parametric survival fits", "Weibull"),
    ),
    Refusal(
        ("e_value", "tipping_points"),
        "depends on how common the outcome is",
        "No one share has the outcome. Pass `rare=`",
        fits("Ordinal", "ordinal"),
    ),
    Refusal(
        ("survival",),
        "needs a Cox fit of time to one event",
        "There is no time to an event. Use `predict`",
        fits_but("GLM and GEE", "Cox", *OTHER_FITS.members),
    ),
    Refusal(
        ("bootstrap", "parametric bootstrap", "refit"),
        "imputation",
        "The imputations would have to be drawn again. Use the pooled intervals",
        IMPUTED,
    ),
    Refusal(
        ("bootstrap", "refit"),
        "has only numbers",
        "It keeps no data to resample",
        fits("`proportions`", "proportions"),
    ),
]

# The cases whose bootstrap is not near their standard errors. Each must stay so, or leave the list.
DISAGREEMENTS = {
    "Cox | weights and survey | Validated, by strata": (
        "one validated row has a leverage of 0.64. The fit's standard errors allow for that as a "
        "jackknife does, and are up to twice the bootstrap's, which are near the true spread"
    ),
    "negative binomial | weights and clusters | Validated, with auxiliary columns": (
        "one validated cluster has a leverage of 0.65, and the bootstrap's standard errors are "
        "0.76 of the fit's. Over 150 such studies the fit's are up to 30% above the true spread"
    ),
}


def declared(case, step):
    return [refusal for refusal in REFUSALS if step in refusal.steps and refusal.covers(case)]
