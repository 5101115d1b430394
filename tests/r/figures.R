# The figures of R's survey package for designs.py. Quantiles use qrule = "math", which is
# Hyndman and Fan's rule 1, and Woodruff's interval. Replicates are centred on the full sample.
library(survey)
found <- NULL
for (kind in c("stratified", "clustered")) {
  data <- read.csv(paste0(kind, ".csv"))
  first <- data[!duplicated(data$c), ]
  n <- as.vector(table(first$s)[as.character(first$s)])
  replicated <- function(name, ...) {
    svrepdesign(data = data, weights = ~w, repweights = paste0("^", name, "_"), mse = TRUE, ...)
  }
  designs <- list(
    plain = svydesign(~c, strata = ~s, weights = ~w, fpc = ~N, data = data),
    jk1 = replicated("jk1", type = "JK1", scale = (length(n) - 1) / length(n)),
    jkn = replicated("jkn", type = "JKn", scale = 1, rscales = (n - 1) / n),
    brr = replicated("brr", type = "BRR"),
    fay = replicated("fay", type = "Fay", rho = 0.3),
    sdr = replicated("sdr", type = "successive-difference"),
    bootstrap = replicated("bootstrap", type = "bootstrap")
  )
  for (method in names(designs)) for (domain in c("all", "large")) {
    design <- designs[[method]]
    if (domain == "large") design <- subset(design, large == 1)
    results <- list(
      total = svytotal(~y, design), mean = svymean(~y, design), ratio = svyratio(~y, ~P85, design),
      quantile = svyquantile(~y, design, c(0.25, 0.5, 0.75), qrule = "math")
    )
    for (statistic in names(results)) found <- rbind(found, data.frame(
      kind, method, domain, statistic, estimate = as.vector(coef(results[[statistic]])),
      se = as.vector(SE(results[[statistic]])), df = degf(design)
    ))
  }
}
write.csv(found, commandArgs(TRUE)[1], row.names = FALSE, quote = FALSE)
