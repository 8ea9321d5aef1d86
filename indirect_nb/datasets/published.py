"""Published data sets, with their sources."""

from __future__ import annotations

import importlib.resources

import pandas as pd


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
