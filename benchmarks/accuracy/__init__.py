"""Calibration, coverage, and the errors of approximations."""
