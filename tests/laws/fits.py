"""The registries of kinds of fit, of designs, and of the packages that can make a fit."""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from support import RSession, expit

import indirect_nb as inb

FEATURES = ("weights", "counts", "clusters", "offsets", "missing rows", "survey")
DESIGNS = [frozenset(chosen) for k in (0, 1, 2) for chosen in itertools.combinations(FEATURES, k)]
# A survey has a row for each respondent.
DESIGNS.remove(frozenset({"counts", "survey"}))


@dataclass(frozen=True)
class Kind:
    """``makers`` are the public functions that it stands for; they have no way to be given the
    features that it ``lacks``."""

    fitter: str
    makers: tuple[str, ...]
    outcome: tuple[str, ...] = ()
    family: str = "gaussian"
    link: str | None = None
    corr: str = "independence"
    imputed: bool = False
    lacks: tuple[str, ...] = ()
    pairs: bool = True


def glm(outcome, family, link=None, **options):
    return Kind("glm", ("glm", "from_r", "as_estimate"), outcome, family, link, **options)


def gee(outcome, family, corr):
    return Kind("gee", ("gee",), outcome, family, corr=corr, lacks=("counts", "survey"))


def summary(fitter, *allowed):
    return Kind(fitter, (fitter,), lacks=tuple(f for f in FEATURES if f not in allowed))


def general(fitter, outcome, *allowed):
    return replace(summary(fitter, *allowed), outcome=outcome, pairs=False)


COX = ("time", "event")
KINDS = {
    "linear": glm(("normal",), "gaussian"),
    "logistic": glm(("binary",), "binomial"),
    "probit": glm(("binary",), "binomial", "probit"),
    "grouped binomial": glm(("hits", "misses"), "binomial"),
    "Poisson": glm(("count",), "poisson"),
    "Gamma": glm(("positive",), "Gamma", "log"),
    "negative binomial": glm(("count",), "negative.binomial", lacks=("survey",)),
    "Cox": Kind("coxph", ("coxph",), COX),
    "GEE, independence": gee(("binary",), "binomial", "independence"),
    "GEE, exchangeable": gee(("count",), "poisson", "exchangeable"),
    "imputed logistic": Kind("glm", ("pool_imputations",), ("binary",), "binomial", imputed=True),
    # Pairs of features are left to the two kinds that this one is made of.
    "imputed Cox": Kind("coxph", ("pool_imputations",), COX, imputed=True, pairs=False),
    "M-estimate": summary("m_estimate", "weights", "clusters", "offsets"),
    "GMM": summary("gmm", "weights", "clusters", "offsets"),
    "ScoreModel": summary("ScoreModel", "weights", "clusters", "offsets", "missing rows"),
    "likelihood": general(
        "likelihood", ("binary",), "weights", "clusters", "offsets", "missing rows"
    ),
    "ordinal": general(
        "polr", ("grade",), "weights", "counts", "clusters", "offsets", "missing rows"
    ),
    "mixed model": general("lmer", ("normal",), "offsets", "missing rows"),
    "analysis": general("analysis", ("binary",), "clusters", "missing rows"),
    "treatment effect": general(
        "treatment_effect", ("binary",), "weights", "counts", "clusters", "missing rows", "survey"
    ),
    "Weibull": general("survreg", COX, "weights", "clusters", "offsets", "missing rows"),
    "moments": summary("moments", "clusters", "missing rows"),
    "means and covariances": summary("mean_cov", "clusters", "missing rows"),
    "shares": summary("shares", "weights", "counts", "clusters", "missing rows"),
    "proportions": summary("proportions"),
}


def designs_of(kind):
    own = [design for design in DESIGNS if not design & set(KINDS[kind].lacks)]
    own = [design for design in own if KINDS[kind].pairs or len(design) < 2]
    # A GEE always has clusters.
    return [d for d in own if "clusters" not in d] if KINDS[kind].fitter == "gee" else own


@functools.cache
def session():
    R = RSession()
    R("suppressMessages({library(survey); library(geepack); library(MASS)})")
    return R


def formula(a, offset=True):
    kind, (w, m, g, z, fu) = a.kind, (a.quoted(c) for c in ("w", "m", "g", "z", "fu"))
    left = ", ".join(map(a.quoted, kind.outcome))
    if len(kind.outcome) == 2:
        left = f"{'Surv' if kind.outcome == COX else 'cbind'}({left})"
    # Each imputation then has its own basis.
    right = a.spelling.terms(w, m, g, f"scale({z})" if kind.imputed else z)
    return f"{left} ~ {right}" + f" + offset(log({fu}))" * (offset and a.has("offsets"))


def options(a, data, **wanted):
    """Arguments by name, for the columns that the design has."""
    found = {key: a.name(column) for key, column in wanted.items() if column in a.design_columns}
    return {k: data[v].to_numpy() for k, v in found.items()} if a.spelling.as_values else found


