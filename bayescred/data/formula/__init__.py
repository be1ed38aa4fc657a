"""Formulas: how they are read, and how they are evaluated without running a file's text."""

from bayescred.data.formula.formula import Formula
from bayescred.data.formula.groups import WrittenGroup

__all__ = ["Formula", "WrittenGroup"]
