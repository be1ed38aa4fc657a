# Recomputes the R values in reference.json and test_count_references.py, and prints them.
# Run from the repository's root, with BAYESCRED_DATA set (see docs/data.md).
suppressMessages({ library(actuar); library(lme4); library(MASS) })
options(digits = 11)
outside <- function(name) read.csv(file.path(Sys.getenv("BAYESCRED_DATA"), name))
show <- function(label, fit, ...) {
  cat("\n", label, "\n")
  str(list(collective = fit$means[[1]], unbiased = fit$unbiased, iterative = fit$iterative), digits.d = 11)
  print(predict(fit, ...))
}

data(hachemeister)
states <- data.frame(hachemeister, cohort = c(1, 2, 1, 2, 2))
show("buhlmann", cm(~state, states, ratios = ratio.1:ratio.12))
show("buhlmann_straub", cm(~state, states, ratios = ratio.1:ratio.12, weights = weight.1:weight.12))
show("buhlmann_straub_iterative",
     cm(~state, states, ratios = ratio.1:ratio.12, weights = weight.1:weight.12, method = "iterative"))
show("hierarchical", cm(~cohort + cohort:state, states[order(states$cohort), ],
                        ratios = ratio.1:ratio.12, weights = weight.1:weight.12))
for (barycentric in c(FALSE, TRUE))
  show(paste("regression, barycentric:", barycentric),
       cm(~state, states, ratios = ratio.1:ratio.12, weights = weight.1:weight.12, regformula = ~time,
          regdata = data.frame(time = 1:12), adj.intercept = barycentric),
       newdata = data.frame(time = 13))

# Weights in thousands suit lmer; multiply its residual variance by 1000.
print(lmer(severity ~ quarter + (quarter | state), read.csv("bayescred/data/tables/hachemeister.csv"),
           weights = claims / 1000, REML = FALSE, control = lmerControl(optimizer = "bobyqa")), digits = 11)

comp <- subset(outside("workers_comp.csv"), PR > 0)
by_year <- function(values) tapply(values, comp[c("CL", "YR")], sum)
classes <- data.frame(CL = sort(unique(comp$CL)), r = by_year(comp$LOSS / comp$PR), w = by_year(comp$PR))
show("workers_comp", cm(~CL, classes, ratios = r.1:r.7, weights = w.1:w.7))

lgpif <- subset(outside("lgpif.csv"), Year < 2010)
print(glm(Freq ~ LnCoverage + lnDeduct + EntityType, poisson, lgpif), digits = 11)
print(glm.nb(Freq ~ LnCoverage + lnDeduct + EntityType, lgpif), digits = 11)
print(glmer(Freq ~ LnCoverage + lnDeduct + EntityType + (1 | PolicyNum), lgpif, poisson, nAGQ = 25,
            control = glmerControl(optimizer = "bobyqa")), digits = 11)
