# Finding a fit that the user made in R, and what the adapters in adapters.R share.

fetch_variable <- function(name) {
  if (!exists(name, globalenv(), inherits = FALSE)) {
    stop(sprintf(
      "there is no variable '%s' in the R workspace, and no file of that name. The workspace has: %s",
      name, toString(utils::head(ls(globalenv()), 20))
    ))
  }
  get(name, globalenv())
}

read_rds <- function(path) readRDS(path)

workspace_fits <- function() {
  Filter(function(name) {
    value <- get(name, globalenv())
    isS4(value) && inherits(value, "merMod") ||
      is.list(value) && is.object(value) && !is.data.frame(value) && !is.null(value[["call"]])
  }, ls(globalenv()))
}

# A fit read from a file needs its package's methods.
load_methods <- function(fit) {
  owners <- c(
    coxph = "survival", survreg = "survival", negbin = "MASS", rlm = "MASS", polr = "MASS",
    geeglm = "geepack", gam = "mgcv", lme = "nlme", gls = "nlme", multinom = "nnet", rms = "rms",
    svyglm = "survey", svycoxph = "survey", clm = "ordinal", clmm = "ordinal", glmmTMB = "glmmTMB",
    fixest = "fixest", svyolr = "survey", rq = "quantreg", zeroinfl = "pscl"
  )
  for (package in c(attr(class(fit), "package"), owners[intersect(class(fit), names(owners))])) {
    if (package != ".GlobalEnv" && !has_package(package)) {
      stop(sprintf("this fit needs the package '%s'. In R, run: install.packages('%s')", package, package))
    }
  }
}

# An adapter is chosen by the fit's own class, never by one that it inherits from.
import_fit <- function(fit) {
  load_methods(fit)
  kind <- class(fit)[1]
  values <- or_null(stats::coef(fit))
  if (is.numeric(values) && length(values) && all(is.na(values))) stop("every coefficient of this fit is missing. Refit it")
  adapter <- if (kind %in% names(adapters)) adapters[[kind]] else import_unknown
  described <- tryCatch(adapter(fit), unusable = function(e) {
    c(import_numbers(fit), list(reason = conditionMessage(e)))
  })
  c(described, list(class = kind, df = or_null(own_df(fit)), response = or_null(own_response(fit))))
}

# The response's code and, if it is a factor with two levels, the one that R models.
own_response <- function(fit) {
  formula <- stats::formula(fit)
  y <- if (!inherits(fit, c("lm", "coxph"))) or_null(stats::model.frame(fit)[[1]]) else fit$model[[1]]
  if (length(formula) == 3) list(code = as_code(formula[[2]]), event = if (nlevels(y) == 2) levels(y)[2])
}

# The degrees of freedom of the fit's own summary, if it refers to t: one value, or one for each name.
own_df <- function(fit) {
  each <- function(names, values) list(named = as.character(names), values = as.numeric(values))
  shared <- function(value) if (length(value) == 1) list(values = as.numeric(value))
  if (inherits(fit, "mira")) fit <- suppressWarnings(mice::pool(fit))
  if (inherits(fit, "mipo")) return(each(fit$pooled$term, fit$pooled$df))
  if (inherits(fit, "lme")) return(each(names(fit$fixDF$X), fit$fixDF$X))
  if (inherits(fit, "fixest")) return(shared(fixest::degrees_freedom(fit, "t")))
  if (inherits(fit, "gls")) return(shared(fit$dims$N - fit$dims$p))
  if (inherits(fit, "gam")) return(if (fit$scale.estimated) shared(length(fit$y) - sum(fit$edf)))
  if (inherits(fit, c("geeglm", "negbin", "rlm", "Glm", "lrm", "orm", "coxph", "survreg", "polr", "clm", "multinom"))) return(NULL)
  if (inherits(fit, "rq")) return(shared(length(fit$residuals) - length(fit$coefficients)))
  if (class(fit)[1] %in% c("lmerMod", "glmerMod", "glmmTMB")) return(NULL)
  if (inherits(fit, "glm") && !inherits(fit, "svyglm") && fit$family$family %in% c("binomial", "poisson")) return(NULL)
  if (class(fit)[1] %in% c("lm", "mlm", "aov", "ols") || inherits(fit, c("glm", "nls"))) return(shared(stats::df.residual(fit)))
  table <- suppressWarnings(stats::coef(summary(fit)))
  if (length(own <- intersect(c("df", "DF"), colnames(table)))) return(each(rownames(table), table[, own[1]]))
  if ("Pr(>|t|)" %in% colnames(table)) shared(stats::df.residual(fit))
}

