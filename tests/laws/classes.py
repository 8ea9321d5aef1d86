"""The registry of other packages' classes, each taken through the options of its help page."""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import indirect_nb as inb

from .study import study


@functools.cache
def table():
    """The study, with ``x`` for the faulty covariate and the other columns that the options need."""
    d = study().rename(columns={"w": "x"})
    rng = np.random.default_rng(21)
    return d.assign(
        gold=d.true_w.where(d.cluster_checked),
        gappy=d.z.mask(d.gap),
        answer=np.where(d.binary == 1, "yes", "no"),
        truth=d.binary == 1,
        k=rng.choice(["b", "A", "c"], len(d)),
        share=d.hits / 6,
        six=6.0,
        uneven=d.weight + 0.5,
        week=np.ceil(d.time * 10),
        entry=np.floor(d.time * 10 * rng.uniform(0, 0.6, len(d))),
        # No row of several people has an event, so every package breaks ties alike.
        copies=np.where(d.event == 1, 1, d.people),
        ward=d.site + 1,
        grade=pd.cut(d.normal, [-np.inf, -0.5, 0.7, np.inf], labels=["low", "mid", "high"]),
        case=1.0 * (d.groupby("id").normal.rank() == 4),
    )


@dataclass(frozen=True)
class Example:
    """``call`` makes the fit, and ``here`` is the same model, where this package has it.

    ``gives`` is "design"; "likelihood"; "refits", with influence values, or "repeats", without;
    or, where it cannot be repeated, "influence" or "numbers". ``robust`` says that the package
    reports a sandwich, so its model-based tests are not at hand.
    """

    cls: str
    call: str
    here: str | None = None
    gives: str = "design"
    robust: bool = False
    options: dict = field(default_factory=dict)

    def __str__(self):
        return f"{self.cls}: {self.call}{self.options or ''}"

    def fitted_here(self):
        names = {name: functools.partial(getattr(inb, name), data=table()) for name in FITTERS}
        for name in FITTERS[:2]:
            names[name] = functools.partial(names[name], engine="numpy")
        return eval(self.here, {**names, "inb": inb, "d": table()})


FITTERS = ("glm", "coxph", "gee")


def repeats(cls, call, **options):
    return Example(cls, call, gives="repeats", **options)


def likelihood(cls, call, **options):
    return Example(cls, call, gives="likelihood", **options)


def numbers(cls, call, **options):
    return Example(cls, call, gives="numbers", **options)


LINEAR = "glm('normal ~ x + k')"
LOGISTIC = "glm('binary ~ x + k', family='binomial')"
POISSON = "glm('count ~ x + k', family='poisson')"
RATES = "glm('count ~ x + offset(log(fu))', family='poisson')"
GROUPED = "glm('cbind(hits, misses) ~ x', family='binomial')"
COX = "coxph('Surv(time, event) ~ x + k')"
NO = "glm('I(1 - binary) ~ x', family='binomial')"
CLUSTERED = "cov_type='cluster', cov_kwds={'groups': d.id}"

