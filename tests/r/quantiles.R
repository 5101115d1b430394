# The quantiles of R's survey package in the domains of designs.py, with Woodruff's interval.
library(survey)
data <- read.csv("domains.csv")
design <- svydesign(~1, weights = ~w, data = data)
q <- c(0.1, 0.25, 0.5, 0.75, 0.9)
found <- NULL
for (domain in unique(data$g)) {
  table <- svyquantile(~y, subset(design, g == domain), q, qrule = "math")$y
  found <- rbind(found, data.frame(
    domain, q, estimate = table[, 1], low = table[, 2], high = table[, 3], se = table[, 4]
  ))
}
write.csv(found, commandArgs(TRUE)[1], row.names = FALSE, quote = FALSE)
