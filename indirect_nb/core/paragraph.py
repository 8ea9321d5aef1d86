"""A paragraph for the methods section of a paper."""

from __future__ import annotations

import re
import sys
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape

from ..findings import Finding, failures, verdict_of
from .printing import as_plain_html

UNRELIABLE = "This result is unreliable, and should not be reported as it stands."


class Methods(str):
    """What was done, for a paper: a string holding a paragraph and then its references.

    Attributes
    ----------
    paragraph : str
    references : list of str
        The works that it cites.
    sentences : tuple of str
        The paragraph's parts, but for the last, which names the software.
    html : str

    Examples
    --------
    >>> methods = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial").methods()
    >>> methods.paragraph[:46]
    'We fitted a logistic regression of ill on no2.'
    """

    paragraph: str
    references: list[str]
    sentences: tuple[str, ...]
    html: str

    @classmethod
    def of(cls, sentences: Iterable[str], findings: Sequence[Finding] = ()) -> Methods:
        """Join sentences, name the software, and list what they cite."""
        lead = [UNRELIABLE] * (verdict_of(findings) == "unreliable")
        version = sys.modules["indirect_nb"].__version__
        software = f"We used the Python package indirect-nb {version}."
        own = tuple(filter(None, [*lead, *sentences]))
        paragraph = " ".join([*own, software])
        cited = [work for key, work in REFERENCES.items() if key in paragraph]
        methods = cls("\n\n".join([paragraph, *["References"] * bool(cited), *cited]))
        methods.paragraph, methods.references, methods.sentences = paragraph, cited, own
        works = "".join(f"<p><small>{escape(work)}</small></p>" for work in cited)
        methods.html = as_plain_html(f"<p>{escape(paragraph)}</p>{works}")
        return methods

    @classmethod
    def joined(cls, parts: Sequence[Methods]) -> Methods:
        """One paragraph for several analyses of the same data, which says nothing twice."""
        sentences = dict.fromkeys(sentence for part in parts for sentence in part.sentences)
        return cls.of(sorted(sentences, key=lambda sentence: sentence != UNRELIABLE))

    def __repr__(self) -> str:
        return "\n".join(textwrap.fill(line, 100) for line in self.splitlines())

    def _repr_html_(self) -> str:
        return self.html


def in_words(items: Iterable[object], between: str = ", ") -> str:
    """A list as in a sentence: ``a, b and c``."""
    *first, last = list(map(str, items)) or [""]
    joint = " and " if between == ", " else f"{between}and "
    return f"{between.join(first)}{joint}{last}" if first else last


def with_labels(text: str, labels: Mapping[str, str]) -> str:
    """Put each column's label where the text has its name in quotes."""
    quoted = {repr(name): label for name, label in labels.items() if repr(name) in text}
    pattern = "|".join(map(re.escape, quoted))
    return re.sub(pattern, lambda found: quoted[found[0]], text) if quoted else text


def checks_in_words(findings: Sequence[Finding]) -> Iterator[str]:
    """What was checked and what failed. Cures are for the analyst, and are left out."""
    if passed := [finding.text for finding in findings if finding.outcome == "passed"]:
        yield f"These checks passed: {'; '.join(passed)}."
    yield from (finding.text for finding in findings if finding.outcome == "untested")
    for finding in failures(findings):
        yield f"{'Failed check' if finding.grave else 'Caution'}: {finding.text}"


# --------------------------------------------------------------------------------------------------
# The works that a methods paragraph may cite, each by its form in the text.

