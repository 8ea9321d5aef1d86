"""The array type, and reading one."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..errors import ArgumentError

Array: TypeAlias = NDArray[Any]


def numbers(value: object, what: str) -> Array:
    """Convert to a float array, or say what could not be converted."""
    try:
        if value is None:
            raise TypeError("got None")
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{what} must be numeric, of one regular shape ({error}).") from None
