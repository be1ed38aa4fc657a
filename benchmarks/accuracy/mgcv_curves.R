# mgcv's curves on a book from benchmarks/curve_books.py, as CSV on the standard output.
# Arguments: the book's CSV file, the family, and the columns that have a curve.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
book <- read.csv(arguments[1])
family <- switch(arguments[2], poisson = poisson(), gamma = Gamma("log"), tweedie = Tweedie(1.5, "log"))
columns <- arguments[-(1:2)]
values <- sort(unique(book[[columns[1]]]))
grid <- as.data.frame(sapply(columns, function(column) values))
curves <- function(settings, term, method) {
  fit <- gam(reformulate(sprintf(term, columns), "y"), family = family, data = book, method = method)
  # These standard errors include that of the mean, so they do not vanish where a line crosses zero.
  found <- predict(fit, grid, type = "iterms", se.fit = TRUE)
  data.frame(settings, column = rep(columns, each = length(values)),
             estimate = round(c(found$fit), 4), error = round(c(found$se.fit), 4))
}
both <- rbind(curves("matched", "s(%s, bs = 'cr', k = 20)", "REML"), curves("default", "s(%s)", "GCV.Cp"))
write.csv(both, row.names = FALSE, quote = FALSE)
