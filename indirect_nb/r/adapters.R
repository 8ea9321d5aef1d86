# One adapter for each class of fit. The table at the end lists them.

import_glm <- function(fit, frame = glm_frame(fit), family = describe_family(fit), terms = stats::terms(fit)) {
  force(family)
  x <- stats::model.matrix(terms, frame, contrasts.arg = fit$contrasts)
  stored <- if (is.null(fit$linear.predictors)) fit$fitted.values else fit$linear.predictors
  check_unchanged(x, fit$coefficients, stats::model.offset(frame), stored)
  # R's binomial family takes every level but the first as a success.
  if (is.factor(frame[[1]]) && nlevels(frame[[1]]) > 2) frame[[1]] <- as.integer(frame[[1]]) > 1
  c(describe_model(frame, x, fit$coefficients), describe_rows(fit, frame), family, list(
    kind = "glm", converged = !isFALSE(fit$converged) && !isTRUE(fit$boundary) && !isTRUE(fit$fail),
    vcov = reported_vcov(fit), case_weights = class(fit)[1] %in% c("lm", "glm", "negbin")
  ))
}

glm_frame <- function(fit) {
  frame <- fit$model
  if (is.null(frame) && is.data.frame(fit$data)) frame <- or_null(stats::model.frame(fit, data = fit$data))
  if (is.null(frame)) frame <- or_null(stats::model.frame(fit))
  if (is.null(frame)) stop("the fit kept no model frame and its data are gone. Refit it with model = TRUE")
  frame
}

describe_family <- function(fit, family = if (is.null(fit$family)) stats::gaussian() else fit$family) {
  links <- c("identity", "log", "logit", "probit", "cloglog", "cauchit", "sqrt", "inverse", "1/mu^2")
  families <- "^(gaussian|(quasi)?(binomial|poisson)|Gamma|inverse.gaussian|Negative Binomial.*)$"
  variances <- c("constant", "mu(1-mu)", "mu", "mu^2", "mu^3")
  if (!(grepl(families, family$family) || isTRUE(family$varfun %in% variances)) || !family$link %in% links) {
    return(NULL)
  }
  shaped <- startsWith(family$family, "Negative Binomial")
  list(
    family = if (shaped) "negative.binomial" else family$family,
    link = family$link,
    variance = family$varfun,
    theta = if (inherits(fit, "negbin")) fit$theta else if (shaped) environment(family$variance)$.Theta
  )
}

# With a family or link of the user's own, the working residuals still give the influence values.
import_any_glm <- function(fit) {
  if (!is.null(describe_family(fit))) return(import_glm(fit))
  import_influence(fit, function(fit) {
    x <- stats::model.matrix(fit)[, !is.na(fit$coefficients), drop = FALSE]
    (x * fit$residuals * fit$weights) %*% solve(crossprod(x, x * fit$weights))
  })
}

import_gee <- function(fit) {
  if (anyDuplicated(rle(as.character(fit$id))$values)) {
    stop("the rows of a cluster are not adjacent, so geeglm split it. Sort the data by id and refit")
  }
  size <- length(fit$coefficients)
  found <- list(
    ids = plain(fit$id), alpha = as.numeric(fit$geese$alpha), corr = fit$corstr,
    converged = fit$geese$error == 0, kind = "gee", vcov = fit$geese$vbeta,
    influence = t(fit$geese$infls[seq_len(size), , drop = FALSE]), model_vcov = fit$geese$vbeta.naiv,
    scale = describe_scale(fit, names(fit$coefficients))
  )
  described <- describe_model(fit$model, fit$geese$X, fit$coefficients, fit$contrasts)
  c(described, describe_rows(fit, fit$model), describe_family(fit), found)
}