def here(a, data, engine="numpy"):
    kind = a.kind
    if kind.fitter == "treatment_effect":
        return effect(a, data)
    if a.has("survey"):
        return survey(a, data)
    if kind.fitter == "gee":
        given = options(a, data, groups="id", weights="weight")
        return inb.gee(formula(a), data, family=kind.family, corr=kind.corr, **given)
    given = options(a, data, cluster="id", weights="weight", frequency="people")
    if kind.fitter == "coxph":
        return inb.coxph(formula(a), data, engine=engine, **given)
    if kind.fitter == "glm":
        return inb.glm(formula(a), data, kind.family, link=kind.link, engine=engine, **given)
    start = dict.fromkeys(["(Intercept)", "w", "m", "z"], 0.0)
    if kind.fitter in ("polr", "lmer", "survreg"):
        return in_r(a, data)
    if kind.fitter == "likelihood":
        return inb.likelihood(logistic_density(a), data, start, **given)
    if kind.fitter == "analysis":
        fit = functools.partial(inb.glm, formula(a), family="binomial", engine="numpy")
        return inb.analysis(fit, data, draws=100, **given)
    if kind.fitter == "ScoreModel":

        class Logistic(inb.ScoreModel):
            columns = [a.name(c) for c in ("w", "m", "z", "binary", "log_fu")]  # noqa: RUF012
            score = staticmethod(logistic_score(a))

        return Logistic(data, start, **given).fit()
    if kind.fitter in ("m_estimate", "gmm"):
        return getattr(inb, kind.fitter)(logistic_score(a), data, start, **given)
    if kind.fitter == "shares":
        return inb.estimators.shares(data, a.name("m"), **given)
    if kind.fitter == "proportions":
        return inb.estimators.proportions(
            data[a.name("hits")].clip(1, 4).value_counts().sort_index()
        )
    if given:
        given = {"cluster": data[a.name("id")]}
    if kind.fitter == "mean_cov":
        return inb.estimators.mean_cov(data[[a.name("w"), a.name("z")]], **given)
    return inb.moments(data[a.name("time")].where(data[a.name("w")].notna()), 1, **given)


def effect(a, data):
    given = options(a, data, cluster="id", weights="weight", frequency="people")
    if a.has("survey"):
        given = {"outcome_model": survey(replace(a, case=a.case._replace(kind="logistic")), data)}
    covariates = [a.name(column) for column in "wgz"]
    return inb.estimators.treatment_effect(data, a.name("binary"), a.name("m"), covariates, **given)


def logistic_score(a):
    def psi(theta, data):
        w, m, z, y, offset = (
            data[a.name(c)].to_numpy() for c in ("w", "m", "z", "binary", "log_fu")
        )
        x = np.column_stack([np.ones(len(y)), w, m, z])
        residual = y - expit(x @ np.asarray(theta) + offset * a.has("offsets"))
        return x * residual[:, None]

    return psi


def logistic_density(a):
    def log_density(theta, rows):
        w, m, z, y = (rows[a.name(c)].to_numpy() for c in ("w", "m", "z", "binary"))
        eta = theta[0] + theta[1] * w + theta[2] * m + theta[3] * z
        eta = eta + rows[a.name("log_fu")].to_numpy() if a.has("offsets") else eta
        return y * eta - np.logaddexp(0, eta)

    return log_density


def r_family(kind):
    family = "quasibinomial" if kind.family == "binomial" else kind.family
    return f"{family}({kind.link or ''})"


def survey(a, data):
    R = session()
    # survey cannot read every name, so the design's columns get plain ones.
    plain = {f"{c}_": data[a.name(c)] for c in ("id", "stratum", "fraction", "weight")}
    R.put(d=data.assign(**plain).reset_index(drop=True))
    ids = "id_" if a.has("clusters") else "1"
    R(f"s <- svydesign(~{ids}, strata = ~stratum_, fpc = ~fraction_, weights = ~weight_, data = d)")
    if a.kind.fitter == "coxph":
        return inb.from_r(R(f"svycoxph({formula(a)}, s, model = TRUE)"))
    return inb.from_r(R(f"svyglm({formula(a)}, s, family = {r_family(a.kind)}, epsilon = 1e-14)"))


