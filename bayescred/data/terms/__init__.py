"""The terms of a log rate that earn credibility, with a file for each kind.

A kind that formulas write as a function is imported here, which registers it.
"""

from bayescred.data.terms import curves, interactions

__all__ = ["curves", "interactions"]
