# Reading fits and tables that the user made in R.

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
    geeglm = "geepack", gam = "mgcv", lme = "nlme", gls = "nlme", multinom = "nnet"
  )
  for (package in c(attr(class(fit), "package"), owners[intersect(class(fit), names(owners))])) {
    if (package != ".GlobalEnv" && !has_package(package)) {
      stop(sprintf("this fit needs the package '%s'. In R, run: install.packages('%s')", package, package))
    }
  }
}

import_fit <- function(fit) {
  load_methods(fit)
  kind <- class(fit)[1]
  described <- if (inherits(fit, "coxph")) {
    import_cox(fit)
  } else if (kind == "geeglm") {
    import_gee(fit)
  } else if (kind %in% c("lm", "aov", "glm", "negbin") && is_plain_glm(fit)) {
    import_glm(fit)
  } else {
    import_other(fit)
  }
  c(described, list(class = kind))
}

is_plain_glm <- function(fit) {
  if (!inherits(fit, "glm")) return(TRUE)
  links <- c("identity", "log", "logit", "probit", "cloglog", "cauchit", "sqrt", "inverse", "1/mu^2")
  families <- "^(gaussian|(quasi)?(binomial|poisson)|Gamma|inverse.gaussian|Negative Binomial.*)$"
  variances <- c("constant", "mu(1-mu)", "mu", "mu^2", "mu^3")
  known <- grepl(families, fit$family$family) || isTRUE(fit$family$varfun %in% variances)
  known && fit$family$link %in% links
}

or_null <- function(expression) tryCatch(expression, error = function(e) NULL)

field <- function(fit, name) if (is.list(fit)) fit[[name]]

# The rows of the fit's data frame that it used, if that frame still agrees with the fit.
source_rows <- function(fit, frame) {
  data <- field(fit, "data")
  if (!is.data.frame(data)) {
    data <- or_null(eval(stats::getCall(fit)$data, environment(stats::formula(fit))))
  }
  if (!is.data.frame(data)) return(NULL)
  rows <- match(attr(frame, "row.names"), attr(data, "row.names"))
  if (anyNA(rows)) return(NULL)
  total <- nrow(data)
  data <- as.data.frame(data)[rows, , drop = FALSE]
  again <- or_null(eval(attr(attr(frame, "terms"), "predvars"), data, environment(attr(frame, "terms"))))
  for (k in seq_along(again)) {
    if (!is.numeric(again[[k]]) || !is.numeric(frame[[k]])) next
    same <- all.equal(as.numeric(again[[k]]), as.numeric(frame[[k]]))
    if (!isTRUE(same) && !is.data.frame(field(fit, "data"))) return(NULL)
  }
  list(columns = lapply(Filter(is.atomic, data), plain), rows = rows, total = total)
}

