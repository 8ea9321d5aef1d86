import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import close, printed, quiet

import indirect_nb as inb

CLUSTERED = "sandwich::vcovCL(fit, cluster = {}, type = 'HC0', cadjust = FALSE)"


@pytest.mark.parametrize(
    "call",
    [
        "lm(normal ~ x * g, d, weights = w)",
        "lm(normal ~ poly(id, 2) + o + u + I(2 * id), d, subset = k > 1, na.action = na.exclude)",
        "lm(normal ~ h + x, d, contrasts = list(h = 'contr.sum'))",
        "glm(count ~ x + g, poisson, d, offset = log(u), subset = g != 'b', control = tight)",
        "glm(count ~ x + offset(log(u)), quasipoisson, d, na.action = na.exclude, control = tight)",
        "glm(cbind(hits, misses) ~ x, binomial('probit'), d, weights = w, control = tight)",
        "glm(o ~ x, binomial, d, model = FALSE, y = FALSE, control = tight)",
        "glm(count ~ x, MASS::negative.binomial(2), d, control = tight)",
        "MASS::glm.nb(count ~ x + h, d, control = glm.control(1e-12, 99))",
    ],
)
def test_glms_match_sandwich_without_their_data(R, mixed, call):
    R.put(d=mixed)("d$x[c(3, 50)] <- NA; d$u[9] <- NA")
    R(f"fit <- {call}; ids <- d$id; used <- ids[match(rownames(model.frame(fit)), rownames(d))]")
    R("plain <- fit; class(plain$na.action) <- 'omit'")
    values, robust = R.array("na.omit(coef(fit))"), R.array("sandwich::sandwich(plain)")
    clustered = R.array(CLUSTERED.format("used").replace("fit", "plain"))
    model = R.array("vcov(fit, complete = FALSE)")
    R("rm(d)")
    with pytest.warns(inb.IndirectWarning) as caught:
        fit = inb.from_r(R("fit"))
    assert "R dropped" in str(caught[0].message)
    size = len(values)
    close(fit.params[:size], values, 1e-12)
    close(fit.with_cov("HC0").cov_params().iloc[:size, :size], robust)
    close(fit.cov_params("model").iloc[:size, :size], model)
    with quiet():
        close(
            inb.from_r(R("fit"), cluster=R.array("used"))
            .with_cov("HC0")
            .cov_params()
            .iloc[:size, :size],
            clustered,
        )


def test_clusters_by_name_or_for_all_rows(R, mixed):
    R.put(d=mixed)("d$x[4] <- NA; fit <- lm(normal ~ x, d, subset = k > 1 | is.na(x))")
    for cluster in ("id", mixed.id, mixed.id.to_numpy()):
        with quiet():
            close(
                inb.from_r(R("fit"), cluster=cluster).with_cov("HC0").cov_params(),
                R(CLUSTERED.format("~ id")),
            )


def test_variable_object_and_file_all_adjust(R, tmp_path):
    path = tmp_path / "my fit's.rds"
    R.put(rats=inb.datasets.rats(), path=str(path))
    R("fit <- glm(tumors ~ treated, poisson, rats); saveRDS(fit, path); my_fit <<- fit; rm(rats)")
    for source in ("my_fit", R("fit"), path, str(path)):
        printed(
            inb.adjust(
                inb.from_r(source).with_cov("HC0"), inb.bridges.RandomEffect(method="moment")
            ).bse,
            [0.1511, 0.1968, 0.0703],
        )
    R("rm(my_fit, envir = globalenv())")
    with pytest.raises(inb.RError, match="no variable 'my_fit'"):
        inb.from_r("my_fit")


def test_an_imported_fit_predicts_and_refits_with_its_offset(R, mixed):
    R.put(d=mixed)("fit <- glm(count ~ log(k) + g, poisson, d, offset = log(u), control = tight)")
    fit, other = inb.from_r(R("fit")), mixed.assign(u=mixed.u[::-1].to_numpy())
    R.put(e=other)
    close(fit.predict(other).estimate, R("predict(fit, e, type = 'response')"))
    close(fit.refit(other).params, R("coef(update(fit, data = e))"))


@pytest.mark.parametrize(
    "call",
    [
        "survreg(Surv(positive, binary) ~ x, d)",
        "nls(normal ~ a * exp(b * x), d, list(a = 3, b = 0))",
        "MASS::rlm(normal ~ x, d)",
        "MASS::polr(o ~ x, d, Hess = TRUE)",
    ],
)
def test_other_classes_come_with_influence(R, mixed, call):
    R.put(d=mixed)(f"d <<- d; fit <- {call}")
    fit = inb.from_r(R("fit"))
    close(fit.with_cov("HC0").cov_params(), R("sandwich::sandwich(fit)"))
    close(fit.params[: len(R("coef(fit)"))], R("coef(fit)"))
    close(
        inb.from_r(R("fit"), cluster=mixed.id).with_cov("HC0").cov_params(),
        R(CLUSTERED.format("d$id")),
    )
    R("rm(d, envir = globalenv())")