import_cox <- function(fit, frame = cox_frame(fit), x = cox_matrix(fit, frame)) {
  if (length(attr(fit$terms, "specials")$tt)) return(import_numbers(fit, nobs = fit$n))
  if (is.null(fit$coefficients)) stop("the Cox model has no coefficients. Add a covariate")
  if (fit$method == "exact" && has_tied_events(frame)) {
    if (inherits(fit, "clogit")) unusable("some matched sets have several cases")
    stop("ties = 'exact' is not supported when events are tied. Use 'efron'")
  }
  check_unchanged(x, fit$coefficients, stats::model.offset(frame), fit$linear.predictors, TRUE)
  # coxph merges times that differ by rounding, however small they are.
  y <- c(unclass(frame[[1]]))
  if (!is.null(fit$y) && !isTRUE(all.equal(c(unclass(fit$y)), y, tolerance = 1e-6, scale = 1 + mean(abs(y))))) {
    stop("the data have changed since the model was fitted. Refit it with model = TRUE")
  }
  described <- describe_model(frame, x, fit$coefficients, fit$contrasts, cox_specials(frame))
  c(described, describe_rows(fit, frame), list(
    kind = "cox", ties = if (fit$method == "breslow") "breslow" else "efron",
    timefix = !isFALSE(fit$timefix), converged = TRUE, vcov = reported_vcov(fit),
    case_weights = class(fit)[1] == "coxph" && is.null(fit$naive.var)
  ))
}

cox_frame <- function(fit) {
  frame <- if (is.null(fit$model)) or_null(stats::model.frame(fit)) else fit$model
  if (is.null(frame)) unusable("it kept no model frame and its data are gone. Refit it with model = TRUE")
  frame
}

# With strata, survival's model.matrix ignores the fit's contrasts, but it heeds a factor's own.
cox_matrix <- function(fit, frame) {
  for (name in intersect(names(fit$contrasts), names(frame))) {
    if (is.character(frame[[name]])) frame[[name]] <- factor(frame[[name]])
    stats::contrasts(frame[[name]]) <- fit$contrasts[[name]]
  }
  stats::model.matrix(structure(fit, class = "coxph"), data = frame)
}

cox_strata <- function(frame) {
  specials <- frame[cox_specials(frame)]
  interaction(c(list(rep(1, nrow(frame))), specials[startsWith(names(specials), "strata")]), drop = TRUE)
}

has_tied_events <- function(frame) {
  y <- unclass(frame[[1]])
  anyDuplicated(cbind(cox_strata(frame), y[, ncol(y) - 1])[y[, ncol(y)] == 1, , drop = FALSE]) > 0
}

# A matched set is the independent unit.
import_clogit <- function(fit) c(import_cox(fit), list(ids = plain(cox_strata(cox_frame(fit)))))

# The first stage of the design. Anything more is caught when Python rebuilds the covariance.
describe_survey <- function(fit) {
  design <- fit$survey.design
  rows <- match(attr(fit$model, "row.names"), attr(design$variables, "row.names"))
  if (!inherits(design, "survey.design2") || anyNA(rows)) unusable("its kind of survey design is not supported")
  df <- if (inherits(fit, "svyglm")) as.numeric(fit$df.residual)
  list(survey = c(survey_rows(design, rows), list(df = df)), whole_survey = or_null(survey_with_omitted(fit, df)))
}

survey_rows <- function(design, rows) {
  sampled <- design$fpc$sampsize[rows, 1]
  list(
    stratum = factor(design$strata[rows, 1]), unit = factor(design$cluster[rows, 1]), sampled = as.numeric(sampled),
    fraction = if (is.null(design$fpc$popsize)) 0 * sampled else sampled / design$fpc$popsize[rows, 1],
    unit_column = names(design$cluster)[1], weight_column = names(design$allprob)[1]
  )
}

# The fit's own design has lost the rows with gaps, but the one that it was given still has them.
survey_with_omitted <- function(fit, df) {
  if (!length(fit$na.action)) return(NULL)
  design <- eval(fit$call$design, environment(stats::terms(fit)))
  labels <- attr(design$variables, "row.names")
  whole <- with_omitted(fit, design$variables, match(attr(fit$model, "row.names"), labels))
  rows <- match(whole$labels, labels)
  c(whole, survey_rows(design, rows), list(weights = as.numeric(1 / design$prob[rows]), df = df))
}

