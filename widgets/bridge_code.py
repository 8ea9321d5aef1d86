"""The Python that makes the bridge which a user has chosen."""

from __future__ import annotations

from collections.abc import Sequence

from .bridge_choice import (
    GOLD,
    GUESS,
    MISCLASSIFIED,
    OMITTED,
    RANDOM,
    REPLICATES,
    SELECTED,
    STRATA,
    Choice,
    applies,
)
from .explorer import IncompleteError
from .script import Source, call


def bridge_source(choices: Sequence[Choice], table: str) -> str:
    """One bridge or a list; ``table`` is the code for the data."""
    if any(choice["known"] == GOLD for choice in choices):
        return _validated(choices, table)
    sources = list(map(source_of, choices))
    return sources[0] if len(sources) == 1 else "[\n    " + ",\n    ".join(sources) + ",\n]"


def _validated(choices: Sequence[Choice], table: str) -> str:
    """One Validated, for the gold standards of all the choices."""
    if any(choice["known"] != GOLD for choice in choices):
        raise IncompleteError(
            "choose a gold standard for both biases or for neither, as the two ways do not combine."
        )
    true, designs = {}, []
    for choice in choices:
        gold = choice.required("gold", "the gold standard")
        design = choice.required("design", "how the validated rows were chosen")
        by = choice.required("by_design", "the column that gives the design")
        if (flag := choice["subset"]) is not None:
            gold = Source(f"{table}[{gold!r}].where({table}[{flag!r}] == 1)")
        true[choice["column"]] = gold
        designs.append({"strata" if design == STRATA else "probability": by})
    if designs[0] != designs[-1]:
        raise IncompleteError("choose the same design for both gold standards.")
    return call("inb.bridges.Validated", repr(true), **designs[0])


def source_of(choice: Choice) -> str:
    """The call for any choice but a gold standard."""
    problem, found = choice["problem"], choice.found
    if not applies(found, problem):
        raise IncompleteError(f"choose another bias, since {problem} does not apply to this model.")
    if problem == RANDOM:
        name, _, method = choice["distribution"].partition(", ")
        return call("inb.bridges.RandomEffect", repr(name), method=method or None)
    column = choice.required("column", "the column")
    choice.required("known", "what you have")
    inputs = _inputs(choice)
    if problem == SELECTED:
        (ratio,) = choice.numbers["selection"]
        chances = [_rounded(chance / max(ratio, 1)) for chance in (ratio, 1)]
        table = {found.selectable: found.levels[str(found.selectable)], "probability": chances}
        return call("inb.bridges.SelectionBias", f"pd.DataFrame({table!r})")
    if problem == OMITTED:
        inputs["association"] = {column: inputs["association"]}
        return call("inb.bridges.OmittedCovariate", **inputs)
    inputs |= {"by": choice["by"], "single_event": found.single_event or None}
    if problem == MISCLASSIFIED:
        return call("inb.bridges.Misclassification", repr(column), **inputs)
    return call("inb.bridges.MeasurementError", repr(column), **inputs, **_error_options(choice))


def _error_options(choice: Choice) -> dict[str, object]:
    options: dict[str, object] = {}
    if columns := choice.required("replicates", "the columns with further measurements"):
        repeats = choice["known"] == REPLICATES
        options = {"replicates": columns, "average": True} if repeats else {"reference": columns}
    if choice["shape"] in ("multiplicative", "Berkson"):
        options[choice["shape"].lower()] = True
    usual = {"distribution": "normal", "intercept": 0, "slope": 1}
    return options | {name: choice[name] for name in usual if choice[name] != usual[name]}


def _inputs(choice: Choice) -> dict[str, object]:
    guessed = choice["known"] == GUESS
    if guessed and all(low == high for low, high in choice.numbers.values()):
        raise IncompleteError("widen a range to cover the values that you think possible.")
    found: dict[str, object] = {}
    for name, (first, *rest) in choice.numbers.items():
        if guessed and rest[0] > first:
            found[name] = Source(f"stats.uniform({first:g}, {rest[0] - first:.2g})")
        elif by := choice["by"]:
            values = map(_rounded, (first, *rest))
            found[name] = dict(zip(choice.found.levels[by], values, strict=True))
        else:
            found[name] = _rounded(first)
    return found


def _rounded(value: float) -> float:
    return float(f"{value:.10g}")
