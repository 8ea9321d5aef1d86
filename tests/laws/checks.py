"""The laws. Each takes a Trial, and does nothing if it does not apply to the trial's case."""

import contextlib
import importlib.util
import re
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import scipy
from support import quiet, seen_errors

import indirect_nb as inb
from indirect_nb import bridges as b
from indirect_nb.corrections.lists import BridgeList
from indirect_nb.corrections.measurement.corrected_score import corrected_score
from indirect_nb.inference import adjust as adjust_module
from indirect_nb.inference.adjust import invert
from indirect_nb.latent import route
from indirect_nb.report.study import Study, rows_of

from .analysis import DRAWS
from .bridges import ERROR, EXPOSURE, OMITTED, SELECTION
from .fits import other_sources, session
from .refusals import DISAGREEMENTS
from .study import Respelled
from .trial import RefusedError, Trial

EXACT = 1e-5
# Other packages stop their iterations earlier than we do.
IMPORTED = 2e-3
ROUTED = ("error variance", "reliability", "replicates", "misclassified exposure")


def is_simulated(a):
    return b.Simulated in a.entry.classes


def is_drawn(fit):
    """Whether its true values, or its standard errors, come from random numbers."""
    fit = fit.imputations[0] if fit.imputations else fit
    return bool(fit.noise.only("imputation").blocks or fit.noise.only("bootstrap").blocks)


def identity(t):
    """A refit on unchanged data is the fit. A perfect bridge changes nothing, even in a list."""
    a, fit = t.analysis, t.fit()
    with contextlib.suppress(RefusedError):
        again = t.step("refit", lambda: fit.refit(data_of(a)))
        t.equal(
            "refit",
            [again.values, again.bse],
            [fit.values, fit.bse],
            0.01 if is_simulated(a) else EXACT,
        )
    if a.entry.perfect:
        perfect = replace(a, perfect=True)
        # A record that always equals its gold standard can look pasted over.
        with mock.patch.object(adjust_module, "CONTRADICTIONS", ()):
            corrected = t.fit(perfect)
        unchanged(t, "a perfect bridge", (perfect, corrected), (perfect, perfect.naive()))
    if a.kind.fitter == "shares" or not a.entry.classes:
        return
    if not all(issubclass(c, b.RegressionBridge) for c in a.entry.classes):
        return
    if {b.RegressionCalibration, b.ZeroTruncatedPoisson} & set(a.entry.classes):
        return
    if a.case.bridge == "random effect":
        # In a list the spread comes from its moment.
        with quiet():
            fit = inb.adjust(a.naive(), b.RandomEffect(method="moment"))
    for partner in partners(a):
        if is_drawn(fit) and partner is not SELECTION and a.case.design:
            # Several drawn columns are slow, so they are tried only in the plain design.
            continue
        bridges = [*a.bridges(), *partner.make(replace(a, perfect=True))]
        with contextlib.suppress(RefusedError):
            name = partner.classes[0].__name__
            longer = t.step(
                f"list with {name}",
                partial(inb.adjust, draws=DRAWS, progress=False),
                a.naive(),
                bridges,
            )
            unchanged(t, f"a perfect {name} in the list", (a, longer), (a, fit), partner)


def data_of(a):
    if a.kind.fitter == "moments":
        return a.data()[a.name("time")].where(a.data()[a.name("w")].notna())
    return a.data()


def partners(a):
    for partner in (ERROR, EXPOSURE, OMITTED, SELECTION):
        taken = (
            set(partner.columns) & set(a.entry.columns)
            if partner.columns
            else (partner.classes[0] in a.entry.classes)
        )
        if not taken:
            yield partner


def as_seen(fit):
    """A copy without the allowance for unseen mistakes."""
    other = fit.with_details()
    other.noise = fit.noise - fit.noise.only("unseen")
    return other


