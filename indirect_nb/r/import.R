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
    svyglm = "survey", svycoxph = "survey", clm = "ordinal", clmm = "ordinal", glmmTMB = "glmmTMB"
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
  adapter <- if (kind %in% names(adapters)) adapters[[kind]] else import_unknown
  described <- tryCatch(adapter(fit), unusable = function(e) {
    c(import_numbers(fit), list(reason = conditionMessage(e)))
  })
  c(described, list(class = kind))
}

# Leave an adapter, so that only the coefficients and covariance are read.
unusable <- function(reason) {
  stop(structure(class = c("unusable", "condition"), list(message = reason, call = NULL)))
}

or_null <- function(expression) tryCatch(expression, error = function(e) NULL)

or_unusable <- function(expression) tryCatch(expression, error = function(e) unusable(conditionMessage(e)))

field <- function(fit, name) if (is.list(fit)) fit[[name]]

# The fit's data frame or, if it had none, the variables around its formula.
fit_data <- function(fit, frame) {
  home <- environment(attr(frame, "terms"))
  data <- field(fit, "survey.design")$variables
  if (is.null(data)) data <- field(fit, "data")
  if (!is.data.frame(data)) data <- or_null(eval(stats::getCall(fit)$data, home))
  if (is.data.frame(data) || !is.environment(home)) return(data)
  wanted <- c(all.vars(attr(frame, "terms")), if (environmentName(home) == "") ls(home))
  found <- mget(unique(wanted), home, inherits = TRUE, ifnotfound = list(NULL))
  size <- nrow(frame) + length(omitted_rows(fit))
  or_null(list2DF(Filter(function(value) is.atomic(value) && length(value) == size, found)))
}

omitted_rows <- function(fit) {
  omitted <- field(fit, "na.action")
  as.integer(if (is.list(omitted)) omitted$omit else omitted)
}

# The rows of the fit's data that it used, if the data still agree with the fit.
source_rows <- function(fit, frame) {
  data <- fit_data(fit, frame)
  if (!is.data.frame(data)) return(NULL)
  rows <- match(attr(frame, "row.names"), attr(data, "row.names"))
  if (anyNA(rows)) return(NULL)
  terms <- attr(frame, "terms")
  again <- or_null(eval(attr(terms, "predvars"), as.data.frame(data), environment(terms)))
  for (k in seq_along(again)) {
    if (NROW(again[[k]]) != nrow(data) || is.data.frame(field(fit, "data"))) next
    value <- as.matrix(if (is.numeric(frame[[k]])) unclass(again[[k]]) else as.character(again[[k]]))
    known <- if (is.numeric(frame[[k]])) as.numeric(frame[[k]]) else as.character(frame[[k]])
    if (!isTRUE(all.equal(c(value[rows, ]), known, check.attributes = FALSE))) return(NULL)
  }
  used <- as.data.frame(data)[rows, , drop = FALSE]
  list(
    columns = lapply(Filter(is.atomic, used), plain), rows = rows, total = nrow(data),
    fitted_code = or_null(exact_code(fitted_variables(terms, as.data.frame(data))))
  )
}

describe_rows <- function(fit, frame) {
  c(source_rows(fit, frame), list(
    labels = attr(frame, "row.names"),
    omitted = omitted_rows(fit),
    extras = lapply(frame[intersect(c("(weights)", "(offset)", "(cluster)", "(id)"), names(frame))], plain),
    offset_code = if (!is.null(stats::getCall(fit)$offset)) as_code(stats::getCall(fit)$offset),
    formula = or_null(as_code(stats::formula(attr(frame, "terms"))))
  ))
}

check_unchanged <- function(x, coefficients, offset, stored, centred = FALSE) {
  eta <- drop(x %*% ifelse(is.na(coefficients), 0, coefficients)) + if (is.null(offset)) 0 else offset
  gap <- if (length(eta) == length(stored)) eta - stored else Inf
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
  if (length(values) != ncol(vcov) && length(names(values))) {
    values <- values[!is.na(values)]
    if (all(names(values) %in% colnames(vcov))) vcov <- vcov[names(values), names(values), drop = FALSE]
  }
  if (length(values) != ncol(vcov)) stop("coef() and vcov() of this fit differ in size")
  names <- if (is.null(colnames(vcov))) names(values) else colnames(vcov)
  if (is.null(names)) names <- paste0("theta", seq_along(values) - 1)
  keep <- !is.na(c(values))
  if (is.null(converged)) {
    code <- field(fit, "convergence")
    converged <- c(
      field(fit, "converged"), field(fit, "convInfo")$isConv, !isTRUE(field(fit, "fail")),
      (if (is.list(code)) code$code else code) == 0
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
    return(list(link = "log", hazard = TRUE, slopes = slopes, prevalence = fit$nevent / fit$n))
  }
  family <- if (inherits(fit, c("merMod", "glmmTMB", "glm"))) stats::family(fit) else field(fit, "family")
  if (!inherits(family, "family")) {
    return(if (inherits(fit, c("lm", "gls", "lme", "ivreg")) && !inherits(fit, "nlme")) list(link = "identity"))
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

# Repeat a fit on other data, keeping its knots and scales. `fitter` is the function's name.
refit_weighted <- function(fit, fitter, columns, weights) {
  call <- stats::getCall(fit)
  call[[1]] <- str2lang(fitter)
  call[intersect(c("subset", "cluster", "robust", "na.action", "start", "init"), names(call))] <- NULL
  scope <- new.env(parent = environment(stats::terms(fit)))
  scope$.terms <- stats::terms(fit)
  environment(scope$.terms) <- scope
  scope$.data <- list2DF(c(columns, list(.weights = weights / mean(weights))))
  call[c("formula", "data", "weights", "model")] <- list(quote(.terms), quote(.data), quote(.weights), TRUE)
  if (inherits(fit, "polr")) call$Hess <- TRUE
  import_fit(suppressWarnings(eval(call, scope)))
}

fit_part <- function(fit, position) fit$analyses[[position]]
