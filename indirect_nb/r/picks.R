# A column that a formula picks out of a table, as in d$x, d[["x"]] or d[, 2], is that column.

is_pick <- function(e) {
  if (!is.call(e) || length(e) < 3 || !is.name(e[[2]])) return(FALSE)
  switch(called(e), `$` = TRUE, `[[` = length(e) == 3, `[` = length(e) == 4 && as_code(e[[3]]) == "", FALSE)
}

picks_in <- function(e) {
  if (is_pick(e)) return(list(e))
  # The rows of d$x[keep] are not those of d.
  if (is.call(e) && called(e) != "[") unlist(lapply(Filter(is.call, as.list(e)[-1]), picks_in))
}

picked_name <- function(e, home) {
  if (called(e) == "$") return(as.character(e[[3]]))
  key <- or_null(eval(e[[length(e)]], home))
  if (is.numeric(key)) key <- or_null(colnames(eval(e[[2]], home))[key])
  if (is.character(key) && length(key) == 1 && !is.na(key)) key
}

# The column for each pick in some terms, by its code. A name that would mean two things is left out.
picked_columns <- function(terms, data) {
  home <- environment(terms)
  picks <- unique(picks_in(attr(terms, "variables")))
  columns <- lapply(picks, picked_name, home)
  owners <- vapply(picks, function(e) as_code(e[[2]]), "")
  sound <- vapply(seq_along(picks), function(k) {
    name <- columns[[k]]
    if (is.null(name) || length(unique(owners[vapply(columns, identical, NA, name)])) > 1) return(FALSE)
    if (name %in% names(data)) return(identical(unname(data[[name]]), unname(or_null(eval(picks[[k]], home)))))
    !name %in% plain_variables(terms)
  }, NA)
  stats::setNames(as.character(columns[sound]), vapply(picks[sound], as_code, ""))
}

# The names that some terms use outside their picks.
plain_variables <- function(terms) {
  codes <- vapply(picks_in(attr(terms, "variables")), as_code, "")
  setdiff(all.vars(without_picks(attr(terms, "variables"), stats::setNames(rep(".", length(codes)), codes))), ".")
}

without_picks <- function(e, columns) {
  if (!is.call(e) || !length(columns)) return(e)
  if (is_pick(e) && as_code(e) %in% names(columns)) return(as.name(columns[[as_code(e)]]))
  if (called(e) == "[") return(e)
  for (k in seq_along(e)[-1]) if (is.call(e[[k]])) e[[k]] <- without_picks(e[[k]], columns)
  e
}