# To take cluster() out, rms writes a new formula, and forgets where the user's own was made.
rms_formula <- function(fit) {
  home <- environment(fit$sformula)
  if (identical(home, globalenv()) || !identical(parent.env(home), asNamespace("rms"))) {
    written <- or_null(stats::as.formula(eval(fit$call$formula, home)))
    return(if ("cluster" %in% all.names(written)) `environment<-`(written, home) else fit$sformula)
  }
  own <- or_null(stats::as.formula(eval(fit$call$formula, globalenv())))
  if (is.null(own) || inherits(try(eval(fit$call$data, globalenv()), silent = TRUE), "try-error")) {
    stop("rms did not record where its formula and data are. Keep them in the global workspace, or use coxph")
  }
  own
}

# rms keeps no model frame, has its own names for columns, and writes strata() as strat().
rms_frame <- function(fit) {
  own <- rms_formula(fit)
  formula <- do.call(substitute, list(own, list(strat = quote(strata))))
  scope <- new.env(parent = environment(own))
  for (name in c("rcs", "lsp", "pol", "catg", "scored", "asis")) scope[[name]] <- getExportedValue("rms", name)
  scope$strata <- survival::strata
  scope$Surv <- survival::Surv
  scope$cluster <- survival::cluster
  call <- fit$call[c(1, match(c("data", "subset", "weights"), names(fit$call), 0))]
  call[[1]] <- quote(stats::model.frame)
  call[c("formula", "na.action", "drop.unused.levels")] <- list(stats::as.formula(as_code(formula), scope), stats::na.omit, TRUE)
  frame <- eval(call, scope)
  fitted <- attr(attr(frame, "terms"), "predvars")
  for (k in seq_len(length(fitted) - 1)) {
    term <- fitted[[k + 1]]
    if (is.call(term) && as_code(term[[1]]) %in% c("rcs", "lsp", "pol")) {
      knots <- fit$Design$parms[[attr(frame[[k]], "name")]]
      fitted[[k + 1]] <- as.call(list(str2lang(paste0("rms::", term[[1]])), term[[2]], knots))
    }
  }
  attr(attr(frame, "terms"), "predvars") <- fitted
  frame
}

import_rms_glm <- function(fit, family) {
  or_unusable({
    frame <- rms_frame(fit)
    if (family$family == "binomial" && is.null(fit$family)) frame[[1]] <- factor(frame[[1]])
    described <- import_glm(fit, frame, describe_family(fit, family), attr(frame, "terms"))
    c(described, list(shown = names(fit$coefficients)))
  })
}

import_cph <- function(fit) {
  or_unusable({
    frame <- rms_frame(fit)
    clustered <- !is.null(fit$naive.var) && is.null(fit$call$robust)
    if (clustered && !any(startsWith(names(frame), "cluster("))) stop("its clusters can no longer be found")
    c(import_cox(fit, frame, cox_columns(frame)), list(shown = names(fit$coefficients)))
  })
}

# sandwich leaves the weights out of the scale's score, and ignores strata.
import_survreg <- function(fit) {
  bread <- if (is.null(fit$naive.var)) fit$var else fit$naive.var
  found <- import_influence(
    fit, function(fit) stats::residuals(fit, "dfbeta", weighted = TRUE),
    model_vcov = unname(bread), robust = !is.null(fit$naive.var), weighs = TRUE,
    case_weights = is.null(fit$naive.var)
  )
  if (!is.null(fit$call$cluster)) {
    ids <- or_unusable(eval(fit$call$cluster, fit_data(fit, stats::model.frame(fit)), environment(fit$terms)))
    if (is.null(found$rows)) unusable("its clusters can no longer be found")
    found$ids <- plain(ids[found$rows])
  }
  found
}

# sandwich's bread multiplies by the sum of the weights, not by the number of rows.
import_ordinal <- function(fit) {
  import_influence(fit, function(fit) scores_of(fit) %*% stats::vcov(fit), weighs = TRUE, case_weights = TRUE)
}

rlm_contributions <- function(fit) {
  x <- stats::model.matrix(fit)
  weights <- if (is.null(fit$weights)) 1 else fit$weights
  cases <- identical(fit$call$wt.method, "case")
  root <- if (cases) 1 else sqrt(weights)
  standard <- root * fit$residuals / fit$s
  bread <- crossprod(x, x * weights * fit$psi(standard, deriv = 1)) / fit$s
  (x * weights / root * standard * fit$psi(standard)) %*% solve(bread)
}

