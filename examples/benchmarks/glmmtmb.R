# Fits panel.csv with glmmTMB; counts.py runs this in a temporary folder.
# Arguments: whether to include the effect, whether to include AR(1) errors, and the repeats.
suppressMessages(library(glmmTMB))
arguments <- as.integer(commandArgs(trailingOnly = TRUE))
panel <- read.csv("panel.csv")
panel$period <- factor(panel$period)
random <- c("(1 | unit)", "ar1(period + 0 | unit)")[arguments[1:2] == 1]
formula <- reformulate(c(grep("^x", names(panel), value = TRUE), random), "y", intercept = FALSE)

seconds <- numeric(arguments[3])
for (k in seq_along(seconds)) {
  seconds[k] <- system.time(fit <- glmmTMB(formula, panel, family = poisson))[["elapsed"]]
}
blocks <- VarCorr(fit)$cond
scales <- if (arguments[1]) attr(blocks[[1]], "stddev")[1]
if (arguments[2]) {
  errors <- blocks[[length(blocks)]]
  rho <- attr(errors, "correlation")[1, 2]
  scales <- c(scales, rho, attr(errors, "stddev")[1] * sqrt(1 - rho^2))
}
writeLines(format(c(median(seconds), logLik(fit), fixef(fit)$cond, scales), digits = 15), "fit")
