"""Empirical Bayes for log-link models: the GLM start, the search and Laplace's approximation."""
