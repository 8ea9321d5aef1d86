# An Estimate as an R object. Its methods are registered, so the workspace stays as it was.

new_estimate <- function(names, values, cov, nobs, df, others, title, verdict, findings, lead, notes, rows, sigma, trials, design, name) {
  names(values) <- names
  dimnames(cov) <- list(names, names)
  methods <- estimate_methods()
  methods$register()
  if (is.list(design)) design <- tryCatch(prepare_design(design), error = function(e) {
    sprintf("R cannot rebuild this model's terms (%s). Predict in Python, or rename the columns", conditionMessage(e))
  })
  object <- list(
    coefficients = values, vcov = cov, nobs = nobs, df.residual = min(df), df = df, others = others, title = title, notes = notes,
    verdict = verdict, findings = list2DF(findings), lead = lead,
    rows = rows, sigma = sigma, trials = trials, design = design, terms = if (is.list(design)) design$response,
    register = methods$register
  )
  class(object) <- "indirect_nb_estimate"
  if (!is.null(name)) assign(name, object, globalenv())
  object
}

prepare_design <- function(design) {
  scope <- list2env(list(C = as_factor, offset = stats::offset), parent = asNamespace("splines"))
  in_r <- function(codes) vapply(codes, function(code) as_code(str2lang(code)), "", USE.NAMES = FALSE)
  with_fitted <- function(formula, variables, codes) {
    terms <- stats::terms(stats::as.formula(formula, scope))
    fitted <- codes[match(variable_labels(terms), in_r(variables))]
    structure(terms, predvars = as.call(c(quote(list), lapply(fitted, str2lang))))
  }
  # Naming every variable first keeps their order within terms.
  order <- paste0("(", setdiff(design$variables, design$offsets), ")", collapse = " + ")
  parts <- c(if (length(design$terms)) sprintf("(%s) - (%s)", order, order), design$terms, design$offsets, design$intercept)
  design$terms <- with_fitted(paste("~", paste(parts, collapse = " + ")), design$variables, design$code)
  if (!is.null(own <- design$response)) {
    design$response <- with_fitted(paste(own[1], "~ 1"), own[1], own[2])
    # emmeans undoes scale() only if its constants are numbers, and -1 is parsed as a call.
    fitted <- attr(design$response, "predvars")[[2]]
    for (name in intersect(names(fitted), c("center", "scale"))) fitted[[name]] <- eval(fitted[[name]], scope)
    attr(design$response, "predvars")[[2]] <- fitted
  }
  codings <- design$codings
  names(codings) <- vapply(names(codings), function(code) if (is.name(e <- str2lang(code))) as.character(e) else in_r(code), "")
  design$levels <- lapply(codings, `[[`, "levels")
  design$contrasts <- lapply(codings, function(coding) structure(coding$contrasts, dimnames = list(coding$levels, NULL)))
  design$data <- list2DF(design$data, length(design$offset))
  design
}

# C(x) alone means a factor, as in Python's formulas.
as_factor <- function(object, ...) if (...length()) stats::C(object, ...) else as.factor(object)
environment(as_factor) <- baseenv()

