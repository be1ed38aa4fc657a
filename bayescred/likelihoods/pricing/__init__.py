"""Premiums of log-link models, and the draws that they are averaged over."""
