"""A result as the adjustment explorer shows it: its verdict, its table and the tabs beneath."""

from __future__ import annotations

import base64
from dataclasses import replace

import ipywidgets
import numpy as np
import pandas as pd

import indirect_nb as inb
from indirect_nb import plots
from indirect_nb.core.estimate import ratio_names
from indirect_nb.core.hypotheses import describe_intervals, named_per
from indirect_nb.core.printing import html_table
from indirect_nb.findings import NO_PROBLEM, by_line, collect_findings
from indirect_nb.inference.bridge import no_forward
from indirect_nb.inference.selection import COSTS
from indirect_nb.plots.style import BLUE, GREY, ORANGE, row_height, wrapped
from indirect_nb.report.confounding import is_linear
from indirect_nb.report.journal_table import JournalTable
from indirect_nb.report.study import Study, parameter_labels
from indirect_nb.report.true_statistics import has_true_values

from .bridge_choice import GOLD
from .bridge_form import Input
from .controls import Tabs, as_html, hint, menu, offer, optional, show
from .downloads import Downloads, Files, Picture, csv_file
from .possible import Trials

# --------------------------------------------------------------------------------------------------
# The tabs beneath a result: its pictures, numbers, code and methods paragraph.

BRIDGE = (
    "The curve is what the uncorrected fit would give for each true value. The correction reads it "
    "backwards."
)
PICTURES = "Estimates", "Balance", "Overlap", "Bridge", "Sensitivity", "Confounding", "Submodels"
AS_RECORDED = "This is for the values as they were recorded."
Result = inb.Estimate | inb.BiasAnalysis
Per = dict[str, float]


class ResultTabs(Tabs):
    """Only the tab in view is drawn, which keeps the sliders quick."""

    def __init__(self, listing: ipywidgets.HTML) -> None:
        self.note, self.numbers, self.methods = (ipywidgets.HTML() for _ in range(3))
        self.picture, self.swept = Picture(), menu("Input to vary")
        self.benchmark = menu("Compare it with")
        self.methods_files = Downloads("Copy methods")
        self.note.add_class("inb-note")
        self.methods.layout.max_width = "760px"
        drawing = ipywidgets.VBox(
            [self.swept, self.benchmark, self.note, self.picture, self.picture.files]
        )
        pages = dict.fromkeys(PICTURES, drawing)
        methods = ipywidgets.VBox([self.methods, self.methods_files])
        super().__init__(pages | {"Numbers": self.numbers, "Methods": methods, "Code": listing})
        self._sweep: tuple[object, inb.Sensitivity] | None = None

    def keep_those_for(self, result: Result, trials: Trials) -> None:
        """Leave out the tabs that would have nothing to show."""
        applies = {
            "Bridge": _has_curve(result),
            "Sensitivity": isinstance(result, inb.IndirectFit) and bool(_sweeps(trials)),
            "Submodels": _has_submodels(result),
            "Balance": _effect_behind(result) is not None and bool(_benchmarks(result, "")),
            "Overlap": _effect_behind(result) is not None,
            "Confounding": _may_be_confounded(result),
        }
        self.offer(without=[view for view in applies if not applies[view]])

    def clear(self) -> None:
        """Show nothing, as when the result is out of date."""
        show(self.picture, False)
        show(self.swept, False)
        show(self.benchmark, False)
        self.note.value = self.methods.value = ""
        self.methods_files.offer({})

    def draw(self, result: Result, parameter: str, per: Per, trials: Trials) -> None:
        """Fill the tab in view."""
        view, size = self.current, per.get(parameter, 1)
        if view == "Methods":
            show_methods(result.methods(), self.methods, self.methods_files)
        elif view in ("Numbers", "Code"):
            return
        elif isinstance(result, inb.BiasAnalysis):
            self.picture.draw(
                lambda ax: plots.bias_distribution(result, parameter, ax=ax, per=size), (7, 3.6)
            )
        elif view == "Estimates":
            self._draw_forest(result, per)
        elif view in ("Balance", "Overlap") and (effect := _effect_behind(result)) is not None:
            table, draw = getattr(effect, view.lower())(), getattr(plots, view.lower())
            self.note.value = html_table(table) + hint(AS_RECORDED) * (effect is not result)
            size_of = (
                (7, 1.4 + 0.24 * min(len(table), 30), 2.4) if view == "Balance" else (7, 3.6, 1)
            )
            self.picture.draw(lambda ax: draw(effect, ax=ax), size_of[:2], size_of[2])
        elif view == "Confounding":
            self._draw_confounding(result, parameter)
        elif view == "Submodels" and _has_submodels(result):
            found = inb.select(result, time_limit=2)
            summary = found.summary()
            self.note.value = html_table(summary.table) + hint(COSTS)
            labels = [wrapped(" + ".join(terms), 44) for terms in found.models.terms[:8]]
            height = 1.2 + row_height(labels, 0.35) * len(labels)
            self.picture.draw(lambda ax: plots.model_costs(found, ax=ax), (7.5, height), None)
        elif view == "Sensitivity" and isinstance(result, inb.IndirectFit) and _sweeps(trials):
            self._draw_sensitivity(result, parameter, size, trials)
        elif view == "Bridge" and isinstance(result, inb.IndirectFit) and _has_curve(result):
            self.note.value = hint(BRIDGE)
            self.picture.draw(
                lambda ax: plots.bridge_curve(result, parameter, ax=ax),
                (7, 3.6),
                None if len(parameter) > 12 else 0.8,
            )
        else:
            self.note.value = hint("This result has no such picture.")

    def _draw_forest(self, result: inb.Estimate, per: Per) -> None:
        ratios = bool(ratio_names(result))
        labels = list(map(wrapped, parameter_labels(result).values()))
        longest = max(len(line) for label in labels for line in label.splitlines() or [""])
        self.picture.draw(
            lambda ax: plots.forest(result, ax=ax, ratios=ratios, per=per or None, labelled=True),
            (7, 1.3 + row_height(labels, 0.45) * min(len(result.names), 100)),
            0.4 + 0.09 * longest + 0.8 * bool(per),
        )

    def _draw_confounding(self, result: inb.Estimate, parameter: str) -> None:
        term = parameter if _effect_behind(result) is None else "difference"
        offer(self.benchmark, optional(_benchmarks(result, term), "(no covariate)"))
        show(self.benchmark, len(self.benchmark.options) > 1)
        found = result.confounding(term, benchmark=self.benchmark.value)
        self.note.value = inb.journal_table(found).html
        self.picture.draw(lambda ax: plots.confounding(found, ax=ax), (7, 4.8), None)

    def _draw_sensitivity(
        self, result: inb.IndirectFit, parameter: str, per: float, trials: Trials
    ) -> None:
        sweeps = _sweeps(trials)
        offer(
            self.swept,
            [(own.dial.label + " (second bias)" * k, name) for name, (k, own) in sweeps.items()],
        )
        show(self.swept, len(sweeps) > 1)
        name, (form, own) = self.swept.value, sweeps[self.swept.value]
        current = trials.choices[form].numbers[own.name][own.place]
        others = [other.dial.value for _, other in trials.inputs if other is not own]
        key = (
            result.naive,
            parameter,
            name,
            own.dial.reach,
            others,
            [c.shown for c in trials.choices],
        )
        if self._sweep is None or self._sweep[0] != key:
            low, high = trials.range_of(form, own) or (current, current)
            # Each drawn fit takes a second or so.
            count = 7 if result.likelihood.problem.drawn else 25
            with collect_findings():
                sweep = inb.sensitivity(
                    result.naive, result.bridge, {name: np.linspace(low, high, count)}, parameter
                )
            self._sweep = key, sweep
        sweep = self._sweep[1]
        low, high = sweep.table.index[[0, -1]]
        if (low, high) != own.dial.reach:
            self.note.value = hint(f"These data allow only values from {low:g} to {high:g}.")
        ratios = parameter in ratio_names(result)
        self.picture.draw(
            lambda ax: plots.sensitivity_band(
                sweep, current=current, ax=ax, ratios=ratios, per=per
            ),
            (7, 3.6),
            None if len(parameter) > 12 else 0.8,
        )


