"""Portfolios, formulas, file reading, data sets and simulators."""
