# Fitting models for inb.glm and inb.coxph.

# Build the model frame, and pass it to `fit`. Rows with missing values are reported, not hidden.
# For a table of counts, `people` holds the row of each person, who all count in a knot or a mean.
with_model_frame <- function(formula, variables, columns, weights, offset, people, usable, fit) {
  saved <- options(contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"))
  on.exit(options(saved))
  scope <- formula_scope()
  data <- structure(columns, class = "data.frame", row.names = .set_row_names(length(usable)))
  terms <- stats::terms(stats::as.formula(formula, env = scope), specials = "strata")
  if (!is.null(people)) {
    everyone <- lapply(columns, function(value) if (is.matrix(value)) value[people, , drop = FALSE] else value[people])
    attr(terms, "predvars") <- fitted_variables(terms, everyone)
  }
  frame <- withCallingHandlers(
    stats::model.frame(terms, data, na.action = stats::na.pass),
    # Surv() would turn the unexpected codes into missing values.
    warning = function(w) if (grepl("Invalid status", conditionMessage(w))) {
      stop("the event indicator in Surv() must be 0/1, 1/2 or logical. Write a test, such as status == 2")
    }
  )
  attr(attr(frame, "terms"), "predvars") <- fitted_variables(attr(frame, "terms"), columns)
  labels <- variable_labels(terms)
  # A variable of a subtracted term is in no column, but R still drops the rows that lack it.
  unused <- sapply(setdiff(variables, labels), function(code) {
    eval(str2lang(code), data, scope)
  }, simplify = FALSE)
  missing <- lapply(c(stats::setNames(as.list(frame), labels), unused), function(value) {
    if (anyNA(value)) which(!stats::complete.cases(unclass(value))) else integer()
  })
  usable[unlist(missing, use.names = FALSE)] <- FALSE
  frame[["(weights)"]] <- weights
  frame[["(offset)"]] <- offset
  if (!all(usable)) frame <- frame[usable, , drop = FALSE]
  for (k in seq_along(labels)) {
    value <- frame[[k]]
    if (is.character(value)) value <- factor(value)
    if (!is.factor(value)) next
    if (any(tabulate(value, nlevels(value)) == 0)) value <- droplevels(value)
    frame[[k]] <- value
    if (k > 1 && nlevels(value) < 2 && !k %in% attr(terms, "specials")$strata) {
      problem <- sprintf("'%s' has only one level in the rows used. Drop the term.", labels[k])
      return(list(missing = missing, problem = problem))
    }
  }
  if (!any(usable)) return(list(missing = missing))
  c(fit(frame), list(missing = missing))
}

# Python finishes every iteration and diagnoses it, so R's remarks on its own are not passed on.
# If R's iteration fails, Python names the cause or fits the model itself.
attempt <- function(iteration, x) {
  tryCatch(
    list(coefficients = suppressWarnings(iteration)),
    error = function(e) list(coefficients = rep(NA, ncol(x)), failure = conditionMessage(e))
  )
}

fit_glm <- function(family, link, variance, ...) {
  with_model_frame(..., fit = function(frame) {
    x <- stats::model.matrix(attr(frame, "terms"), frame)
    # Names for the rows would be copied at every step.
    rownames(x) <- NULL
    y <- unname(stats::model.response(frame))
    weights <- stats::model.weights(frame)
    offset <- stats::model.offset(frame)
    result <- attempt(x = x, if (family == "negative.binomial") {
      if (is.null(weights)) weights <- rep(1, nrow(x))
      if (is.null(offset)) offset <- numeric(nrow(x))
      call <- bquote(MASS::glm.nb(y ~ 0 + x + offset(offset), weights = weights, link = .(link)))
      environment <- list2env(list(y = y, x = x, offset = offset, weights = weights), parent = formula_scope())
      stats::coef(eval(call, environment))
    } else {
      settings <- list(link = link)
      if (family == "quasi") settings$variance <- variance
      chosen <- do.call(getExportedValue("stats", family), settings)
      chosen$aic <- function(...) NA
      # R starts a heavily weighted 0/1 row almost at 0 or 1, and can diverge from there.
      if (!is.null(weights)) weights <- weights / max(weights)
      stats::glm.fit(x, y, weights, offset = offset, family = chosen, intercept = FALSE)$coefficients
    })
    c(describe_model(frame, x, result$coefficients), list(failure = result$failure))
  })
}

fit_coxph <- function(ties, ...) {
  with_model_frame(..., fit = function(frame) {
    y <- frame[[1]]
    penalised <- names(frame)[vapply(frame, inherits, NA, "coxph.penalty")]
    if (length(penalised)) stop("penalised terms are not supported: ", toString(penalised))
    if (!inherits(y, "Surv") && is.matrix(y) && ncol(y) %in% 2:3) {
      y <- frame[[1]] <- do.call(survival::Surv, lapply(seq_len(ncol(y)), function(k) y[, k]))
    }
    if (inherits(y, "Surv") && !attr(y, "type") %in% c("right", "counting")) {
      stop("multi-state, left-censored and interval-censored responses are not supported")
    }
    skip <- cox_specials(frame)
    x <- cox_columns(frame)
    contrasts <- attr(x, "contrasts")
    weights <- stats::model.weights(frame)
    offset <- stats::model.offset(frame)
    environment <- list2env(parent = formula_scope(), list(
      y = y, x = x, ties = ties,
      stratum = if (length(skip)) interaction(frame[skip], drop = TRUE) else rep(1, nrow(x)),
      weights = if (is.null(weights)) rep(1, nrow(x)) else weights,
      offset = if (is.null(offset)) numeric(nrow(x)) else offset
    ))
    result <- attempt(x = x, stats::coef(evalq(survival::coxph(
      y ~ x + strata(stratum) + offset(offset),
      weights = weights, subset = weights > 0, ties = ties, robust = FALSE
    ), environment)))
    c(describe_model(frame, x, result$coefficients, contrasts, skip), list(failure = result$failure))
  })
}