def unchanged(t, what, first, second, partner=None):
    if is_drawn(first[1]) or is_drawn(second[1]):
        t.near(what, first, second, 1, 1.5)
        return
    # A sample cannot show that a record is perfect, so the allowance for its mistakes stays.
    if reason := another_estimator(t.analysis, partner):
        t.near(f"{what} ({reason})", *((a, as_seen(fit)) for a, fit in (first, second)), 0.5, 1.2)
        return
    if first[1].imputations and second[1].imputations:
        # Rubin's rules blend the allowance with the rest of the variance.
        for ours, theirs in zip(first[1].imputations, second[1].imputations, strict=True):
            unchanged(t, what, (first[0], ours), (second[0], theirs), partner)
        if any(part.noise.only("unseen").blocks for part in first[1].imputations):
            return
    size = len(second[1].names) - ("theta" in second[1].names and partner is None)
    ours, theirs = ([fit.values[:size], seen_errors(fit)[:size]] for _, fit in (first, second))
    if t.analysis.kind.fitter == "coxph":
        # For time to one event a bridge has a piecewise baseline, whose noise is nearly Breslow's.
        t.equal(what, ours[0], theirs[0])
        t.equal(what, ours[1], theirs[1], 0.01)
    else:
        t.equal(what, ours, theirs)


def another_estimator(a, partner):
    """Why a perfect bridge leaves another estimator of the same thing, where it does."""
    name, canonical = a.case.bridge, not a.kind.link and a.kind.family != "negative.binomial"
    if partner is None and name.endswith("strata") and a.kind.corr != "independence":
        return "rows validated within clusters need working independence"
    if partner is None and name.startswith("error,") and "sample" in name and not canonical:
        return "it uses the observed information"
    if partner is ERROR and "m" in a.entry.columns:
        return "the exposure's model is reached through that of the continuous covariate"
    both = a.entry + partner if partner else a.entry
    if partner in (SELECTION, EXPOSURE) and "m" in both.columns and b.SelectionBias in both.classes:
        return "under selection the matrix is inverted"
    if partner and name.startswith("error,") and "sample" in name:
        return "in a list a sample gives a normal calibration"
    return None


def model(t):
    """A corrected Model is a Model. Whatever quick way a Model offers gives what its fit does."""
    a, fit = t.analysis, t.fit()
    if (own := fit.model) is None:
        t.holds("model", a.kind.fitter == "proportions", "it has no Model")
        return
    tolerance = 0.01 if is_simulated(a) else EXACT
    with quiet():
        t.equal("values", own.values(), fit.values, tolerance)
        if own.obstacle:
            return
        if own.offers("newton_step"):
            t.equal("newton_step", own.newton_step(), fit.values, 1e-4)
        if own.offers("fit_each"):
            t.equal("fit_each", own.fit_each([data_of(a)]).values[0], fit.values, 1e-4)
        if own.offers("scores"):
            scores = own.scores(fit.values)
            t.equal(
                "scores",
                scores.sum(axis=0) / np.linalg.norm(scores, axis=0) + 1,
                1 + 0 * fit.values,
                1e-4,
            )
    parts(t, a, fit)


def parts(t, a, fit):
    """A part of a corrected Model is the correction of that part of the naive one."""
    if is_drawn(fit) or not fit.model.weighs:
        # It has no parts, so a further bridge joins its list.
        return
    model = t.step("Validated next", fit.model.by_rows)
    rows = np.flatnonzero(np.arange(len(model.rows)) % 5)
    sampling = model.sampling_of(rows, 0.5 + 0.5 * (rows % 2))
    with quiet():
        ours = model.part(rows, {}, sampling).fit()
        naive = a.naive().model.by_rows()
        theirs = naive.part(rows, {}, sampling, whole=True).fit()
        if a.entry.classes:
            theirs = invert(theirs, fit.bridge)
    t.equal("part", [ours.values, ours.bse], [theirs.values, theirs.bse], 1e-4)


