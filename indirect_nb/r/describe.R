# A model frame and matrix as plain vectors and lists, for Python to read.

as_code <- function(expression) {
  paste(deparse(expression, width.cutoff = 500L, backtick = TRUE), collapse = " ")
}

called <- function(e) if (is.name(e[[1]])) as.character(e[[1]]) else as_code(e[[1]])

variable_labels <- function(terms) vapply(as.list(attr(terms, "variables"))[-1], as_code, "")

plain <- function(value) {
  value <- without_declared_missing(value)
  if (is.character(value)) return(factor(value))
  if (is.factor(value)) {
    return(factor(value, levels = levels(value), ordered = is.ordered(value), exclude = NULL))
  }
  if (is.matrix(value)) return(matrix(as.numeric(unclass(value)), nrow(value)))
  if (inherits(value, "integer64")) return(plain_integer64(value))
  if (is.logical(value)) as.vector(value) else as.numeric(value)
}

# Numbers, unless doubles would merge some: they are then labels.
plain_integer64 <- function(value) {
  halves <- integer64_halves(value)
  numbers <- drop(halves %*% c(2^32, 1))
  if (all(abs(numbers) < 2^53, na.rm = TRUE)) return(numbers)
  labels <- ifelse(is.na(numbers), NA, sprintf("%.0f * 2^32 + %.0f", halves[, 1], halves[, 2]))
  if (length(unique(labels)) > length(unique(numbers))) factor(labels) else numbers
}

# bit64 keeps a 64-bit integer in the bytes of a double.
integer64_halves <- function(value) {
  words <- matrix(readBin(writeBin(as.vector(unclass(value)), raw(), endian = "little"), "integer",
                          4 * length(value), size = 2, signed = FALSE, endian = "little"), 4)
  high <- words[4, ] - 65536 * (words[4, ] >= 32768)
  halves <- cbind(high * 65536 + words[3, ], words[2, ] * 65536 + words[1, ])
  halves[halves[, 1] == -2^31 & halves[, 2] == 0, ] <- NA
  halves
}

# haven keeps SPSS's user-defined missing codes as ordinary numbers.
without_declared_missing <- function(value) {
  if (!inherits(value, "haven_labelled")) return(value)
  range <- attr(value, "na_range")
  bare <- as.vector(unclass(value))
  bare[bare %in% attr(value, "na_values")] <- NA
  if (!is.null(range)) bare[!is.na(bare) & bare >= range[1] & bare <= range[2]] <- NA
  structure(bare, labels = attr(value, "labels"))
}

# A one-column matrix, as scale() makes, is a plain variable.
plain_variable <- function(value) plain(if (is.matrix(value) && ncol(value) == 1) as.vector(value) else value)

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
    # It looks for the default contrasts by name, from where it is called.
    contrasts <- do.call(stats::contrasts, list(value), envir = asNamespace("stats"))
  }
  suffixes <- colnames(contrasts)
  list(
    suffixes = if (is.null(suffixes)) as.character(seq_len(ncol(contrasts))) else suffixes,
    levels = levels(value),
    contrasts = plain(as.matrix(contrasts))
  )
}

# An expression with every constant that it takes from the data written out: a mean, a knot, a scale.
# R does this only for a term's outermost call, which may then be `done` already.
with_constants <- function(e, data, home, done = FALSE) {
  from_outside <- is.name(e) && nzchar(e) && !as.character(e) %in% c(names(data), "T", "F", "pi")
  if (!from_outside && !(is.call(e) && length(all.vars(e)))) return(e)
  if (is.call(e) && called(e) %in% c("function", "~", "::")) return(e)
  if (!done) {
    value <- or_null(suppressWarnings(eval(e, data, home)))
    if (is.null(value)) return(e)
    if (is.atomic(value) && NROW(value) != NROW(data[[1]])) return(if (length(value) == 1) unname(value) else value)
    if (is.call(e)) e <- stats::makepredictcall(value, e)
  }
  if (!is.call(e) || called(e) %in% c("$", "@")) return(e)
  for (k in seq_along(e)[-1]) {
    if (is.call(e[[k]]) || (is.name(e[[k]]) && nzchar(e[[k]]))) e[[k]] <- with_constants(e[[k]], data, home)
  }
  e
}

# The terms' variables, as they are to be evaluated on new rows.
fitted_variables <- function(terms, data) {
  done <- !is.null(attr(terms, "predvars"))
  variables <- as.list(attr(terms, if (done) "predvars" else "variables"))[-1]
  if (length(data)) {
    variables <- lapply(variables, function(e) if (is.call(e)) with_constants(e, data, environment(terms), done) else e)
  }
  as.call(c(quote(list), variables))
}

exact_code <- function(variables) {
  vapply(as.list(variables)[-1], function(e) paste(deparse(e, backtick = TRUE, control = c(
    "keepNA", "keepInteger", "niceNames", "showAttributes", "digits17"
  )), collapse = " "), "")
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
    frame = stats::setNames(lapply(frame[seq_along(labels)], plain_variable), labels),
    code = exact_code(fitted),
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
  list(value = plain_variable(eval(str2lang(code), columns, formula_scope())))
}

cox_specials <- function(frame) {
  calls <- as.list(attr(attr(frame, "terms"), "variables"))[-1]
  which(vapply(calls, function(e) if (is.call(e)) called(e) else "", "") %in% c("strata", "cluster"))
}

# A Cox model's matrix. As numbers, strata add one column each to be removed, however many there are.
cox_columns <- function(frame) {
  terms <- attr(frame, "terms")
  skip <- cox_specials(frame)
  for (k in skip) frame[[k]] <- as.integer(frame[[k]])
  x <- stats::model.matrix(terms, frame)
  own <- which(colSums(as.matrix(attr(terms, "factors"))[skip, , drop = FALSE]) > 0)
  structure(x[, !attr(x, "assign") %in% c(0, own), drop = FALSE], contrasts = attr(x, "contrasts"))
}
