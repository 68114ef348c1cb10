# Usage: Rscript gibbs.R PEER DATA.csv OUT.csv SWEEPS THIN SEED
# Samples the detergent probit, prints the seconds taken, and writes the draws: the coefficients,
# then the covariance, row by row, of the differences from the first brand.
# The covariance prior is pymc_simest's default; bayesm's coefficient prior is on its own scale.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
sweeps <- as.integer(arguments[4])
thin <- as.integer(arguments[5])
set.seed(as.integer(arguments[6]))
brands <- c("All", "Tide", "Wisk", "EraPlus", "Surf", "Solo")
price <- log(as.matrix(data[paste0(brands, "Price")]))
shape <- (diag(5) + 1) / 2

if (arguments[1] == "MNP") {
  frame <- data.frame(choice = factor(letters[match(data$choice, brands)]), p = unname(price))
  seconds <- system.time(fit <- MNP::mnp(
    choice ~ 1, choiceX = list(a = p.1, b = p.2, c = p.3, d = p.4, e = p.5, f = p.6),
    cXnames = "price", data = frame, base = "a", trace = FALSE,
    p.var = 100, p.df = 8, p.scale = shape, n.draws = sweeps, thin = thin - 1
  ))
  draws <- fit$param
} else {
  X <- bayesm::createX(6, na = 1, nd = NULL, Xa = price[, c(2:6, 1)], Xd = NULL, DIFF = TRUE, base = 6)
  seconds <- system.time(capture.output(fit <- bayesm::rmnpGibbs(
    list(p = 6, y = match(data$choice, brands[c(2:6, 1)]), X = X),
    list(nu = 8, V = 8 * shape), list(R = sweeps, keep = thin, nprint = 0)
  )))
  variance <- fit$sigmadraw[, 1]
  draws <- cbind(fit$betadraw / sqrt(variance), fit$sigmadraw[, lower.tri(shape, TRUE)] / variance)
}
write.csv(unclass(draws), arguments[3], row.names = FALSE)
cat(seconds[["elapsed"]], "\n")