def routes(t):
    """A closed form agrees with the general routes: the corrected score, and draws."""
    a = t.analysis
    if a.case.bridge not in ROUTED or a.kind.fitter not in ("glm", "likelihood") or a.kind.imputed:
        return
    naive, (bridge,) = a.naive(), a.bridges()
    with quiet():
        # Each assumes less than the last, so they are other estimators of the same thing.
        with mock.patch.object(route, "integrated_problem", return_value=None):
            drawn = inb.adjust(naive, BridgeList((bridge,)), draws=DRAWS)
        t.near("draws", (a, t.fit()), (a, drawn), 1.5, 1.6)
        if naive.model.offers("scores") and not a.has("survey") and a.case.bridge in ROUTED[:2]:
            found = corrected_score(naive, a.name("w"), bridge._size)
            t.near("corrected score", (a, t.fit()), (a, found), 1, 1.3)


def tolerance_for(t):
    return IMPORTED if t.analysis.kind.fitter in ("polr", "lmer", "survreg") else EXACT


def same(t, what, other, tolerance=EXACT, but=()):
    """Where rows may get other random numbers, the answers can only be near."""
    if is_drawn(t.fit()):
        t.near(what, (t.analysis, t.fit()), (other, t.fit(other)), 1, 1.5)
    else:
        t.same(what, other, tolerance, but)


def tables(t):
    """A table with counts is its expanded rows, in the main data and in any second sample."""
    if t.analysis.has("counts"):
        same(t, "expanded", replace(t.analysis, expanded=True), tolerance_for(t))


def weights(t):
    """A constant factor in the weights changes nothing. SelectionBias is the fit with weights."""
    a = t.analysis
    if a.has("weights") or a.has("survey"):
        same(t, "weights times 7", replace(a, weight_factor=7.0), tolerance_for(t))
    if b.SelectionBias in a.entry.classes:
        weighted = replace(a, selected_by_weights=True)
        if is_drawn(t.fit()) or (a.entry.columns and not hasattr(a.naive(), "regression")):
            t.near("as weights", (a, t.fit()), (weighted, t.fit(weighted)), 1, 1.5)
        elif "m" in a.entry.columns:
            t.near("as weights", (a, t.fit()), (weighted, t.fit(weighted)), 0.5, 1.2)
        else:
            # Only an adjusted fit has the rise in H, and estimates a shape by its moment.
            t.same(
                "as weights",
                weighted,
                tolerance_for(t),
                but=() if weighted.bridges() else ("tests", "select", "spreads"),
            )


def source(t):
    """The same model from R, statsmodels, lifelines or either engine gives the same answers."""
    for name in other_sources(t.analysis):
        # lifelines needs pandas 2, so that variant of the suite is the one that has it.
        if name != "lifelines" or importlib.util.find_spec("lifelines"):
            with contextlib.suppress(RefusedError):
                tolerance = EXACT if name == "the R engine" else IMPORTED
                same(t, f"from {name}", replace(t.analysis, source=name), tolerance)


def spelling(t):
    """Row order, units, level names, column names and equivalent formulas do not matter."""
    a, other = t.analysis, replace(t.analysis, spelling=Respelled())
    if is_simulated(a):
        # The rows get other random numbers.
        t.near("respelled", (a, t.fit()), (other, t.fit(other)), 1.5, 1.3)
    else:
        same(t, "respelled", other, IMPORTED if a.has("survey") else tolerance_for(t))


def rows(t):
    """A prediction for one row does not depend on the other new rows."""
    a, fit = t.analysis, t.fit()
    if (together := t.observe(a, "predict")) is not None:
        third = together.reshape(4, -1)[2]
        t.equal("predict", t.step("predict", fit.predict, a.new_rows()[2:3]), third)
    if (together := t.observe(a, "survival")) is not None:
        alone = t.step("survival", fit.survival, a.new_rows()[1:2], [0.5, 1.5])
        t.equal("survival", alone[["survival", "lower", "upper"]], together[2:])


