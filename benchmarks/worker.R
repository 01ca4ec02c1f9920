# Time lme4 in this process, as worker.py times the Python contenders: Rscript worker.R JOB.json
suppressPackageStartupMessages(library(lme4))

job <- jsonlite::read_json(commandArgs(trailingOnly = TRUE)[1])
data <- read.csv(job$data)
model <- as.formula(job$formula)

peak_megabytes <- function() {
  if (!file.exists("/proc/self/status")) return(NA)
  as.numeric(gsub("\\D", "", grep("^VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
}

before <- peak_megabytes()
cpu <- wall <- numeric()
while (length(cpu) <= job$repeats && sum(cpu) < job$budget) {
  spent <- system.time({
    fit <- if (job$family == "gaussian") lmer(model, data) else glmer(model, data, family = job$family)
    errors <- sqrt(diag(as.matrix(vcov(fit))))
  })
  cpu <- c(cpu, spent[["user.self"]] + spent[["sys.self"]])
  wall <- c(wall, spent[["elapsed"]])
}
kept <- if (length(cpu) > 1) -1 else 1

spreads <- subset(as.data.frame(VarCorr(fit)), !is.na(var1) & is.na(var2))
estimates <- c(
  Map(c, fixef(fit), errors),
  setNames(lapply(spreads$sdcor, c, NA), paste0("sd_", spreads$var1, "|", spreads$grp))
)
result <- list(
  cpu = I(cpu[kept]), wall = I(wall[kept]), estimates = estimates, converged = fit@optinfo$conv$opt == 0,
  peak = peak_megabytes(), added = peak_megabytes() - before, version = packageDescription("lme4")$Version
)
jsonlite::write_json(result, job$result, auto_unbox = TRUE, digits = NA, na = "null")
