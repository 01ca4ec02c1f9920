# Time one R contender in this process, as worker.py times the Python ones: Rscript worker.R JOB.json
job <- jsonlite::read_json(commandArgs(trailingOnly = TRUE)[1])
data <- read.csv(job$data)
model <- as.formula(job$formula)

intercept_sds <- function(covariances) {
  sds <- vapply(covariances, function(covariance) sqrt(covariance[1, 1]), 0)
  effect <- if (grepl("ar1(", job$formula, fixed = TRUE)) "ar1" else "(Intercept)"
  setNames(sds, paste0("sd_", effect, "|", names(covariances)))
}

# `fit` is timed, with the standard errors. `read` names its estimates as glmmvb does.
contenders <- list(
  lme4 = list(
    package = "lme4",
    fit = function() if (job$family == "gaussian") lmer(model, data) else glmer(model, data, family = job$family),
    read = function(fit) {
      spreads <- subset(as.data.frame(VarCorr(fit)), !is.na(var1) & is.na(var2))
      sds <- setNames(spreads$sdcor, paste0("sd_", spreads$var1, "|", spreads$grp))
      list(fixed = fixef(fit), sds = sds, converged = fit@optinfo$conv$opt == 0)
    }
  ),
  glmmTMB = list(
    package = "glmmTMB",
    fit = function() {
      family <- switch(job$family, negative_binomial = "nbinom2", job$family)
      do.call(glmmTMB, c(list(model, quote(data), family), lapply(job$options, as.formula)))
    },
    covariance = function(fit) vcov(fit, full = TRUE),
    read = function(fit) {
      parts <- fixef(fit)
      fixed <- c(parts$cond, setNames(parts$zi, sprintf("zi_%s", names(parts$zi))))
      list(fixed = fixed, sds = intercept_sds(VarCorr(fit)$cond), converged = fit$fit$convergence == 0)
    }
  ),
  clmm = list(
    package = "ordinal",
    fit = function() clmm(update(model, ordered(.) ~ .), data = data),
    read = function(fit) {
      list(fixed = coef(fit), sds = intercept_sds(VarCorr(fit)), converged = fit$optRes$convergence == 0)
    }
  )
)
contender <- modifyList(list(covariance = function(fit) vcov(fit)), contenders[[job$contender]])
suppressPackageStartupMessages(library(contender$package, character.only = TRUE))

peak_megabytes <- function() {
  if (!file.exists("/proc/self/status")) return(NA)
  as.numeric(gsub("\\D", "", grep("^VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
}
report <- function(result) jsonlite::write_json(result, job$result, auto_unbox = TRUE, digits = NA, na = "null")

before <- peak_megabytes()
cpu <- wall <- numeric()
while (length(cpu) <= job$repeats && sum(cpu) < job$budget) {
  # If this process is stopped, the caller learns from this how long the fit had run.
  report(list(began = sum(summary(proc.time())[1:2])))
  spent <- system.time({
    fit <- contender$fit()
    errors <- sqrt(diag(as.matrix(contender$covariance(fit))))
  })
  cpu <- c(cpu, spent[["user.self"]] + spent[["sys.self"]])
  wall <- c(wall, spent[["elapsed"]])
}
kept <- if (length(cpu) > 1) -1 else 1

found <- contender$read(fit)
report(list(
  cpu = I(cpu[kept]), wall = I(wall[kept]), converged = found$converged,
  estimates = c(Map(c, found$fixed, errors[seq_along(found$fixed)]), lapply(found$sds, c, NA)),
  peak = peak_megabytes(), added = peak_megabytes() - before,
  version = packageDescription(contender$package)$Version
))
