# Writes mgcv_terms.csv and mgcv_terms.json: simulated rows, and mgcv's REML fits to them. Run it in this folder.
suppressMessages(library(mgcv))
set.seed(1)
n <- 1200
d <- data.frame(
  x = round(runif(n), 3), z = round(rbeta(n, 2, 3), 3), w = round(rnorm(n, 1), 2), month = sample(12, n, TRUE),
  g = factor(sample(letters[1:8], n, TRUE)), h = factor(sample(c("p", "q", "r"), n, TRUE))
)
by_g <- function(sd) rnorm(8, 0, sd)[d$g]
eta <- with(d, sin(2 * pi * x) + 2 * sin(5 * z) * (x - 0.3) + cos(pi * month / 6) * (0.3 + z) + by_g(0.5) + by_g(0.4) * w +
  by_g(0.9) * cos(2 * pi * x) + by_g(1.5) * (x - 0.5) + rnorm(24, 0, 0.4)[interaction(g, h)] + (h == "r") * sin(6 * z))
d$y <- rbinom(n, 1, plogis(eta))
write.csv(d, "mgcv_terms.csv", row.names = FALSE, quote = FALSE)
d$o <- ordered(d$h, c("q", "p", "r"))

describe <- function(fit) {
  link <- predict(fit, d, se.fit = TRUE)
  list(estimate = link$fit[1:12], se = link$se.fit[1:12], edf = summary(fit)$edf, p_value = summary(fit)$s.pv)
}
fitted <- function(terms, rows = d, ...) describe(gam(as.formula(paste("y ~", terms)), binomial, rows, method = "REML", ...))
same <- c(
  "s(x) + s(z) + ti(x, z)", "ti(x) + ti(z, k=6) + ti(x, z, k=c(4, 5))", "s(x) + ti(x, z, bs=c('tp', 'ps'))",
  "ti(x, z, by=w)", "h + ti(x, z, k=4, by=h)", "s(x) + ti(x, z, month, k=c(3, 3, 4))",
  "s(x, bs='cc')", "h + s(x, bs='cc', k=6, by=h)", "te(x, z, bs=c('cc', 'cr'))", "s(x, bs='cc') + ti(x, z, bs=c('cc', 'cr'))",
  "s(x, bs='ps', m=c(2, 1), k=-1, fx=FALSE)", "te(x, z, bs='ps', m=list(c(2, 1), NA))",
  "w + s(g, bs='re') + s(w, g, bs='re')", "s(g, w, bs='re')", "s(g, h, bs='re')", "s(g, w, h, bs='re')",
  "s(w, g, bs='re', by=x)", "o + s(z) + s(z, by=o)",
  "s(x) + s(x, g, bs='fs', m=1)", "s(g, x, bs='fs', xt=list(bs='cc'), k=6)"
)
fits <- sapply(same, fitted, simplify = FALSE)
year <- list(month = c(1, 13))
fits[["s(month, bs='cc', period=12)"]] <- fitted("s(month, bs='cc')", knots = year)
fits[["te(z, month, bs=c('cr', 'cc'), period=12)"]] <- fitted("te(z, month, bs=c('cr', 'cc'))", knots = year)
# mgcv penalizes two straight lines for each level, and which two changes with the order of the rows. Take the order in
# which one of them is most nearly constant.
tilt <- function(rows) {
  basis <- smoothCon(s(x, g, bs = "fs", k = 5), rows)[[1]]$X %*% kronecker(rep(1, 8), diag(5))
  min(apply(basis[, 4:5], 2, sd))
}
orders <- replicate(60, d[sample(n), ], simplify = FALSE)
fits[["s(x, g, bs='fs', k=5)"]] <- fitted("s(x, g, bs='fs', k=5)", orders[[which.min(sapply(orders, tilt))]])

vector <- function(values) paste0("[", paste(signif(values, 6), collapse = ", "), "]")
entry <- function(fit) paste0("{", paste0('"', names(fit), '": ', sapply(fit, vector), collapse = ", "), "}")
writeLines(c("{", paste0(' "', names(fits), '": ', sapply(fits, entry), collapse = ",\n"), "}"), "mgcv_terms.json")
