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
