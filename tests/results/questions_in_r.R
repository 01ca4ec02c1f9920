# Writes questions_in_r.json: simple slopes, proportional weights and R squared. Run it in this folder.
suppressPackageStartupMessages({ library(lme4); library(emmeans); library(jsonlite) })
emm_options(lmer.df = "asymptotic", msg.interaction = FALSE, msg.nesting = FALSE)

ask <- function(specs, variable = NULL, by = NULL, at = NULL, weights = "equal")
  list(specs = specs, variable = variable, by = by, at = at, weights = weights)
weighted <- function(...) ask(..., weights = "proportional")
model <- function(formula, asks = list(), family = "gaussian", data = "sim_field", options = NULL)
  list(formula = formula, family = family, data = data, options = options, asks = asks)
models <- list(
  unbalanced = model("y ~ a*b + a*x + c + dose + (1 | block)", list(ask("a", "x"), weighted("a"), weighted("b", by = "a"),
    weighted("b", "x"), weighted("b", at = list(a = c("a1", "a3"), x = c(0, 3))))),
  curved = model("y ~ a*poly(x, 2) + b*log(area) + x:area + (1 | block)", list(ask("a", "x", at = list(x = 2)),
    ask("x", "x", at = list(x = c(-1, 0, 2))), ask("b", "area"), ask("area", "x", by = "b", at = list(area = c(1, 3))))),
  spline = model("y ~ b*ns(x, df = 3) + (1 | block)", list(ask("b", "x", by = "x", at = list(x = c(0, 1.5))))),
  three_way = model("y ~ a*b*dose + (1 | block)", list(weighted("a"), weighted("dose", by = "b"), ask("a", "dose"))),
  precisions = model("sqrt(mass) ~ a*b + c + (1 | block)", list(weighted("b")), options = list(weights = "w")),
  empty_cells = model("y ~ a*c + b + b:x + (1 | block)", list(weighted("b"), weighted("a"), ask("b", "x"))),
  nested = model("y ~ species/variety + b + (1 | block)", list(weighted("species"), weighted("b"), weighted("variety"))),
  exposures = model("count ~ a*x + b + offset(log(weeks)) + (1 | block)", list(ask("a", "x"), weighted("b")), "poisson"),
  sleep = model("Reaction ~ Days + (Days | Subject)", list(), data = "sleepstudy"),
  crossed = model("diameter ~ 1 + (1 | plate) + (1 | sample)", list(), data = "penicillin"),
  toenail = model("factor(outcome) ~ treatment*time + (1 | patientID)", list(ask("treatment", "time")), "binomial", "toenail"),
  herds = model("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", list(weighted("1")), "binomial", "cbpp"),
  ticks = model("TICKS ~ factor(YEAR) + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX)", list(), "poisson", "grouseticks")
)

figures <- function(grid) {
  table <- as.data.frame(confint(grid, adjust = "none"))
  last <- match("SE", names(table)) - 1
  list(keys = table[seq_len(last - 1)], estimate = table[[last]], se = table$SE, lower = table[[last + 3]], upper = table[[last + 4]])
}

answer <- function(question, fit) {
  given <- list(fit, question$specs, by = question$by, at = as.list(question$at), weights = question$weights)
  means <- if (is.null(question$variable)) do.call(emmeans, given)
    else do.call(emtrends, c(given, var = question$variable, delta.var = 1e-6))
  c(question, list(means = figures(means), contrasts = if (nrow(means@linfct) > 1) figures(pairs(means))))
}

# Nakagawa, Johnson and Schielzeth (2017), with the lognormal variance of a count. An effect for each row is residual.
nakagawa <- function(fit, family) {
  fixed <- var(drop(getME(fit, "X") %*% fixef(fit)))
  by_term <- mapply(function(Z, D) mean(rowSums((Z %*% D) * Z)), getME(fit, "mmList"), VarCorr(fit))
  each_row <- sapply(getME(fit, "flist"), nlevels) == nobs(fit)
  residual <- switch(family, gaussian = sigma(fit)^2 * mean(1 / weights(fit)), binomial = pi^2 / 3,
    poisson = log1p(1 / mean(getME(fit, "y"))))
  c(fixed, fixed + sum(by_term[!each_row])) / (fixed + sum(by_term) + residual)
}

library(splines)
results <- lapply(models, function(m) {
  data <- read.csv(sprintf("../data/%s.csv", m$data))
  call <- list(as.formula(m$formula), data = data)
  if (!is.null(m$options$weights)) call$weights <- as.name(m$options$weights)
  nodes <- if (m$data == "grouseticks") 1 else 25
  fit <- suppressMessages(
    if (m$family == "gaussian") do.call("lmer", call) else do.call("glmer", c(call, family = m$family, nAGQ = nodes)))
  m$asks <- lapply(m$asks, answer, fit)
  c(m, list(fixef = as.list(fixef(fit)), vcov = unname(as.matrix(vcov(fit))), r2 = nakagawa(fit, m$family)))
})
versions <- sapply(c("lme4", "emmeans"), function(p) as.character(packageVersion(p)), simplify = FALSE)
writeLines(toJSON(list(versions = versions, models = results), auto_unbox = TRUE, digits = I(9), null = "null", na = "null", dataframe = "columns"),
  "questions_in_r.json")
