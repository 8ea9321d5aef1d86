# Repeating any fit that has a call: what that needs, and its repeats on other data.

MAIN_FORMULAS <- c("formula", "fml", "fixed", "model", "x")
OPERATORS <- c("~", "+", "-", "*", "/", ":", "^", "|", "||", "(", "%in%")
# Terms that have no plain columns in a design matrix.
UNFIXED <- c("|", "||", "s", "te", "ti", "t2", "pspline", "ridge", "strata", "cluster", "tt")

is_formula <- function(e) is.call(e) && identical(e[[1]], quote(`~`))

# fixest's instruments follow a second tilde.
first_part <- function(formula) if (is_formula(formula[[2]])) first_part(formula[[2]]) else formula

plain_name <- function(e) sub("^.*::", "", called(e))

calls_in <- function(e) if (is.call(e)) c(list(e), unlist(lapply(Filter(is.call, as.list(e)[-1]), calls_in)))

outermost_calls <- function(e) {
  if (is.call(e)) if (called(e) %in% OPERATORS) unlist(lapply(as.list(e)[-1], outermost_calls)) else list(e)
}

fitter_of <- function(head, home) {
  found <- or_null(eval(head, home))
  for (package in if (!is.function(found) && is.name(head)) loadedNamespaces()) {
    found <- get0(as.character(head), asNamespace(package), mode = "function", inherits = FALSE)
    if (!is.null(found)) break
  }
  if (!is.function(found)) stop("the function that fitted it cannot be found")
  found
}

# Its formulas written out, as a variable that held one may since have changed.
call_of <- function(fit, home) {
  call <- stats::getCall(fit)
  call <- match.call(fitter_of(call[[1]], home), call)
  main <- intersect(MAIN_FORMULAS, names(call))[1]
  if (is.na(main)) stop("its call has no formula")
  if (!is_formula(call[[main]]) || "." %in% all.vars(call[[main]])) call[[main]] <- stats::formula(fit)
  for (name in setdiff(names(call), c("", main, "data", "design", "subset"))) {
    if (is.name(call[[name]]) && is_formula(value <- or_null(eval(call[[name]], home)))) call[[name]] <- value
  }
  for (name in names(call)[vapply(call, is_formula, NA)]) attributes(call[[name]]) <- NULL
  if ("family" %in% names(call) && !is.null(family <- or_null(stats::family(fit)))) {
    if (is.null(or_null(eval(call$family, home)))) call$family <- family
  }
  if (inherits(fit, "polr")) call$Hess <- TRUE
  if (inherits(fit, "multinom")) call[c("trace", "Hess")] <- list(FALSE, TRUE)
  structure(call, main = main)
}

# A continuous term keeps its knots and scales. Bands do not, as true values have other quantiles.
with_bases <- function(e, data, home) {
  if (!is.call(e)) return(e)
  if (called(e) %in% OPERATORS) return(as.call(c(e[[1]], lapply(as.list(e)[-1], with_bases, data, home))))
  value <- if (!plain_name(e) %in% setdiff(UNFIXED, "pspline")) or_null(suppressWarnings(eval(e, data, home)))
  smooth <- is.numeric(value) && NROW(value) == nrow(data) && length(unique(utils::head(c(unclass(value)), 5000))) > 20
  if (smooth && !startsWith(plain_name(e), "frailty")) with_constants(e, data, home) else e
}

# The data, with a column for whatever else the call takes row by row; and the call that reads them.
with_own_columns <- function(call, data, home, size) {
  arguments <- setdiff(names(call), c("", "data", "design", "subset"))
  picks <- unlist(lapply(Filter(is.call, as.list(call)[arguments]), picks_in))
  columns <- character()
  for (pick in picks) {
    name <- picked_name(pick, home)
    value <- or_null(eval(pick, home))
    if (length(name) && NROW(value) == size && (is.null(data[[name]]) || identical(data[[name]], value))) {
      data[[name]] <- value
      columns[as_code(pick)] <- name
    }
  }
  for (name in arguments) {
    if (is.call(call[[name]])) call[[name]] <- without_picks(call[[name]], columns)
    for (variable in setdiff(all.vars(call[[name]]), names(data))) {
      value <- get0(variable, home)
      if (is.atomic(value) && NROW(value) == size) data[[variable]] <- value
    }
    if (is.atomic(call[[name]]) && length(call[[name]]) == size) {
      data[[paste0(".", name)]] <- call[[name]]
      call[[name]] <- as.name(paste0(".", name))
    }
  }
  reads <- intersect(names(data), unlist(lapply(as.list(call)[arguments], all.vars)))
  list(call = call, data = data, reads = reads, picked = columns)
}