def _has_curve(result: Result) -> bool:
    return (
        isinstance(result, inb.IndirectFit) and result.likelihood.problem.forward is not no_forward
    )


def _effect_behind(result: Result) -> inb.TreatmentEffect | None:
    first = Study.of(result).first if isinstance(result, inb.Estimate) else None
    return first if isinstance(first, inb.TreatmentEffect) else None


def _may_be_confounded(result: Result) -> bool:
    if not isinstance(result, inb.Estimate) or not (result.slopes and has_true_values(result)):
        return False
    return is_linear(Study.of(result).first) or _effect_behind(result) is not None


def _benchmarks(result: Result, term: str) -> list[str]:
    """The covariates that are no part of the term."""
    assert isinstance(result, inb.Estimate)
    study = Study.of(result)
    assert study.model is not None
    design = study.model.design if study.plan is None else study.plan.propensity.design
    parts = zip(design.formula.terms, design.column_parts(), strict=True)
    own = {
        n for codes, names in parts if term in names for c in codes for n in design.columns_of(c)
    }
    columns = (name for code in design.predictors for name in design.columns_of(code))
    return [name for name in dict.fromkeys(columns) if name not in own]


def _has_submodels(result: Result) -> bool:
    if not isinstance(result, inb.Estimate) or result.scale.shares or result.scale.derived:
        return False
    return len(set(result.terms or result.names) - {"(Intercept)"}) > 1


def _sweeps(trials: Trials) -> dict[str, tuple[int, Input]]:
    """The dials, by the name that :func:`~indirect_nb.sensitivity` takes for each."""
    # A gold standard comes first in the list.
    golden = [k for k, choice in enumerate(trials.choices) if choice["known"] == GOLD]
    listed = len(trials.choices) > 1
    return {
        f"{max(k, len(golden))}." * listed + own.swept: (k, own)
        for k, own in trials.inputs
        if own.swept
    }


