"""Treatment effects on synthetic data: their coverage beside the peers', and their speed."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import Row, agree, faster, markdown, timed
from pieces import run_cells, runs_wanted
from scipy.special import expit

import indirect_nb as inb
from indirect_nb import bridges

COVARIATES = ["x", "z", "g"]
RELIABILITY, RIGHT = 0.6, 0.85
# statsmodels takes ten times as long as the others, so it has fewer runs.
SLOW_RUNS = 200
# The runs that were used to design the estimator have other seeds.
SEED = 1


@dataclass(frozen=True)
class Case:
    """``wrong`` names the model that lacks a curve in ``z``. ``pull`` scales the confounding."""

    outcome: str = "continuous"
    wrong: str = ""
    fault: str = ""
    n: int = 1000
    pull: float = 1.0
    clusters: int = 0
    skewed: bool = False
    weighted: bool = False
    options: dict[str, str] = field(default_factory=dict)

    def people(self, rng: np.random.Generator, n: int, clusters: int = 0) -> pd.DataFrame:
        """Sound data, with each row's chance of treatment and its mean under each."""
        ids = rng.choice(clusters, n, p=rng.dirichlet([4] * clusters)) if clusters else np.arange(n)
        x = (rng.gamma(4, size=n) - 4) / 2 if self.skewed else rng.normal(size=n)
        z, g = 0.3 * x + rng.uniform(-1.6, 1.6, n), rng.integers(2, size=n)
        curve, shared = z**2 - 1, 0.0
        odds = self.pull * (0.6 * x + 0.4 * z - 0.4 * g) - 0.2
        chance = expit(odds + 0.4 * curve * (self.wrong == "treatment"))
        a = rng.random(n) < chance
        if self.clusters:
            # Whole clusters are treated, at random.
            size = ids.max() + 1
            chance, a = np.full(n, 0.5), rng.permutation(np.arange(size) % 2)[ids] > 0
            shared = 0.4 * rng.normal(size=size)[ids]
        base = 0.6 * x + 0.3 * z + 0.3 * g + 0.4 * curve * (self.wrong == "outcome") - 0.5
        link = {"continuous": np.asarray, "binary": expit, "count": np.exp}[self.outcome]
        m0, m1 = link(base), link(base + 0.6 + 0.2 * x)
        mean = np.where(a, m1, m0)
        if self.outcome == "continuous":
            y = mean + shared + rng.normal(size=n)
        else:
            y = rng.poisson(mean) if self.outcome == "count" else rng.random(n) < mean
        columns = {"y": 1.0 * y, "a": 1.0 * a, "x": x, "z": z, "g": g, "id": ids}
        return pd.DataFrame(columns | {"chance": chance, "gain": m1 - m0})

    def truth(self) -> float:
        """The effect in three million people."""
        everyone = self.people(np.random.default_rng(0), 3 * 10**6)
        e, target = everyone.chance, self.options.get("target", "all")
        tilt = {"all": None, "treated": e, "overlap": e * (1 - e)}[target]
        return float(np.average(everyone.gain, weights=tilt))

    def study(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any], Any]:
        """The records, the arguments for their design, and the bridge for their fault."""
        data = self.people(rng, self.n * (1 + self.weighted), self.clusters)
        design: dict[str, Any] = {"cluster": "id"} if self.clusters else {}
        if self.weighted:
            data["weight"] = 1 / expit(0.5 * data.x + 0.5 * data.y.clip(-2, 2))
            data, design = data[rng.random(len(data)) * data.weight < 1], {"weights": "weight"}
        data, n, bridge = data.drop(columns=["chance", "gain"]), len(data), None
        name, _, source = self.fault.partition(" ")
        true = data.get(name)
        if source == "missing":
            seen = rng.random(n) < expit(
                0.8 + 0.7 * data.a - 0.7 * data["x" if name == "y" else "y"]
            )
            data[name], bridge = true.where(seen), bridges.MissingValues()
        elif name == "x":
            variance = 1 / RELIABILITY - 1
            data["x"] = true + rng.normal(0, variance**0.5, n)
            bridge = bridges.MeasurementError("x", error_var=variance)
            if source == "reliability":
                bridge = bridges.MeasurementError("x", reliability=RELIABILITY)
        elif name:
            data[name] = true.where(rng.random(n) < RIGHT, 1 - true)
            bridge = bridges.Misclassification(name, sensitivity=RIGHT, specificity=RIGHT)
        if source == "validated":
            data["gold"], bridge = (
                true.where(rng.random(n) < 0.3),
                bridges.Validated({name: "gold"}),
            )
        return data, design, bridge


