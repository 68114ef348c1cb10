# Fits panel.csv with glmmTMB; mixed_peers.py runs this in a temporary folder.
# Arguments: the formula, the family, and the repeats.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
panel <- read.csv("panel.csv")

seconds <- numeric(as.integer(arguments[3]))
for (k in seq_along(seconds)) {
  seconds[k] <- system.time(
    fit <- glmmTMB(as.formula(arguments[1]), panel, family = get(arguments[2]))
  )[["elapsed"]]
}
sds <- attr(VarCorr(fit)$cond[[1]], "stddev")
writeLines(format(c(median(seconds), logLik(fit), fixef(fit)$cond, sds), digits = 15), "fit")
