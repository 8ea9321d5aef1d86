"""The Python that makes the correction which a user has chosen."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import scipy

from indirect_nb.errors import IndirectError
from indirect_nb.findings import Finding, collect_findings, failures

from .bridge_choice import (
    ALL_CASES,
    AT_RANDOM,
    CASE_COHORT,
    CHANCES,
    ERROR,
    GOLD,
    GUESS,
    MISCLASSIFIED,
    MISSING,
    NOTHING,
    OMITTED,
    RANDOM,
    REPLICATES,
    SELECTED,
    SMALL,
    STRATA,
    UNPLANNED,
    Choice,
    applies,
)
from .explorer import IncompleteError
from .script import Script, Source, call

DRAWS = 400
# These have no faulty column, and can be corrected only once.
WHOLE_FIT = MISSING, RANDOM, SELECTED, OMITTED


def corrected(script: Script, choices: Sequence[Choice]) -> Script:
    """The script that fits ``naive``, continued to the ``result`` of these choices."""
    if not choices:
        return script.run("result", "naive")
    if choices[0]["problem"] == SMALL:
        check_applies(choices[0])
        return script.run("result", "inb.bias_correct(naive, progress=False)")
    said = [
        choice["problem"] if choice["problem"] in WHOLE_FIT else choice["column"]
        for choice in choices
    ]
    if said[0] is not None and said.count(said[0]) > 1:
        raise IncompleteError("choose a second bias of another kind, or in another column.")
    source = bridge_source(choices, "data" if "data" in script.variables else "naive.model.data")
    if "pd.DataFrame(" in source and "pd" not in script.variables:
        script = script.with_pandas()
    analysis = "inb.adjust(naive, bridge)"
    if any(choice["known"] == GUESS for choice in choices):
        lines = ("from scipy import stats", *script.lines)
        script = Script(lines, {**script.variables, "stats": scipy.stats})
        analysis = f"inb.bias_analysis(naive, bridge, {DRAWS}, progress=False)"
    return script.run("bridge", source).run("result", analysis)


def bridge_source(choices: Sequence[Choice], table: str) -> str:
    """One bridge or a list; ``table`` is the code for the data."""
    golden = [choice for choice in choices if choice["known"] == GOLD]
    sources = [_validated(golden, table)] if golden else []
    sources += [source_of(choice, table) for choice in choices if choice["known"] != GOLD]
    return sources[0] if len(sources) == 1 else "[\n    " + ",\n    ".join(sources) + ",\n]"


def _validated(choices: Sequence[Choice], table: str) -> str:
    """One Validated, for the gold standards of all these choices."""
    true, designs = {}, []
    for choice in choices:
        if len(choice.found.not_gold(choice["column"])) == len(choice.found.spare):
            raise IncompleteError("no other column could be its gold standard. Choose another way.")
        gold = choice.required("gold", "the gold standard")
        designs.append(_design(choice, table))
        values = f"{table}[{gold!r}]"
        if matched := choice.found.spellings(choice["column"], gold):
            gold = values = Source(f"{values}.map({matched!r})")
        if (flag := choice["subset"]) is not None:
            rows = f"{table}[{flag!r}] == 1"
            if choice["design"] in (CASE_COHORT, ALL_CASES):
                rows = f"({rows}) | {_is_case(choice, table)}"
            gold = Source(f"{values}.where({rows})")
        true[choice["column"]] = gold
    if designs[0] != designs[-1]:
        raise IncompleteError("choose the same design for both gold standards.")
    golds = [choice["gold"] for choice in choices]
    hints = [name for choice in choices for name in choice["auxiliary"] or ()]
    if mistaken := [name for name in hints if name in golds]:
        raise IncompleteError(f"untick {mistaken[0]!r} as a hint, since it is a gold standard.")
    auxiliary = list(dict.fromkeys(hints)) or None
    return call("inb.bridges.Validated", repr(true), **designs[0], auxiliary=auxiliary)


def _design(choice: Choice, table: str) -> dict[str, object]:
    """The arguments that say how the rows with true values were chosen."""
    design, found = choice["design"], choice.found
    if design in (CASE_COHORT, ALL_CASES) and found.cases:
        # Either way, those measured are a random sample of the cases and one of the rest.
        column = found.cases[0]
        return {"strata": column if len(found.levels[column]) == 2 else _is_case(choice, table)}
    if design == AT_RANDOM and choice["problem"] == MISSING and found.whole is not None:
        return {"probability": min(float(f"{len(found.data) / len(found.whole):.2g}"), 0.99)}
    by = choice.required("by_design", "the column that gives the design")
    return {"strata" if design == STRATA else "probability": by}


def _is_case(choice: Choice, table: str) -> Source:
    assert choice.found.cases is not None
    return Source("{}[{!r}].isin({!r})".format(table, *choice.found.cases))


def check_applies(choice: Choice) -> None:
    """Refuse a bias that was chosen for an earlier model."""
    if not applies(choice.found, problem := choice["problem"]):
        raise IncompleteError(f"choose another bias, since {problem} does not apply to this model.")


def source_of(choice: Choice, table: str = "data") -> str:
    """The call for any choice but a gold standard."""
    problem, found = choice["problem"], choice.found
    check_applies(choice)
    if problem == MISSING:
        hints = list(choice["auxiliary"] or ()) or None
        return call("inb.bridges.MissingValues", **_design(choice, table), auxiliary=hints)
    if problem == RANDOM:
        return "inb.bridges.RandomEffect()"
    column = choice.required("column", "the column")
    choice.required("known", "what you have")
    inputs = _inputs(choice)
    if problem == SELECTED:
        (ratio,) = choice.numbers["selection"]
        chances = [_rounded(chance / max(ratio, 1)) for chance in (ratio, 1)]
        cells = {found.selectable: found.levels[str(found.selectable)], "probability": chances}
        return call("inb.bridges.SelectionBias", f"pd.DataFrame({cells!r})")
    if problem == OMITTED:
        inputs["association"] = {column: inputs["association"]}
        return call("inb.bridges.OmittedCovariate", **inputs)
    inputs |= {"by": choice["by"]}
    if problem == MISCLASSIFIED:
        return call(
            "inb.bridges.Misclassification", repr(column), **inputs, positive=choice["positive"]
        )
    return call("inb.bridges.MeasurementError", repr(column), **inputs, **_error_options(choice))


def _error_options(choice: Choice) -> dict[str, object]:
    options: dict[str, object] = {}
    if columns := choice.required("replicates", "the columns with further measurements"):
        repeats = choice["known"] == REPLICATES
        options = {"replicates" if repeats else "reference": columns}
    if choice["shape"] in ("multiplicative", "Berkson"):
        options[choice["shape"].lower()] = True
    usual = {"intercept": 0, "slope": 1}
    return options | {name: choice[name] for name in usual if choice[name] != usual[name]}


def _inputs(choice: Choice) -> dict[str, object]:
    guessed = choice["known"] == GUESS
    if choice.unusable:
        raise IncompleteError(f'type a possible value for "{choice.unusable[0]}".')
    if guessed and all(low == high for low, high in choice.numbers.values()):
        raise IncompleteError("widen a range to cover the values that you think possible.")
    found: dict[str, object] = {}
    for name, (first, *rest) in choice.numbers.items():
        if guessed and rest[0] > first:
            found[name] = Source(f"stats.uniform({first:.10g}, {rest[0] - first:.10g})")
        elif by := choice["by"]:
            values = map(_rounded, (first, *rest))
            found[name] = dict(zip(choice.found.levels[by], values, strict=True))
        else:
            found[name] = _rounded(first)
    return found


def _rounded(value: float) -> float:
    return float(f"{value:.10g}")


# --------------------------------------------------------------------------------------------------
# The next step, when the data show one, in a form that one click can take.

# Each is a whole correction, so only this many are tried.
MOST_DESIGNS = 12
# What finds the result of some other choice.
Attempt = Callable[[Choice], Sequence[Finding]]


class Suggestion(NamedTuple):
    """Advice, and the values of a BridgeForm's controls that follow it."""

    text: str
    settings: Mapping[str, object]