# Leave an adapter, so that only the coefficients and covariance are read.
unusable <- function(reason) {
  stop(structure(class = c("unusable", "condition"), list(message = reason, call = NULL)))
}

or_null <- function(expression) tryCatch(expression, error = function(e) NULL)

or_unusable <- function(expression) tryCatch(expression, error = function(e) unusable(conditionMessage(e)))

field <- function(fit, name) if (is.list(fit)) fit[[name]]

check_unchanged <- function(x, coefficients, offset, stored, centred = FALSE) {
  # Any use of the rows' names would make R write them all out.
  eta <- c(unname(x %*% ifelse(is.na(coefficients), 0, coefficients))) + if (is.null(offset)) 0 else unname(offset)
  gap <- if (length(eta) == length(stored)) eta - unname(stored) else Inf
  if (centred) gap <- gap - mean(gap)
  if (!isTRUE(max(abs(gap)) <= 1e-6 * (1 + max(abs(eta))))) {
    stop("the data have changed since the model was fitted. Refit it with model = TRUE")
  }
}

# R's own covariance, which Python must be able to rebuild.
reported_vcov <- function(fit, keep = !is.na(fit$coefficients)) {
  vcov <- as.matrix(suppressWarnings(stats::vcov(fit)))
  unname(if (ncol(vcov) == length(keep)) vcov[keep, keep, drop = FALSE] else vcov)
}

import_numbers <- function(fit, values = or_null(stats::coef(fit)), vcov = or_null(as.matrix(stats::vcov(fit))),
                           nobs = or_null(stats::nobs(fit)), converged = NULL) {
  if (is.null(vcov) || !is.numeric(values)) {
    stop(sprintf("an object of class '%s' has no coef() and vcov(). Pass a fitted model", class(fit)[1]))
  }
  if (length(values) < ncol(vcov) && inherits(fit, c("polr", "survreg"))) {
    values <- c(values, if (is.null(fit$zeta)) log(fit$scale) else fit$zeta)
  }
  known <- names(values)[!is.na(values)]
  if (length(known) && !anyDuplicated(known) && all(known %in% colnames(vcov))) {
    values <- values[known]
    vcov <- vcov[match(known, colnames(vcov)), match(known, colnames(vcov)), drop = FALSE]
  } else if (length(values) != ncol(vcov)) {
    values <- values[!is.na(values)]
  }
  if (length(values) != ncol(vcov)) stop("coef() and vcov() of this fit differ in size")
  names <- if (is.null(colnames(vcov))) names(values) else colnames(vcov)
  if (is.null(names)) names <- paste0("theta", seq_along(values) - 1)
  keep <- !is.na(c(values))
  if (is.null(converged)) {
    code <- field(fit, "convergence")
    converged <- c(
      field(fit, "converged"), field(fit, "convInfo")$isConv, !isTRUE(field(fit, "fail")),
      (if (is.list(code)) code$code else code) == 0, field(fit, "optRes")$convergence == 0,
      !inherits(fit, "gam") || isTRUE(c(fit$outer.info$conv, "full convergence")[1] == "full convergence")
    )
  }
  list(
    kind = "numbers", names = make.unique(names[keep]), coefficients = as.numeric(values)[keep],
    vcov = unname(vcov[keep, keep, drop = FALSE]), nobs = nobs, converged = all(converged),
    scale = or_null(describe_scale(fit, make.unique(names[keep])))
  )
}

