"""Poisson counts with a risk effect that drifts from period to period."""
