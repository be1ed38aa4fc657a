# Rscript peers.R JOB CSV FORMULA CORES: times one fit, and prints seconds and a check value.
args <- commandArgs(TRUE)
job <- args[1]
data <- read.csv(args[2])
package <- switch(job, glmmTMB = , glmmTMB_poisson = "glmmTMB", lme4 = "lme4", "actuar")
if (!suppressMessages(suppressWarnings(require(package, character.only = TRUE)))) quit(status = 3)

if (job == "glmmTMB") {
  control <- glmmTMBControl(parallel = as.integer(args[4]))
  seconds <- system.time(fit <- glmmTMB(as.formula(args[3]), data, family = nbinom2, control = control))
  check <- 1 / sigma(fit)
} else if (job == "glmmTMB_poisson") {
  control <- glmmTMBControl(parallel = as.integer(args[4]))
  seconds <- system.time(fit <- glmmTMB(as.formula(args[3]), data, family = poisson, control = control))
  check <- sqrt(VarCorr(fit)$cond[[1]][1])
} else if (job == "lme4") {
  seconds <- system.time(fit <- glmer(as.formula(args[3]), data, family = poisson))
  check <- sqrt(VarCorr(fit)[[1]][1])
} else {
  wide <- data.frame(risk = unique(data$risk), y = matrix(data$y, ncol = 10, byrow = TRUE),
                     w = matrix(data$w, ncol = 10, byrow = TRUE))
  seconds <- system.time(fit <- if (job == "unbiased") {
    cm(~risk, wide, ratios = y.1:y.10, weights = w.1:w.10)
  } else {
    cm(~risk, wide, ratios = y.1:y.10, weights = w.1:w.10, regformula = ~time,
       regdata = data.frame(time = 1:10), adj.intercept = job == "barycentric")
  })
  check <- predict(fit, newdata = data.frame(time = 11))[1]
}
cat(sprintf("%.12g", c(seconds[["elapsed"]], check)), "\n")
