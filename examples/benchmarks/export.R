# Writes one data set of an R package to data.csv. Arguments: the package, and the data set.
arguments <- commandArgs(trailingOnly = TRUE)
data(list = arguments[2], package = arguments[1])
table <- get(arguments[2])
if (arguments[2] == "margarine") table <- table$choicePrice
if (arguments[2] == "camera") {
  table <- do.call(rbind, lapply(seq_along(table), function(id) {
    task <- rep(seq_along(table[[id]]$y), each = 5)
    data.frame(id, task, option = 1:5, chosen = table[[id]]$y[task] == 1:5, table[[id]]$X)
  }))
}
write.csv(table, "data.csv", row.names = FALSE)