nls_contributions <- function(fit) {
  gradient <- as.matrix(fit$m$gradient())
  (gradient * as.vector(fit$m$resid())) %*% solve(crossprod(gradient))
}

nls_frame <- function(fit) {
  variables <- c(all.vars(stats::formula(fit)[[2]]), names(fit$dataClasses))
  call <- fit$call[c(1, match(c("data", "subset", "weights"), names(fit$call), 0))]
  call[[1]] <- quote(stats::model.frame)
  home <- environment(stats::formula(fit))
  call$formula <- stats::as.formula(call("~", Reduce(function(a, b) call("+", a, b), lapply(variables, as.name))), home)
  eval(call, home)
}

import_mixed <- function(fit) {
  # The optimiser has its own code, and lme4 adds one only if it checked the derivatives.
  codes <- c(fit@optinfo$conv$opt, fit@optinfo$conv$lme4$code)
  found <- import_numbers(fit, lme4::fixef(fit), nobs = min(lme4::ngrps(fit)), converged = all(codes == 0))
  c(found, list(row_count = stats::nobs(fit)))
}

# map= fixes some coefficients and ties others together, and vcov() then mislabels or omits them.
tmb_vcov <- function(fit, values) {
  map <- fit$obj$env$map
  if (is.null(map$beta) && is.null(map$betazi)) return(unclass(stats::vcov(fit, full = TRUE)))
  if (fit$modelInfo$REML || anyNA(values)) stop("a glmmTMB fit with map= must use REML = FALSE and have no aliased terms")
  parts <- glmmTMB::fixef(fit)
  free <- unlist(Map(function(name, own) {
    places <- which(names(fit$sdr$par.fixed) == name)
    places[if (is.null(map[[name]])) seq_along(own) else as.integer(map[[name]])]
  }, c("beta", "betazi"), parts[c("cond", "zi")]))
  vcov <- fit$sdr$cov.fixed[free, free, drop = FALSE]
  vcov[is.na(free), ] <- vcov[, is.na(free)] <- 0
  structure(vcov, dimnames = rep(list(names(values)), 2))
}

import_tmb <- function(fit) {
  parts <- glmmTMB::fixef(fit)
  values <- c(parts$cond, stats::setNames(parts$zi, sprintf("zi~%s", names(parts$zi))))
  vcov <- tmb_vcov(fit, values)
  groups <- vapply(fit$modelInfo$reTrms$cond$flist, nlevels, 0L)
  found <- import_numbers(fit, values, vcov, min(groups, stats::nobs(fit)), fit$fit$convergence == 0 && fit$sdr$pdHess)
  c(found, list(row_count = stats::nobs(fit)))
}

# After maximum likelihood, summary() enlarges the variance by N / (N - p), and vcov() does not.
import_lme <- function(fit) {
  found <- import_numbers(fit, nlme::fixef(fit))
  size <- fit$dims$N
  c(found, list(model_vcov = if (fit$method == "ML") found$vcov * size / (size - length(found$names))))
}

# mice keeps the pooled variances but not the covariances, so the fits themselves are needed.
unpooled <- function(fit) {
  fits <- if (is.name(fit$call$object)) or_null(eval(fit$call$object, globalenv()))
  same <- inherits(fits, "mira") && isTRUE(all.equal(mice::pool(fits)$pooled$estimate, fit$pooled$estimate))
  if (!same) stop("mice::pool keeps no covariances between coefficients. Pass the result of with() instead")
  fits
}

# Its own covariance stands unless it is the plain one, since the scores show neither its clusters
# and lags nor the leverage of its fixed effects.
import_fixest <- function(fit) {
  data <- or_null(as.data.frame(eval(fit$call$data, fit$call_env)))
  fit$data <- if (NROW(data) == fit$nobs_origin) data
  response <- stats::as.formula(call("~", fit$fml[[2]], 1), fit$call_env)
  frame <- or_null(stats::model.frame(response, fit$data, na.action = stats::na.pass)[fixest::obs(fit), , drop = FALSE])
  found <- import_influence(fit, function(fit) scores_of(fit) %*% sandwich::bread(fit) / fit$nobs, frame = frame)
  plain_one <- isTRUE(all.equal(c(found$vcov / stats::vcov(fit, vcov = "iid")), rep(1, length(found$vcov))))
  c(found, list(
    absorbed = if (length(fit$fixef_id)) lapply(fit$fixef_id, as.integer),
    own_covariance = if (!plain_one || length(fit$fixef_id)) TRUE
  ))
}

