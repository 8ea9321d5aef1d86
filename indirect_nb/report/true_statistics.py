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
from ..corrections.lists import BridgeList
from ..corrections.selection_bias import SelectionBias
from ..errors import ArgumentError
from ..findings import chosen, collect_findings, failures, report
from ..inference.adjust import as_bridge
from ..inference.bridge import Bridge
from ..inference.fit import IndirectFit
from ..latent.route import Drawable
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


def bridges_of(fit: Estimate) -> list[Bridge]:
    """Every bridge that has corrected a fit, those of a list one by one."""
    given = (own.bridge for own in Study.of(fit).corrections)
    return [
        part for own in given for part in (own.bridges if isinstance(own, BridgeList) else [own])
    ]


def has_true_values(fit: Estimate) -> bool:
    """Whether each of its corrections is one that speaks of the rows' true values."""
    held = any(own.likelihood.held for own in Study.of(fit).corrections)
    return not held and all(isinstance(own, Drawable | SelectionBias) for own in bridges_of(fit))


def if_sound(fit: Estimate, statistic: Statistic, purpose: str) -> Estimate:
    """The ``statistic`` takes an uncorrected fit, and shows each row's influence."""
    if fit.imputations:
        return ImputedFit([if_sound(part, statistic, purpose) for part in fit.imputations])
    if not isinstance(corrected := fit.origin or fit, IndirectFit):
        return _of_naive(statistic, fit)
    study = Study.of(corrected)
    bridges = [own.bridge for own in study.corrections]
    if not has_true_values(corrected) or corrected.redo is None:
        raise ArgumentError(
            f"{purpose} needs the true values of the columns, and cannot have them after "
            f"{in_words(own.describe() for own in bridges)}. Correct only for errors, gaps or "
            "selection, and hold no parameter fixed."
        )
    naive = _of_naive(statistic, study.corrections[0].naive)
    with collect_findings() as findings:
        found = corrected.redo(naive, bridge=as_bridge(bridges), start=None, bounds=None)
    report(*failures(findings))
    if found.noise.only("imputation").blocks:
        chosen(f"For {purpose}, the true values were drawn, and the fit repeated.")
    return found
