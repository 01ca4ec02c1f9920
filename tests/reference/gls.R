# Writes gls.json from ../data/sim_trial.csv. Run it in this folder:  Rscript gls.R
suppressPackageStartupMessages({ library(nlme); library(jsonlite) })
trial <- read.csv("../data/sim_trial.csv", stringsAsFactors = TRUE)
trial$time <- as.integer(trial$visit)
by_visit <- varIdent(form = ~ 1 | visit)
structures <- list(
  us = list(corSymm(form = ~ time | id), by_visit),
  cs = list(corCompSymm(form = ~ time | id), by_visit),
  ar1 = list(corAR1(form = ~ time | id), NULL),
  hetar1 = list(corAR1(form = ~ time | id), by_visit)
)
fits <- lapply(structures, function(each) {
  # With this coding the last coefficients are the arms' contrasts at each visit.
  fit <- gls(y ~ base + visit + visit:arm, trial, correlation = each[[1]], weights = each[[2]])
  contrasts <- tail(summary(fit)$tTable, nlevels(trial$visit))
  complete <- which(table(trial$id) == nlevels(trial$visit))[1]
  list(estimate = contrasts[, 1], se = contrasts[, 2], cov = unclass(getVarCov(fit, individual = complete)))
})
write_json(fits, "gls.json", digits = 5)
