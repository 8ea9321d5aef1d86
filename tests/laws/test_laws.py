"""A seeded sample of the cases, and checks that the registries leave nothing out."""

import ast
import inspect
import itertools
import random
from pathlib import Path

import pytest

import indirect_nb as inb

from . import checks, cures, page
from .analysis import CASES, Case
from .bridges import BRIDGES
from .fits import KINDS
from .operations import COVERS, OPERATIONS, TIED
from .refusals import REFUSALS
from .trial import Trial

ROOT = Path(__file__).parents[2]
# Cases that reach a path which the data choose, and which a covering sample may miss.
RARE_PATHS = {
    "logistic | offsets | selection",  # an interval that only just holds zero
    "Poisson | weights and counts | replicates",  # a mixture of normals
}


def needs(case):
    """What the sample must hold: each kind of fit and each bridge with each feature of a design,
    each kind with each class of bridge, every design, and every refusal."""
    features, classes = case.design or {"plain"}, BRIDGES[case.bridge].classes
    refusals = [refusal for refusal in REFUSALS if refusal.covers(case)]
    if outright := [refusal for refusal in refusals if "adjust" in refusal.steps]:
        return set(outright)
    pairs = itertools.product((case.kind, case.bridge), features - {"plain"})
    return {*pairs, *((case.kind, cls) for cls in classes), case.bridge, case.design, *refusals}


def cost(case):
    """Roughly its time, so that slow kinds of fit meet only what no quick one can."""
    quick = KINDS[case.kind].fitter == "glm" and not KINDS[case.kind].imputed
    return 1 if quick else 2 + 2 * KINDS[case.kind].imputed + ("Cox" in case.kind)


def covering_sample():
    cases = random.Random(0).sample(CASES, len(CASES))
    wanted, chosen = {case: needs(case) for case in cases}, []
    while wanted:
        chosen.append(max(wanted, key=lambda case: len(wanted[case]) / cost(case)))
        met = wanted[chosen[-1]]
        wanted = {case: rest for case, own in wanted.items() if (rest := own - met)}
    return [case for case in CASES if case in chosen or str(case) in RARE_PATHS]


@pytest.mark.r
@pytest.mark.parametrize("case", covering_sample(), ids=str)
def test_the_laws_hold(case):
    score = checks.run(case)
    assert score.wrong == []
    assert score.agreed or score.refused


def test_a_wrong_number_or_an_undeclared_refusal_breaks_a_law(monkeypatch):
    case = Case("Poisson", frozenset({"counts"}), "omitted covariate")
    assert checks.run(case, [checks.tables]).wrong == []
    monkeypatch.setitem(OPERATIONS, "select", lambda a, fit: len(fit.sampling))
    monkeypatch.setitem(OPERATIONS, "tests", lambda a, fit: fit.wald_test("no such term"))
    monkeypatch.setitem(OPERATIONS, "survival", lambda a, fit: 0)
    wrong = " ".join(checks.run(case, [checks.tables]).wrong)
    for sign in ("expanded, select", "not declared", "declared as refused, but it ran"):
        assert sign in wrong


def test_every_bridge_is_registered():
    bases = {inb.bridges.Bridge, inb.bridges.RegressionBridge}
    public = {getattr(inb.bridges, name) for name in inb.bridges.__all__}
    bridges = {cls for cls in public if issubclass(cls, inb.bridges.Bridge)} - bases
    assert bridges == {cls for entry in BRIDGES.values() for cls in entry.classes}


# Public functions and methods that the laws do not run, and why.
OUTSIDE = {
    "They make or restate an estimate without reading its rows": [
        *("adjust", "pool", "stack", "subset", "transform", "derive", "from_noise"),
        *(
            "from_influence",
            "from_interval",
            "with_details",
            "reviewed",
            "frailty_and_rate",
            "bias_correct",
        ),
    ],
    "They lay out what a registered operation gives": ["summary", "side_by_side"],
    "They give a covariance that the user chose, each checked against sandwich": [
        *("cov_params", "with_cov"),
    ],
    "They need a function or a truth from the user": [
        *("forward", "one_step", "efficiency", "auxiliary_sensitivity", "godambe"),
        *("conditional_score", "voter_transitions", "statistics"),
    ],
    "They take a data set and no fit": [
        *("compare_graphs", "fit_graph", "select_graph", "read_table", "quote_name"),
        "average_graphs",
    ],
    "It is slow, and is checked against exact intervals": ["inversion_intervals"],
    "It plans a study, and is checked by simulating those": ["plan_validation"],
    "They are for other code": [
        "expand_terms",
        "require_model",
        "with_package_df",
        "df_along",
        "tests_of",
        "other_intervals",
        "kept_intervals",
        "interval_ends",
        "unit_breads",
        "referred",
    ],
}


def test_every_fit_and_operation_is_registered():
    functions = {name for name in inb.__all__ if inspect.isfunction(getattr(inb, name))}
    methods = {n for n, _ in inspect.getmembers(inb.IndirectFit, inspect.isroutine) if n[0] != "_"}
    groups = [*COVERS.values(), *OUTSIDE.values(), *(kind.makers for kind in KINDS.values())]
    assert (functions | methods) - {name for group in groups for name in group} == set()
    assert set(COVERS) <= {*OPERATIONS, *TIED, "refit"}


def test_every_refusal_applies_to_some_case():
    assert [r.reason for r in REFUSALS if not any(map(r.covers, CASES))] == []


def test_the_manual_lists_the_refusals():
    assert page.PATH.read_text() == page.text(), "Run: python -m laws.page, in tests"


def messages():
    """The text of every error and warning in the source, and the pieces that make them."""
    for path in ROOT.glob("indirect_nb/**/*.py"):
        tree = ast.parse(path.read_text())
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            text = node.value if isinstance(node, ast.Constant) else None
            if isinstance(text, str) and " " in text and id(node) not in docstrings:
                yield text


def test_every_name_and_argument_that_a_message_advises_exists():
    ours = set().union(*cures.arguments_by_name().values())
    missing = {name for text in messages() for name in cures.missing_names(text)}
    missing |= {name for text in messages() for name in cures.ARGUMENT.findall(text)} - ours
    assert missing <= cures.FOREIGN_ARGUMENTS


def test_a_cure_that_belongs_to_another_bridge_is_caught():
    analysis = Trial(Case("Cox", frozenset(), "random effect")).analysis
    assert cures.missing_cures("Use single_event=True or inb.cure.", analysis, "adjust") == [
        "inb.cure",
        "single_event=",
    ]
    assert cures.missing_cures("Use OmittedCovariate(single_event=True).", analysis, "adjust") == []