def suggest(choice: Choice, findings: Sequence[Finding], attempt: Attempt) -> Suggestion | None:
    """What to offer, given the ``findings`` of this choice's result if it has one."""
    found, problem, failed = choice.found, choice["problem"], {f.kind for f in failures(findings)}
    if "validation design" in failed and choice["design"]:
        return _fitting_design(choice, attempt)
    for column, records in found.records.items():
        mistaken = problem in (ERROR, MISCLASSIFIED) and choice["column"] == column
        if records and (mistaken or problem == NOTHING):
            text = (
                f"{column} is known in only some rows, and {records[0]} looks like a rougher "
                f"measure of it. If {column} is the true value, keep it in the model, and bring "
                f"back the other rows with the help of {records[0]}."
            )
            return Suggestion(text, {"problem": MISSING, "auxiliary": records})
        if problem == MISSING and records and not set(records) & set(choice["auxiliary"] or ()):
            text = f"{records[0]} resembles {column}. As a hint, it can narrow the intervals."
            return Suggestion(text, {"auxiliary": [*(choice["auxiliary"] or ()), *records]})
    if problem == NOTHING and "dropped rows" in failed and applies(found, MISSING):
        return Suggestion("The rows with missing values can be brought back.", {"problem": MISSING})
    if problem == NOTHING and "separation" in failed and applies(found, SMALL):
        return Suggestion("A small-sample correction gives finite estimates.", {"problem": SMALL})
    return None


