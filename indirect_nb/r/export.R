# An Estimate as an R object. Its methods are registered, so the workspace stays as it was.

new_estimate <- function(names, values, cov, nobs, df) {
  register <- function(generic, method, package = "stats") {
    registerS3method(generic, "indirect_nb_estimate", method, envir = asNamespace(package))
  }
  register("vcov", function(object, ...) object$vcov)
  register("nobs", function(object, ...) object$nobs)
  register("confint", estimate_intervals)
  register("print", print_estimate, "base")
  names(values) <- names
  dimnames(cov) <- list(names, names)
  structure(
    list(coefficients = values, vcov = cov, nobs = nobs, df.residual = df),
    class = "indirect_nb_estimate"
  )
}

estimate_intervals <- function(object, parm, level = 0.95, ...) {
  tails <- c(1 - level, 1 + level) / 2
  bounds <- object$coefficients + sqrt(diag(object$vcov)) %o% stats::qt(tails, object$df.residual)
  dimnames(bounds) <- list(names(object$coefficients), paste(signif(100 * tails, 3), "%"))
  if (missing(parm)) bounds else bounds[parm, , drop = FALSE]
}

print_estimate <- function(x, ...) {
  print(cbind(Estimate = x$coefficients, `Std. Error` = sqrt(diag(x$vcov))), ...)
  invisible(x)
}
