# Times bayesm::ghkvec for ghk.py, on the files that it leaves in the working folder.
arguments <- as.integer(commandArgs(trailingOnly = TRUE))
read <- function(name, k) as.matrix(read.table(paste0(name, k)))
groups <- lapply(seq_len(arguments[1]), function(k) {
  list(chol = read("chol", k), upper = as.vector(t(read("upper", k))))
})
run <- function() {
  unlist(lapply(groups, function(g) {
    bayesm::ghkvec(g$chol, g$upper, rep(1, nrow(g$chol)), arguments[2], HALTON = TRUE)
  }))
}
writeLines(sprintf("%.17g", log(run())), "logp")
seconds <- replicate(arguments[3], system.time(run(), gcFirst = FALSE)[["elapsed"]])
writeLines(format(median(seconds)), "seconds")