describe_rows <- function(fit, frame) {
  labels <- attr(frame, "row.names")
  c(source_rows(fit, frame), list(
    labels = labels,
    omitted = as.integer(field(fit, "na.action")),
    extras = lapply(frame[intersect(c("(weights)", "(offset)", "(cluster)", "(id)"), names(frame))], plain),
    offset_code = if (!is.null(stats::getCall(fit)$offset)) as_code(stats::getCall(fit)$offset),
    formula = or_null(as_code(stats::formula(fit)))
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

import_glm <- function(fit) {
  frame <- fit$model
  if (is.null(frame) && is.data.frame(fit$data)) frame <- or_null(stats::model.frame(fit, data = fit$data))
  if (is.null(frame)) frame <- or_null(stats::model.frame(fit))
  if (is.null(frame)) stop("the fit kept no model frame and its data are gone. Refit it with model = TRUE")
  x <- stats::model.matrix(stats::terms(fit), frame, contrasts.arg = fit$contrasts)
  stored <- if (inherits(fit, "glm")) fit$linear.predictors else fit$fitted.values
  check_unchanged(x, fit$coefficients, stats::model.offset(frame), stored)
  # R's binomial family takes every level but the first as a success.
  if (is.factor(frame[[1]]) && nlevels(frame[[1]]) > 2) frame[[1]] <- as.integer(frame[[1]]) > 1
  c(describe_model(frame, x, fit$coefficients), describe_rows(fit, frame), describe_family(fit), list(
    kind = "glm", converged = !isFALSE(fit$converged) && !isTRUE(fit$boundary)
  ))
}

describe_family <- function(fit) {
  family <- if (is.null(fit$family)) stats::gaussian() else fit$family
  shaped <- startsWith(family$family, "Negative Binomial")
  list(
    family = if (shaped) "negative.binomial" else family$family,
    link = family$link,
    variance = family$varfun,
    theta = if (inherits(fit, "negbin")) fit$theta else if (shaped) environment(family$variance)$.Theta
  )
}

import_gee <- function(fit) {
  if (anyDuplicated(rle(as.character(fit$id))$values)) {
    stop("the rows of a cluster are not adjacent, so geeglm split it. Sort the data by id and refit")
  }
  size <- length(fit$coefficients)
  found <- list(
    ids = plain(fit$id), alpha = as.numeric(fit$geese$alpha), corr = fit$corstr,
    converged = fit$geese$error == 0, kind = "gee",
    influence = t(fit$geese$infls[seq_len(size), , drop = FALSE]), vcov = fit$geese$vbeta.naiv
  )
  described <- describe_model(fit$model, fit$geese$X, fit$coefficients, fit$contrasts)
  c(described, describe_rows(fit, fit$model), describe_family(fit), found)
}

import_cox <- function(fit) {
  if (inherits(fit, "coxphms")) stop("multi-state coxph fits are not supported. Fit each transition alone")
  if (inherits(fit, "coxph.penal")) {
    stop("penalised coxph fits (frailty, pspline, ridge) are not supported. Refit without the penalty")
  }
  if (length(attr(fit$terms, "specials")$tt)) {
    stop("coxph fits with tt() terms are not supported. Split the follow-up with survSplit instead")
  }
  if (!fit$method %in% c("efron", "breslow")) stop("ties = 'exact' is not supported. Use 'efron'")
  if (is.null(fit$coefficients)) stop("the Cox model has no coefficients. Add a covariate")
  frame <- or_null(stats::model.frame(fit))
  if (is.null(frame)) {
    warning(
      "the coxph fit kept no model frame and its data are gone, so only its coefficients and ",
      "covariance were read. Refit it with model = TRUE", call. = FALSE
    )
    return(import_numbers(fit))
  }
  x <- stats::model.matrix(fit, data = frame)
  check_unchanged(x, fit$coefficients, stats::model.offset(frame), fit$linear.predictors, TRUE)
  if (!is.null(fit$y) && !isTRUE(all.equal(c(unclass(fit$y)), c(unclass(frame[[1]])), tolerance = 1e-6))) {
    stop("the data have changed since the model was fitted. Refit it with model = TRUE")
  }
  described <- describe_model(frame, x, fit$coefficients, fit$contrasts, cox_specials(frame))
  c(described, describe_rows(fit, frame), list(
    kind = "cox", ties = fit$method, timefix = !isFALSE(fit$timefix), converged = TRUE
  ))
}

import_numbers <- function(fit) {
  vcov <- or_null(as.matrix(stats::vcov(fit)))
  values <- or_null(if (inherits(fit, "merMod")) {
    lme4::fixef(fit)
  } else if (inherits(fit, "lme")) {
    nlme::fixef(fit)
  } else {
    stats::coef(fit)
  })
  if (is.null(vcov) || !is.numeric(values)) {
    stop(sprintf("an object of class '%s' has no coef() and vcov(). Pass a fitted model", class(fit)[1]))
  }
  if (inherits(fit, "polr")) values <- c(values, fit$zeta)
  if (inherits(fit, "survreg") && length(values) < ncol(vcov)) values <- c(values, log(fit$scale))
  if (inherits(fit, "multinom") && is.matrix(values)) values <- t(values)
  if (length(values) != ncol(vcov) && all(names(values) %in% colnames(vcov)) && length(names(values))) {
    vcov <- vcov[names(values), names(values), drop = FALSE]
  }
  if (length(values) != ncol(vcov)) stop("coef() and vcov() of this fit differ in size")
  names <- if (is.null(colnames(vcov))) names(values) else colnames(vcov)
  if (is.null(names)) names <- paste0("theta", seq_along(values) - 1)
  keep <- !is.na(c(values))
  nobs <- if (inherits(fit, "merMod")) min(lme4::ngrps(fit)) else or_null(stats::nobs(fit))
  converged <- c(field(fit, "converged"), field(fit, "convInfo")$isConv, field(fit, "convergence") == 0)
  if (inherits(fit, "merMod")) converged <- !any(fit@optinfo$conv$lme4$code != 0)
  list(
    kind = "other", names = make.unique(names[keep]), coefficients = as.numeric(values)[keep],
    vcov = unname(vcov[keep, keep, drop = FALSE]), nobs = nobs, converged = all(converged)
  )
}

import_other <- function(fit) {
  found <- import_numbers(fit)
  # These inherit the methods of lm or glm, which would be wrong for them.
  if (isS4(fit) || inherits(fit, c("gam", "Gam", "svyglm", "brglmFit"))) return(found)
  if (!has_package("sandwich")) {
    warning("influence values for this fit need the R package sandwich: install.packages('sandwich')", call. = FALSE)
    return(found)
  }
  if (is.list(fit) && !is.null(fit$na.action)) class(fit$na.action) <- "omit"
  scores <- or_null(as.matrix(sandwich::estfun(fit)))
  bread <- or_null(sandwich::bread(fit))
  if (is.null(scores) || is.null(bread) || ncol(scores) != length(found$names)) return(found)
  frame <- or_null(stats::model.frame(fit))
  rows <- if (is.data.frame(frame) && nrow(frame) == nrow(scores)) {
    describe_rows(fit, frame)
  } else {
    omitted <- as.integer(field(fit, "na.action"))
    list(labels = setdiff(seq_len(nrow(scores) + length(omitted)), omitted), omitted = omitted)
  }
  c(found, rows, list(influence = unname(scores %*% bread) / nrow(scores)))
}

# The data frames in an .rds or .RData file.
read_frames <- function(path, workspace) {
  objects <- if (workspace) {
    store <- new.env(parent = emptyenv())
    mget(load(path, store), store)
  } else {
    list(data = readRDS(path))
  }
  lapply(Filter(is.data.frame, objects), function(data) {
    if (length(nested <- names(Filter(Negate(is.atomic), data)))) {
      stop("these columns hold lists, which a table cannot: ", toString(nested))
    }
    is_a <- function(class) as.character(names(data)[vapply(data, inherits, NA, class)])
    list(
      names = names(data), columns = unname(lapply(data, plain)),
      labels = if (.row_names_info(data) > 0) attr(data, "row.names"),
      text = is_a("character"), integers = is_a("integer"), dates = is_a("Date"), times = is_a("POSIXct")
    )
  })
}
