# Write the expected values of JointBinary cases whose peer is GJRM.
#
#   Rscript tests/reference/write_gjrm_cases.R tests/reference/cases/copula_births_frank.json ...
#
# A case file gives the data, bayesjoint's arguments and GJRM's. This fills in `peer_run` and `expected`, and leaves
# the rest as it is. Run it from the project's root.

suppressMessages(library(GJRM))
library(jsonlite)

FOLDERS <- c("bayesjoint/datasets/files", "tests/reference/data", Sys.getenv("BAYESJOINT_REFERENCE_DATA"))
INVERSE_LINKS <- list(probit = pnorm, logit = plogis, cloglog = function(eta) -expm1(-exp(eta)))
DENSITIES <- list(probit = dnorm, logit = dlogis, cloglog = function(eta) exp(eta - exp(eta)))

read_data <- function(name) {
  paths <- file.path(FOLDERS, name)
  if (!any(file.exists(paths))) stop(name, " is not distributed with the project. Set BAYESJOINT_REFERENCE_DATA.")
  read.csv(paths[file.exists(paths)][1], stringsAsFactors = TRUE)
}

as_r_formula <- function(text) as.formula(gsub("\\bC\\(", "factor(", text), env = globalenv())

# R names a level's column "factor(race)3" or "raceother", and bayesjoint "C(race)[T.3]" or "race[T.other]".
term_names <- function(margin) {
  labels <- c("Intercept", attr(margin$pterms, "term.labels"))[margin$assign + 1]
  levels <- substring(names(coef(margin))[seq_along(labels)], nchar(labels) + 1)
  is_factor <- labels %in% names(margin$xlevels)
  ifelse(is_factor, sprintf("%s[T.%s]", sub("^factor\\(", "C(", labels), levels), labels)
}

fit_case <- function(case, data, links) {
  arguments <- case$arguments
  if (!is.null(case$neighbors) || identical(arguments$correlation_prior, "adaptive_lasso")) {
    stop("this script does not pass GJRM a map, or the weights of an adaptive lasso.")
  }
  pairs <- choose(length(links), 2)
  formulas <- lapply(c(unlist(arguments$formulas), rep(arguments$dependence, pairs)), as_r_formula)
  weights <- if (!is.null(arguments$weights)) list(weights = as.name(arguments$weights))
  do.call(gjrm, c(list(formulas, data = data, margins = links), weights, case$peer_arguments))
}

# The mean of F(eta) over the rows, with its gradient.
mean_chance <- function(equation, data) {
  design <- predict(equation$margin, data, type = "lpmatrix")
  eta <- drop(design %*% equation$estimate)
  list(value = mean(INVERSE_LINKS[[equation$link]](eta)), slope = colMeans(design * DENSITIES[[equation$link]](eta)))
}

delta_method <- function(equation, value, slope) {
  list(estimate = value, se = sqrt(drop(slope %*% equation$covariance %*% slope)))
}

treatment_effect <- function(treatment, equation, data) {
  arms <- lapply(0:1, function(value) mean_chance(equation, replace(data, treatment, value)))
  effect <- delta_method(equation, arms[[2]]$value - arms[[1]]$value, arms[[2]]$slope - arms[[1]]$slope)
  c(list(treatment = treatment, outcome = equation$name), effect)
}

split_equations <- function(fit, responses, links) {
  margins <- fit[paste0("gam", seq_along(responses))]
  ends <- cumsum(sapply(margins, function(margin) length(coef(margin))))
  Map(function(name, link, margin, end) {
    at <- seq(to = end, length.out = length(coef(margin)))
    list(name = name, link = link, margin = margin, estimate = unname(coef(fit)[at]), covariance = fit$Vb[at, at])
  }, responses, links, margins, ends)
}

coefficient_rows <- function(equation) {
  terms <- term_names(equation$margin)
  lapply(seq_along(terms), function(j) {
    se <- sqrt(equation$covariance[j, j])
    list(equation = equation$name, term = terms[j], estimate = equation$estimate[j], se = se)
  })
}

link_values <- function(equation, data) {
  design <- unname(predict(equation$margin, data, type = "lpmatrix"))
  list(estimate = drop(design %*% equation$estimate), se = sqrt(rowSums(design %*% equation$covariance * design)))
}

expected_values <- function(case, fit, data, responses, links) {
  equations <- split_equations(fit, responses, links)
  rows <- if (is.null(case$expected$rows)) 0:24 else unlist(case$expected$rows)
  parameters <- if (length(responses) == 2) "theta" else c("theta12", "theta13", "theta23")
  loglik <- as.numeric(logLik(fit))
  found <- list(
    loglik = loglik,
    edf = fit$t.edf,
    aic = 2 * (fit$t.edf - loglik),
    coefficients = unname(do.call(c, lapply(equations, coefficient_rows))),
    link = lapply(equations, link_values, data[rows + 1, ]),
    dependence = I(unname(sapply(fit[parameters], mean)))
  )
  # GJRM gives the parameter of a rotation by 90 or 270 degrees the sign of tau. bayesjoint keeps it positive.
  if (grepl("_(90|270)$", toString(case$arguments$copula))) found$dependence <- abs(found$dependence)
  found$rows <- case$expected$rows
  for (equation in if (is.null(case$arguments$observed_if)) equations) {
    treatments <- intersect(responses, attr(equation$margin$pterms, "term.labels"))
    found$ate <- c(found$ate, lapply(treatments, treatment_effect, equation, data))
  }
  if (!length(found$ate)) found$ate <- NULL
  if (!is.null(outcome <- case$expected$prevalence$outcome)) {
    chance <- mean_chance(equations[[outcome]], data)
    found$prevalence <- c(list(outcome = outcome), delta_method(equations[[outcome]], chance$value, chance$slope))
  }
  found
}

write_case <- function(path) {
  case <- read_json(path)
  responses <- sapply(case$arguments$formulas, function(text) all.vars(as_r_formula(text))[1])
  links <- rep_len(if (is.null(case$arguments$links)) "probit" else unlist(case$arguments$links), length(responses))
  data <- read_data(case$data)
  data[responses][is.na(data[responses])] <- 0 # GJRM wants a 0 where a response is not seen.
  seconds <- system.time(fit <- fit_case(case, data, links))[["elapsed"]]
  case$peer_run <- list(
    peer_version = as.character(packageVersion("GJRM")),
    seconds = seconds,
    max_gradient = max(abs(fit$fit$gradient)),
    min_eigenvalue = min(eigen(fit$fit$hessian, symmetric = TRUE, only.values = TRUE)$values)
  )
  case$expected <- expected_values(case, fit, data, responses, links)
  write_json(case, path, auto_unbox = TRUE, digits = I(9), pretty = 1)
}

for (path in commandArgs(trailingOnly = TRUE)) write_case(path)
