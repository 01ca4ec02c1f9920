# Writes effects_in_r.json and ../data/sim_field.csv. Run it in this folder:  Rscript effects_in_r.R
suppressPackageStartupMessages({ library(lmerTest); library(emmeans); library(jsonlite) })
emm_options(lmer.df = "asymptotic", msg.interaction = FALSE, msg.nesting = FALSE)

set.seed(1)
n <- 480
pick <- function(labels, weights = seq_along(labels)) sample(labels, n, TRUE, weights)
field <- data.frame(
  block = pick(1:40, rep(1, 40)), a = pick(c("a1", "a2", "a3")), b = pick(c("b1", "b2")),
  c = pick(c("c1", "c2", "c3", "c4"), 5:2), variety = pick(paste0("v", 1:9), 4:12), dose = pick(1:2),
  x = round(rnorm(n, 1), 2), weeks = pick(c(2, 8)), area = round(runif(n, 1, 4), 1), w = pick(1:3)
)
field <- within(field, {
  c[a == "a1" & c == "c1"] <- "c2"  # two empty cells, one of them the reference
  c[a == "a3" & c == "c4"] <- "c3"
  number <- as.integer(factor(variety))
  species <- c("oat", "rye", "wheat")[c(1, 1, 2, 2, 2, 3, 3, 3, 3)[number]]
  line <- paste0("n", c(1, 2, 1, 2, 3, 1, 2, 3, 4)[number])  # the varieties, numbered within each species
  genus <- ifelse(species == "oat", "avena", "other")
  eta <- rnorm(40, 0, 0.4)[block] + 0.2 * x + 0.25 * dose + rnorm(9, 0, 0.2)[number] +
    0.3 * (a == "a2") * ifelse(b == "b1", 1, -1) + 0.2 * (c == "c3")
  y <- round(eta + rnorm(n, 0, 0.5), 2)
  mass <- round(exp(1 + 0.6 * y), 2)
  count <- rpois(n, weeks * exp(eta - 1))
  log_area <- round(log(area), 3)
  rm(eta, number)
})
write.csv(field[sort(names(field))], "../data/sim_field.csv", row.names = FALSE, quote = FALSE)

ask <- function(specs, by = NULL, at = NULL, type = "link") list(specs = specs, by = by, at = at, type = type)
model <- function(formula, asks, family = "gaussian", data = "sim_field", options = NULL, nested = FALSE)
  list(formula = formula, family = family, data = data, options = options, asks = asks, nested = nested)
models <- list(
  unbalanced = model("y ~ a*b + a*x + (1 | block)", list(ask("a"), ask("a", "b", list(x = 2)))),
  empty_cells = model("y ~ a*c + (1 | block)", list(ask("a", "c"), ask("c")),
    options = list(contrasts = list(a = "contr.sum", c = "contr.helmert"))),
  three_way_empty = model("y ~ a*b*c + (1 | block)", list(ask("b", "a"), ask(c("a", "b"), at = list(c = c("c2", "c3"))))),
  nested = model("y ~ species/variety + b + (1 | block)", list(ask("species"), ask("variety", "species"), ask("b")), nested = TRUE),
  nested_numbered = model("y ~ species/line*b + (1 | block)", list(ask("species", "b"), ask("line"), ask("b")), nested = TRUE),
  nested_twice = model("y ~ genus/species/variety + b + (1 | block)", list(ask("genus"), ask("species")), nested = TRUE),
  nested_unstated = model("y ~ species + variety + b + (1 | block)", list(ask("species"), ask("b")), nested = TRUE),
  log10 = model("log10(mass) ~ a*poly(x, 2) + dose + (1 | block)", list(ask("a", type = "response"), ask("dose", type = "response"))),
  shifted_log = model("log(count + 1) ~ a*b + log(weeks) + (1 | block)", list(ask("a", "b", type = "response"))),
  root = model("sqrt(mass) ~ b*ordered(c) + (1 | block)", list(ask("c", type = "response")), options = list(weights = "w")),
  two_exposures = model("count ~ a*b + dose + offset(log(weeks)) + (1 | block)",
    list(ask("a", type = "response"), ask("dose", at = list(weeks = 1), type = "response")), "poisson"),
  offset_argument = model("count ~ a + x + (1 | block)", list(ask("a", type = "response")), "poisson", options = list(offset = "log_area")),
  owls = model("SiblingNegotiation ~ FoodTreatment*SexParent + ArrivalTime + offset(log(BroodSize)) + (1 | Nest)",
    list(ask("FoodTreatment", "SexParent", type = "response")), "poisson", "owls"),
  toenail = model("factor(outcome) ~ treatment*time + (1 | patientID)",
    list(ask("treatment", at = list(time = 12), type = "response")), "binomial", "toenail")
)

# lmerTest's hypotheses depend on the fixed design alone, so a linear model of it serves for any family.
# It does not see that a/b contains a, and its test of a changes with the order of b's levels. There emmeans' serves.
type_three <- function(fit, m, data) {
  formula <- as.formula(m$formula)
  formula[[2]] <- quote(noise)
  data$noise <- rnorm(nrow(data))
  linear <- lmer(formula, data, contrasts = m$options$contrasts)
  if (m$nested) {
    kept <- !is.na(fixef(fit, add.dropped = TRUE))
    hypotheses <- lapply(attr(joint_tests(fit), "est.fcns"), function(L) L[, kept, drop = FALSE])
  } else hypotheses <- show_tests(anova(linear))
  lapply(hypotheses, function(L) {
    value <- L %*% fixef(fit)
    list(chisq = drop(t(value) %*% solve(L %*% as.matrix(vcov(fit)) %*% t(L), value)), df = nrow(L))
  })
}

# A row for each mean or contrast: its labels, then the estimate and its 95% limits.
figures <- function(grid, type) {
  table <- as.data.frame(confint(grid, type = type, adjust = "none"))
  last <- match("SE", names(table)) - 1
  list(keys = table[seq_len(last - 1)], estimate = table[[last]], se = table$SE, lower = table[[last + 3]], upper = table[[last + 4]])
}

answer <- function(question, fit) {
  means <- emmeans(fit, question$specs, by = question$by, at = as.list(question$at))
  # Where ratios have no meaning, contrasts are differences on the response scale.
  ratios <- question$type == "link" || any(grepl("ratio", names(summary(pairs(means), type = "response", infer = FALSE))))
  c(question, list(means = figures(means, question$type),
    contrasts = figures(pairs(if (ratios) means else regrid(means)), question$type)))
}

results <- lapply(models, function(m) {
  data <- read.csv(sprintf("../data/%s.csv", m$data))
  call <- list(as.formula(m$formula), data = data, contrasts = m$options$contrasts)
  for (name in intersect(names(m$options), c("weights", "offset"))) call[[name]] <- as.name(m$options[[name]])
  fit <- suppressMessages(
    if (m$family == "gaussian") do.call("lmer", call) else do.call("glmer", c(call, family = m$family, nAGQ = 25)))
  m$asks <- lapply(m$asks, answer, fit)
  m$tests <- suppressMessages(type_three(fit, m, data))
  c(m, list(fixef = as.list(fixef(fit)), vcov = unname(as.matrix(vcov(fit)))))
})
versions <- sapply(c("lme4", "lmerTest", "emmeans"), function(p) as.character(packageVersion(p)), simplify = FALSE)
writeLines(toJSON(list(versions = versions, models = results), auto_unbox = TRUE, digits = I(9), null = "null", na = "null", dataframe = "columns"),
  "effects_in_r.json")
