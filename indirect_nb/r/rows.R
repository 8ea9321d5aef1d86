# The data behind a fit that the user made in R, and the rows of them that it used.

own_data <- function(fit, home) {
  data <- field(fit, "survey.design")$variables
  if (is.null(data)) data <- field(fit, "data")
  if (!is.data.frame(data)) data <- or_null(eval(stats::getCall(fit)$data, home))
  if (is.data.frame(data)) as.data.frame(data)
}

# The fit's data frame, or the one that its formula picks from, with the variables around the formula.
fit_data <- function(fit, frame) {
  terms <- attr(frame, "terms")
  home <- environment(terms)
  data <- own_data(fit, home)
  if (!is.environment(home)) return(data)
  picks <- picks_in(attr(terms, "variables"))
  wanted <- plain_variables(terms)
  if (is.null(data)) {
    if (environmentName(home) == "") wanted <- c(wanted, if (!length(picks)) ls(home))
    owner <- if (length(picks)) or_null(eval(picks[[1]][[2]], home))
    if (is.data.frame(owner)) data <- `row.names<-`(as.data.frame(owner), NULL)
    # Where a plain variable shares its name with a column, the formula means the variable.
    data[intersect(wanted, names(data))] <- NULL
  }
  size <- if (is.null(data)) nrow(frame) + length(omitted_rows(fit)) else nrow(data)
  found <- mget(setdiff(wanted, names(data)), home, inherits = TRUE, ifnotfound = list(NULL))
  for (pick in picks) {
    name <- picked_name(pick, home)
    if (length(name) && !name %in% c(names(data), names(found))) found[name] <- list(or_null(eval(pick, home)))
  }
  found <- Filter(function(value) is.atomic(value) && length(value) == size, found)
  if (is.null(data)) return(or_null(list2DF(found)))
  data[names(found)] <- found
  data
}

omitted_rows <- function(fit) {
  omitted <- field(fit, "na.action")
  as.integer(if (is.list(omitted)) omitted$omit else omitted)
}

# The rows of the data that the fit used, if the data still agree with it.
source_rows <- function(fit, frame, data, terms) {
  if (!is.data.frame(data)) return(NULL)
  rows <- match(attr(frame, "row.names"), attr(data, "row.names"))
  if (anyNA(rows)) return(NULL)
  again <- or_null(eval(attr(terms, "predvars"), data, environment(terms)))
  kept <- is.data.frame(field(fit, "data")) && all(all.vars(attr(terms, "predvars")) %in% names(fit$data))
  for (k in seq_along(again)) {
    if (NROW(again[[k]]) != nrow(data)) return(NULL)
    if (kept) next
    value <- as.matrix(if (is.numeric(frame[[k]])) unclass(again[[k]]) else as.character(again[[k]]))
    known <- if (is.numeric(frame[[k]])) as.numeric(frame[[k]]) else as.character(frame[[k]])
    if (!isTRUE(all.equal(c(value[rows, ]), known, check.attributes = FALSE))) return(NULL)
  }
  fitted <- or_null(fitted_variables(terms, data))
  list(
    columns = plain_rows(data, rows), rows = rows, total = nrow(data),
    whole = with_omitted(fit, data, rows),
    fitted_code = if (!is.null(fitted)) exact_code(fitted)
  )
}

plain_rows <- function(data, rows) {
  lapply(Filter(is.atomic, data), function(value) plain(if (is.matrix(value)) value[rows, , drop = FALSE] else value[rows]))
}

# The rows of the data that the fit used or dropped for their gaps, if it dropped any.
with_omitted <- function(fit, data, rows) {
  omitted <- field(fit, "na.action")
  omitted <- names(if (is.list(omitted)) omitted$omit else omitted)
  labels <- attr(data, "row.names")
  omitted <- match(if (is.integer(labels)) strtoi(omitted, 10) else omitted, labels)
  if (!length(omitted) || anyNA(omitted)) return(NULL)
  both <- sort(c(rows, omitted))
  list(columns = plain_rows(data, both), labels = labels[both], kept = match(rows, both))
}

describe_rows <- function(fit, frame) {
  data <- fit_data(fit, frame)
  terms <- attr(frame, "terms")
  columns <- if (!is.null(terms)) picked_columns(terms, data)
  plain_terms <- terms
  for (part in if (length(columns)) c("variables", "predvars")) {
    attr(plain_terms, part) <- without_picks(attr(terms, part), columns)
  }
  offset <- stats::getCall(fit)$offset
  found <- source_rows(fit, frame, data, plain_terms)
  if (length(columns) && is.null(found$fitted_code)) found$fitted_code <- exact_code(attr(plain_terms, "predvars"))
  c(found, list(
    plain_code = if (length(columns)) variable_labels(plain_terms),
    labels = attr(frame, "row.names"),
    omitted = omitted_rows(fit),
    extras = lapply(frame[intersect(c("(weights)", "(offset)", "(cluster)", "(id)"), names(frame))], plain),
    offset_code = if (!is.null(offset)) as_code(offset),
    formula = or_null(as_code(stats::formula(terms)))
  ))
}