STATSMODELS = [
    Example("OLS", "ols('normal ~ x + k', d).fit()", LINEAR),
    Example("OLS", "ols('normal ~ x + k', d).fit(method='qr', use_t=False)", LINEAR),
    Example("OLS", "ols('normal ~ 0 + k + x', d).fit()", "glm('normal ~ 0 + k + x')"),
    Example("OLS", "ols('np.log(positive) ~ x + gappy', d).fit()", "glm('log(positive) ~ x + gappy')"),
    Example("OLS", "ols('normal ~ x', d, subset=d.z > 0).fit()", "glm('normal ~ x', data=d[d.z > 0])"),
    Example("OLS", "ols('normal ~ x + k', d).fit(cov_type='HC1')", LINEAR, robust=True),
    Example("OLS", f"ols('normal ~ x', d).fit({CLUSTERED})", "glm('normal ~ x', cluster='id')", robust=True),
    Example("OLS", "ols('normal ~ x + k', d).fit(cov_type='fixed scale')", LINEAR),
    Example("OLS", "OLS(d.normal, add_constant(d[['x', 'z']])).fit()", "glm('normal ~ x + z')", options={"data": True}),
    Example("OLS", "OLS(d.normal, add_constant(d[['x', 'gappy']], prepend=False), missing='drop').fit()", "glm('normal ~ x + gappy')", options={"data": True}),
    numbers("OLS", "ols('normal ~ x', d).fit(cov_type='HAC', cov_kwds={'maxlags': 2}, use_t=True)"),
    numbers("OLS", "ols('normal ~ x', d).fit(cov_type='cluster', cov_kwds={'groups': d[['id', 'week']].astype(int)}, use_t=True)"),
    Example("WLS", "wls('normal ~ x', d, weights=d.uneven).fit()", "glm('normal ~ x', weights='uneven')"),
    Example("WLS", "wls('normal ~ x', d, weights=d.people).fit()", "glm('normal ~ x', frequency='people')", robust=True, options={"frequency": True}),
    Example("GLM", "glm('binary ~ x + k', d, family=Binomial()).fit()", LOGISTIC),
    Example("GLM", "glm('binary ~ x + k', d, family=Binomial()).fit(method='newton', use_t=True)", LOGISTIC),
    Example("GLM", "glm('answer ~ x', d, family=Binomial()).fit()", NO),
    Example("GLM", "glm('truth ~ x', d, family=Binomial()).fit()", NO),
    Example("GLM", "glm('C(binary) ~ x', d, family=Binomial()).fit()", NO),
    Example("GLM", "glm('hits + misses ~ x', d, family=Binomial()).fit()", GROUPED),
    Example("GLM", "glm('hits + I(6 - hits) ~ x', d, family=Binomial()).fit()", GROUPED),
    Example("GLM", "GLM(d[['hits', 'misses']], add_constant(d[['x']]), family=Binomial()).fit()", GROUPED, options={"data": True}),
    Example("GLM", "glm('share ~ x', d, family=Binomial(), var_weights=d.six).fit()", GROUPED),
    Example("GLM", "glm('binary ~ x', d, family=Binomial(links.CLogLog())).fit()", "glm('binary ~ x', family='binomial', link='cloglog')"),
    Example("GLM", "glm('count ~ x', d, family=families.Poisson(), exposure=d.fu).fit()", RATES),
    Example("GLM", "glm('count ~ x', d, family=families.Poisson(), offset=d.log_fu).fit(scale='X2')", RATES),
    Example("GLM", "glm('count ~ x + k', d, family=families.Poisson()).fit(scale=2.0)", POISSON),
    Example("GLM", "glm('normal ~ x', d, freq_weights=d.people).fit(use_t=True)", "glm('normal ~ x', frequency='people')"),
    Example("GLM", "glm('normal ~ x', d, freq_weights=d.people, var_weights=d.weight).fit()", "glm('normal ~ x', frequency='people', weights='weight')"),
    Example("GLM", "glm('normal ~ x', d, freq_weights=d.people).fit()", "glm('normal ~ x', weights='people')", robust=True, options={"frequency": False}),
    Example("GLM", "glm('normal ~ x', d, freq_weights=d.uneven).fit()", "glm('normal ~ x', weights='uneven')", robust=True),
    Example("GLM", "glm('positive ~ x', d, family=Gamma(links.Log())).fit(scale='dev')", "glm('positive ~ x', family='Gamma', link='log')"),
    Example("GLM", "glm('positive ~ x', d, family=InverseGaussian(links.Log())).fit()", "glm('positive ~ x', family='inverse.gaussian', link='log')"),
    Example("GLM", "glm('normal ~ x + k', d, family=Gaussian(links.Power(1), check_link=False)).fit()", LINEAR),
    Example("GLM", "glm('count ~ x', d, family=families.NegativeBinomial(alpha=0.3)).fit()"),
    numbers("GLM", "glm('positive ~ x', d, family=Tweedie(var_power=1.5)).fit()"),
    numbers("GLM", "glm('binary ~ x', d, family=Binomial(links.LogLog())).fit()"),
    Example("Logit", "logit('binary ~ x + k', d).fit(disp=0)", LOGISTIC),
    Example("Logit", "logit('binary ~ x + k', d).fit(method='bfgs', gtol=1e-9, maxiter=200, disp=0)", LOGISTIC),
    Example("Logit", "logit('binary ~ x', d, offset=d.z).fit(disp=0)", "glm('binary ~ x + offset(z)', family='binomial')"),
    Example("Probit", "probit('binary ~ x', d).fit(disp=0)", "glm('binary ~ x', family='binomial', link='probit')"),
    Example("Poisson", "poisson('count ~ x', d, exposure=d.fu).fit(disp=0)", RATES),
    Example("Poisson", f"poisson('count ~ x', d).fit(disp=0, {CLUSTERED})", "glm('count ~ x', family='poisson', cluster='id')", robust=True),
    Example("NegativeBinomial", "negativebinomial('count ~ x', d, exposure=d.fu).fit(method='newton', disp=0)", RATES.replace("poisson", "negative.binomial")),
    numbers("NegativeBinomial", "negativebinomial('count ~ x', d, loglike_method='nb1').fit(disp=0)"),
    Example("GEE", "gee('count ~ x', 'id', d, family=families.Poisson(), exposure=d.fu).fit(cov_type='naive')", "gee('count ~ x + offset(log(fu))', groups='id', family='poisson')"),
    Example("GEE", "gee('normal ~ x', 'id', d, weights=d.weight).fit()", "gee('normal ~ x', groups='id', weights='weight')", robust=True),
    Example("GEE", "gee('normal ~ x', 'id', d).fit(cov_type='bias_reduced', scaling_factor=1.1)", "gee('normal ~ x', groups='id')", robust=True),
    Example("GEE", "gee('binary ~ x + gappy', 'id', d, family=Binomial(), cov_struct=Exchangeable()).fit(cov_type='naive')", "gee('binary ~ x + gappy', groups='id', family='binomial', corr='exchangeable')"),
    numbers("GEE", "gee('normal ~ x', 'id', d, cov_struct=Autoregressive(grid=True)).fit()"),
    Example("PHReg", "phreg('time ~ x + k', d, status='event', ties='efron').fit()", COX),
    Example("PHReg", "phreg('week ~ x', d, status=d.event, strata=d.ward, offset=d.log_fu).fit()", "coxph('Surv(week, event) ~ x + strata(ward) + offset(log_fu)', ties='breslow')"),
    Example("PHReg", "phreg('week ~ x', d, status='event', entry='entry').fit()", "coxph('Surv(entry - 0.5, week, event) ~ x', ties='breslow')"),
    Example("PHReg", "phreg('positive ~ x', d).fit()", "coxph('Surv(positive) ~ x')"),
    Example("PHReg", "phreg('time ~ x + gappy', d, status='event').fit()", "coxph('Surv(time, event) ~ x + gappy')"),
    Example("PHReg", "phreg('time ~ x', d, status='event').fit(groups=d.id)", "coxph('Surv(time, event) ~ x', cluster='id')", robust=True),
    repeats("RLM", "rlm('normal ~ x', d).fit()"),
    repeats("QuantReg", "quantreg('normal ~ x', d).fit(0.3)"),
    repeats("MixedLM", "mixedlm('normal ~ x', d, groups='id').fit()"),
    repeats("MixedLM", "mixedlm('sloped ~ x + z', d.assign(sloped=d.normal + np.sin(d.id // 6) * d.z + np.cos(d.id // 6)), groups=d.id // 6, re_formula='~z').fit(reml=False)"),
    likelihood("OrderedModel", "OrderedModel.from_formula('grade ~ x + k', d, distr='logit').fit(method='newton', disp=0)"),
    likelihood("OrderedModel", "OrderedModel(d.grade, d[['x', 'z']]).fit(method='newton', disp=0)", options={"data": True}),
    likelihood("MNLogit", "mnlogit('people ~ x + z', d).fit(disp=0)"),
    likelihood("ZeroInflatedPoisson", "ZeroInflatedPoisson.from_formula('I(count * site) ~ x + z', d).fit(disp=0)"),
    likelihood("ZeroInflatedNegativeBinomialP", "ZeroInflatedNegativeBinomialP.from_formula('I(count * site) ~ x', d).fit(method='bfgs', gtol=1e-9, maxiter=300, disp=0)"),
]  # fmt: skip