OUTCOMES = ("continuous", "binary", "count")
SOUND = {
    **{
        f"{kind.capitalize()}, {f'{wrong} model wrong' if wrong else 'both right'}": Case(
            kind, wrong
        )
        for kind in OUTCOMES
        for wrong in ("", "treatment", "outcome")
    },
    "150 people": Case(n=150),
    "150 people, binary": Case("binary", n=150),
    "In the treated, outcome model wrong": Case(wrong="outcome", options={"target": "treated"}),
    "In the treated, treatment model wrong": Case(wrong="treatment", options={"target": "treated"}),
    "Overlap population, poor overlap": Case(
        wrong="outcome", pull=4, options={"target": "overlap"}
    ),
    "Weighting": Case(wrong="outcome", options={"method": "weighting"}),
    "Standardisation": Case("binary", "treatment", options={"method": "standardisation"}),
    "Sampling weights": Case(wrong="outcome", weighted=True),
    **{f"{count} clusters, treated whole": Case(clusters=count) for count in (12, 36)},
    **{
        f"Confounding {pull} times as strong, outcome model wrong": Case(wrong="outcome", pull=pull)
        for pull in (1.5, 2, 2.5, 3)
    },
}
FAULTY = {
    **{f"Reliability 0.6, {kind}": Case(kind, fault="x reliability") for kind in OUTCOMES},
    "Reliability 0.6, skewed confounder": Case(fault="x", skewed=True),
    **{
        f"Reliability 0.6, {own} model wrong": Case(wrong=own, fault="x")
        for own in ("treatment", "outcome")
    },
    **{f"Treatment 15% misclassified, {kind}": Case(kind, fault="a") for kind in OUTCOMES},
    "Treatment 15% misclassified, outcome model wrong": Case(wrong="outcome", fault="a"),
    "Outcome 15% misclassified": Case("binary", fault="y"),
    "Confounder validated in 30%": Case(fault="x validated"),
    "Treatment validated in 30%": Case("binary", fault="a validated"),
    "Outcome missing": Case(fault="y missing"),
    "Confounder missing": Case(fault="x missing"),
}
CASES = SOUND | FAULTY


def by_delicatessen(data: pd.DataFrame, covariates: list[str]) -> tuple[float, float]:
    """AIPW with a model of the outcome in each arm: the estimate and its standard error."""
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_aipw

    w, a = np.column_stack([np.ones(len(data)), data[covariates]]), data.a.to_numpy()
    x, x1, x0 = (np.hstack([w, w * own]) for own in (a[:, None], 1, 0))
    y = data.y.to_numpy()
    peer = MEstimator(
        lambda theta: ee_aipw(theta, y, a, w, x, x1, x0), [0.0] * (3 + 3 * w.shape[1])
    )
    peer.estimate(maxiter=20000)
    return peer.theta[0], peer.variance[0, 0] ** 0.5


def by_statsmodels(data: pd.DataFrame, covariates: list[str]) -> tuple[float, float]:
    """The same. Its outcome model is always linear."""
    import statsmodels.api as sm
    from statsmodels.treatment.treatment_effects import TreatmentEffect

    w, a = sm.add_constant(data[covariates].to_numpy()), data.a.to_numpy()
    peer = TreatmentEffect(sm.OLS(data.y.to_numpy(), w), a, sm.Logit(a, w).fit(disp=0)).aipw()
    return peer.effect[0], peer.sd[0]