# svymean keeps no call, so this finds a design in the workspace that gives the same means.
call_behind_means <- function(fit) {
  for (name in ls(globalenv())) {
    design <- get(name, globalenv())
    if (!inherits(design, c("survey.design", "svyrep.design"))) next
    labels <- names(stats::coef(fit))
    place <- function(column) match(TRUE, labels %in% paste0(column, c("", "TRUE", levels(as.factor(design$variables[[column]])))))
    places <- sort(vapply(Filter(function(column) any(startsWith(labels, column)), names(design$variables)), place, 0L))
    formula <- or_null(stats::reformulate(sprintf("`%s`", names(places)), env = globalenv()))
    call <- bquote(survey::svymean(x = .(formula), design = .(as.name(name)), na.rm = TRUE))
    again <- or_null(eval(call, globalenv()))
    same <- function(part) isTRUE(all.equal(part(fit), or_null(part(again))))
    if (same(stats::coef) && same(stats::vcov)) return(list(call = call, formula = formula))
  }
  stop("its design is gone")
}

refit_plan <- function(fit) {
  if (inherits(fit, c("svystat", "svrepstat"))) fit <- call_behind_means(fit)
  home <- if (inherits(fit, "fixest")) fit$call_env else environment(stats::formula(fit))
  if (is.null(home)) home <- globalenv()
  call <- call_of(fit, home)
  main <- attr(call, "main")
  attr(call, "main") <- NULL
  design <- if (!is.null(call$design)) or_null(eval(call$design, home))
  if (!is.null(call$design) && !inherits(design, c("survey.design", "svyrep.design"))) design <- fit$survey.design
  grouping <- if (inherits(fit, c("lme", "gls"))) attr(or_null(eval(call$data, home)), "formula")
  data <- if (is.null(design)) own_data(fit, home) else design$variables
  if (is.null(data) && !is.null(call$data)) {
    data <- stats::model.frame(fit)
    attr(data, "terms") <- call$subset <- NULL
    for (name in intersect(c("weights", "offset"), names(call))) call[[name]] <- data[[sprintf("(%s)", name)]]
  }
  if (is.null(data)) data <- data.frame(row.names = seq_len(NROW(eval(call[[main]][[2]], home))))
  plan <- with_own_columns(call, data, home, nrow(data))
  plan$written <- plan$call[[main]]
  absent <- setdiff(all.vars(plan$written), c(names(plan$data), names(coefficients_of(fit))))
  if (!all(vapply(absent, exists, NA, home))) stop("its data are gone")
  plan$reads <- union(plan$reads, all.vars(grouping))
  for (name in names(call)[vapply(plan$call, is_formula, NA)]) {
    plan$call[[name]] <- with_bases(plan$call[[name]], plan$data, home)
  }
  plan$whole <- plan$data
  for (e in unlist(lapply(as.list(plan$written)[-1], outermost_calls))) {
    whole <- or_null(suppressWarnings(eval(e, plan$data, home)))
    fewer <- or_null(suppressWarnings(eval(e, plan$data[-1, , drop = FALSE], home)))
    if (is.atomic(whole) && NROW(whole) == nrow(data) && NROW(fewer) != nrow(data) - 1) stop("a term reads rows from elsewhere")
    if (is.atomic(whole) && NROW(whole) == nrow(data) && !plain_name(e) %in% UNFIXED) plan$computed <- c(plan$computed, e)
  }
  if (is.null(design) && !is.null(call$subset)) {
    chosen <- eval(call$subset, plan$data, home)
    plan$data <- plan$data[if (is.logical(chosen)) which(chosen) else chosen, , drop = FALSE]
    plan$call$subset <- NULL
  }
  plan$call$na.action <- plan$call$start <- NULL
  if (inherits(fit, "nls") || inherits(fit, "nlme")) plan$call$start <- call$start
  c(plan, list(
    fitter = fitter_of(call[[1]], home), home = home, design = design, grouping = grouping, packages = .packages(),
    smooth = if (inherits(fit, "gam")) fit
  ))
}

# The sets of rows that share an effect: the columns that name each, and those of its random slopes.
groups_of <- function(fit, plan) {
  grouping <- function(by, slopes = NULL) {
    labels <- attr(stats::terms(stats::as.formula(call("~", by))), "term.labels")
    lapply(labels, function(label) list(columns = all.vars(str2lang(label)), slopes = all.vars(slopes)))
  }
  found <- list()
  for (e in calls_in(plan$written)) {
    inner <- if (called(e) == "(" && is.call(e[[2]])) e[[2]]
    if (!is.null(inner) && called(inner) %in% c("|", "||")) found <- c(found, grouping(inner[[3]], inner[[2]]))
    random <- plain_name(e) == "s" && identical(e$bs, "re")
    if (random || grepl("^(frailty|cluster$)", plain_name(e))) found <- c(found, grouping(e[[2]]))
  }
  if (inherits(fit, c("lme", "gls")) && !is.null(by <- nlme::getGroupsFormula(fit))) {
    found <- c(found, grouping(by[[2]], or_null(stats::formula(fit$modelStruct$reStruct)[[1]])))
  }
  for (name in field(fit, "fixef_vars")) found <- c(found, list(list(columns = all.vars(str2lang(name)), slopes = character())))
  by <- plan$call$cluster
  if (is.language(by)) found <- c(found, grouping(if (is_formula(by)) by[[2]] else by))
  Filter(function(own) all(own$columns %in% plan$reads), unique(found))
}

