# Simulates a small trial, and writes it as CSV and in R's and SAS's formats. Needs haven, bit64 and data.table.
set.seed(1)
n <- 60
trial <- data.frame(
  id = rep(101:115, each = 4),
  y = rpois(n, 3),
  x = round(rnorm(n), 3),
  arm = rep(c(2, 1, 3), length.out = n),
  age = sample(20:60, n, TRUE),
  region = sample(c("EU", "NA", "AS"), n, TRUE),
  seen = as.Date("2024-01-01") + sample(300, n)
)
trial$y[3] <- trial$x[8] <- trial$arm[13] <- trial$age[c(18, 23)] <- trial$region[28] <- NA
write.csv(trial, "trial.csv", row.names = FALSE)
sas <- transform(trial, region = ifelse(is.na(region), "", region))
attr(sas$arm, "format.sas") <- "ARMS"
haven::write_sas(sas, "trial.sas7bdat")
write.csv(iris, "iris.csv", row.names = FALSE)

arms <- c(placebo = 1, low = 2, high = 3)
factored <- transform(trial, arm = factor(arm, arms, names(arms)), x = scale(x, FALSE, FALSE))
saveRDS(factored, "trial.rds")

# A workspace, in the older format, with other objects and with the labels that haven gives.
visits <- tibble::as_tibble(trial)
visits$arm <- haven::labelled(trial$arm, arms)
visits$age <- haven::labelled_spss(replace(trial$age, c(18, 23), c(99L, -1L)), c(refused = 99L), 99L, c(-9, -1))
notes <- data.frame(about = "simulated")
model <- y ~ x
helper <- function(x) x + 1
save(model, notes, helper, visits, file = "trial.RData", version = 2, compress = "xz")

kinds <- data.table::data.table(
  long = bit64::as.integer64(c("900000000000000001", NA, "900000000000000002")),
  truth = c(TRUE, NA, FALSE),
  time = as.POSIXct("2024-01-02 03:04:05", tz = "UTC") + c(0, NA, 60),
  span = as.difftime(c(1, NA, 2), units = "weeks"),
  latin = iconv(c("Z\u00fcrich", NA, "Gen\u00e8ve"), "UTF-8", "latin1"),
  counted = 1:3,
  spelled = as.character(4:6),
  gaps = addNA(factor(c("b", NA, "a"), c("b", "a"))),
  sorted = sort(as.Date(c("2024-03-01", "2024-02-01", "2024-01-01"))),
  nested = list(1, 2, 3)
)
saveRDS(kinds, "kinds.rds", compress = "bzip2")
saveRDS(data.frame(grade = ordered(c("good", "poor", "fair"), c("poor", "fair", "good"))), "grades.rds")
saveRDS(list(a = 1), "list.rds")
