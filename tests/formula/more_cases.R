# Writes more_cases.json, lme4's designs for the formulas in more_cases.txt:
#   Rscript more_cases.R [formulas.txt designs.json]
# A line is a formula, perhaps followed by "@" and contrasts such as f=sum.
suppressMessages({library(lme4); library(splines)})
files <- c(commandArgs(TRUE), "more_cases.txt", "more_cases.json")
icuSetCollate(locale = "en_US")
frame <- read.csv("frame.csv", check.names = FALSE)
lax <- lmerControl(check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore", check.scaleX = "ignore")

quoted <- function(x) encodeString(as.character(x), quote = '"')
list_of <- function(x) paste0("[", paste(x, collapse = ","), "]")
numbers <- function(x) list_of(sprintf("%.9g", t(x)))
words <- function(x) list_of(quoted(x))
object <- function(...) {
  fields <- c(...)
  paste0("{", paste0(quoted(names(fields)), ":", fields, collapse = ","), "}")
}

describe <- function(line) {
  parts <- strsplit(line, " @ ")[[1]]
  pairs <- strsplit(parts[-1], "=")
  kinds <- setNames(vapply(pairs, `[`, "", 2), vapply(pairs, `[`, "", 1))
  contrasts <- if (length(kinds)) as.list(setNames(paste0("contr.", kinds), names(kinds)))
  found <- lFormula(as.formula(parts[1]), frame, contrasts = contrasts, control = lax)
  re <- found$reTrms
  terms <- vapply(seq_along(re$cnms), function(k) {
    group <- re$flist[[attr(re$flist, "assign")[k]]]
    width <- length(re$cnms[[k]])
    Z <- t(rowsum(as.matrix(re$Ztlist[[k]]), rep(seq_len(width), nlevels(group))))
    object(group = quoted(names(re$cnms)[k]), columns = words(re$cnms[[k]]), Z = numbers(Z),
           labels = words(group), levels = words(levels(group)))
  }, "")
  n <- nrow(found$X)
  offset <- model.offset(found$fr)
  object(formula = quoted(parts[1]), family = '"poisson"',
         contrasts = if (length(kinds)) object(setNames(quoted(kinds), names(kinds))),
         rows = numbers(as.integer(rownames(found$fr)) - 1), y = numbers(model.response(found$fr) + 0),
         trials = numbers(rep(1, n)), offset = numbers(if (is.null(offset)) rep(0, n) else offset),
         fixed_names = words(colnames(found$X)), X = numbers(found$X), terms = list_of(terms))
}

attempt <- function(line) {
  tryCatch(suppressWarnings(suppressMessages(describe(line))), error = function(problem) {
    message("lme4 refuses ", line, ": ", conditionMessage(problem))
    NULL
  })
}
writeLines(c("[", paste(unlist(lapply(readLines(files[1]), attempt)), collapse = ",\n"), "]"), files[2])
