# Usage: Rscript hierarchical.R OUT.csv SWEEPS THIN
# Samples bayesm's hierarchical logit on its camera data, with one normal component and its default
# priors. Prints the seconds taken, and writes the draws of the means and then of the sds.
arguments <- commandArgs(trailingOnly = TRUE)
data(camera, package = "bayesm")
set.seed(0)
seconds <- system.time(capture.output(fit <- bayesm::rhierMnlRwMixture(
  list(p = 5, lgtdata = camera), list(ncomp = 1),
  list(R = as.integer(arguments[2]), keep = as.integer(arguments[3]), nprint = 0)
)))
draws <- t(sapply(fit$nmix$compdraw, function(draw) {
  c(draw[[1]]$mu, sqrt(colSums(solve(draw[[1]]$rooti)^2)))
}))
write.csv(draws, arguments[1], row.names = FALSE)
cat(seconds[["elapsed"]], "\n")