def in_r(a, data):
    R, kind = session().put(d=data), a.kind
    weights = f", weights = {a.quoted('people')}" * a.has("counts")
    weights += f", weights = {a.quoted('weight')}" * a.has("weights")
    rest = f"{formula(a)}, data = d{weights}"
    if kind.fitter == "lmer":
        return inb.from_r(R(f"lme4::lmer({formula(a)} + (1 | {a.quoted('id')}), d)"))
    if kind.fitter == "gee":
        R("d <- d[!is.na(d$w), ]")
        rest += f", family = {kind.family}, id = id, corstr = '{kind.corr}'"
        code = f"geeglm({rest}, control = geese.control(epsilon = 1e-12))"
        return inb.from_r(R(f"suppressWarnings({code})"))
    if kind.fitter == "coxph":
        code = f"coxph({rest}, model = TRUE, eps = 1e-11)"
    elif kind.fitter == "survreg":
        code = f"survreg({rest}, model = TRUE, rel.tolerance = 1e-13)"
    elif kind.fitter == "polr":
        code = f"polr({rest}, Hess = TRUE, control = list(reltol = 1e-15))"
    elif kind.family == "negative.binomial":
        code = f"glm.nb({rest}, control = glm.control(1e-12, 200))"
    else:
        code = f"glm({rest}, family = {kind.family}({kind.link or ''}), control = tight)"
    cluster = a.name("id") if a.has("clusters") else None
    return inb.from_r(R(f"suppressWarnings({code})"), cluster=cluster, frequency=a.has("counts"))


def in_statsmodels(a, data):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    kind, whole, data = a.kind, data, data.dropna(subset="w")
    # The user hands over the rows that were dropped only when they are wanted back.
    read = functools.partial(inb.as_estimate, data=whole if a.entry.gaps else None)
    given = {"offset": data.log_fu.to_numpy()} if a.has("offsets") else {}
    if kind.fitter == "coxph":
        model = smf.phreg("time ~ w * m + g + z", data, status=data.event, ties="efron", **given)
        return read(model.fit(groups=data.id.to_numpy() if a.has("clusters") else None))
    family = getattr(sm.families, kind.family.capitalize())
    family = family(getattr(sm.families.links, kind.link.capitalize())()) if kind.link else family()
    if kind.fitter == "gee":
        model = smf.gee(formula(a, False), "id", data, family=family, **given)
        return read(model.fit(ctol=1e-12))
    for feature, key, column in (("weights", "var", "weight"), ("counts", "freq", "people")):
        if a.has(feature):
            given[f"{key}_weights"] = data[column].to_numpy()
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": data.id.to_numpy()}}
    model = smf.glm(formula(a, False), data, family=family, **given)
    return read(model.fit(tol=1e-13, **clustered if a.has("clusters") else {}))


def in_lifelines(a, data):
    import lifelines

    whole, data = data, data.dropna(subset="w")
    given = {"cluster_col": "id"} if a.has("clusters") else {}
    given |= {"weights_col": "weight", "robust": True} if a.has("weights") else {}
    fit = lifelines.CoxPHFitter().fit(
        data, *COX, formula="w * m + g + z", fit_options={"precision": 1e-12}, **given
    )
    return inb.as_estimate(fit, whole if a.entry.gaps else data)


SOURCES = {
    "here": here,
    "the R engine": functools.partial(here, engine="r"),
    "R": in_r,
    "statsmodels": in_statsmodels,
    "lifelines": in_lifelines,
}


def other_sources(a):
    """Those that have this very model."""
    kind, fitter = a.kind, a.kind.fitter
    if a.has("survey") or fitter not in ("glm", "gee", "coxph"):
        return []
    counted, weighted = a.has("counts"), a.has("weights")
    # R has one vector of weights, and its coxph breaks the ties within a row by Breslow's rule.
    # Its scale() knows nothing of counts.
    in_r = not (counted and (weighted or fitter == "coxph" or kind.imputed))
    # geepack leaves the weights out of the moments that estimate a working correlation.
    in_r &= not (weighted and kind.corr != "independence")
    # geeglm takes no gaps, so R never sees the rows that have them.
    in_r &= not (fitter == "gee" and a.entry.gaps)
    # Other packages estimate a GEE's correlation and a negative binomial's shape in their own ways.
    in_statsmodels = {
        "glm": kind.family != "negative.binomial"
        and len(kind.outcome) == 1
        and not (a.has("clusters") and (counted or weighted)),
        "gee": kind.corr == "independence" and not weighted,
        "coxph": not (counted or weighted),
    }[fitter]
    found = {
        "the R engine": fitter != "gee",
        "R": in_r,
        "statsmodels": in_statsmodels and not kind.imputed,
        "lifelines": fitter == "coxph" and not (kind.imputed or counted or a.has("offsets")),
    }
    return [name for name, able in found.items() if able]


def imputations(a, data):
    """Three copies of the data, in each of which a third of ``z`` is drawn afresh."""
    z, seeds = a.name("z"), (data[a.name("fu")] * 1e9).astype(int)
    for k in range(3):
        # The draws follow their rows, however those are ordered or repeated.
        shock = pd.Series(np.sin(seeds * (k + 1.0)) + 0.3 * k, data.index)
        yield data.assign(**{z: data[z] + shock * (seeds % 3 == 0)})
