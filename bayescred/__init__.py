"""Bayesian credibility."""