TIMED = "d, 'time', 'event', fit_options=TIGHT"
LIFELINES = [
    Example("CoxPHFitter", f"CoxPHFitter().fit({TIMED}, formula='x + k')", COX),
    Example("CoxPHFitter", f"CoxPHFitter().fit({TIMED}, formula='k + x', batch_mode=True)", COX),
    Example("CoxPHFitter", "CoxPHFitter().fit(d[['z', 'positive', 'x']], 'positive', fit_options=TIGHT)", "coxph('Surv(positive) ~ x + z')"),
    Example("CoxPHFitter", f"CoxPHFitter().fit({TIMED}, formula='x', strata=['ward', 'k'])", "coxph('Surv(time, event) ~ x + strata(ward, k)')"),
    Example("CoxPHFitter", f"CoxPHFitter(strata='ward').fit({TIMED}, formula='x')", "coxph('Surv(time, event) ~ x + strata(ward)')"),
    Example("CoxPHFitter", f"CoxPHFitter().fit({TIMED}, formula='x', weights_col='copies')", "coxph('Surv(time, event) ~ x', frequency='copies')"),
    Example("CoxPHFitter", f"CoxPHFitter().fit({TIMED}, formula='x', weights_col='people')", "coxph('Surv(time, event) ~ x', weights='people')", options={"frequency": False}),
    Example("CoxPHFitter", f"CoxPHFitter().fit({TIMED}, formula='x', weights_col='weight', robust=True)", "coxph('Surv(time, event) ~ x', weights='weight')", robust=True),
    Example("CoxPHFitter", f"CoxPHFitter().fit({TIMED}, formula='x', cluster_col='id')", "coxph('Surv(time, event) ~ x', cluster='id')", robust=True),
    Example("CoxPHFitter", "CoxPHFitter().fit(d, 'week', 'event', entry_col='entry', formula='x', fit_options=TIGHT)", "coxph('Surv(entry, week, event) ~ x')"),
    Example("CoxPHFitter", "CoxPHFitter().fit(d, 'time', 'count', formula='x', fit_options=TIGHT)", "coxph('Surv(time, count > 0) ~ x')"),
    numbers("CoxPHFitter", f"CoxPHFitter(penalizer=0.5).fit({TIMED}, formula='x + k')"),
    numbers("CoxPHFitter", "CoxPHFitter(baseline_estimation_method='piecewise', breakpoints=[1]).fit(d, 'time', 'event', formula='x')"),
    Example("CoxTimeVaryingFitter", "CoxTimeVaryingFitter().fit(d, 'event', 'entry', 'week', formula='x + k', id_col='id', fit_options=TIGHT)", "coxph('Surv(entry, week, event) ~ x + k', cluster='id')"),
    Example("CoxTimeVaryingFitter", "CoxTimeVaryingFitter().fit(d, 'event', 'entry', 'week', 'copies', formula='x', strata=['ward'], fit_options=TIGHT)"),
    numbers("WeibullAFTFitter", "WeibullAFTFitter().fit(d, 'time', 'event', formula='x')"),
]  # fmt: skip