def one_run(name: str, number: int) -> list[float]:
    """Our estimate, standard error, interval and caution; then each peer's first two."""
    case, found = CASES[name], [np.nan] * 9
    data, design, bridge = case.study(
        np.random.default_rng([SEED, list(CASES).index(name), number])
    )
    warnings.simplefilter("ignore")
    try:
        fit = inb.estimators.treatment_effect(data, "y", "a", COVARIATES, **design, **case.options)
        if bridge is not None:
            fit = inb.adjust(fit, bridge, n_jobs=1, progress=False)
        row = fit.to_frame().loc["difference", ["estimate", "se", "lower", "upper"]]
        found[:5] = *row, fit.verdict != "no problem found"
    except inb.IndirectError:
        pass
    if not (design or case.options):
        complete = data.dropna(subset=["y", *COVARIATES])
        found[5:7] = by_delicatessen(complete, COVARIATES)
        if case.fault and case.outcome == "continuous" and number < SLOW_RUNS:
            found[7:] = by_statsmodels(complete, COVARIATES)
    return found


def _peer_coverage(results: np.ndarray, truth: float) -> str:
    estimate, se = results[~np.isnan(results[:, 0])].T
    return f"{100 * np.mean(np.abs(estimate - truth) <= 1.96 * se):.1f}" if len(se) else ""


def study() -> tuple[str, list[str]]:
    """The table of coverage, and the cases that miss 93-97%."""
    done, rows = {}, []
    for group, runs in ((SOUND, 1000), (FAULTY, 500)):
        cells = [(functools.partial(one_run, name), name, [Path(__file__)]) for name in group]
        done |= zip(group, run_cells(cells, runs_wanted(runs)), strict=True)
    for name, results in done.items():
        truth, every = CASES[name].truth(), np.array(results, float)
        estimate, se, low, high, warned = every[~np.isnan(every[:, 0]), :5].T
        coverage, spread = 100 * np.mean((low <= truth) & (truth <= high)), estimate.std()
        delicatessen, statsmodels = (_peer_coverage(every[:, k : k + 2], truth) for k in (5, 7))
        rows.append(
            {
                "Case": name,
                "Bias / SD": f"{(estimate.mean() - truth) / spread:.2f}",
                "SE / SD": f"{se.mean() / spread:.2f}",
                "Coverage %": f"{coverage:.1f}",
                "Warned %": f"{100 * warned.mean():.0f}",
                "Refused %": f"{100 - 100 * len(estimate) / len(every):.0f}",
                "delicatessen %": delicatessen,
                "statsmodels %": statsmodels,
                "Misses": "low" if coverage < 93 else "high" if coverage > 97 else "",
            }
        )
    return markdown(pd.DataFrame(rows)), [
        f"{r['Case']}: {r['Misses']}" for r in rows if r["Misses"]
    ]


def treatment_effects() -> Iterator[Row]:
    """Beside both peers, with the same two models."""
    for kind, n, extra in (("binary", 10**6, 2), ("continuous", 10**6, 0), ("continuous", 1000, 0)):
        rng = np.random.default_rng(1)
        data = (
            Case(kind).people(rng, n).assign(**{f"v{k}": rng.normal(size=n) for k in range(extra)})
        )
        names = [*COVARIATES, *(f"v{k}" for k in range(extra))]
        peers = {"delicatessen": by_delicatessen}
        peers |= {"statsmodels": by_statsmodels} if n < 10**6 else {}
        calls = [functools.partial(peer, data, names) for peer in peers.values()]
        ours = functools.partial(inb.estimators.treatment_effect, data, "y", "a", names)
        (mine, fit), *others = timed(ours, *calls, repeats=3 if n > 1000 else 15)
        for name, (theirs, found) in zip(peers, others, strict=True):
            agree([fit.values[0], fit.with_cov("HC0").bse.iloc[0]], found, 1e-4)
            case = f"AIPW, {kind}, {n:,} rows, {len(names)} covariates, beside {name}"
            yield faster(case, mine, theirs, 3 if n > 1000 else 1)
