# Fit one model with an R package and print the result as JSON. `peers.py` calls this with a JSON file.
task <- jsonlite::fromJSON(commandArgs(trailingOnly = TRUE)[1])
if (!requireNamespace(task$package, quietly = TRUE)) quit(status = 3)
suppressMessages(library(task$package, character.only = TRUE))
data <- read.csv(task$data, stringsAsFactors = TRUE)
for (name in task$factors) data[[name]] <- factor(data[[name]])
if (!is.null(task$neighbors)) neighbors <- jsonlite::fromJSON(task$neighbors)

call <- parse(text = task$call)
times <- c()
# The first run of a quick fit is slowed by loading code, so repeat it and keep the best.
while (sum(times) < 3) {
  times <- c(times, system.time(fit <- suppressWarnings(suppressMessages(eval(call))))[["elapsed"]])
}
loglik <- logLik(fit)
status <- readLines("/proc/self/status")
cat("\n", jsonlite::toJSON(list(
  seconds = min(times),
  loglik = as.numeric(loglik),
  aic = 2 * attr(loglik, "df") - 2 * as.numeric(loglik),
  megabytes = as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1024
), auto_unbox = TRUE, digits = NA), "\n")