def agreement(t):
    """Intervals, tests, ratios, exports and bias analyses share the result's degrees of freedom,
    and its bootstrap is near its standard error."""
    parts = tests_agree, verdicts_agree, reports_agree, export_agrees, sweeps_agree
    for part in (*parts, bootstrap_agrees, simulation_agrees):
        with contextlib.suppress(RefusedError):
            part(t, t.analysis, t.fit(), t.analysis.parameter(t.fit())[0])


def tests_agree(t, a, fit, name):
    ends = fit.to_frame(0.1, interval="wald").loc[name]
    t.equal("Wald test", t.step("tests", fit.wald_test, {name: ends.upper}).pvalue, 0.1)
    if hasattr(fit, "lr_test") and not is_simulated(a):
        end = t.step("intervals", fit.profile_interval, name, 0.1)[1]
        t.equal("lr_test", t.step("tests", fit.lr_test, {name: end}).pvalue, 0.1, 1e-4)
    if (found := t.observe(a, "ratios")) is not None:
        name = a.parameter(fit, ratio=True)[0]
        wald = fit.ratios(interval="wald").loc[name, ["estimate", "lower", "upper"]]
        own = fit.to_frame(interval="wald").loc[name, wald.index]
        t.equal("ratios", np.log(wald.to_numpy()), own)
        own = fit.to_frame().loc[name]
        ends, p = own[["lower", "upper"]] * a.parameter(fit)[1], own.p
        t.equal("one interval", found[1:].clip(1e-9, 1e9), np.clip([*np.exp(ends), p], 1e-9, 1e9))
    row = fit.to_frame().loc[name]
    t.equal("one interval", fit.conf_int().loc[name], row[["lower", "upper"]])
    if not fit.scale.shares and not np.isnan(row.p):
        t.holds("one interval", (row.p < 0.05) != (row.lower <= 0 <= row.upper), f"{row}")


def verdicts_agree(t, a, fit, name):
    failed = {finding for finding in fit.findings if finding.outcome == "failed"}
    passed = {finding.kind for finding in fit.findings if finding.outcome == "passed"}
    t.holds("findings", not passed & {f.kind for f in failed}, "a failed check is listed as passed")
    kept = fit.subset(name).findings
    t.holds("findings", failed <= set(kept), "a subset lost a failure")
    for operation in ("ratios", "e_value", "tipping_points", "predict", "standardise", "survival"):
        if t.observe(a, operation) is not None:
            verdict = t.verdicts[a, operation]
            t.holds(operation, verdict == fit.verdict, f"{verdict}, from a fit with {fit.verdict}")
    if (found := t.observe(a, "confounding")) is not None:
        t.holds("confounding", 0 < found[0] < 1 and found[5] < found[3] < found[6], f"{found}")


def reports_agree(t, a, fit, name):
    report, methods = (
        t.step("journal_table", inb.journal_table, fit),
        t.step("methods", fit.methods),
    )
    (row,) = (row for row in rows_of(Study.of(fit), fit, {}) if row.parameter == name)
    cells, own = report.table.drop(columns="p", errors="ignore"), fit.to_frame(interval="auto")
    if row[:2] in list(cells.index):
        cell = cells.iloc[list(cells.index).index(row[:2]), -1].replace("infinity", "inf")
        wanted = own.loc[name, ["estimate", "lower", "upper"]].to_numpy(float)
        wanted = np.exp(wanted) if "ratio" in cells.columns[-1].lower() else wanted
        wanted = 100 * wanted if fit.scale.shares else wanted
        printed = np.array(re.split(r" \(| to ", cell.rstrip(")")), dtype=float)
        width = np.ptp(wanted[np.isfinite(wanted)])
        near = np.allclose(
            printed, wanted, rtol=0.05 if wanted.min() < 0.1 else 0.01, atol=width / 10
        )
        t.holds("journal_table", near, f"{cell} for {wanted}")
    t.holds("journal_table", report.table.attrs["verdict"] == fit.verdict, "another verdict")
    failed = sum(finding.outcome == "failed" for finding in fit.findings)
    said = len(re.findall("Caution: |Failed check: ", methods))
    t.holds("methods", said == failed, f"{said} of {failed} failures")
    cited = set(re.findall(r"[A-Z][\w, ]+, \d{4}(?=[;)])", methods.paragraph))
    t.holds("methods", len(cited) == len(methods.references), f"references for {cited}")
    if isinstance(fit, inb.IndirectFit):
        t.holds("methods", "We corrected for" in methods and "described by" not in methods, methods)


