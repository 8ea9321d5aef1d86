"""A bridge whose estimate is found directly, and has no equations left to solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from ..errors import ArgumentError
from ..estimate import Array, Estimate
from .problem import Differentiable, Problem

# A share below this is none.
ROUNDING = 1e-14


@dataclass
class DirectProblem(Problem):
    """The equations ``estimate - theta = 0``. ``make_stack`` gives true rows to average over."""

    make_stack: Callable[[], Any] | None = None

    @classmethod
    def of(cls, found: Estimate, **fields: Any) -> DirectProblem:
        """``fields`` are any of the others. Shares are brought within 0 and 1."""
        values = found.values
        if fields.get("shares"):
            values = np.where(values > ROUNDING, values, 0.0)
            values /= values.sum()
        return cls(
            found.names,
            values.copy(),
            Differentiable(lambda theta: values - theta, lambda theta: -np.eye(len(theta))),
            lambda _: found.noise,
            **{"forward": no_forward, "passes": 1, **fields},
        )

    @cached_property
    def stack(self) -> Any:
        """A StageStack, or None for a fit that is no regression."""
        return None if self.make_stack is None else self.make_stack()


def no_forward(theta: Array) -> NoReturn:
    """Stands in where a bridge cannot be run forwards."""
    raise ArgumentError(
        "This bridge has no model of how the records arise, so it cannot say what the naive fit "
        "would estimate for other true values."
    )