# What the coefficients mean, for the classes that say. Anything else is left unknown.
describe_scale <- function(fit, names) {
  slopes <- setdiff(names, c("(Intercept)", "Intercept"))
  if (inherits(fit, "coxph")) {
    if (inherits(fit, "clogit")) return(list(link = "logit", slopes = slopes))
    slopes <- slopes[!grepl("^(ps\\(|gamma:|gauss:|t:)", slopes)]
    return(list(link = "log", ratio = "hazard ratio", slopes = slopes, prevalence = fit$nevent / fit$n))
  }
  if (inherits(fit, c("polr", "clm", "svyolr"))) {
    link <- sub("logistic", "logit", c(fit[["method"]], fit[["link"]])[1])
    # Under any other link, the exponential of a slope is no ratio that is usually reported.
    return(if (link == "logit") list(link = link, slopes = slopes[!grepl("|", slopes, fixed = TRUE)]))
  }
  if (inherits(fit, "multinom")) return(list(link = "logit", slopes = names[!endsWith(names, "(Intercept)")]))
  if (inherits(fit, "survreg")) {
    logged <- !is.null(survival::survreg.distributions[[fit$dist]]$trans)
    slopes <- intersect(slopes, names(fit$coefficients))
    return(list(link = if (logged) "log" else "identity", ratio = if (logged) "time ratio", slopes = slopes))
  }
  if (inherits(fit, "zeroinfl")) {
    return(list(link = "log", counts = TRUE, slopes = setdiff(names[startsWith(names, "count_")], "count_(Intercept)")))
  }
  family <- if (inherits(fit, c("merMod", "glmmTMB", "glm"))) stats::family(fit) else field(fit, "family")
  if (!inherits(family, "family")) {
    return(if (inherits(fit, c("lm", "gls", "lme", "ivreg", "rq")) && !inherits(fit, "nlme")) list(link = "identity"))
  }
  if (inherits(fit, "gam")) slopes <- intersect(slopes, names[seq_len(fit$nsdf)])
  binary <- grepl("binomial$", family$family)
  list(
    link = family$link, slopes = slopes[!startsWith(slopes, "zi~")], binary = binary,
    counts = grepl("pois|nbinom|Negative", family$family),
    prevalence = if (binary) or_null(share_of_events(stats::model.frame(fit)))
  )
}

share_of_events <- function(frame) {
  y <- stats::model.response(frame)
  weights <- if (is.null(stats::model.weights(frame))) rep(1, NROW(y)) else stats::model.weights(frame)
  if (NCOL(y) == 2) return(sum(weights * y[, 1]) / sum(weights * y))
  stats::weighted.mean(if (is.factor(y)) as.integer(y) > 1 else y, weights)
}

# `contributions(fit)` gives each row's contribution to the error of the coefficients.
import_influence <- function(fit, contributions, ..., frame = or_null(stats::model.frame(fit))) {
  found <- import_numbers(fit)
  if (is.list(fit) && !is.null(fit$na.action)) class(fit$na.action) <- "omit"
  rows <- or_unusable(unname(as.matrix(contributions(fit))))
  if (ncol(rows) != length(found$names) || anyNA(rows)) unusable("its scores do not match its coefficients")
  described <- if (is.data.frame(frame) && nrow(frame) == nrow(rows)) {
    c(describe_rows(fit, frame), list(variables = lapply(frame[!startsWith(names(frame), "(")], plain)))
  } else {
    omitted <- omitted_rows(fit)
    list(labels = setdiff(seq_len(nrow(rows) + length(omitted)), omitted), omitted = omitted)
  }
  found$kind <- "influence"
  c(found, described, list(influence = rows, ...))
}

scores_of <- function(fit) {
  if (!has_package("sandwich")) stop("influence values need the R package sandwich: install.packages('sandwich')")
  sandwich::estfun(fit)
}

fit_part <- function(fit, position) (if (inherits(fit, "mipo")) unpooled(fit) else fit)$analyses[[position]]
