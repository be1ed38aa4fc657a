"""Full Bayes: samplers, the fit and leave-one-risk-out cross-validation."""
