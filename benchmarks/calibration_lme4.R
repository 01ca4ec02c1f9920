# lme4's 95% intervals for each replicate's fixed effects: Satterthwaite's by lmerTest, and Wald's for glmer.
# Rscript calibration_lme4.R FORMULA FAMILY DATA.csv RESULT.csv
suppressPackageStartupMessages(library(lmerTest))

job <- setNames(as.list(commandArgs(trailingOnly = TRUE)), c("formula", "family", "data", "result"))
model <- as.formula(job$formula)

limits <- function(data) {
  gaussian <- job$family == "gaussian"
  fit <- if (gaussian) lmer(model, data) else glmer(model, data, family = job$family)
  table <- coef(summary(fit))
  half <- table[, "Std. Error"] * qt(0.975, if (gaussian) table[, "df"] else Inf)
  data.frame(
    parameter = rownames(table), lower = table[, "Estimate"] - half, upper = table[, "Estimate"] + half,
    singular = isSingular(fit), refused = FALSE
  )
}

# A replicate that lme4 cannot fit has a bare row.
rows <- function(data) {
  warned <- FALSE
  note <- function(condition) {
    warned <<- TRUE
    invokeRestart("muffleWarning")
  }
  bare <- data.frame(parameter = NA, lower = NA, upper = NA, singular = FALSE, refused = TRUE)
  found <- tryCatch(withCallingHandlers(suppressMessages(limits(data)), warning = note), error = \(e) bare)
  cbind(found, replicate = data$replicate[1], warned = warned)
}

data <- read.csv(job$data)
write.csv(do.call(rbind, lapply(split(data, data$replicate), rows)), job$result, row.names = FALSE)
