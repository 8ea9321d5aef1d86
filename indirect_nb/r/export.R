# An Estimate as an R object. Its methods are registered, so the workspace stays as it was.

new_estimate <- function(names, values, cov, nobs, df, title, notes, design, name) {
  names(values) <- names
  dimnames(cov) <- list(names, names)
  methods <- estimate_methods()
  methods$register()
  object <- list(
    coefficients = values, vcov = cov, nobs = nobs, df.residual = df, title = title, notes = notes,
    design = if (is.list(design)) or_null(prepare_design(design)) else design, register = methods$register
  )
  class(object) <- "indirect_nb_estimate"
  if (!is.null(name)) assign(name, object, globalenv())
  object
}

prepare_design <- function(design) {
  # Naming every variable first keeps their order within terms.
  order <- paste0("(", setdiff(design$variables, design$offsets), ")", collapse = " + ")
  parts <- c(if (length(design$terms)) sprintf("(%s) - (%s)", order, order), design$terms, design$offsets, design$intercept)
  terms <- stats::terms(stats::as.formula(paste("~", paste(parts, collapse = " + ")), asNamespace("splines")))
  fitted <- design$code[match(variable_labels(terms), design$variables)]
  attr(terms, "predvars") <- as.call(c(quote(list), lapply(fitted, str2lang)))
  environment(terms) <- list2env(list(C = as_factor, offset = stats::offset), parent = asNamespace("splines"))
  codings <- design$codings
  names(codings) <- vapply(names(codings), function(code) if (is.name(e <- str2lang(code))) as.character(e) else code, "")
  list(
    terms = terms, columns = design$columns, link = design$link, data = list2DF(design$data),
    own_offset = design$own_offset == 1,
    levels = lapply(codings, `[[`, "levels"),
    contrasts = lapply(codings, function(coding) {
      structure(coding$contrasts, dimnames = list(coding$levels, coding$suffixes))
    })
  )
}

# C(x) alone means a factor, as in Python's formulas.
as_factor <- function(object, ...) if (...length()) stats::C(object, ...) else as.factor(object)
environment(as_factor) <- baseenv()

# The methods need nothing else, so that a saved object can register them in any R session.
estimate_methods <- function() {
  vcov <- function(object, ...) object$vcov
  nobs <- function(object, ...) object$nobs

  confint <- function(object, parm, level = 0.95, ...) {
    tails <- c(1 - level, 1 + level) / 2
    bounds <- object$coefficients + sqrt(diag(object$vcov)) %o% stats::qt(tails, object$df.residual)
    dimnames(bounds) <- list(names(object$coefficients), paste(signif(100 * tails, 3), "%"))
    if (missing(parm)) bounds else bounds[parm, , drop = FALSE]
  }

  table_of <- function(x) {
    errors <- sqrt(diag(x$vcov))
    statistic <- x$coefficients / errors
    table <- cbind(x$coefficients, errors, statistic, 2 * stats::pt(-abs(statistic), x$df.residual))
    letter <- if (is.finite(x$df.residual)) "t" else "z"
    colnames(table) <- c("Estimate", "Std. Error", paste(letter, "value"), sprintf("Pr(>|%s|)", letter))
    table
  }

  print_estimate <- function(x, ...) {
    print(table_of(x)[, 1:2, drop = FALSE], ...)
    invisible(x)
  }

  summary <- function(object, ...) {
    structure(c(list(coefficients = table_of(object)), object[c("title", "notes")]), class = "summary.indirect_nb_estimate")
  }

  print_summary <- function(x, ...) {
    cat(x$title, "\n\n")
    stats::printCoefmat(x$coefficients, ...)
    cat("", strwrap(x$notes, exdent = 2), sep = "\n")
    invisible(x)
  }

  design_of <- function(object) {
    if (is.null(object$design)) stop("this estimate is not a regression with a known design")
    if (is.character(object$design)) stop(object$design)
    object$design
  }

  # The rows' design, padded for parameters such as sigma, and their offsets.
  rows_of <- function(object, data) {
    design <- design_of(object)
    frame <- stats::model.frame(design$terms, data, na.action = stats::na.pass)
    for (name in names(design$levels)) {
      known <- factor(frame[[name]], design$levels[[name]])
      if (any(is.na(known) & !is.na(frame[[name]]))) stop(sprintf("'%s' has levels that the fit never saw", name))
      frame[[name]] <- known
    }
    x <- stats::model.matrix(design$terms, frame, if (length(design$contrasts)) design$contrasts)
    offset <- stats::model.offset(frame)
    list(x = x[, design$columns, drop = FALSE], offset = if (is.null(offset)) 0 else offset, used = seq_along(design$columns))
  }

  predict <- function(object, newdata = design_of(object)$data, type = c("link", "response"), se.fit = FALSE, ...) {
    if (design_of(object)$own_offset) stop("write the offset in the formula to predict in R")
    rows <- rows_of(object, newdata)
    fit <- drop(rows$x %*% object$coefficients[rows$used]) + rows$offset
    errors <- sqrt(rowSums((rows$x %*% object$vcov[rows$used, rows$used]) * rows$x))
    if (match.arg(type) == "response") {
      link <- stats::make.link(object$design$link)
      errors <- errors * abs(link$mu.eta(fit))
      fit <- link$linkinv(fit)
    }
    if (se.fit) list(fit = fit, se.fit = errors) else fit
  }

  as_table <- function(table) if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table

  tidy <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) {
    table <- data.frame(names(x$coefficients), table_of(x), confint(x, level = conf.level), row.names = NULL)
    names(table) <- c("term", "estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high")
    if (exponentiate) table[c(2, 6, 7)] <- exp(table[c(2, 6, 7)])
    as_table(if (conf.int) table else table[1:5])
  }

  glance <- function(x, ...) as_table(data.frame(nobs = x$nobs, df.residual = x$df.residual))

  recover_data <- function(object, data = NULL, ...) {
    design <- design_of(object)
    emmeans::recover_data(quote(indirect_nb()), design$terms, NULL, data = if (is.null(data)) design$data else data, ...)
  }

  emm_basis <- function(object, trms, xlev, grid, ...) {
    rows <- rows_of(object, grid)
    list(
      X = rows$x, bhat = unname(object$coefficients[rows$used]), nbasis = matrix(NA),
      V = object$vcov[rows$used, rows$used, drop = FALSE], dffun = function(k, dfargs) dfargs$df,
      dfargs = list(df = object$df.residual), misc = emmeans::.std.link.labels(
        list(family = if (object$design$link == "logit") "binomial" else "", link = object$design$link), list()
      )
    )
  }

  register <- function() {
    own <- list(
      base = list(print = print_estimate, summary = summary),
      stats = list(vcov = vcov, nobs = nobs, confint = confint, predict = predict),
      generics = list(tidy = tidy, glance = glance),
      emmeans = list(recover_data = recover_data, emm_basis = emm_basis)
    )
    registerS3method("print", "summary.indirect_nb_estimate", print_summary, baseenv())
    for (package in names(own)) local({
      name <- package
      hook <- structure(class = "indirect_nb_hook", function(...) {
        for (generic in names(own[[name]])) {
          registerS3method(generic, "indirect_nb_estimate", own[[name]][[generic]], asNamespace(name))
        }
      })
      event <- packageEvent(name, "onLoad")
      if (isNamespaceLoaded(name)) hook()
      else if (!any(vapply(getHook(event), inherits, NA, "indirect_nb_hook"))) setHook(event, hook)
    })
  }
  environment()
}
environment(estimate_methods) <- baseenv()
