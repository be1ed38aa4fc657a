"""Marginal likelihoods and conditional moments: arrays in, arrays out."""
