"""A covariate that belongs in the model but was not measured."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy

from ..errors import ArgumentError
from ..estimate import Array, Estimate, Noise
from ..estimate.arguments import positions
from ..indirect.problem import Problem
from .inputs import CatalogueBridge, read_input
from .normal_means import doubt_pole, normal_mean
from .true_mean import CoxOutcome, Law, mean_problem, outcome_of


@dataclass(frozen=True, eq=False)
class OmittedCovariate(CatalogueBridge):
    """What a regression estimates when a covariate U is left out, and the reverse.

    The true linear predictor is ``x'beta + effect * U``. If U is independent of x, slopes are
    unchanged under the identity and log links, and shrink towards zero under the logit and
    probit (Gail, Wieand and Piantadosi, 1984). The data cannot reveal the inputs, so this bridge
    is meant for :func:`~indirect_nb.sensitivity` and :meth:`forward`.

    Parameters
    ----------
    effect : float or Estimate
        The coefficient of U.
    sd : float or Estimate, optional
        For a normal U, its standard deviation given x; 1 by default.
    prevalence : float or Estimate, optional
        For a binary U, its prevalence where the associated columns are 0.
    association : dict or Estimate, optional
        By coefficient name, the slope of U's mean (or its log odds) on that column.

    Examples
    --------
    >>> naive = inb.glm("tumors ~ treated", inb.datasets.rats(), family="poisson")
    >>> bridge = inb.bridges.OmittedCovariate(0.5, association={"treated": 0.2})
    >>> bridge.forward({"(Intercept)": 1.0, "treated": -1.0}, naive).round(6).tolist()
    [1.125, -0.9]
    """

    effect: Any
    _: KW_ONLY
    sd: Any = None
    prevalence: Any = None
    association: Any = None

    def __post_init__(self) -> None:
        if self.sd is not None and self.prevalence is not None:
            raise ArgumentError("Give sd= for a normal covariate or prevalence= for a binary one.")
        if not isinstance(self.association, Mapping | Estimate | None):
            raise ArgumentError("association must be a dict of coefficient name to slope.")

    def describe(self) -> str:
        """Name the kind of covariate."""
        return (
            f"the bridge for an omitted {'normal' if self.prevalence is None else 'binary'} "
            "covariate"
        )

    def problem(self, naive: Estimate, start: Any) -> Problem:
        """Average the true mean over U."""
        outcome = outcome_of(naive, "OmittedCovariate")
        if isinstance(outcome, CoxOutcome):
            outcome.doubt_single_event("bridges.Simulated has no such limit.")
        model, link, binary = outcome.model, outcome.link, self.prevalence is not None
        parts = [
            read_input(self.effect, ["effect"], "effect"),
            read_input(self.prevalence, ["prevalence"], "prevalence", 0, 1)
            if binary
            else read_input(1.0 if self.sd is None else self.sd, ["sd"], "sd", 0),
        ]
        estimated = isinstance(self.association, Estimate)
        names = self.association._names if estimated else list(self.association or {})
        if names:
            parts.append(read_input(self.association, names, "association"))
        related = model.x[:, positions(model.names, names)]
        inputs = np.concatenate([values for values, _ in parts])

        def moment(beta: Array, inputs: Array, power: int) -> Array:
            eta, shift = outcome.predictor(model.x, beta), related @ inputs[2:]
            if not binary:
                variance = np.array([(inputs[0] * inputs[1]) ** 2])
                return normal_mean(link, eta + inputs[0] * shift, variance, power)[0]
            chance = scipy.special.expit(scipy.special.logit(inputs[1]) + shift)
            return (1 - chance) * link.mean(eta) ** power + chance * link.mean(
                eta + inputs[0]
            ) ** power

        first = outcome.naive._coef.copy()
        if not binary:
            doubt_pole(
                link, outcome.predictor(model.x, first), np.array([(inputs[0] * inputs[1]) ** 2])
            )
            first[positions(model.names, names)] -= inputs[0] * inputs[2:]
        return mean_problem(
            outcome, Law(moment, inputs, Noise.join([noise for _, noise in parts])), first
        )
