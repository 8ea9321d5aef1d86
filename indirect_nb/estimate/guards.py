"""A check that refits can be trusted, made before anything relies on them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import DataError, IndirectError, listed
from ..findings import collect_findings
from ..numerics.arrays import Array
from .core import Estimate

# In standard errors. An imported fit may lie half this far from the root that a refit finds.
TOLERANCE = 0.1


def check_refit(fit: Estimate, refit: Callable[[], Array], purpose: str) -> None:
    """Refuse unless ``refit``, which repeats the fit on unchanged data, gives its values."""
    start = f"{purpose} relies on refits, but a refit on unchanged data"
    try:
        with collect_findings(), np.errstate(all="ignore"):
            values = np.asarray(refit())
    except IndirectError as error:
        raise type(error)(f"{start} failed. {error}") from error
    errors = np.sqrt(np.diag(fit.noise.cov))
    # A parameter on its boundary has no scale to be judged on.
    judged = np.array([name not in fit.undefined for name in fit.names])
    with np.errstate(invalid="ignore"):
        near = np.abs(values - fit.values) <= TOLERANCE * errors + 1e-6 * np.abs(fit.values) + 1e-12
    if (moved := judged & ~near).any():
        k = int(np.argmax(moved))
        raise DataError(
            f"{start} does not reproduce {listed(np.array(fit.names)[moved], 5)}: the first is "
            f"{values[k]:.4g}, not {fit.values[k]:.4g}. The fit may be unconverged or separated, "
            "may read its response or terms in another way than we do, or may depend on something "
            "outside its data. Fit the model with inb.glm, inb.coxph or inb.gee, or give an "
            "estimating function all that it needs in its data."
        )