# sandwich's methods are used only if written for this very class, and if they rebuild its vcov.
import_unknown <- function(fit) {
  if (inherits(fit, c("coxphms", "coxph.penal"))) return(import_numbers(fit, nobs = fit$n))
  if (inherits(fit, "merMod")) return(import_mixed(fit))
  own <- !isS4(fit) && has_package("sandwich") &&
    !is.null(utils::getS3method("estfun", class(fit)[1], TRUE, asNamespace("sandwich")))
  if (!own && inherits(fit, c("lm", "coxph")) && !inherits(fit, c("gam", "Gam"))) {
    unusable("it inherits from a class that we know, but may have been fitted in another way")
  }
  if (!own) return(import_numbers(fit))
  import_influence(fit, function(fit) {
    scores <- scores_of(fit)
    bread <- sandwich::bread(fit) / NROW(scores)
    # Least-squares classes leave the residual variance out of their bread.
    scalable <- inherits(fit, c("lm", "ivreg")) && is.null(fit$weights)
    own <- as.matrix(stats::vcov(fit))
    if (scalable) own <- own * bread[1, 1] / own[1, 1]
    if (!isTRUE(max(abs(bread - own) / sqrt(outer(diag(own), diag(own)))) < 0.01)) {
      stop("the bread from sandwich does not rebuild its covariance")
    }
    scores %*% bread
  })
}

# quantreg has no vcov(). This is the sandwich of its summary(), which allows for unequal spread.
import_quantile <- function(fit) {
  vcov <- suppressWarnings(summary(fit, se = "nid", covariance = TRUE))$cov
  import_numbers(fit, vcov = vcov, nobs = length(fit$residuals))
}

all_intercepts <- function(fit) import_numbers(fit, vcov = as.matrix(stats::vcov(fit, intercepts = "all")))

adapters <- list(
  lm = import_glm,
  aov = import_glm,
  glm = import_any_glm,
  negbin = import_any_glm,
  geeglm = import_gee,
  coxph = import_cox,
  clogit = import_clogit,
  svyglm = function(fit) c(describe_survey(fit), import_glm(fit)),
  svycoxph = function(fit) c(describe_survey(fit), import_cox(fit)),
  ols = function(fit) import_rms_glm(fit, stats::gaussian()),
  Glm = function(fit) import_rms_glm(fit, fit$family),
  lrm = function(fit) if (fit$non.slopes == 1) import_rms_glm(fit, stats::binomial()) else all_intercepts(fit),
  cph = import_cph,
  orm = all_intercepts,
  survreg = import_survreg,
  polr = import_ordinal,
  clm = import_ordinal,
  rlm = function(fit) import_influence(fit, rlm_contributions, case_weights = identical(fit$call$wt.method, "case")),
  nls = function(fit) import_influence(fit, nls_contributions, frame = or_null(nls_frame(fit))),
  multinom = function(fit) {
    c(import_numbers(fit, t(stats::coef(fit)), nobs = NROW(fit$fitted.values)), list(case_weights = TRUE))
  },
  rq = import_quantile,
  rqs = function(fit) stop("it has several quantiles. Fit one at a time, or all within inb.analysis"),
  zeroinfl = function(fit) c(import_numbers(fit, nobs = fit$n), list(case_weights = TRUE)),
  lme = import_lme,
  nlme = import_lme,
  glmmPQL = import_lme,
  glmmTMB = import_tmb,
  fixest = import_fixest,
  svyolr = function(fit) import_numbers(fit, nobs = NROW(fit$fitted.values)),
  mipo = function(fit) list(kind = "imputed", count = length(unpooled(fit)$analyses), converged = TRUE),
  mira = function(fit) list(kind = "imputed", count = length(fit$analyses), converged = TRUE)
)

known_classes <- function() names(adapters)
