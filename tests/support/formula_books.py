"""A table with every kind of column and awkward header, for the tests of formulas."""

import numpy as np
import pandas as pd

from bayescred.data.design.matrix import Design
from bayescred.data.formula import Formula

HEADERS = [
    "class",
    "sum insured",
    "driver's age",
    'a "b"',
    "a\\b",
    "a)b",
    "a#b",
    "2020",
    "µ",
    "a:b",
]


def table(rows=120):
    rng = np.random.default_rng(0)
    columns = {
        "n": rng.poisson(1, rows),
        "x": rng.uniform(0.5, 1.5, rows),
        "z": rng.normal(size=rows),
        "k": rng.integers(1, 5, rows),
        "g": rng.choice(list("abc"), rows),
        "h": rng.choice(["(18, 25]", "it's"], rows),
        "f": rng.random(rows) < 0.4,
        "e": rng.random(rows) < 0.5,
        "x.old": rng.uniform(1, 2, rows),
    }
    return pd.DataFrame(columns | {name: rng.integers(1, 4, rows) for name in HEADERS})


TABLE = table()


def design(text, scope=None, legacy=False, frame=TABLE):
    formula = Formula(text, frame.columns, scope, legacy)
    formula.require_columns(frame)
    return Design(formula, frame)


def rows_of(made):
    return made.matrix[made.pattern]
