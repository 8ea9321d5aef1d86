"""Reading a statsmodels result or a lifelines fitter, as far as it can be trusted."""

from __future__ import annotations

from types import ModuleType
from typing import Any

from ..aliases import Table
from ..errors import ArgumentError, IndirectError
from ..estimate import Estimate
from ..findings import collect_findings, report, warn
from ..sampling.frames import as_frame
from . import lifelines_adapters, statsmodels_adapters
from .foreign import DistrustError, doubt_numbers_only, with_whole_data


def package_of(value: object) -> str:
    """The package that defines an object's class."""
    return type(value).__module__.split(".")[0]


def from_python(fit: Any, data: Table | None, frequency: bool | None) -> Estimate:
    """See :func:`~indirect_nb.as_estimate`."""
    lifelines = package_of(fit) == "lifelines"
    if not hasattr(fit, "params_" if lifelines else "params"):
        raise ArgumentError(
            f"This {type(fit).__name__} has not been fitted, or is no regression. Pass the result "
            "of a regression's .fit()."
        )
    adapters: ModuleType = lifelines_adapters if lifelines else statsmodels_adapters
    model = fit if lifelines else getattr(fit, "model", fit)
    kind = f"{package_of(model)}.{type(model).__name__}"
    if not adapters.converged(fit):
        warn(
            "convergence",
            f"{package_of(fit)} reports that this fit did not converge.",
            "Refit it before trusting any number.",
            grave=True,
        )
    try:
        with collect_findings() as findings:
            ours = adapters.rebuilt(fit, data, frequency)
    except IndirectError:
        raise
    except Exception as error:  # Another package's object can fail in any way.
        known = isinstance(error, DistrustError)
        reason = str(error) if known else f"reading its rows failed with {error!r}"
        return _numbers_only(adapters, fit, kind, reason, frequency)
    report(*findings)
    whole = getattr(getattr(model, "data", None), "frame", None) if data is None else data
    return ours if whole is None else with_whole_data(ours, as_frame(whole))


def _numbers_only(
    adapters: ModuleType, fit: Any, kind: str, reason: str, frequency: bool | None
) -> Estimate:
    if frequency is not None:
        raise ArgumentError(
            f"frequency= needs the rows of this {kind} fit, but {reason}. Leave it out, or fit "
            "with inb.glm or inb.coxph."
        )
    try:
        with collect_findings() as caveats:
            numbers = adapters.numbers_only(fit, f"Fit of class {kind}")
    except IndirectError:
        raise
    except Exception as error:
        raise ArgumentError(
            f"The coefficients and covariance of this {kind} fit cannot be read ({error!r}), and "
            f"{reason}. Fit it again, or pass the numbers as inb.Estimate(params, cov)."
        ) from None
    doubt_numbers_only(kind, ". ".join([reason, *map(str, caveats)]))
    return numbers