def test_lme4_comes_without_influence_and_says_so(R, mixed):
    R.put(d=mixed)("fit <- lme4::lmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy)")
    fit = inb.from_r(R("fit"))
    close(fit.params, R("lme4::fixef(fit)"))
    close(fit.cov_params(), R("as.matrix(vcov(fit))"))
    assert (fit.influence, fit.nobs) == (None, 18)
    with pytest.raises(inb.ArgumentError, match="Put the term in your own model"):
        inb.adjust(fit, inb.bridges.RandomEffect())
    with pytest.raises(inb.ArgumentError, match="influence values"):
        inb.from_r(R("fit"), cluster=np.arange(180))
    with pytest.warns(inb.IndirectWarning, match="no influence values"):
        inb.stack(fit, inb.moments(mixed.x))


def test_doubtful_fits_and_non_fits(R, mixed):
    R.put(d=mixed)
    with pytest.warns(inb.IndirectWarning, match="did not converge|do not solve"):
        inb.from_r(R("suppressWarnings(glm(count ~ x, poisson, d, control = list(maxit = 1)))"))
    with pytest.raises(inb.RError, match="has no coef"):
        inb.from_r(R("d"))
    with pytest.raises(inb.RError, match="have changed"):
        inb.from_r(R("fit <- lm(normal ~ x, d, model = FALSE); d$x <- rev(d$x); fit"))


def test_row_numbers_from_r_are_not_silently_paired_with_pandas(R):
    fit = inb.from_r(R("lm(dist ~ speed, cars)"))
    with pytest.warns(inb.IndirectWarning, match="R counts from 1"):
        inb.stack(fit, inb.moments(R.array("cars$dist"), 2))


def test_to_r(R, rats_fit):
    fit = inb.adjust(rats_fit, inb.bridges.RandomEffect())
    R.env["ours"] = fit.to_r()
    assert list(R("names(coef(ours))")) == list(fit.params.index)
    close(R("vcov(ours)"), fit.cov_params(), 1e-12)
    close(R("confint(ours, level = 0.9)"), fit.conf_int(0.1), 1e-12)


def test_the_workspace_is_neither_read_nor_changed(R, mixed):
    R("set.seed(1); sneaky <<- rnorm(240); old <- options(contrasts = c('contr.sum', 'contr.sum'))")
    state = (
        "list(ls(globalenv(), all.names = TRUE), .Random.seed, search(), getOption('contrasts'))"
    )
    R(f"before <- {state}")
    try:
        fit = inb.glm("normal ~ h + jitter(x)", mixed, engine="r")
        fit.to_r()
        with pytest.raises(inb.DataError, match="no column 'sneaky'"):
            inb.glm("normal ~ sneaky", mixed, engine="r")
        assert R(f"identical(before, {state})")[0]
        assert "hhi" in fit.params
    finally:
        R("options(old); rm(sneaky, envir = globalenv())")


def test_r_conditions_become_pythons(R, mixed):
    with pytest.raises(inb.RError, match="could not find function"):
        inb.glm("normal ~ nonesuch(x)", mixed, engine="r")
    with pytest.warns(inb.IndirectWarning) as caught:
        inb.glm("normal ~ log(x)", mixed, engine="r")
    assert "NaNs produced" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_threads_and_converters(R, mixed):
    from rpy2.robjects import default_converter, pandas2ri

    def fit(_=None):
        return inb.glm("count ~ x + g", mixed, "poisson", engine="r").params

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(fit, range(8)))
    with (default_converter + pandas2ri.converter).context():
        results.append(fit())
    assert all(result.equals(results[0]) for result in results)


def run(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


JOB = "inb.glm('tumors ~ treated', inb.datasets.rats(), 'poisson', engine={!r})"


@pytest.mark.r
def test_r_can_start_in_a_thread():
    code = "import indirect_nb as inb; from concurrent.futures import ThreadPoolExecutor as T\n"
    done = run(code + f"print(T().submit(lambda: {JOB.format('r')}).result(), {JOB.format('r')})")
    assert done.stdout.count("Fitted by R") == 2, done.stderr


@pytest.mark.parametrize(
    ("stub", "has_r", "message"),
    [
        ("raise ModuleNotFoundError('x', name='rpy2')", False, "apt-get install r-base"),
        ("raise ModuleNotFoundError('x', name='rpy2')", True, "R 4.2 is installed but rpy2 is not"),
        ("raise ImportError('undefined symbol: R_getVar')", True, '"rpy2==3.5.17"'),
    ],
)
def test_a_missing_or_mismatched_r_gives_the_cure(tmp_path, stub, has_r, message):
    (tmp_path / "rpy2.py").write_text(stub)
    if has_r:
        (tmp_path / "R").write_text("#!/bin/sh\necho R version 4.2.2\n")
        (tmp_path / "R").chmod(0o755)
    # Hide the versions of the real rpy2, which may not suit that R.
    (tmp_path / "rpy2-3.5.17.dist-info").mkdir()
    (tmp_path / "rpy2-3.5.17.dist-info/METADATA").write_text("Name: rpy2\nVersion: 3.5.17\n")
    code = f"import indirect_nb as inb; print({JOB.format('auto')}); {JOB.format('r')}"
    done = run(code, env={"PYTHONPATH": str(tmp_path), "PATH": str(tmp_path)}, cwd=tmp_path)
    assert "NumPy engine" in done.stdout
    assert "RUnavailableError" in done.stderr
    assert message in done.stderr