SURVEY = "svydesign(~id, strata = ~stratum, weights = ~weight, data = d)"
IN_R = [
    Example("lm", "lm(normal ~ x + k, d)", LINEAR),
    Example("lm", "lm(log(positive) ~ x + gappy, d, z > -1, uneven, na.action = na.exclude)", "glm('log(positive) ~ x + gappy', data=d[d.z > -1], weights='uneven')"),
    Example("lm", "lm(normal ~ x * k, d, offset = z, contrasts = list(k = 'contr.sum'), model = FALSE)"),
    Example("lm", "lm(normal ~ x + z + I(2 * z), d, weights = site)", "glm('normal ~ x + z', weights='site')"),
    Example("lm", "lm(d$normal ~ d$x + d[['k']])", LINEAR),
    Example("aov", "aov(normal ~ x + k, d)", LINEAR),
    Example("glm", "glm(factor(answer) ~ x + k, binomial, d, control = tight)", LOGISTIC),
    Example("glm", "glm(share ~ x, binomial, d, weights = six, control = tight)", GROUPED),
    Example("glm", "glm(count ~ x, quasipoisson, d, offset = log(fu), control = tight)", RATES),
    Example("glm", "glm(count ~ x, poisson, d, weights = people, control = tight)", "glm('count ~ x', family='poisson', frequency='people')", options={"frequency": True}),
    Example("glm", "glm(positive ~ x, Gamma('log'), d, y = FALSE, control = tight)", "glm('positive ~ x', family='Gamma', link='log')"),
    Example("glm", "glm(count ~ x, MASS::negative.binomial(2), d, control = tight)"),
    Example("glm", "glm(positive ~ x, quasi(power(1 / 3), 'mu'), d, control = tight)", gives="refits"),
    Example("negbin", "MASS::glm.nb(count ~ x + offset(log(fu)), d, control = glm.control(1e-12, 99))", RATES.replace("poisson", "negative.binomial")),
    Example("coxph", "coxph(Surv(time, event) ~ x + k, d)", COX),
    Example("coxph", "coxph(Surv(entry, week, event) ~ x + strata(ward) + offset(log_fu), d, ties = 'breslow')", "coxph('Surv(entry, week, event) ~ x + strata(ward) + offset(log_fu)', ties='breslow')"),
    Example("coxph", "coxph(Surv(time, event) ~ x, d, weights = uneven, cluster = id)", "coxph('Surv(time, event) ~ x', weights='uneven', cluster='id')", robust=True),
    Example("coxph", "coxph(Surv(time, event) ~ x, d, weights = copies)", "coxph('Surv(time, event) ~ x', frequency='copies')", options={"frequency": True}),
    Example("coxph", "coxph(Surv(week, event) ~ x, d, weights = people, timefix = FALSE)", options={"frequency": True}),
    Example("clogit", "clogit(case ~ x + z + strata(id), d)", gives="refits"),
    Example("geeglm", "geepack::geeglm(count ~ x, poisson, d, offset = log(fu), id = id)", "gee('count ~ x + offset(log(fu))', groups='id', family='poisson')", robust=True),
    Example("geeglm", "geepack::geeglm(normal ~ x, data = d, id = id, corstr = 'ar1')", gives="influence", robust=True),
    Example("svyglm", f"survey::svyglm(normal ~ x, survey::{SURVEY})", robust=True),
    repeats("svyglm", "survey::svyglm(api00 ~ ell + mobility, survey::postStratify(schools, ~stype, data.frame(stype = c('E', 'H', 'M'), Freq = c(4421, 755, 1018))))"),
    repeats("svyglm", "survey::svyglm(api00 ~ ell, survey::svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2))"),
    repeats("svrepglm", "survey::svyglm(api00 ~ ell + mobility, survey::as.svrepdesign(schools))"),
    Example("svycoxph", f"survey::svycoxph(Surv(time, event) ~ x, survey::{SURVEY})", robust=True),
    Example("ols", "rms::ols(normal ~ x + k, d)", LINEAR),
    Example("Glm", "rms::Glm(count ~ x + k, poisson, data = d, control = tight)", POISSON),
    Example("lrm", "rms::lrm(binary ~ x + k, d, eps = 1e-9)", LOGISTIC),
    repeats("lrm", "rms::lrm(grade ~ x, d)"),
    Example("cph", "rms::cph(Surv(time, event) ~ x + k, d, eps = 1e-9)", COX),
    Example("cph", "rms::cph(Surv(time, event) ~ x + cluster(id), d_global, x = TRUE, y = TRUE, eps = 1e-9)", "coxph('Surv(time, event) ~ x', cluster='id')", robust=True),
    Example("cph", "rms::cph(Surv(time, event) ~ x + strat(k), d, weights = uneven, eps = 1e-9)", "coxph('Surv(time, event) ~ x + strata(k)', weights='uneven')"),
    repeats("orm", "rms::orm(grade ~ x, d)"),
    likelihood("survreg", "survreg(Surv(time, event) ~ x + k, d)"),
    likelihood("survreg", "survreg(Surv(d$time, d$event) ~ d$x, dist = 'exponential')"),
    Example("survreg", "survreg(Surv(time, event) ~ x + strata(g), d, dist = 'lognormal', cluster = id)", gives="refits", robust=True),
    likelihood("polr", "MASS::polr(grade ~ x + k, d, method = 'probit', Hess = TRUE)"),
    likelihood("clm", "ordinal::clm(grade ~ x + k, data = d, link = 'cloglog')"),
    repeats("clm", "ordinal::clm(grade ~ x, nominal = ~g, data = d)"),
    repeats("clm", "ordinal::clm(grade ~ x, scale = ~z, data = d)"),
    Example("rlm", "MASS::rlm(normal ~ x, d, psi = MASS::psi.bisquare, acc = 1e-9)", gives="refits"),
    Example("nls", "nls(positive ~ a * exp(b * x), d, list(a = 1, b = 0), weights = weight)", gives="refits"),
    likelihood("multinom", "nnet::multinom(k ~ x, d, trace = FALSE)"),
    repeats("gls", "nlme::gls(normal ~ x, d[1:40, ], nlme::corCompSymm(form = ~ 1 | id))"),
    repeats("lme", "nlme::lme(normal ~ x + weight, d[1:60, ], ~ 1 | id)"),
    repeats("nlme", "nlme::nlme(height ~ SSasymp(age, Asym, R0, lrc), Loblolly, Asym + R0 + lrc ~ 1, Asym ~ 1, start = c(103, -8.5, -3.3))"),
    repeats("glmmPQL", "MASS::glmmPQL(count ~ x + weight, ~ 1 | id, poisson, d[1:80, ], verbose = FALSE)"),
    repeats("lmerMod", "lme4::lmer(normal ~ x + z + I(2 * z) + (1 | id), d)"),
    repeats("glmerMod", "lme4::glmer(binary ~ x + (1 | id), d, binomial, nAGQ = 0)"),
    likelihood("glmmTMB", "glmmTMB::glmmTMB(count ~ x, d[1:200, ], poisson, ziformula = ~1)"),
    repeats("glmmTMB", "glmmTMB::glmmTMB(normal ~ x, d[1:200, ], dispformula = ~z, REML = TRUE)"),
    repeats("gam", "mgcv::gam(normal ~ x + s(z), data = d[1:60, ])"),
    repeats("gam", "mgcv::gam(binary ~ s(x, k = 4) + s(ward, bs = 're') + offset(log_fu), binomial, transform(d_global, ward = cut(z, 5)))"),
    repeats("rq", "quantreg::rq(normal ~ x + k, 0.7, d, z > -1)"),
    repeats("lmerMod", "lme4::lmer(normal ~ x + splines::ns(z, 2) + gappy + (1 | id), d, weights = uneven)"),
    repeats("coxph.penal", "coxph(Surv(time, event) ~ x + frailty(id, theta = 0.3), d)"),
    likelihood("glmmTMB", "glmmTMB::glmmTMB(count * site ~ x + offset(log_fu), d, glmmTMB::nbinom2, ziformula = ~z)"),
    likelihood("survreg", "survreg(Surv(entry + 0.5, ifelse(event == 1, week + 1, NA), type = 'interval2') ~ x, d, dist = 'loglogistic')"),
    likelihood("survreg", "survreg(Surv(pmax(normal, 0), normal > 0, type = 'left') ~ x, d, dist = 'gaussian', weights = uneven)"),
    likelihood("polr", "MASS::polr(grade ~ x * k + gappy + offset(log_fu), d, subset = z < 1, Hess = TRUE)"),
    Example("mira", "with(filled, lm(chl ~ bmi + age))", gives="imputed"),
    Example("mipo", "{d_global <<- with(filled, lm(chl ~ bmi + age)); mice::pool(d_global)}", gives="imputed"),
]  # fmt: skip