REFERENCES = {
    "Andrews and Monahan, 1992": (
        "Andrews DWK, Monahan JC (1992). An improved heteroskedasticity and autocorrelation "
        "consistent covariance matrix estimator. Econometrica 60, 953-966."
    ),
    "Bell and McCaffrey, 2002": (
        "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression "
        "with multi-stage samples. Survey Methodology 28, 169-181."
    ),
    "Carroll, Ruppert and Stefanski, 1995": (
        "Carroll RJ, Ruppert D, Stefanski LA (1995). Measurement Error in Nonlinear Models. "
        "London: Chapman and Hall."
    ),
    "Chen and Chen, 2000": (
        "Chen Y-H, Chen H (2000). A unified approach to regression analysis under double-sampling "
        "designs. Journal of the Royal Statistical Society, Series B 62, 449-460."
    ),
    "Chernozhukov and others, 2022": (
        "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V (2022). Long story short: "
        "omitted variable bias in causal machine learning. NBER Working Paper 30302."
    ),
    "Cinelli and Hazlett, 2020": (
        "Cinelli C, Hazlett C (2020). Making sense of sensitivity: extending omitted variable "
        "bias. Journal of the Royal Statistical Society, Series B 82, 39-67."
    ),
    "Efron, 2016": "Efron B (2016). Empirical Bayes deconvolution estimates. Biometrika 103, 1-20.",
    "Epskamp, Borsboom and Fried, 2018": (
        "Epskamp S, Borsboom D, Fried EI (2018). Estimating psychological networks and their "
        "accuracy: a tutorial paper. Behavior Research Methods 50, 195-212."
    ),
    "Firth, 1993": (
        "Firth D (1993). Bias reduction of maximum likelihood estimates. Biometrika 80, 27-38."
    ),
    "Foygel and Drton, 2010": (
        "Foygel R, Drton M (2010). Extended Bayesian information criteria for Gaussian graphical "
        "models. Advances in Neural Information Processing Systems, 604-612."
    ),
    "Gail, Wieand and Piantadosi, 1984": (
        "Gail MH, Wieand S, Piantadosi S (1984). Biased estimates of treatment effect in "
        "randomized experiments with nonlinear regressions and omitted covariates. Biometrika 71, "
        "431-444."
    ),
    "Gouri\u00e9roux, Monfort and Renault, 1993": (
        "Gouri\u00e9roux C, Monfort A, Renault E (1993). Indirect inference. Journal of Applied "
        "Econometrics 8, S85-S118."
    ),
    "Holm, 1979": (
        "Holm S (1979). A simple sequentially rejective multiple test procedure. Scandinavian "
        "Journal of Statistics 6, 65-70."
    ),
    "Jiang and Turnbull, 2004": (
        "Jiang W, Turnbull B (2004). The indirect method: inference based on intermediate "
        "statistics - a synthesis and examples. Statistical Science 19, 239-263."
    ),
    "Kuk, 1995": (
        "Kuk AYC (1995). Asymptotically unbiased estimation in generalized linear models with "
        "random effects. Journal of the Royal Statistical Society, Series B 57, 395-407."
    ),
    "Lash, Fox and Fink, 2009": (
        "Lash TL, Fox MP, Fink AK (2009). Applying Quantitative Bias Analysis to Epidemiologic "
        "Data. New York: Springer."
    ),
    "Li, Morgan and Zaslavsky, 2018": (
        "Li F, Morgan KL, Zaslavsky AM (2018). Balancing covariates via propensity score "
        "weighting. Journal of the American Statistical Association 113, 390-400."
    ),
    "Liang and Zeger, 1986": (
        "Liang K-Y, Zeger SL (1986). Longitudinal data analysis using generalized linear models. "
        "Biometrika 73, 13-22."
    ),
    "Stefanski, 1989": (
        "Stefanski LA (1989). Unbiased estimation of a nonlinear function of a normal mean with "
        "application to measurement error models. Communications in Statistics: Theory and "
        "Methods 18, 4335-4358."
    ),
    "Robins, Rotnitzky and Zhao, 1994": (
        "Robins JM, Rotnitzky A, Zhao LP (1994). Estimation of regression coefficients when some "
        "regressors are not always observed. Journal of the American Statistical Association 89, "
        "846-866."
    ),
    "Rosner, Spiegelman and Willett, 1990": (
        "Rosner B, Spiegelman D, Willett WC (1990). Correction of logistic regression relative "
        "risk estimates and confidence intervals for measurement error: the case of multiple "
        "covariates measured with error. American Journal of Epidemiology 132, 734-745."
    ),
    "Rubin, 1987": (
        "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. New York: Wiley."
    ),
    "Schwarz, 1978": (
        "Schwarz G (1978). Estimating the dimension of a model. Annals of Statistics 6, 461-464."
    ),
    "Wilson, 1927": (
        "Wilson EB (1927). Probable inference, the law of succession, and statistical inference. "
        "Journal of the American Statistical Association 22, 209-212."
    ),
}