# The part of the formula that has plain columns, and those columns.
describe_fixed <- function(fit, plan, rows) {
  formula <- first_part(plan$written)
  right <- formula[[3]]
  while (is.call(right) && called(right) == "|") {
    right <- if (inherits(fit, "zeroinfl")) call("+", right[[2]], right[[3]]) else right[[2]]
  }
  if (inherits(fit, "glmmTMB")) right <- call("+", right, call("(", call("+", stats::formula(fit, component = "zi")[[2]], 1)))
  terms <- stats::terms(stats::as.formula(call("~", right), plan$home))
  unfixed <- function(e) plain_name(e) %in% UNFIXED || startsWith(plain_name(e), "frailty")
  labels <- Filter(function(label) !any(vapply(calls_in(str2lang(label)), unfixed, NA)), attr(terms, "term.labels"))
  labels <- c(labels, variable_labels(terms)[attr(terms, "offset")], attr(terms, "intercept"))
  frame <- stats::model.frame(stats::reformulate(labels, formula[[2]], env = plan$home), plan$whole, na.action = stats::na.pass)
  kept <- frame[match(attr(plan$data, "row.names")[rows], attr(frame, "row.names")), , drop = FALSE]
  for (k in seq_along(kept)[-1]) if (is.factor(kept[[k]]) && !all(table(kept[[k]]) > 0)) kept[[k]] <- droplevels(kept[[k]])
  contrasts <- field(fit, "contrasts")
  if (inherits(fit, "merMod")) contrasts <- attr(lme4::getME(fit, "X"), "contrasts")
  x <- stats::model.matrix(attr(frame, "terms"), kept, contrasts[intersect(names(contrasts), names(kept))])
  described <- describe_model(kept, x, numeric())
  described$fitted_code <- exact_code(fitted_variables(attr(frame, "terms"), plan$whole))
  c(described, list(formula = as_code(plan$written)))
}

# What Python needs to rebuild the log-density of a class that has one.
describe_density <- function(fit) {
  switch(class(fit)[1],
    polr = list(kind = "ordinal", link = sub("logistic", "logit", fit$method)),
    clm = list(kind = "ordinal", link = fit$link),
    multinom = list(kind = "multinomial"),
    survreg = {
      own <- survival::survreg.distributions[[fit$dist]]
      list(
        kind = "failure", logarithm = !is.null(own$trans), scale = fit$scale, censoring = attr(fit$y, "type"),
        link = c(extreme = "cloglog", gaussian = "probit", logistic = "logit")[[c(own$dist, fit$dist)[1]]]
      )
    },
    zeroinfl = list(kind = "zeros", prefixes = c("count_", "zero_"), theta = fit$theta),
    glmmTMB = if (length(glmmTMB::fixef(fit)$zi) && !length(fit$modelInfo$reTrms$cond$flist)) {
      list(kind = "zeros", prefixes = c("", "zi~"), theta = if (stats::family(fit)$family == "nbinom2") stats::sigma(fit))
    }
  )
}

describe_refit <- function(fit, plan) {
  data <- plan$data
  rows <- which(stats::complete.cases(data[plan$reads]))
  by_row <- function(name) {
    e <- plan$call[[name]]
    value <- if (!is.null(e)) eval(if (is_formula(e)) e[[2]] else e, data, plan$home)
    if (is.numeric(value) && length(value) == nrow(data)) plain(value)
  }
  structure <- class(field(fit, "modelStruct")$corStruct)
  serial <- any(startsWith(structure, "cor")) && !"corCompSymm" %in% structure
  lags <- inherits(fit, "fixest") && grepl("Newey|Driscoll|Conley", c(attr(stats::vcov(fit, attr = TRUE), "type"), "")[1])
  density <- or_null(describe_density(fit))
  list(
    columns = lapply(Filter(is.atomic, data), plain), labels = attr(data, "row.names"), rows = rows,
    reads = plan$reads, responses = intersect(all.vars(first_part(plan$written)[[2]]), plan$reads),
    weights = if (is.null(plan$design)) by_row("weights") else as.numeric(stats::weights(plan$design, "sampling")),
    units = if (inherits(plan$design, "survey.design2")) plain(interaction(plan$design$strata[, 1], plan$design$cluster[, 1], drop = TRUE)),
    survey = !is.null(plan$design), offset = by_row("offset"), groups = groups_of(fit, plan), serial = serial || lags,
    picked = as.list(plan$picked), smooth = !is.null(plan$smooth),
    fixed = or_null(describe_fixed(fit, plan, rows)), density = density,
    log_likelihood = if (!is.null(density)) as.numeric(stats::logLik(fit))
  )
}

