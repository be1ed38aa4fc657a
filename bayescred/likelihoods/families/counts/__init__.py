"""Claim counts: Poisson, negative binomial and saturated rows, and Tomberlin's cells."""
