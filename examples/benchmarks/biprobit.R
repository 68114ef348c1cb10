# A recursive bivariate probit by VGAM. Usage: Rscript biprobit.R DATA.csv
# It prints the seconds and the log-likelihood.
suppressMessages(library(VGAM))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
shared <- c("nonmomi", "educ", "age", "agesq", "black", "hispan")
# The three linear predictors are those of worked, of morekids, and of the correlation.
acts_on <- diag(3)
constraints <- list(
  "(Intercept)" = acts_on,
  morekids = acts_on[, 1, drop = FALSE],
  samesex = acts_on[, 2, drop = FALSE]
)
constraints[shared] <- list(acts_on[, 1:2])
data$second <- data$morekids
formula <- reformulate(c("morekids", "samesex", shared), "cbind(worked, second)")
seconds <- system.time(
  fit <- vglm(formula, binom2.rho, data = data, constraints = constraints, maxit = 100)
)[["elapsed"]]
cat(seconds, format(logLik(fit), digits = 12), "\n")
