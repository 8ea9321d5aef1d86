"""The registry of bridges and of lists of them. Each is made from an Analysis."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import indirect_nb as inb
from indirect_nb import bridges as b

from .fits import KINDS
from .study import CENSORING, ERROR_VARIANCE, SENSITIVITY, SPECIFICITY


@dataclass(frozen=True)
class Entry:
    """``make`` gives a list of the public ``classes``, and ``columns`` are those it corrects.

    With ``perfect``, it has a form that should change nothing. ``swept`` names a plain input of
    its first bridge. It applies to ``kinds`` of fit, and its data are the ``rows`` of a query.
    With ``gaps``, ``w`` is missing where it was not checked, or ``m`` for shares.
    """

    make: Callable
    classes: tuple[type, ...] = ()
    columns: tuple[str, ...] = ()
    perfect: bool = True
    swept: str | None = None
    kinds: tuple[str, ...] = tuple(KINDS)[:-4]
    rows: str | None = None
    gaps: bool = False

    def __add__(self, other):
        return Entry(
            lambda a: [*self.make(a), *other.make(a)],
            self.classes + other.classes,
            self.columns + other.columns,
            self.perfect and other.perfect,
            self.swept,
            tuple(kind for kind in self.kinds if kind in other.kinds),
        )


def entry(cls, arguments, *columns, **options):
    def make(a):
        return [cls(*map(a.name, columns), **arguments(a))]

    return Entry(make, (cls,), columns, **options)


def variance(a):
    return {"error_var": 0.0 if a.perfect else ERROR_VARIANCE * a.spelling.unit**2}


def rates(a):
    given = (1.0, 1.0) if a.perfect else (SENSITIVITY, SPECIFICITY)
    return dict(zip(("sensitivity", "specificity"), given, strict=True))


def internal(column):
    return lambda a: {"true": a.name(f"gold_{column}"), "nondifferential": True}


def plain(column):
    return lambda a: {"true": a.name(f"gold_{column}")}


def external(column):
    return lambda a: {"true": a.name(f"true_{column}"), "validation": a.second_sample()}


def by_site(a):
    slopes = {0: 1.0, 1: 1.0} if a.perfect else {0: 0.9, 1: 1.4}
    return {"slope": slopes, "error_var": 0.0, "by": a.name("site")}


def by_outcome(a):
    found = rates(a)
    found["sensitivity"] = {0: found["sensitivity"], 1: found["sensitivity"] ** 2}
    return found | {"by": a.name("binary")}


def omitted(a):
    return {"effect": 0.0 if a.perfect else 0.4, "association": {a.quoted("m"): 0.3}}


def chances(a):
    """By a covariate and, if it has two values, the outcome."""
    table = pd.DataFrame({"g": ["a", "b"] * 2, "probability": [0.25, 0.5, 1.0, 0.8]})
    outcome = [name for name in a.kind.outcome if name in ("binary", "event")]
    table = table.assign(**{outcome[0]: [0, 0, 1, 1]}) if outcome else table[:2]
    return table.assign(probability=0.5) if a.perfect else table


def selection(a):
    if a.selected_by_weights:
        return []
    table = a.spelling.written(chances(a))
    return [b.SelectionBias(table.rename(columns={a.name("probability"): "probability"}))]


def name_or_series(a, name):
    # A summary keeps only its own columns, and R has its own row labels.
    alone = a.kind.fitter in ("moments", "mean_cov")
    return a.data()[name] if alone or (a.spelling.as_values and not a.has("survey")) else name


def validated(a, **design):
    wanted = ["w", "m"] + ["binary"] * (a.kind.outcome == ("binary",))
    if a.kind.fitter in ("moments", "mean_cov"):
        wanted = ["time"] if a.kind.fitter == "moments" else ["w"]
    if a.kind.fitter == "shares":
        wanted = ["m"]
    true = {a.name(column): a.name(f"gold_{column}") for column in wanted}
    true = {column: name_or_series(a, gold) for column, gold in true.items()}
    return [b.Validated(true, **design)]


def validated_label(a):
    return [b.Validated({a.name("m"): a.name("gold_m")})]


def with_gaps(other):
    """Gaps in ``w``, wherever it was not checked, beside another bridge."""
    both = Entry(lambda a: [b.MissingValues()], (b.MissingValues,)) + other
    return replace(both, kinds=IN_LISTS, gaps=True)


def by_strata(a):
    return validated(a, strata=name_or_series(a, a.name("g")))


def hints(a):
    """A second reading with gaps, a number and a code."""
    names = [a.name(column) for column in ("again", "fu", "site")]
    given = {name: name_or_series(a, name) for name in names}
    return names if all(isinstance(value, str) for value in given.values()) else given


def missing_values(a):
    strata = name_or_series(a, a.name("g")) if a.case.bridge.endswith("strata") else None
    # With no auxiliary column, a likelihood integrates the gaps out.
    auxiliary = None if a.kind.fitter == "likelihood" else hints(a)
    return [b.MissingValues(auxiliary=auxiliary, strata=strata)]


def shrinkage(a):
    return 1.0 if a.perfect else 0.8


def linkage(theta):
    return np.array([1 - theta[0], 1, 1, 1 + theta[0]]) / 4


def of_kinds(*words):
    return tuple(kind for kind in KINDS if any(word in kind for word in words))


BINARY, SURVIVAL = of_kinds("logistic", "probit", "independence", "effect"), of_kinds("Cox")
# The others take no gaps, or have had them filled.
WITH_GAPS = tuple(n for n, k in KINDS.items() if "missing rows" not in k.lacks and not k.imputed)
SHARES = ("shares",)
# One kind for each way of taking such a list.
IN_LISTS = ("logistic", "Cox", "ScoreModel", "likelihood", "ordinal", "mixed model", "analysis")
IN_LISTS += ("treatment effect",)
ERROR = entry(b.MeasurementError, variance, "w", swept="error_var")
EXPOSURE = entry(b.Misclassification, rates, "m", swept="specificity")
OUTCOME = entry(b.Misclassification, rates, "binary", swept="specificity", kinds=BINARY)
OUTCOME_INTERNAL = entry(b.Misclassification, internal("binary"), "binary", kinds=BINARY)
SELECTION = Entry(selection, (b.SelectionBias,))
RANDOM = entry(b.RandomEffect, lambda a: {}, perfect=False)
OMITTED = entry(b.OmittedCovariate, omitted, swept="effect")
BRIDGES = {
    "none": Entry(lambda a: [], perfect=False, kinds=tuple(KINDS)),
    "Validated": Entry(validated, (b.Validated,), kinds=tuple(KINDS)),
    "Validated, by strata": Entry(by_strata, (b.Validated,), kinds=tuple(KINDS)),
    "Validated, with auxiliary columns": Entry(
        lambda a: validated(a, auxiliary=hints(a)), (b.Validated,), kinds=tuple(KINDS)
    ),
    "missing values": Entry(missing_values, (b.MissingValues,), kinds=WITH_GAPS, gaps=True),
    "missing values, by strata": Entry(
        missing_values, (b.MissingValues,), kinds=WITH_GAPS, gaps=True
    ),
    "error variance": ERROR,
    "reliability": entry(
        b.MeasurementError, lambda a: {"reliability": shrinkage(a)}, "w", swept="reliability"
    ),
    "replicates": entry(b.MeasurementError, lambda a: {"replicates": a.name("again")}, "w"),
    "error, internal sample": entry(b.MeasurementError, internal("w"), "w"),
    # These become Validated, and so have its laws.
    "error, gold standard": Entry(
        entry(b.MeasurementError, plain("w"), "w").make, (b.Validated,), kinds=("logistic", "Cox")
    ),
    "exposure, gold standard": Entry(
        entry(b.Misclassification, plain("m"), "m").make, (b.Validated,), kinds=("logistic", "Cox")
    ),
    "error, external sample": entry(b.MeasurementError, external("w"), "w"),
    "error, single event": entry(
        b.MeasurementError, lambda a: variance(a) | {"single_event": True}, "w", kinds=SURVIVAL
    ),
    "error in the outcome, by group": entry(
        b.MeasurementError, by_site, "normal", kinds=("linear",)
    ),
    "regression calibration": entry(b.RegressionCalibration, variance, "w", swept="error_var"),
    "misclassified exposure": EXPOSURE,
    "exposure, by outcome": entry(b.Misclassification, by_outcome, "m", kinds=BINARY),
    "exposure, internal sample": entry(b.Misclassification, internal("m"), "m"),
    "exposure, external sample": entry(b.Misclassification, external("m"), "m"),
    "misclassified outcome": OUTCOME,
    "outcome, internal sample": OUTCOME_INTERNAL,
    "selection": SELECTION,
    "omitted covariate": OMITTED,
    "omitted covariate, single event": entry(
        b.OmittedCovariate, lambda a: omitted(a) | {"single_event": True}, kinds=SURVIVAL
    ),
    "random effect": RANDOM,
    "random effect, moment": entry(b.RandomEffect, lambda a: {"method": "moment"}, perfect=False),
    "random effect, efficient": entry(
        b.RandomEffect, lambda a: {"method": "efficient"}, perfect=False
    ),
    "error and exposure": ERROR + EXPOSURE,
    "error and selection": ERROR + SELECTION,
    "error and random effect": ERROR + RANDOM,
    "exposure and omitted covariate": EXPOSURE + OMITTED,
    "exposure and selection": EXPOSURE + SELECTION,
    "outcome sample and selection": OUTCOME_INTERNAL + SELECTION,
    "missing values and error": with_gaps(ERROR),
    "missing values and exposure": with_gaps(EXPOSURE),
    "missing values and Validated": with_gaps(Entry(validated_label, (b.Validated,), ("m",))),
    "Validated and error": replace(
        Entry(validated_label, (b.Validated,), ("m",)) + ERROR,
        kinds=tuple(k for k in IN_LISTS if k != "ScoreModel"),
    ),
    "zero-truncated": entry(
        b.ZeroTruncatedPoisson, lambda a: {}, perfect=False, kinds=("Poisson",), rows="count > 0"
    ),
    "a function": Entry(
        lambda a: [b.Explicit(lambda theta: shrinkage(a) * theta)],
        (b.Explicit,),
        kinds=tuple(KINDS)[:-1],
    ),
    "an equation": Entry(
        lambda a: [b.Implicit(lambda theta, s: shrinkage(a) * theta - s)],
        (b.Implicit,),
        kinds=("logistic", "Cox", "M-estimate"),
    ),
    "simulated": Entry(
        lambda a: [inb.bias_correct(a.naive(), draws=50, progress=False).bridge],
        (b.Simulated,),
        perfect=False,
        kinds=tuple(KINDS)[:8],
    ),
    "censored": Entry(
        lambda a: [b.CensoredExponential(CENSORING)],
        (b.CensoredExponential,),
        perfect=False,
        kinds=("moments",),
    ),
    "probit selection": Entry(
        lambda a: [b.ProbitSelection({"(Intercept)": 1.0, a.name("z"): 0.0 if a.perfect else 0.3})],
        (b.ProbitSelection,),
        kinds=("means and covariances",),
    ),
    "shares, known rates": entry(
        b.Misclassification, rates, "m", swept="specificity", kinds=SHARES
    ),
    "shares, internal sample": entry(b.Misclassification, internal("m"), "m", kinds=SHARES),
    "shares, external sample": entry(b.Misclassification, external("m"), "m", kinds=SHARES),
    "multinomial": Entry(
        lambda a: [b.Multinomial(linkage)], (b.Multinomial,), perfect=False, kinds=("proportions",)
    ),
}
