# A model frame and matrix as plain vectors and lists, for Python to read.

as_code <- function(expression) {
  paste(deparse(expression, width.cutoff = 500L, backtick = TRUE), collapse = " ")
}

variable_labels <- function(terms) vapply(as.list(attr(terms, "variables"))[-1], as_code, "")

plain <- function(value) {
  if (is.character(value)) return(factor(value))
  if (is.factor(value)) {
    return(factor(value, levels = levels(value), ordered = is.ordered(value), exclude = NULL))
  }
  if (is.matrix(value)) return(matrix(as.numeric(unclass(value)), nrow(value)))
  if (is.logical(value)) as.vector(value) else as.numeric(value)
}

describe_coding <- function(value, contrasts) {
  if (!is.factor(value) && !is.logical(value) && !is.character(value)) {
    if (NCOL(value) == 1) return(list(suffixes = ""))
    suffixes <- colnames(value)
    return(list(suffixes = if (is.null(suffixes)) as.character(seq_len(ncol(value))) else suffixes))
  }
  value <- if (is.logical(value)) factor(value, c(FALSE, TRUE)) else as.factor(value)
  if (is.character(contrasts)) {
    contrasts <- get(contrasts, asNamespace("stats"))(levels(value))
  } else if (is.null(contrasts)) {
    contrasts <- stats::contrasts(value)
  }
  suffixes <- colnames(contrasts)
  list(
    suffixes = if (is.null(suffixes)) as.character(seq_len(ncol(contrasts))) else suffixes,
    levels = levels(value),
    contrasts = plain(as.matrix(contrasts))
  )
}

# `skip` holds the positions of variables, such as strata, whose own terms have no columns.
describe_model <- function(frame, x, coefficients, contrasts = attr(x, "contrasts"), skip = NULL) {
  terms <- attr(frame, "terms")
  labels <- variable_labels(terms)
  factors <- attr(terms, "factors")
  members <- lapply(seq_along(attr(terms, "term.labels")), function(k) which(factors[, k] > 0))
  members <- Filter(function(term) !all(term %in% skip), members)
  used <- sort(unique(unlist(members)))
  codings <- lapply(used, function(k) describe_coding(frame[[k]], contrasts[[names(frame)[k]]]))
  fitted <- attr(terms, "predvars")
  if (is.null(fitted)) fitted <- attr(terms, "variables")
  list(
    frame = stats::setNames(lapply(frame[seq_along(labels)], plain), labels),
    code = vapply(as.list(fitted)[-1], function(e) paste(deparse(e, backtick = TRUE, control = c(
      "keepNA", "keepInteger", "niceNames", "showAttributes", "digits17"
    )), collapse = " "), ""),
    terms = lapply(members, function(term) labels[term]),
    codings = stats::setNames(codings, labels[used]),
    intercept = attr(terms, "intercept") == 1,
    offsets = labels[attr(terms, "offset")],
    names = as.character(colnames(x)),
    x = x,
    coefficients = as.numeric(coefficients)
  )
}

evaluate_variable <- function(code, columns) {
  list(value = plain(eval(str2lang(code), columns, formula_scope())))
}

cox_specials <- function(frame) {
  calls <- as.list(attr(attr(frame, "terms"), "variables"))[-1]
  called <- vapply(calls, function(e) if (is.call(e)) as_code(e[[1]]) else "", "")
  which(called %in% c("strata", "cluster"))
}
