"""Write the manual's "What works with what": ``python -m laws.page``, from the tests folder."""

from pathlib import Path

from .analysis import CASES
from .bridges import BRIDGES
from .fits import FEATURES, KINDS
from .refusals import DISAGREEMENTS, REFUSALS, declared

PATH = Path(__file__).parents[2] / "docs" / "what-works.md"
INTRODUCTION = """\
<!-- Made from tests/laws/refusals.py by tests/laws/page.py. -->

# What works with what

Every fit, design and bridge below is tried with the others, and with every operation. Each of the
{cases:,} combinations either obeys [the laws](architecture.md#laws), or is refused with an error
that says why, as {refused:.0%} are. This page lists those refusals, and the known exception.

## Fits and designs

A design has none, one or two of these features; "no" means that the fit has no way to be given one.
A survey is a fit from R's survey package.

{fits}

## Bridges

{bridges}

## Refusals

{refusals}

## Where the bootstrap disagrees

{disagreements}

## Other limits

Your own data can be refused for other reasons, such as too few validated rows. Further limits on
lists are under [Several biases at once](bridges.md#several-biases-at-once).
"""
STEPS = {
    "Validated next": "`Validated` on the corrected fit",
    "predict in R": "`predict` on `to_r()`",
    "parametric bootstrap": "Parametric `bootstrap`",
}


def table(head, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def steps(refusal):
    lists = [step.removeprefix("list with ") for step in refusal.steps if step.startswith("list")]
    shown = [STEPS.get(s, f"`{s}`") for s in refusal.steps if not s.startswith("list")]
    if lists and "adjust" not in refusal.steps:
        shown.append("A list with " + (f"`{lists[0]}`" if len(lists) == 1 else "any other"))
    return ", ".join(shown)


def design(refusal):
    return (
        f"Without {refusal.unless}" if refusal.unless else ", ".join(refusal.designs).capitalize()
    )


def forms():
    found = {}
    for name, entry in BRIDGES.items():
        if entry.classes:
            label = f"`{entry.classes[0].__name__}`" if len(entry.classes) == 1 else "Lists"
            found.setdefault(label, []).append(name)
    return [[label, "; ".join(names)] for label, names in found.items()]


def text():
    fits = [
        [name[0].upper() + name[1:], *("no" if f in kind.lacks else "yes" for f in FEATURES)]
        for name, kind in KINDS.items()
    ]
    refusals = [
        [
            steps(r),
            *(group.label if group else "Any" for group in (r.fits, r.bridges)),
            design(r) or "Any",
            r.reason,
        ]
        for r in REFUSALS
    ]
    return INTRODUCTION.format(
        cases=len(CASES),
        refused=sum(bool(declared(case, "adjust")) for case in CASES) / len(CASES),
        disagreements="\n".join(
            f"- {case.replace(' | ', '; ')}: {why}." for case, why in DISAGREEMENTS.items()
        ),
        fits=table(["Fit", *map(str.capitalize, FEATURES)], fits),
        bridges=table(["Bridges", "Forms that are tried"], forms()),
        refusals=table(["Refused", "Fit", "Bridge", "Design", "Why, and what to do"], refusals),
    )


if __name__ == "__main__":
    PATH.write_text(text())
