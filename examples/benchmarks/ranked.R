# Usage: Rscript ranked.R DATA.csv DRAWS.csv SWEEPS THIN
# Samples the ranked probit of MNP's data on Japanese voters, and prints the seconds taken. It writes
# the data, with 1 for the best party, and the draws. The covariance prior is pymc_simest's default.
arguments <- commandArgs(trailingOnly = TRUE)
data(japan, package = "MNP")
set.seed(0)
parties <- c("LDP", "NFP", "SKG", "JCP")
seconds <- system.time(fit <- MNP::mnp(
  cbind(LDP, NFP, SKG, JCP) ~ gender + education + age, data = japan, trace = FALSE,
  p.var = 100, p.df = 6, p.scale = (diag(3) + 1) / 2,
  n.draws = as.integer(arguments[3]), thin = as.integer(arguments[4]) - 1
))
ranks <- t(apply(-japan[parties], 1, rank, ties.method = "min"))
write.csv(data.frame(rank = ranks, japan[c("gender", "education", "age")]), arguments[1], row.names = FALSE)
write.csv(unclass(fit$param), arguments[2], row.names = FALSE)
cat(seconds[["elapsed"]], "\n")