# Columns from Python, with the classes and contrasts that they had.
as_planned <- function(columns, plan) {
  data <- plan$data[rep(1, NROW(columns[[1]])), character(), drop = FALSE]
  row.names(data) <- NULL
  for (name in names(columns)) {
    value <- columns[[name]]
    old <- plan$data[[name]]
    if (is.factor(value) && is.factor(old)) {
      value <- `attr<-`(factor(value, levels(old), ordered = is.ordered(old)), "contrasts", attr(old, "contrasts"))
    } else if (inherits(old, c("Surv", "Date", "POSIXct", "difftime"))) {
      kept <- setdiff(names(attributes(old)), c("dim", "dimnames", "names"))
      attributes(value)[kept] <- attributes(old)[kept]
      colnames(value) <- colnames(old)
    } else if (is.integer(old) && all(value %% 1 == 0)) {
      value <- as.integer(value)
    }
    data[[name]] <- value
  }
  data
}

coefficients_of <- function(fit) {
  if (inherits(fit, c("merMod", "lme"))) return(nlme::fixef(fit))
  if (inherits(fit, "glmmTMB")) return(unlist(glmmTMB::fixef(fit)[c("cond", "zi")]))
  if (inherits(fit, "multinom")) return(c(t(stats::coef(fit))))
  stats::coef(fit)
}

# A survey keeps its design, and has new values in some `rows`.
refit <- function(plan, columns, rows, weights, size, in_full) {
  call <- plan$call
  scope <- new.env(parent = plan$home)
  scope$.data <- as_planned(columns, plan)
  # R would drop a row in which a term is undefined, and say nothing.
  for (e in plan$computed) {
    if (anyNA(suppressWarnings(eval(e, scope$.data, plan$home)))) stop(as_code(e), " is undefined in some rows")
  }
  if (!is.null(plan$grouping)) scope$.data <- nlme::groupedData(plan$grouping, scope$.data, order.groups = FALSE)
  if (is.null(plan$design)) {
    call$data <- quote(.data)
  } else {
    scope$.design <- plan$design
    for (name in names(columns)) scope$.design$variables[[name]][rows] <- scope$.data[[name]]
    call$design <- quote(.design)
  }
  if (!is.null(weights)) {
    scope$.data$.weights <- weights
    call$weights <- quote(.weights)
    call$cluster <- call$robust <- NULL
  }
  if (is.name(call[[1]])) scope[[as.character(call[[1]])]] <- plan$fitter
  fit <- suppressWarnings(eval(call, scope))
  values <- stats::na.omit(as.numeric(coefficients_of(fit)))
  found <- if (in_full || length(values) != size) import_fit(fit) else list(coefficients = as.numeric(values))
  if (is.null(plan$smooth)) found else in_first_basis(found, fit, plan$smooth, scope$.data)
}

# A smooth's basis depends on its data, so a refitted curve is written in the basis of the first fit.
in_first_basis <- function(found, fit, first, data) {
  some <- data[unique(round(seq(1, nrow(data), length.out = 1000 + 5 * length(found$coefficients)))), , drop = FALSE]
  new <- smooth_design(fit, some)$x
  decomposition <- qr(smooth_design(first, some)$x)
  # Where the first basis is redundant, as with random effects, a coefficient keeps its place.
  change <- qr.coef(decomposition, new - qr.X(decomposition, ncol = ncol(new)))
  change <- diag(ncol(new)) + ifelse(is.na(change), 0, change)
  found$coefficients <- drop(change %*% found$coefficients)
  if (!is.null(found$vcov)) found$vcov <- unname(change %*% found$vcov %*% t(change))
  found
}

smooth_design <- function(fit, data) {
  x <- stats::predict(fit, data, type = "lpmatrix")
  list(x = unname(x[, , drop = FALSE]), offset = as.numeric(attr(x, "model.offset")))
}

predict_smooth <- function(plan, columns) smooth_design(plan$smooth, as_planned(columns, plan))

plan_as_text <- function(plan) rawToChar(serialize(plan, NULL, ascii = TRUE))

# In another process, a formula needs the packages that were attached.
plan_from_text <- function(text) {
  plan <- unserialize(charToRaw(text))
  for (package in rev(plan$packages)) suppressPackageStartupMessages(library(package, character.only = TRUE))
  plan
}
