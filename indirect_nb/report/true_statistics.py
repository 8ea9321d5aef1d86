"""What any statistic of a fit and its rows would be, were the data sound.

A corrected fit holds coefficients, but not the true rows that a survival curve or a partial R
squared needs. The statistic of the naive fit is a Model too, so it gets the same correction.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..core.combining import ImputedFit
from ..core.composite import Wrapped
from ..core.estimate import Estimate
from ..core.model import Model
from ..core.paragraph import in_words
from ..core.sampling import Changes, Sampling
from ..errors import ArgumentError, NoClosedFormError
from ..findings import chosen, collect_findings, failures, report
from ..inference.adjust import as_bridge
from ..inference.fit import IndirectFit
from ..numerics.linear import Array
from .study import Study

Statistic = Callable[[Estimate], Estimate]


class _StatisticModel(Wrapped):
    def __init__(self, inner: Model, statistic: Statistic) -> None:
        super().__init__([inner], partial(_of_naive, statistic))
        self.smooth, self.clustered, restore = inner.smooth, inner.clustered, inner.restore
        self.restore = restore and (lambda: _of_naive(statistic, restore()))

    def part(self, rows: Array, changes: Changes, sampling: Sampling, whole: bool = False) -> Model:
        """The statistic may read any column."""
        return super().part(rows, changes, sampling, whole=True)


def _of_naive(statistic: Statistic, fit: Estimate) -> Estimate:
    model = fit.model and _StatisticModel(fit.model, statistic)
    return statistic(fit).with_details(model=model)


def if_sound(fit: Estimate, statistic: Statistic, purpose: str) -> Estimate:
    """The ``statistic`` takes an uncorrected fit, and shows each row's influence."""
    if fit.imputations:
        return ImputedFit([if_sound(part, statistic, purpose) for part in fit.imputations])
    if not isinstance(corrected := fit.origin or fit, IndirectFit):
        return _of_naive(statistic, fit)
    study = Study.of(corrected)
    bridges = [own.bridge for own in study.corrections]
    refusal = ArgumentError(
        f"{purpose} needs the true values of the columns, and cannot have them after "
        f"{in_words(own.describe() for own in bridges)}. Correct only for errors, gaps or "
        "selection, and hold no parameter fixed."
    )
    if any(not own.bridge.listable or own.likelihood.held for own in study.corrections):
        raise refusal
    assert corrected.redo is not None
    naive = _of_naive(statistic, study.corrections[0].naive)
    try:
        with collect_findings() as findings:
            found = corrected.redo(naive, bridge=as_bridge(bridges), start=None, bounds=None)
    except NoClosedFormError as error:
        raise refusal from error
    report(*failures(findings))
    if found.noise.only("imputation").blocks:
        chosen(f"For {purpose}, the true values were drawn, and the fit repeated.")
    return found
