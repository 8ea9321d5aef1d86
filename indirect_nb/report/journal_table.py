"""One result as a table for a journal."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
import scipy

from ..aliases import Interval, Named
from ..causal.effect import NAMES
from ..causal.estimator import METHOD_NAMES
from ..causal.overlap import POPULATIONS
from ..core.arguments import named_vector
from ..core.estimate import Estimate, ratio_names
from ..core.hypotheses import ENDS
from ..core.paragraph import in_words
from ..core.printing import INDENT
from ..core.summary import Summary, with_findings
from ..errors import ArgumentError, unknown
from ..findings import Cure, Finding, failures, is_separated, note
from ..models.regression import MeanModelFit
from .confounding import Confounding
from .rounding import estimate_cell, estimate_cells, p_cell, percent_cells, ratio_cells
from .study import Row, Study, rows_of, size_of


@runtime_checkable
class Draws(Protocol):
    """A bias analysis, which stands on a higher floor."""

    typical: Estimate | None
    findings: tuple[Finding, ...]

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Medians and intervals."""


@dataclass(frozen=True)
class Measure:
    """What a table's numbers are, and how a row becomes cells. Some rows may have their ``own``."""

    name: str
    title: str
    cells: Callable[[Sequence[Sequence[float]]], list[str]]
    from_link: Callable[..., np.ndarray] = np.asarray
    reference: str = "0 (reference)"
    tested: bool = True
    own: Mapping[str | None, Measure] = field(default_factory=dict)

    def of(self, row: Row) -> Measure:
        """That of one row."""
        return self.own.get(row.parameter, self)


def journal_table(
    fit: Estimate | Draws | Confounding,
    *,
    per: Named | None = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    interval: Interval = "auto",
) -> JournalTable:
    """A result as a journal would print it, with the uncorrected estimates beside it.

    It has ratios where the link gives them, reference rows, N and rounded p-values. A corrected
    row is named for its gold standard. Any failed check stands above the numbers.

    Parameters
    ----------
    fit : Estimate, BiasAnalysis or Confounding
    per : dict, optional
        By coefficient, the change in its covariate to compare; 1 by default.
    labels : dict, optional
        What to call some columns. By default their labels in SPSS, Stata or SAS, or their names.
    alpha : float
    interval : {"auto", "wald", "profile"}
        As for :meth:`Estimate.ratios`. A bias analysis has its own.

    Returns
    -------
    Summary
        It has ``to_word``, ``to_html``, ``to_latex`` and ``to_markdown``.

    Examples
    --------
    >>> naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    >>> fit = inb.adjust(naive, inb.bridges.MeasurementError("no2", reliability=0.9))
    >>> inb.journal_table(fit, per={"no2": 10}).table.iloc[0].tolist()
    ['1.27 (1.01 to 1.60)', '1.31 (1.01 to 1.70)', '0.044']
    """
    if isinstance(fit, Confounding):
        if per is not None or interval != "auto" or alpha not in (0.05, fit.alpha):
            raise ArgumentError("This table takes only labels=. Give alpha= to confounding.")
        return _of_confounding(fit, Study.of(fit.fit, labels))
    drawn = fit if isinstance(fit, Draws) else None
    if drawn is not None and interval != "auto":
        raise ArgumentError("A bias analysis has only the interval of its draws. Omit interval=.")
    final = fit if drawn is None else drawn.typical
    study = Study.of(final, labels)  # type: ignore[arg-type]
    assert isinstance(final, Estimate)
    measure = _measure(study, final)
    units = _units(per, final, measure)
    rows, apart = _chosen(rows_of(study, final, units), study, final, measure)
    found = _own_table(final, drawn, alpha, interval)
    level = f"({100 * (1 - alpha):g}% {'CI' if drawn is None else 'interval'})"
    columns = {f"{measure.name.capitalize()} {level}": (final, found)}
    if study.corrections:
        naive = study.corrections[0].naive if not final.imputations else _pooled_naive(final)
        columns = {f"Corrected {measure.name} {level}": (final, found)}
        if final.scale.shares:
            # A recorded level, such as "unsure", may be no true one.
            rows += [Row(rows[0].variable, n, n) for n in naive.names if n not in final.names]
        if {row.parameter for row in rows} & set(naive.names) and not is_separated(naive.findings):
            heading = f"Uncorrected {measure.name} ({100 * (1 - alpha):g}% CI)"
            columns = {heading: (naive, naive.to_frame(alpha))} | columns
    sources, tables = zip(*columns.values(), strict=True)
    body = [
        *(_cells(row, tables, measure.of(row), units) for row in rows),
        list(map(_count, sources)),
    ]
    index = pd.MultiIndex.from_tuples([*(row[:2] for row in rows), ("N", "")])
    table = pd.DataFrame(body, index.set_names(["variable", "level"]), list(columns))
    if measure.tested and drawn is None:
        tested = (row.parameter if measure.of(row).tested else None for row in rows)
        table["p"] = [*(p_cell(found.p.get(name, np.nan)) for name in tested), ""]
    notes = [*_corrections(study), *_remarks(study, rows, apart, found, drawn is not None)]
    findings = [replace(f, text=study.labelled(f.text)) for f in fit.findings]
    return JournalTable.laid_out(measure.title, table, list(map(study.labelled, notes)), findings)


