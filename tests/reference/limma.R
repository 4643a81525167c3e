# This script writes limma.json: three simulated tables, and limma's moderated tests of them.
# Run it in this folder, as `Rscript limma.R`. It needs the packages limma and jsonlite.

set.seed(31)
groups <- 120
design <- cbind(1, c(-1, -1, 0, 0, 1, 1, 2), c(1, 0, 0, 1, 1, 0, 3))

analyse <- function(variances, missing = 0) {
  effects <- matrix(rnorm(groups * 3), groups) * rbinom(groups, 1, 0.3)
  y <- round(effects %*% t(design) + sqrt(variances) * matrix(rnorm(groups * 7), groups), 3)
  y[, 2:5][runif(groups * 4) < missing] <- NA
  fit <- limma::eBayes(limma::lmFit(y, design)[, 2:3])
  list(
    y = y, d0 = if (is.finite(fit$df.prior)) fit$df.prior else "infinite", s0_squared = fit$s2.prior,
    p_of_both = fit$F.p.value, p_of_last = fit$p.value[, 2]
  )
}

answers <- list(
  limma = as.character(packageVersion("limma")),
  design = design,
  inverse_chi_squared = analyse(4 / rchisq(groups, 4)),
  log_normal_with_gaps = analyse(exp(rnorm(groups)), missing = 0.25)
)
# Equal variances give an infinite d0 about half the time.
repeat {
  answers$equal <- analyse(2)
  if (answers$equal$d0 == "infinite") break
}
jsonlite::write_json(answers, "limma.json", digits = I(12), auto_unbox = TRUE, na = "null")
