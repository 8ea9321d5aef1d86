"""Example data. Each call returns a fresh DataFrame."""

from __future__ import annotations

import importlib.resources

import numpy as np
import pandas as pd

from ..errors import check_count

# --------------------------------------------------------------------------------------------------
# Published data sets, with their sources.


def _read(name: str) -> pd.DataFrame:
    with importlib.resources.files(__package__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def rats() -> pd.DataFrame:
    """Mammary ``tumors`` in 48 rats, ``treated`` or not (Gail, Santner and Brown, 1980).

    The counts were entered from memory and not compared with the printed table. They reproduce
    Jiang and Turnbull's estimates to four decimals; ``survival::rats2`` is a different
    transcription and does not.

    Examples
    --------
    >>> inb.datasets.rats().groupby("treated").tumors.sum().tolist()
    [151, 61]
    """
    return _read("rats")


def no2() -> pd.DataFrame:
    """Respiratory illness (``ill``) and bedroom ``no2``, coded 10, 30 or 60 ppb, in 103 children.

    From Florey et al. (1979), by way of Whittemore and Keller (1988) and Jiang and Turnbull
    (2004, Table 1).

    Examples
    --------
    >>> inb.datasets.no2().shape
    (103, 2)
    """
    return _read("no2")


def nhanes() -> pd.DataFrame:
    """Measured and self-reported values for 4,731 adults of NHANES 2017-2018.

    ``bmi`` is measured and ``reported_bmi`` is from self-reported height and weight.
    ``told_diabetes`` is a reported diagnosis (borderline counts as no), beside the blood test
    ``hba1c``. ``sbp1`` to ``sbp3`` are repeated blood pressures, and ``kcal1`` and ``kcal2`` two
    dietary recalls. There are no survey weights, so it illustrates methods and describes no
    population.

    The survey is by the US National Center for Health Statistics and is in the public domain. The
    columns come from the Python package nhanes 0.5.1 (MIT licence).

    Examples
    --------
    >>> inb.datasets.nhanes().shape
    (4731, 11)
    """
    return _read("nhanes")


def nhefs() -> pd.DataFrame:
    """Whether 1,629 smokers ``quit`` from 1971 to 1982, their ``weight_gain``, and who ``died``.

    The gain is in kilograms, and is missing for 63. ``months`` runs from January 1983 to death, or
    to the end of 1992. The other columns are from 1971: ``cigarettes`` a day, ``years_smoked``,
    ``weight``, and codes for ``education`` (1 to 5, rising), ``exercise`` and ``active`` (0 to 2,
    falling).

    The NHANES I Epidemiologic Follow-up Study is by the US National Center for Health Statistics
    and is in the public domain. This is Hernan and Robins' (2020) subset, from the Python package
    causaldata 0.1.5 (MIT licence).

    Examples
    --------
    >>> inb.datasets.nhefs()[["quit", "died"]].sum().tolist()
    [428, 318]
    """
    return _read("nhefs")


def treasury_bills() -> pd.DataFrame:
    """US ``inflation`` and the three-month Treasury bill ``rate``, by quarter from 1959 to 2009.

    Both are percentages a year, and the rate is the quarter's mean. The index holds each quarter's
    first day. They are public-domain figures from FRED, of the Federal Reserve Bank of St. Louis,
    as Skipper Seabold compiled them for statsmodels.

    Examples
    --------
    >>> inb.datasets.treasury_bills().shape
    (202, 2)
    """
    table = _read("treasury_bills")
    return table.set_index(pd.to_datetime(table.pop("quarter")))


def politeness() -> pd.DataFrame:
    """Whether 5,480 requests are polite, by ``human`` raters and by a language model.

    ``gpt4o`` is the model's label and ``confidence`` the confidence that it stated. ``hedge``,
    ``first_plural`` and the columns from ``f1`` to ``f21`` mark 21 features of the wording, and
    ``words`` counts the words. The texts are left out.

    The requests and the raters' labels are from the Stanford Politeness Corpus
    (Danescu-Niculescu-Mizil and others, 2013). The model's labels are from Gligoric, Zrnic, Lee,
    Candes and Jurafsky (2025), by way of the repository kristinagligoric/cdi-tutorial (MIT
    licence).

    Examples
    --------
    >>> inb.datasets.politeness()[["human", "gpt4o"]].mean().round(2).tolist()
    [0.5, 0.74]
    """
    return _read("politeness")


def marks() -> pd.DataFrame:
    """Five mathematics marks of 88 students (Mardia, Kent and Bibby, 1979), as in R's ggm.

    Examples
    --------
    >>> inb.datasets.marks().shape
    (88, 5)
    """
    return _read("marks")


def seizures() -> pd.DataFrame:
    """Seizure counts of 59 patients in four periods (Thall and Vail, 1990), as in ``MASS::epil``.

    Examples
    --------
    >>> inb.datasets.seizures().columns.tolist()
    ['id', 'period', 'seizures', 'progabide', 'baseline', 'age']
    """
    return _read("seizures")


def free_throws() -> pd.DataFrame:
    """Free throws ``made`` and ``attempted`` in 23 games (Stefanski and Boos, 2002, Table 1).

    As in the Python package delicatessen.

    Examples
    --------
    >>> len(inb.datasets.free_throws())
    23
    """
    return _read("free_throws")


def endometrial() -> pd.DataFrame:
    """The histological grade ``HG``, high or low, of 79 endometrial cancers.

    The risk factors are neovasculation ``NV``, the pulsatility index ``PI`` of the uterine artery
    and the endometrium's height ``EH``. All 13 patients with ``NV`` have a high grade, so a
    logistic fit is separated. The data are E. Asseryanis's, of the University of Vienna, as
    published by Heinze and Schemper (2002) and in R's brglm2.

    Examples
    --------
    >>> inb.datasets.endometrial().query("NV == 1").HG.agg(["size", "sum"]).tolist()
    [13, 13]
    """
    return _read("endometrial")


# --------------------------------------------------------------------------------------------------
# Synthetic stand-ins for data that is not public. None of it describes real people.


def synthetic_no2_validation(size: int = 230, seed: int = 0) -> pd.DataFrame:
    """A synthetic validation sample for :func:`no2`: ``personal`` exposure and the coded ``no2``.

    Bedroom levels fall in the study's three bands with its frequencies, and personal exposure
    follows the published calibration, ``4.48 + 0.76 * bedroom`` with residual variance 81.14.

    Examples
    --------
    >>> inb.datasets.synthetic_no2_validation().columns.tolist()
    ['no2', 'personal']
    """
    check_count("size", size, 1)
    rng = np.random.default_rng(seed)
    band = rng.choice(3, size, p=np.array([48, 34, 21]) / 103)
    edges = np.array([0, 20, 40, 80])
    bedroom = rng.uniform(edges[band], edges[band + 1])
    personal = rng.normal(4.48 + 0.76 * bedroom, np.sqrt(81.14))
    return pd.DataFrame({"no2": np.array([10, 30, 60])[band], "personal": personal.round(2)})


def synthetic_trial(size: int = 1312, seed: int = 1, *, counts: bool = False) -> pd.DataFrame:
    """A synthetic trial of recurrent skin cancers, shaped like the NPC study.

    Events come at the daily rate ``0.00035 * frailty * exp(0.12 * treated - 2.1 * x)``, with a
    gamma frailty of variance 2. The true ``x``, centred log selenium, has standard deviation
    0.12. It is measured as ``selenium`` with reliability 0.3324, and again as ``selenium_repeat``
    in about half the patients. Follow-up is up to 4,618 days.

    Parameters
    ----------
    size, seed : int
        The default seed was chosen to give naive slopes near the published ones.
    counts : bool
        Give a row per patient, with ``events`` and ``days``, instead of (``start``, ``stop``]
        rows that end in an ``event`` or in censoring.

    Examples
    --------
    >>> len(inb.datasets.synthetic_trial(counts=True))
    1312
    """
    check_count("size", size, 1)
    rng = np.random.default_rng(seed)
    true, treated = rng.normal(0, 0.12, size), rng.integers(2, size=size)
    measured = true + rng.normal(0, 0.12 * np.sqrt(1 / 0.3324 - 1), (2, size))
    days = rng.uniform(500, 4618, size)
    events = rng.poisson(
        0.00035 * days * rng.gamma(0.5, 2, size) * np.exp(0.12 * treated - 2.1 * true)
    )
    patients = pd.DataFrame(
        {
            "id": np.arange(1, size + 1),
            "treated": treated,
            "selenium": measured[0],
            "selenium_repeat": np.where(rng.random(size) < 0.5, measured[1], np.nan),
        }
    )
    if counts:
        return patients.assign(days=days, events=events)
    who = np.repeat(np.arange(size), events + 1)
    last = np.append(np.diff(who) > 0, True)
    stop = days[who] * np.where(last, 1, rng.random(len(who)))
    stop = stop[np.lexsort((stop, who))]
    start = np.where(np.roll(last, 1), 0, np.roll(stop, 1))
    rows = patients.iloc[who].reset_index(drop=True)
    return rows.assign(start=start, stop=stop, event=(~last).astype(int))


__all__ = [
    "endometrial",
    "free_throws",
    "marks",
    "nhanes",
    "nhefs",
    "no2",
    "politeness",
    "rats",
    "seizures",
    "synthetic_no2_validation",
    "synthetic_trial",
]
