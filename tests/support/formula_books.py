"""A table with every kind of column and awkward header, for the tests of formulas."""

import numpy as np
import pandas as pd

from bayescred.data.design.matrix import Design
from bayescred.data.formula import Formula
from bayescred.data.schema.rules import Rules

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


def design(text, scope=None, plain=False, frame=TABLE):
    rules = Rules(plain_formulaic=plain, literal_labels=plain)
    formula = Formula(text, frame.columns, scope, rules)
    formula.require_columns(frame)
    return Design.learnt(formula, frame)[0]


def rows_of(made, frame=TABLE):
    matrix, pattern = made.encode(frame)
    return matrix[pattern]