# The methods need nothing else, so that a saved object can register them in any R session.
estimate_methods <- function() {
  vcov <- function(object, ...) object$vcov
  nobs <- function(object, ...) object$nobs
  df_of <- function(object) rep_len(object$df, length(object$coefficients))
  # For combinations of coefficients, a row each: their own df, in the shares of their variances.
  df_along <- function(object, x) {
    used <- seq_len(ncol(x))
    shares <- sweep(x^2, 2, diag(object$vcov)[used], "*")
    df <- drop(rowSums(shares) / shares %*% (1 / df_of(object)[used]))
    ifelse(is.na(df), max(object$df), df)
  }
  sigma <- function(object, ...) if (is.null(object$sigma)) stop("this estimate has no residual spread") else object$sigma

  # As in numerics/wilson.py.
  wilson <- function(shares, variances, trials, critical) {
    pull <- critical^2 / trials
    lean <- pull * (0.5 - shares)
    half <- sqrt(lean^2 + (1 + pull) * critical^2 * variances)
    pmin(pmax(shares + (lean + sign(critical) * half) / (1 + pull), 0), 1)
  }

  confint <- function(object, parm, level = 0.95, ...) {
    tails <- c(1 - level, 1 + level) / 2
    critical <- outer(df_of(object), tails, function(df, p) stats::qt(p, df))
    bounds <- object$coefficients + sqrt(diag(object$vcov)) * critical
    if (!is.null(object[["trials"]])) bounds[] <- wilson(object$coefficients, diag(object$vcov), object$trials, critical)
    dimnames(bounds) <- list(names(object$coefficients), paste(signif(100 * tails, 3), "%"))
    if (!missing(parm)) bounds <- bounds[parm, , drop = FALSE]
    for (name in intersect(names(object$others), rownames(bounds))) {
      own <- object$others[[name]]
      if (!length(k <- which(abs(own$levels - level) < 1e-9))) {
        stop(sprintf("the interval of '%s' was exported only at the levels %s", name, toString(own$levels)))
      }
      bounds[name, ] <- own$ends[k, ]
    }
    bounds
  }

  table_of <- function(x) {
    errors <- sqrt(diag(x$vcov))
    statistic <- x$coefficients / errors
    table <- cbind(x$coefficients, errors, statistic, 2 * stats::pt(-abs(statistic), x$df))
    for (name in names(x$others)) table[name, 3:4] <- x$others[[name]]$test
    letter <- if (is.finite(x$df.residual)) "t" else "z"
    colnames(table) <- c("Estimate", "Std. Error", paste(letter, "value"), sprintf("Pr(>|%s|)", letter))
    table
  }

  print_lead <- function(x) if (length(x$lead)) cat(strwrap(x$lead, exdent = 2), "", sep = "\n")

  print_estimate <- function(x, ...) {
    print_lead(x)
    print(table_of(x)[, 1:2, drop = FALSE], ...)
    invisible(x)
  }

  summary <- function(object, ...) {
    kept <- object[c("title", "verdict", "findings", "lead", "notes")]
    structure(c(list(coefficients = table_of(object)), kept), class = "summary.indirect_nb_estimate")
  }

  print_summary <- function(x, ...) {
    cat(x$title, "\n\n")
    print_lead(x)
    stats::printCoefmat(x$coefficients, ...)
    cat("", strwrap(setdiff(x$notes, x$lead), exdent = 2), sep = "\n")
    invisible(x)
  }

  design_of <- function(object) {
    if (is.null(object$design)) stop("this estimate is not a regression with a known design")
    if (is.character(object$design)) stop(object$design)
    object$design
  }

  # Every column of some rows' design, and the sum of the formula's offsets.
  rows_of <- function(design, data) {
    frame <- stats::model.frame(design$terms, data, na.action = stats::na.pass)
    for (name in names(design$levels)) {
      known <- factor(frame[[name]], design$levels[[name]])
      if (any(is.na(known) & !is.na(frame[[name]]))) stop(sprintf("'%s' has levels that the fit never saw", name))
      frame[[name]] <- known
    }
    x <- stats::model.matrix(design$terms, frame, if (length(design$contrasts)) design$contrasts)
    list(x = x, offset = if (length(design$offsets)) stats::model.offset(frame) else 0)
  }

  offset_for <- function(design, rows, newdata) {
    if (is.null(newdata)) return(design$offset)
    if (is.null(design$offset_argument)) return(rows$offset)
    code <- str2lang(design$offset_argument)
    if (length(absent <- setdiff(all.vars(code), names(newdata)))) {
      stop(sprintf("newdata needs the column '%s' for the fit's offset", absent[1]))
    }
    rows$offset + eval(code, newdata, environment(design$terms))
  }

  # The row whose linear predictor is zero, by survival's rule.
  centre_for <- function(design, reference) {
    if (is.null(design$cox)) stop("type = 'lp' and 'risk' are for Cox fits. Use 'link' or 'response'")
    if (reference == "strata" && design$cox$stratified) stop("with strata, pass reference = 'sample' or 'zero'")
    design$cox$means * (reference != "zero")
  }

  predict <- function(object, newdata = NULL, type = c("link", "response", "lp", "risk"), se.fit = FALSE,
                      interval = c("none", "confidence"), level = 0.95, reference = c("strata", "sample", "zero"), ...) {
    if (...length()) warning("predict ignores these arguments: ", toString(names(list(...))))
    design <- design_of(object)
    type <- match.arg(type)
    rows <- rows_of(design, if (is.null(newdata)) design$data else newdata)
    if (length(design$aliased) && !is.null(newdata)) warning("the fit is rank-deficient, so some predictions may not be estimable")
    x <- rows$x[, design$columns, drop = FALSE]
    if (type %in% c("lp", "risk")) x <- sweep(x, 2, centre_for(design, match.arg(reference)))
    used <- seq_along(design$columns)
    eta <- drop(x %*% object$coefficients[used]) + offset_for(design, rows, newdata)
    errors <- sqrt(rowSums((x %*% object$vcov[used, used]) * x))
    link <- stats::make.link(if (type %in% c("link", "lp")) "identity" else design$link)
    fit <- link$linkinv(eta)
    if (match.arg(interval) == "confidence") {
      half <- stats::qt((1 + level) / 2, df_along(object, x)) * errors
      ends <- list(link$linkinv(eta - half), link$linkinv(eta + half))
      fit <- cbind(fit = fit, lwr = do.call(pmin, ends), upr = do.call(pmax, ends))
    }
    if (se.fit) list(fit = fit, se.fit = errors * abs(link$mu.eta(eta))) else fit
  }

  as_table <- function(table) if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table

  tidy <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) {
    table <- data.frame(names(x$coefficients), table_of(x), confint(x, level = conf.level), row.names = NULL)
    names(table) <- c("term", "estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high")
    table <- data.frame(term = x$rows, table[match(x$rows, table$term), -1], row.names = NULL)
    if (exponentiate) table[c(2, 6, 7)] <- exp(table[c(2, 6, 7)])
    as_table(if (conf.int) table else table[1:5])
  }

  # lmtest's own methods know one number of degrees of freedom. Any further argument goes to them.
  coeftest <- function(x, ...) {
    if (...length()) return(NextMethod())
    structure(table_of(x), class = "coeftest", method = "t test of coefficients", df = x$df.residual, nobs = x$nobs)
  }

  coefci <- function(x, parm = names(x$coefficients), level = 0.95, ...) {
    if (...length()) NextMethod() else confint(x, parm, level)
  }

  glance <- function(x, ...) as_table(data.frame(nobs = x$nobs, df.residual = x$df.residual, verdict = x$verdict))

  # emmeans is given the call and frame of a glm, and finds transforms, weights and offsets as for one.
  recover_data <- function(object, data = NULL, ...) {
    design <- design_of(object)
    # A table of counts is its people.
    people <- if (is.null(design$people)) seq_along(design$offset) else design$people
    frame <- design$data[people, , drop = FALSE]
    frame[["(weights)"]] <- design$weights[people]
    formula <- stats::formula(if (is.null(design$response)) design$terms else design$response)
    if (length(formula) == 2) formula <- stats::as.formula(quote(y ~ 1), baseenv())
    own <- as.call(list(quote(glm), formula = formula, data = quote(.fitted_rows), weights = as.name("(weights)")))
    terms <- design$terms
    # Newer versions add the formula's own offsets to the call's.
    given <- if (!is.null(design$offset_argument)) (design$offset - rows_of(design, design$data)$offset)[people]
    environment(terms) <- list2env(list(.fitted_rows = frame, .offset = given), parent = environment(terms))
    if (!is.null(data)) return(emmeans::recover_data(own, terms, NULL, data = data, ...))
    frame[["(offset)"]] <- design$offset[people]
    # Newer versions read the frame's offset only if the call has one.
    if (!is.null(given)) own$offset <- quote(.offset)
    emmeans::recover_data(own, terms, NULL, frame = frame, pwts = design$prior_weights[people], ...)
  }

  emm_basis <- function(object, trms, xlev, grid, vcov. = NULL, ...) {
    design <- design_of(object)
    columns <- c(design$columns, design$aliased)
    used <- seq_along(design$columns)
    nbasis <- matrix(NA)
    if (length(design$aliased)) nbasis <- estimability::nonest.basis(rows_of(design, design$data)$x[, columns])
    cov <- if (is.null(vcov.)) object$vcov else if (is.function(vcov.)) vcov.(object) else vcov.
    labels <- emmeans::.std.link.labels(design[c("family", "link")], list())
    if (!is.null(design$cox)) labels$inv.lbl <- "response"
    list(
      X = rows_of(design, grid)$x[, columns, drop = FALSE], nbasis = nbasis, V = cov[used, used, drop = FALSE],
      bhat = c(unname(object$coefficients[used]), rep(NA, length(design$aliased))),
      dffun = function(k, dfargs) dfargs$along(k), dfargs = list(along = function(k) df_along(object, rbind(k))), misc = labels
    )
  }

  register <- function() {
    own <- list(
      base = list(print = print_estimate, summary = summary),
      stats = list(vcov = vcov, nobs = nobs, sigma = sigma, confint = confint, predict = predict),
      lmtest = list(coeftest = coeftest, coefci = coefci),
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
