"""Comparing results, backtesting methods and measuring errors."""