def _of_confounding(result: Confounding, study: Study) -> JournalTable:
    own = result.fit.to_frame(result.alpha).loc[result.term, ENDS]
    body = {("No hidden confounder", ""): ["", "", estimate_cell(*own)]}
    for (name, times), row in result.bounds.iterrows():
        label = f"A confounder compared with {study.column(name)}", f"{times:g} \u00d7 as strong"
        body[label] = [
            f"{row.r2_treatment:.1%}",
            f"{row.r2_outcome:.1%}",
            estimate_cell(*row[ENDS]),
        ]
    headings = [f"Partial R\u00b2 with {role}" for role in ("treatment", "outcome")]
    index = pd.MultiIndex.from_tuples(body, names=["variable", "level"])
    table = pd.DataFrame(body.values(), index, [*headings, f"Estimate ({1 - result.alpha:.0%} CI)"])
    notes = [*_corrections(study), *result.sentences, "CI, confidence interval."]
    title = study.labelled(f"Hidden confounding of {result.subject}")
    return JournalTable.laid_out(title, table, list(map(study.labelled, notes)), result.findings)


def _pooled_naive(fit: Estimate) -> Estimate:
    """That of all the imputations, and not of the first."""
    while fit.source_fit is not None and fit.source_fit.imputations:
        fit = fit.source_fit
    return fit


def _measure(study: Study, fit: Estimate) -> Measure:
    outcome, model, link = study.outcome(true=True), study.model, fit.scale.link
    percent = Measure("%", f"Percentages at each level of {outcome}", percent_cells, tested=False)
    if fit.scale.shares is not None:
        return percent
    if (plan := study.plan) is not None and fit.scale.derived:
        name = study.column(plan.treatment, true=True)
        title = f"Effect of {name} on {outcome}, in {POPULATIONS[plan.target]}"
        mean = Measure("", "", estimate_cells, tested=False)
        own: dict[str | None, Measure] = dict.fromkeys(NAMES[1:3], mean)
        own[NAMES[3]] = Measure(str(fit.ratio).capitalize(), "", ratio_cells, np.exp)
        return Measure("estimate", title, estimate_cells, own=own)
    # A random effect or an omitted covariate would make the intercept conditional on it.
    alone = model is not None and model.x.shape[1] == 1 and not model.design.formula.terms
    if alone and model is not None and fit.names == model.names:
        if link == "logit" and model.is_one_share:
            return replace(
                percent, title=f"Percentage with {outcome}", from_link=scipy.special.expit
            )
        if link == "log" or (link == "identity" and model.is_one_share):
            name = "mean" if model.is_one_share else "rate"
            back = np.exp if link == "log" else np.asarray
            return Measure(
                name, f"{name.capitalize()} of {outcome}", estimate_cells, back, "", False
            )
    about = "" if outcome is None else f" for {outcome}"
    if fit.ratio is not None and fit.scale.slopes_among(fit.names) and not _has_baselines(study):
        title = fit.ratio.replace("ratio", "ratios", 1).capitalize()
        return Measure(fit.ratio, title + about, ratio_cells, np.exp, "1 (reference)")
    name = "coefficient" if model is not None and link is not None else "estimate"
    return Measure(name, f"{name.capitalize()}s{about}", estimate_cells)


def _has_baselines(study: Study) -> bool:
    """Without an intercept, a factor's coefficients are each level's own odds or rate."""
    if (
        not isinstance(study.first, MeanModelFit)
        or (design := study.first.model_data.design).formula.intercept
    ):
        return False
    return any(coding.levels is not None for coding in design.codings.values())


def _units(per: Named | None, fit: Estimate, measure: Measure) -> dict[str, float]:
    if per is None:
        return {}
    names, sizes = named_vector(per, "per")
    slopes = fit.scale.slopes_among(fit.names) if measure.tested and not measure.own else []
    for name, size in zip(names, sizes, strict=True):
        if name not in slopes:
            raise ArgumentError(f"In per: {unknown('slope', name, slopes)}")
        if size == 0:
            raise ArgumentError(f"per must not be 0. Give the change in {name!r} to compare.")
    return {name: float(size) for name, size in zip(names, sizes, strict=True) if size != 1}