# --------------------------------------------------------------------------------------------------
# A fit or a bias analysis as HTML: its verdict, its table, and all its numbers.

VERDICTS = {
    NO_PROBLEM: ("Assumptions that the data cannot test may still be false.", "#009E73"),
    "caution": ("Read the warning before you report this.", BLUE),
    "unreliable": ("Do not report these numbers.", ORANGE),
}


def verdict(result: inb.Estimate | inb.BiasAnalysis) -> str:
    """What to read first."""
    advice, colour = VERDICTS[result.verdict]
    text = f"Verdict: {result.verdict}. {advice}"
    if result.verdict == NO_PROBLEM and not isinstance(result, inb.IndirectFit | inb.BiasAnalysis):
        # Where nothing was checked, "no problem found" would promise too much.
        text, colour = "Nothing has been corrected yet.", GREY
    css = (
        f"font-weight: bold; line-height: 1.4; padding: 5px 8px; border-left: 4px solid {colour}; "
    )
    grave = result.verdict == "unreliable"
    css += "color: white; background: #B34700" if grave else f"background: {colour}22"
    return as_html(text, css=css)


def _unrounded(
    result: inb.Estimate | inb.BiasAnalysis, per: dict[str, float] | None
) -> tuple[str, pd.DataFrame]:
    """A table that holds ratios where the link gives them, and its title."""
    if isinstance(result, inb.BiasAnalysis):
        table = (
            result.ratios()
            if (ratio := ratio_names(result.naive) and result.naive.ratio)
            else result.to_frame()
        )
        return f"{(ratio or 'estimate').capitalize()}s over {len(result.total)} draws", table
    if not result.ratio or result.scale.derived or (table := result.ratios(per)).empty:
        table = result.summary().shown.copy()
        table.attrs = {"interval": result.to_frame().attrs["interval"]}
        return "Estimates", table
    intervals = table.attrs["interval"]
    table = table.rename(columns={"estimate": result.ratio}).rename_axis(columns=None)
    table = named_per(table, per).rename(
        columns=lambda name: name.replace("naive", "uncorrected").replace("_", " ")
    )
    for label, other in getattr(result, "beside", {}).items():
        table[label] = (
            other.with_details(terms=result.terms)
            .ratios(per, kind=result.ratio)
            .estimate.to_numpy()
        )
    table.attrs["interval"] = intervals
    kind = f"Corrected {result.ratio}" if isinstance(result, inb.IndirectFit) else result.ratio
    return f"{kind.capitalize()}s, with 95% intervals", table


def report_html(result: inb.Estimate | inb.BiasAnalysis, table: JournalTable) -> str:
    """The table, with what it rests on folded away. An unreliable one is struck through."""
    summary, html = result.summary(), replace(table.printed, lead=()).to_html(ruled=True)
    if result.verdict == "unreliable":
        struck = "<style>.inb-unreliable td + td {text-decoration: line-through}</style>"
        html = f'{struck}<div class="inb-unreliable" style="opacity: 0.6">{html}</div>'
    # The explorer shows the warnings above, and the table holds the intervals that are advised.
    notes = by_line([f for f in summary.findings if not f.warns and f.kind != "curvature"])
    more = "".join(map(hint, [summary.heading, *summary.lead[:1], *notes]))
    more += html_table(summary.shown)
    fold = f"<summary><small>Assumptions, checks and coefficients</small></summary>{more}"
    return f'<div style="overflow-x: auto; line-height: 1.4">{html}<details>{fold}</details></div>'


def table_files(table: JournalTable) -> tuple[Files, str, str]:
    """What Downloads offers of the table. Every form of it carries any failed check."""
    text = "\n".join(
        [table.heading, *table.lead, table.shown.to_csv(sep="\t", lineterminator="\n")]
    )
    marked = table.table.assign(verdict=table.table.attrs["verdict"]) if table.lead else table.table
    files = {"Save for Word": ("table.docx", table.to_word)}
    return files | {"Save CSV": csv_file("table", lambda: marked)}, table.html, text


def show_methods(methods: inb.Methods, page: ipywidgets.HTML, files: Downloads) -> None:
    """Put a methods paragraph on the page, and behind its buttons."""
    page.value = f'<div style="line-height: 1.45">{methods.html}</div>'
    files.offer({"Save text": ("methods.txt", methods.encode)}, methods.html, str(methods))


def all_numbers(result: inb.Estimate | inb.BiasAnalysis, per: dict[str, float] | None) -> str:
    """The numbers before rounding, with a link that downloads them."""
    title, table = _unrounded(result, per)
    encoded = base64.b64encode(table.to_csv().encode()).decode()
    link = (
        f'<a download="result.csv" href="data:text/csv;base64,{encoded}" '
        'style="text-decoration: underline">Download as CSV</a>'
    )
    kinds = table.attrs.get("interval")
    intervals = hint(f"Intervals: {describe_intervals(kinds)}.") if kinds else ""
    body = as_html(title, "strong") + html_table(table) + intervals + link
    return f'<div style="overflow-x: auto; line-height: 1.4">{body}</div>'
