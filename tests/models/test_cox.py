"""Cox fits on both engines against R's survival package, run live."""

import numpy as np
import pytest
from support import close, quiet

import indirect_nb as inb

CASES = [
    ("bladder2", "Surv(start, stop, event) ~ rx + size + number", "id"),
    ("bladder2", "Surv(start, stop, event) ~ rx * size + strata(enum) + offset(log(number))", "id"),
    ("cgd", "Surv(tstart, tstop, status) ~ treat + hos.cat + age + strata(sex, inherit)", "id"),
    ("rats2", "Surv(time1, time2, status) ~ trt", "id"),
    ("lung", "Surv(time, status) ~ age + factor(sex) + ph.karno", "inst"),
]


def load(R, name):
    R("data(cancer, package = 'survival', envir = environment())")
    return R.frame(
        f"d <- {name}; d <- d[!is.na(d[[1]]), ]; d$w <- 1 + seq_len(nrow(d)) %% 3 / 2; "
        "d[sapply(d, class) != 'Date']"
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("name", "formula", "cluster"), CASES)
def test_matches_survival(R, name, formula, cluster, weights, ties):
    data = load(R, name)
    call = (
        f"suppressWarnings(coxph({formula}, d, weights = {weights or 'NULL'}, ties = '{ties}', "
        f"eps = 1e-11, {{}}))"
    )
    R("fit <- " + call.format(f"cluster = {cluster}"))
    with quiet():
        fits = [
            *(
                inb.coxph(formula, data, cluster=cluster, weights=weights, ties=ties, engine=e)
                for e in ("r", "numpy")
            ),
            inb.from_r(R("fit")),
            inb.from_r(R(call.format("robust = FALSE")), cluster=cluster),
        ]
    assert [fit.engine for fit in fits] == ["r", "numpy", "r", "r"]
    for fit in fits:
        assert list(fit.params.index) == list(R("names(coef(fit))"))
        close(fit.params, R("coef(fit)"))
        close(fit.with_cov("HC0").cov_params(), R("fit$var"))
        close(fit.cov_params("model"), R("fit$naive.var"))
        close(fit.llf, R("fit$loglik[2]"))


def test_every_way_of_naming_the_subject_and_the_response(R, engine):
    data = load(R, "bladder2")
    data["y"] = list(zip(data.start, data.stop, data.event, strict=True))
    R("d$y <- with(d, Surv(start, stop, event)); fit <- coxph(y ~ rx + cluster(id), d)")
    fits = [
        inb.coxph("Surv(start, stop, event) ~ rx + cluster(id)", data, engine=engine),
        inb.coxph("y ~ rx", data, id="id", engine=engine),
        inb.from_r(R("fit")),
        inb.from_r(R("coxph(y ~ rx, d, id = id)")),
    ]
    for fit in fits:
        close(fit.with_cov("HC0").cov_params(), R("fit$var"))
    with pytest.warns(inb.IndirectWarning, match="pass cluster="):
        inb.coxph("y ~ rx", data, engine=engine)


def test_near_ties_are_ties(R, rng, engine):
    data = load(R, "lung")
    data["time"] = data.time // 30 + 1 + rng.choice([0, 1e-10, -1e-10], len(data))
    R.put(d=data)("fit <- coxph(Surv(time, status) ~ age, d, robust = TRUE)")
    close(
        inb.coxph("Surv(time, status) ~ age", data, engine=engine).with_cov("HC0").cov_params(),
        R("fit$var"),
    )
    R("fit <- update(fit, timefix = FALSE)")
    close(inb.from_r(R("fit")).with_cov("HC0").cov_params(), R("fit$var"))


@pytest.mark.parametrize(
    "call",
    [
        "coxph(Surv(time, status) ~ pspline(age), lung)",
        "coxph(Surv(time, status) ~ age + frailty(inst), na.omit(lung))",
        "coxph(Surv(time, status) ~ tt(age), lung, tt = function(x, t, ...) x * t)",
        "coxph(Surv(futime, factor(death + 2 * pstat)) ~ age, mgus2, id = id)",
    ],
)
def test_other_cox_fits_keep_their_numbers_and_have_no_closed_forms(R, call):
    fit = inb.from_r(R(f"fit <- {call}"))
    close(fit.values, R("coef(fit)"))
    close(fit.cov_params(), R("vcov(fit)"))
    with pytest.raises(inb.IndirectError, match="defined only for"):
        inb.adjust(fit, inb.bridges.RandomEffect())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(u, binary) ~ pspline(x)", "'pspline.x.' is a penalised"),
        ("Surv(u, binary) ~ tt(x)", "'tt.x.' is a time-transformed"),
        ("u ~ x", "Surv"),
        ("Surv(u, 0 * binary) ~ x", "no events"),
        ("Surv(u, binary) ~ strata(g)", "no covariate"),
        ("Surv(u, g) ~ x", "multi-state|factor"),
        ("Surv(u, k) ~ x", "event indicator"),
    ],
)
def test_bad_models(mixed, engine, formula, message):
    with quiet(), pytest.raises(inb.IndirectError, match=message):
        inb.coxph(formula, mixed, engine=engine)


def test_monotone_likelihood_and_aliases_are_named(mixed, engine):
    with pytest.warns(inb.IndirectWarning, match="'binary' goes to infinity"):
        inb.coxph("Surv(u, binary) ~ x + binary", mixed.assign(e=mixed.binary), engine=engine)
    with pytest.warns(inb.IndirectWarning, match="'flagTRUE' cannot be estimated"):
        inb.coxph("Surv(u, binary) ~ x + flag + strata(flag)", mixed, engine=engine)


def test_a_fit_whose_data_is_gone(R):
    R(
        "d <- lung; bare <- coxph(Surv(time, status) ~ age, d); kept <- update(bare, "
        "model = TRUE); rm(d)"
    )
    assert inb.from_r(R("kept")).influence.shape == (228, 1)
    with pytest.warns(inb.IndirectWarning, match="model = TRUE"):
        assert inb.from_r(R("bare")).influence is None


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_baseline_mean_matches_survfit(R, ties):
    data = load(R, "cgd")
    formula = "Surv(tstart, tstop, status) ~ age + strata(sex)"
    R(f"fit <- coxph({formula}, d, ties = '{ties}')")
    R("s <- summary(survfit(fit, data.frame(age = 10)), times = c(100, 250))")
    fit = inb.coxph(formula, data, cluster="id", ties=ties, engine="numpy")
    found = inb.baseline_mean(fit, [100, 250], at={"age": 10})
    close(found["mean"], R("s$cumhaz"))
    assert found.stratum.tolist() == ["male", "male", "female", "female"]
    assert np.isnan(inb.baseline_mean(fit, [9999])["mean"]).all()
