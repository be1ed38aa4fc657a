# Rscript bam.R CSV ROWS CORES: as tariff_jobs.py, for mgcv's bam on the benchmark formula.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
if (args[2] != "0") data <- data[seq(1, nrow(data), nrow(data) %/% as.integer(args[2])), ]
data$Level <- factor(data$BonusMalus)
data$LogDensity <- log(data$Density)
learning <- data[data$test == 0, ]
test <- data[data$test == 1, ]
rm(data)
formula <- ClaimNb ~ VehGas + s(VehBrand, bs = "re") + s(Region, bs = "re") + s(VehPower) + s(VehAge) +
  s(DrivAge, k = 20) + s(BonusMalus, k = 20) + s(Level, bs = "re") + s(LogDensity) + offset(log(Exposure))
fitted_to <- function(rows)
  bam(formula, poisson, rows, discrete = TRUE, nthreads = as.integer(args[3]), drop.unused.levels = FALSE)
invisible(fitted_to(learning[seq(1, nrow(learning), nrow(learning) %/% 5000), ]))
times <- system.time(fit <- fitted_to(learning))
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
deviance <- mean(poisson()$dev.resids(test$ClaimNb, predict(fit, test, type = "response"), 1))
cat(sprintf('{"seconds": %g, "cpu": %g, "gib": %g, "deviance": %.6f}\n',
            times[["elapsed"]], times[["user.self"]] + times[["sys.self"]], peak / 2^20, 100 * deviance))
