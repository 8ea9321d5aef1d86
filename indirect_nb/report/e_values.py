"""E-values (VanderWeele and Ding, 2017) and tipping points (Lin, Psaty and Kronmal, 1998)."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..aliases import Interval
from ..core.arguments import number, positions
from ..core.estimate import Estimate
from ..core.hypotheses import ENDS
from ..core.scale import RARE, RATIOS, Scale
from ..corrections.selection_bias import SelectionBias
from ..data.formula_values import numeric
from ..errors import ArgumentError, check_choice, check_text
from ..findings import note, report
from ..numerics.linear import Array, numbers
from .study import Study
from .true_statistics import bridges_of, has_true_values, if_sound

# A difference of d standard deviations is about a risk ratio of exp(this * d) (Chinn, 2000).
PER_DEVIATION = 0.91


def e_value(
    fit: Estimate,
    parameter: str,
    per: float,
    rare: bool | None,
    alpha: float,
    kind: str | None,
    interval: Interval,
    sd: float | None,
) -> pd.Series:
    """See :meth:`Estimate.e_value`."""
    _check_contrast(fit, parameter)
    if _is_difference(fit, parameter, kind):
        if fit.ratio in ("risk ratio", "rate ratio"):
            # An effect on a risk or a count has a ratio, which needs no conversion.
            return e_value(fit, "log ratio", per, rare, alpha, kind, interval, sd)
        logs = PER_DEVIATION * _differences(fit, parameter, per, alpha, interval) / _spread(fit, sd)
    elif sd is not None:
        raise ArgumentError("sd= is for a difference, and this is a ratio. Leave it out.")
    else:
        logs = _log_risk_ratios(fit, parameter, per, rare, alpha, kind, interval)
    away = np.exp(np.abs(_to_undo(logs)))
    return pd.Series(away + np.sqrt(away * (away - 1)), ["estimate", "interval"], name="E-value")


def tipping_points(
    fit: Estimate,
    parameter: str,
    imbalance: ArrayLike | None,
    shares: ArrayLike | None,
    per: float,
    rare: bool | None,
    alpha: float,
) -> pd.DataFrame:
    """See :meth:`Estimate.tipping_points`."""
    _check_contrast(fit, parameter)
    linear = _is_difference(fit, parameter, None)
    if linear:
        sizes = _to_undo(_differences(fit, parameter, per, alpha, "auto"))
    else:
        sizes = _to_undo(_log_risk_ratios(fit, parameter, per, rare, alpha, None, "auto"))
    index, gaps = _imbalances(imbalance, shares)
    found = sizes / gaps[:, None]
    if not linear and shares is None:
        found = np.exp(found)
    elif not linear:
        # The bias factor is (1 + (ratio - 1) treated) / (1 + (ratio - 1) untreated).
        untreated, treated = (index.get_level_values(k).to_numpy()[:, None] for k in (0, 1))
        found = 1 + np.expm1(sizes) / (treated - np.exp(sizes) * untreated)
        found[~((found > 0) & ((found - 1) * sizes * gaps[:, None] >= 0))] = np.nan
    effect = "difference in the outcome" if linear else "risk ratio"
    heading = f"{effect}, {'per SD of the confounder' if shares is None else 'if present'}"
    return pd.DataFrame(found, index, pd.Index(["estimate", "interval"], name=heading))


def _imbalances(imbalance: ArrayLike | None, shares: ArrayLike | None) -> tuple[pd.Index, Array]:
    if shares is None:
        gaps = numbers([0.1, 0.25, 0.5, 1] if imbalance is None else imbalance, "imbalance").ravel()
        index = pd.Index(gaps, name="imbalance")
    else:
        pairs = np.atleast_2d(numbers(shares, "shares"))
        if imbalance is not None or pairs.shape[1] != 2 or not ((pairs >= 0) & (pairs <= 1)).all():
            raise ArgumentError(
                "Give imbalance=, or else shares= as pairs from 0 to 1, such as [(0.1, 0.3)]."
            )
        index = pd.MultiIndex.from_arrays(pairs.T, names=["untreated", "treated"])
        gaps = pairs[:, 1] - pairs[:, 0]
    if not (len(gaps) and gaps.all() and np.isfinite(gaps).all()):
        raise ArgumentError("A confounder must differ between the groups. Give no imbalance of 0.")
    return index, gaps


def _check_contrast(fit: Estimate, parameter: str) -> None:
    """Of an effect's parameters, only its contrasts can be confounded away."""
    check_text("parameter", parameter)
    if fit.scale.derived is not None and parameter.startswith("mean "):
        raise ArgumentError("Ask about the 'difference', or the 'log ratio'.")


