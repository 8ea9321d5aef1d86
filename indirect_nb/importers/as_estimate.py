"""One door for every kind of fit."""

from __future__ import annotations

import os

from ..aliases import Table
from ..errors import ArgumentError
from ..estimate import Estimate
from ..estimate.core import check_estimate
from ..estimate.recording import records_findings
from .from_r import read_r_fit
from .python_adapters import from_python, package_of


def as_estimate(
    fit: object, data: Table | None = None, *, frequency: bool | None = None
) -> Estimate:
    """Turn another package's fit into an Estimate, without refitting it.

    :func:`~indirect_nb.adjust` calls this for you. Names, weights, offsets and clusters are kept,
    and standard errors become the sandwich; ``with_cov("model")`` gives the package's own.
    A fit whose rows do not rebuild its own covariance comes
    with its coefficients and that covariance alone, and a warning.

    Parameters
    ----------
    fit
        A statsmodels result (OLS, WLS, GLM, Logit, Probit, Poisson, NegativeBinomial, GEE or
        PHReg), a lifelines Cox fit, anything that :func:`~indirect_nb.from_r` takes, or an
        Estimate.
    data : DataFrame, optional
        The data of a lifelines fit, which does not keep them. For statsmodels it can add columns,
        such as a gold standard, to a fit from arrays.
    frequency : bool, optional
        Whether the fit's weights count people, or are sampling weights. By default, what its
        package's manual says: statsmodels' ``freq_weights`` are counts, and so are lifelines'
        weights unless the fit is robust.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> fit = smf.poisson("tumors ~ treated", inb.datasets.rats()).fit(disp=0)
    >>> inb.as_estimate(fit).params.round(4).to_dict()
    {'Intercept': 1.7984, 'treated': -0.823}
    """
    if not isinstance(frequency, bool | None):
        raise ArgumentError(
            "frequency must be True or False: the fit's own weights are the counts."
        )
    if package_of(fit) in ("statsmodels", "lifelines"):
        return records_findings(from_python)(fit, data, frequency)
    if data is not None:
        raise ArgumentError("data= is for statsmodels and lifelines. Other fits bring their own.")
    if isinstance(fit, str | os.PathLike) or hasattr(fit, "__sexp__"):
        return read_r_fit(fit, None, frequency)
    check_estimate(fit, "naive")
    assert isinstance(fit, Estimate)
    if frequency is not None:
        raise ArgumentError("An Estimate already knows what its rows are. Leave out frequency=.")
    return fit
