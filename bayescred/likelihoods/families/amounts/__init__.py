"""Amounts of money: gamma claim costs, and Tweedie pure premiums."""