def export_agrees(t, a, fit, name):
    R = session()
    R.env["exported"] = t.step("to_r", fit.to_r)
    t.equal("to_r, confint", R.array("confint(exported)"), fit.conf_int())
    if (
        a.kind.fitter not in ("polr", "lmer", "survreg")
        and (ours := t.observe(a, "predict")) is not None
    ):
        R.put(new=a.new_rows())

        def in_r():
            code = "unlist(predict(exported, new, 'response', se.fit = TRUE))"
            found = R(f"tryCatch({code}, error = conditionMessage)")
            if isinstance(found[0], str):
                raise inb.RError(found[0])
            return np.array(found)

        t.equal("to_r, predict", t.step("predict in R", in_r), ours[:, :2].T)


def sweeps_agree(t, a, fit, name):
    if (swept := a.entry.swept) is None or is_drawn(fit):
        return
    bridges = a.bridges()
    value, label = bridges[0].inputs()[swept], swept if len(bridges) == 1 else f"0.{swept}"
    sweep = t.step("sensitivity", inb.sensitivity, a.naive(), bridges, {label: [value]}, name)
    columns = ["estimate", "se", "lower", "upper"]
    t.equal("sensitivity", sweep.table[columns], fit.to_frame().loc[name, columns])
    bridges[0] = bridges[0].with_inputs(**{swept: scipy.stats.uniform(value, 1e-9)})
    found = t.step(
        "bias_analysis", partial(inb.bias_analysis, progress=False), a.naive(), bridges, 3
    )
    t.equal("bias_analysis", found.systematic.mean(), fit.values)


def bootstrap_agrees(t, a, fit, name):
    # Their studies against known truth take the place of hundreds of sets of draws.
    if not is_simulated(a) and not is_drawn(fit):
        replicates_agree(t, "bootstrap", fit, "auto")


def simulation_agrees(t, a, fit, name):
    if a.case.bridge == "none" and a.kind.fitter == "glm":
        # A model can simulate only what it believes, so here the units share no effect.
        own = replace(a, homogeneous=a.kind.family != "negative.binomial")
        replicates_agree(t, "parametric bootstrap", t.fit(own), "parametric")


def replicates_agree(t, step, fit, kind):
    coefficients = [name for name in fit.names if name not in ("sigma", "theta")] or fit.names
    # Most cases are plainly near after a few draws. The others get enough to decide.
    for draws, limit in ((12, 1.2), (60, 1.2), (300, 1.3)):
        found = t.step(step, partial(inb.bootstrap, fit, draws, kind=kind, progress=False))
        ratio = np.exp(np.log(found.bse / fit.bse)[coefficients].mean())
        if near := 1 / limit < ratio < limit:
            break
    why = f"its standard errors are {ratio:.2f} times the fit's"
    if str(t.case) in DISAGREEMENTS:
        t.holds(step, not near, f"declared to disagree, but {why}")
    else:
        t.holds(step, near, why)


LAWS = [identity, model, routes, tables, weights, source, spelling, rows, agreement]


def run(case, laws=LAWS):
    """The Score of one case."""
    trial = Trial(case)
    with contextlib.suppress(RefusedError):
        trial.law = "fit"
        trial.fit()
        for law in laws:
            trial.law = law.__name__
            with contextlib.suppress(RefusedError):
                law(trial)
    return trial.score
