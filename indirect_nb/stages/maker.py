"""What the stages need to know of the bridge that makes them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from ..estimate import Array
from ..models.model_data import ModelData
from .redrawing import RedrawnBridge
from .setting import Setting
from .stage import Stage


class StageMaker(RedrawnBridge):
    """A bridge that makes a Stage. Users subclass :class:`~indirect_nb.bridges.RegressionBridge`.

    That class describes the attributes.
    """

    order = 50
    models_covariates = False
    any_correlation = False
    single_event: bool | None = None
    # Whether stored functions of its columns can be computed again, and whether it moves them.
    recomputes = False
    shifts_its_columns = False
    by: str | None = None

    def reweights(self, model: ModelData) -> bool:
        """Whether it needs the rows reweighted; see :mod:`indirect_nb.stages.weighting`."""
        return False

    def selects_by(self) -> list[str]:
        """The columns on which being in the study depends, if it is a bridge for selection."""
        return []

    def chances(self, model: ModelData) -> Array:
        """Each row's chance of being in the study, were those columns as recorded."""
        return np.ones(len(model.rows))

    def undoes_levels(self, model: ModelData) -> bool:
        """Whether it corrects a categorical covariate, which selection may then depend on."""
        return False

    def reweighting_is_exact(self, model: ModelData) -> bool:
        """Whether, in a saturated model, reweighting gives the same answer as its own stage."""
        return False

    def recalibrates(self) -> bool:
        """Whether the equations should use the expected true covariates, not those recorded."""
        return False

    def variables(self, model: ModelData) -> list[str]:
        """The variables of the formula that it corrects. No other bridge may do so too."""
        return []

    def columns(self, model: ModelData) -> list[str]:
        """The columns of the data behind those."""
        return [name for code in self.variables(model) for name in model.design.columns_of(code)]

    def stage(self, setting: Setting) -> Stage:
        """Say what the truth may be."""
        raise NotImplementedError

    @classmethod
    def stages(cls, bridges: Sequence[Self], setting: Setting) -> None:
        """Add the stages of all the bridges of this class; override to model them jointly."""
        for bridge in bridges:
            setting.stages.append(bridge.stage(setting))
