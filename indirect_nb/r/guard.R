# Every call from Python passes through here.

# Run a function, returning its value, warnings and error, and leave the random seed alone.
guarded <- function(fun, arguments) {
  seed <- get0(".Random.seed", globalenv(), inherits = FALSE)
  on.exit(restore_seed(seed))
  warnings <- character()
  failure <- character()
  value <- withCallingHandlers(
    tryCatch(do.call(fun, arguments, quote = TRUE), error = function(e) {
      failure <<- conditionMessage(e)
      NULL
    }, interrupt = function(e) NULL),
    warning = function(w) {
      warnings <<- c(warnings, conditionMessage(w))
      invokeRestart("muffleWarning")
    },
    message = function(m) invokeRestart("muffleMessage")
  )
  list(value, enc2utf8(unique(warnings)), enc2utf8(failure))
}

restore_seed <- function(seed) {
  if (!is.null(seed)) {
    assign(".Random.seed", seed, globalenv())
  } else if (exists(".Random.seed", globalenv(), inherits = FALSE)) {
    rm(".Random.seed", envir = globalenv())
  }
}

has_package <- function(name) requireNamespace(name, quietly = TRUE)

# Where formulas find their functions. The user's workspace is not among its parents, so a
# misspelt column cannot pick up a variable from there.
formula_scope <- function() {
  scope <- new.env(parent = baseenv())
  for (package in intersect(c("stats", "splines", "survival"), c("stats", "splines", loadedNamespaces()))) {
    exported <- getNamespaceExports(package)
    importIntoEnv(scope, exported, asNamespace(package), exported)
  }
  list2env(list(C = as_factor), parent = scope)
}