def _is_difference(fit: Estimate, parameter: str, kind: str | None) -> bool:
    effect = fit.scale.derived is not None and parameter == "difference"
    return kind is None and (effect or fit.scale.link == "identity") and not fit.scale.shares


def _differences(fit: Estimate, name: str, per: float, alpha: float, interval: Interval) -> Array:
    positions(fit.names if fit.scale.derived else fit.slopes, [name])
    if not number(per, "per"):
        raise ArgumentError(f"per must not be 0. Give the change in {name!r} to compare.")
    return per * fit.to_frame(alpha, interval=interval).loc[name, ENDS].to_numpy(float)


def _spread(fit: Estimate, sd: float | None) -> float:
    """The outcome's standard deviation. Its residual one would give a larger E-value."""
    if sd is not None:
        return number(sd, "sd", 1e-300)
    if (rows := (study := Study.of(fit)).model) is None:
        raise ArgumentError("The E-value of a difference needs the outcome's SD. Pass it as sd=.")
    if len(pd.unique(np.ravel(rows.response))) <= 2:
        raise ArgumentError(
            "For a binary outcome an E-value needs a ratio. Fit a log or logit link, or use "
            "inb.estimators.treatment_effect."
        )
    outcome = set(rows.design.columns_of(rows.design.formula.response))
    changed = has_true_values(fit) and any(
        isinstance(own, SelectionBias) or outcome & set(own.columns_read(study.first))
        for own in bridges_of(fit)
    )
    variance = if_sound(fit, _variance, "e_value") if changed else _variance(study.first)
    found = float(np.sqrt(variance.values[0]))
    report(note(f"The difference was measured in the outcome's SD, {found:.4g}.", "approximation"))
    return found


def _variance(fit: Estimate) -> Estimate:
    rows = Study.of(fit).model
    assert rows is not None
    y, shares = numeric(rows.response), rows.weights / rows.weights.sum()
    squares = (y - shares @ y) ** 2
    noise = rows.sampling.units.noise((shares * (squares - shares @ squares))[:, None])
    return fit.derive(["variance"], np.array([shares @ squares]), noise)


def _to_undo(ends: Array) -> Array:
    """From an estimate and its interval: the estimate, and the end nearest 0, or 0 if within."""
    return np.array([ends[0], np.clip(0, *sorted(ends[1:]))])


def _log_risk_ratios(
    fit: Estimate,
    parameter: str,
    per: float,
    rare: bool | None,
    alpha: float,
    kind: str | None,
    interval: Interval,
) -> Array:
    """The estimate and its interval, once a common outcome's ratio is turned into a risk ratio."""
    kind = _kind_of(fit.scale, kind)
    table = fit.ratios({parameter: per}, alpha=alpha, kind=kind, interval=interval)
    if rare is None and kind in ("odds ratio", "hazard ratio"):
        if fit.prevalence is None:
            raise ArgumentError(
                f"The E-value of this {kind} depends on how common the outcome is, which the "
                f"estimate does not say. Pass rare=True if under {RARE:.0%} have it, or rare=False."
            )
        rare = fit.prevalence < RARE
    ratios = table.loc[parameter, ENDS].to_numpy(dtype=float)
    if kind == "odds ratio" and not rare:
        ratios = np.sqrt(ratios)
    elif kind == "hazard ratio" and not rare:
        ratios = (1 - 0.5 ** np.sqrt(ratios)) / (1 - 0.5 ** np.sqrt(1 / ratios))
    return np.log(ratios)


def _kind_of(scale: Scale, kind: str | None) -> str:
    """The kind of ratio that the user named, or else that the scale gives."""
    if kind is not None:
        check_choice("kind of ratio", kind, RATIOS)
        return kind
    if scale.ratio == "time ratio":
        raise ArgumentError("An E-value is not defined for a time ratio. Fit a Cox model.")
    if scale.ratio is not None or scale.published:
        return scale.ratio or "risk ratio"
    if scale.link is not None:
        raise ArgumentError(
            f"An E-value is for a ratio or a difference, and under the {scale.link} link the "
            "coefficients are not logarithms of ratios. Fit a linear, log, logit or Cox model."
        )
    raise ArgumentError(
        "An E-value is for a ratio, and these coefficients are not known to be logarithms of "
        "ratios. If they are, pass kind='odds ratio' or such."
    )