def _fitting_design(choice: Choice, attempt: Attempt) -> Suggestion | None:
    """The first design whose check passes. That does not prove it to be the one that was used."""
    shown = {name: value for name, value in choice.shown.items() if name != "by_design"}
    for words, settings in islice(_designs(choice), MOST_DESIGNS):
        try:
            with collect_findings():
                findings = attempt(replace(choice, shown={**shown, **settings}))
        except IndirectError:
            continue
        if not any(f.grave or f.kind == "validation design" for f in failures(findings)):
            text = f"The data fit another design: {words}. Use it if that is how rows were chosen."
            return Suggestion(text, settings)
    if choice["problem"] == MISSING:
        text = "No design that was tried fits. The chances of being complete can be estimated."
        return Suggestion(text, {"design": UNPLANNED})
    return None


def _designs(choice: Choice) -> Iterator[tuple[str, dict[str, object]]]:
    """The likeliest first."""
    found = choice.found
    if found.cases and choice["subset"] is None and _has_every_case(choice):
        yield f"{CASE_COHORT}, or {ALL_CASES}", {"design": CASE_COHORT}
    for name in found.spare:
        values = found.data[name]
        if values.dtype.kind == "f" and values.between(0, 1, "right").all():
            yield f"known chances, in {name}", {"design": CHANCES, "by_design": name}
    for name in dict.fromkeys([*found.used, *found.levels]):
        if name in found.levels and name not in (choice["gold"], choice["subset"]):
            yield f"random within groups of {name}", {"design": STRATA, "by_design": name}


def _has_every_case(choice: Choice) -> bool:
    """Or nearly, since a few specimens are always lost."""
    found = choice.found
    assert found.cases is not None
    column, values = found.cases
    cases = found.data[column].isin(values)
    if choice["problem"] == MISSING and found.whole is not None:
        return bool(cases.sum() >= 0.9 * found.whole[column].isin(values).sum())
    return bool(found.data.loc[cases, choice["gold"]].notna().mean() >= 0.9)