def _chosen(
    rows: list[Row], study: Study, fit: Estimate, measure: Measure
) -> tuple[list[Row], list[Row]]:
    """The rows of the table, and the spreads, which are on another scale and go in its notes."""
    if not measure.tested:
        named = study.outcome(true=True) or ""
        return rows if fit.scale.shares else [row._replace(variable=named) for row in rows], []
    if measure.own:
        return [
            row._replace(variable=measure.of(row).name) if row.parameter == NAMES[3] else row
            for row in rows
        ], []
    if fit.ratio is None or measure.name != fit.ratio:
        return rows, []
    slopes = ratio_names(fit)
    others = [row for row in rows if row.parameter in fit.names and row.parameter not in slopes]
    spreads = [row for row in others if row.variable != "Intercept"]
    return [row for row in rows if row not in others], spreads


def _own_table(
    fit: Estimate, drawn: Draws | None, alpha: float, interval: Interval
) -> pd.DataFrame:
    if drawn is None:
        return fit.to_frame(alpha, interval=interval)
    return drawn.to_frame(alpha).xs("total", level="error").rename(columns={"median": "estimate"})


def _cells(
    row: Row, tables: Sequence[pd.DataFrame], measure: Measure, units: Mapping[str, float]
) -> list[str]:
    if row.parameter is None:
        return [measure.reference] * len(tables)
    scaled = {
        k: table.loc[row.parameter, ENDS].to_numpy(float) * units.get(row.parameter, 1)
        for k, table in enumerate(tables)
        if row.parameter in table.index
    }
    with np.errstate(over="ignore"):
        numbers = [
            [middle, *sorted(ends)] for middle, *ends in map(measure.from_link, scaled.values())
        ]
    texts = dict(zip(scaled, measure.cells(numbers) if numbers else (), strict=True))
    return [texts.get(k, "-") for k in range(len(tables))]


def _count(fit: Estimate) -> str:
    return f"{size:,}" if (size := size_of(fit)) else "-"


def _corrections(study: Study) -> Iterator[str]:
    if study.accounts:
        yield f"Corrected for {in_words(account.corrects for account in study.accounts)}."
    yield from (account.rows for account in study.accounts if account.rows)
    if study.corrections and is_separated(study.first.findings):
        yield "The uncorrected fit has no finite estimate (separation), and is not shown."
    elif true := study.true_names:
        pairs = (f"{name!r} in place of {gold!r}" for name, gold in true.items())
        yield f"The uncorrected fit has {in_words(pairs)}."


def _remarks(
    study: Study, rows: Sequence[Row], apart: Sequence[Row], found: pd.DataFrame, drawn: bool
) -> Iterator[str]:
    for row in apart:
        yield f"{row.variable}: {estimate_cell(*found.loc[row.parameter, ENDS])}."
    if (events := study.events) is not None:
        yield f"The {'uncorrected ' * bool(study.corrections)}fit has {events:,} events."
    if study.first.sampling.clusters is not None:
        yield f"Its rows are in {study.first.nobs:,} clusters."
    if (plan := study.plan) is not None:
        yield (
            f"Estimates are by {METHOD_NAMES[plan.method]}, and compare {plan.levels[1]} with "
            f"{plan.levels[0]}."
        )
    elif study.model is not None and any(len(t) > 1 for t in study.model.design.formula.terms):
        yield "A variable's own row is for 0, or the reference, in those that it interacts with."
    if lost := [row.level for row in rows if row.parameter and row.parameter not in found.index]:
        yield f"Nobody is truly {in_words(lost)}, so those rows are shared among the other levels."
    if drawn:
        yield "Corrected values are medians of a bias analysis; intervals include random error."
        return
    kinds = found.attrs["interval"]
    others = ""
    for kind, words in (("profile", "a profile interval"), ("inversion", "an inverted test")):
        own = [row.variable for row in (*rows, *apart) if kinds.get(row.parameter) == kind]
        others += f"; {words} for {in_words(dict.fromkeys(own))}" * bool(own)
    yield f"CI, confidence interval{others}."


# --------------------------------------------------------------------------------------------------
# Laying out a table of variables and levels as journals do.


class JournalTable(Summary):
    """The result of :func:`journal_table`: a Summary whose ``table`` is by variable and level."""

    @classmethod
    def laid_out(
        cls, title: str, table: pd.DataFrame, notes: Sequence[str], findings: Sequence[Finding]
    ) -> JournalTable:
        """Indent each variable's levels beneath it. Cures are for the analyst, and are left out."""
        labels, cells, above = [], [], None
        for (variable, level), *values in table.itertuples():
            if level and variable != above:
                labels.append(variable)
                cells.append([""] * len(values))
            labels.append(INDENT + level if level else variable)
            cells.append(values)
            above = variable if level else None
        failed = [replace(finding, cure=Cure()) for finding in failures(findings)]
        shown = pd.DataFrame(cells, labels, table.columns)
        result = cls.of(title, shown, [*failed, *map(note, notes)])
        result.table, result.findings = with_findings(table, findings), tuple(findings)
        result.html = result.printed.to_html(ruled=True)
        return result
