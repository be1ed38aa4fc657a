"""A formula from a file is only interpreted, within bounds, under either reading."""

import builtins
import random
import tracemalloc

import formulaic
import numpy as np
import pytest
from support.formula_books import TABLE, design, rows_of

import bayescred as bc
from bayescred.data.book import Book
from bayescred.data.formula import Formula
from bayescred.data.formula.functions import FUNCTIONS
from bayescred.data.schema.rules import Rules


@pytest.fixture
def evaluations(monkeypatch):
    """Each call of eval made by Formulaic or by bayescred."""
    calls = []

    def spy(code, *names):
        calls.append(code)
        return builtins.eval(code, *names)

    for module in ("stateful_transforms", "variables"):
        monkeypatch.setattr(f"formulaic.utils.{module}.eval", spy, raising=False)
    return calls


def test_only_the_users_own_code_is_evaluated(evaluations):
    for scope in (None, {}):
        made = design("log(n + 1) ~ bs(x, df=4) + C(g, Sum) + center(Q('z'))", scope)
        made.encode(TABLE)
    assert not evaluations
    design("n ~ I(z.abs())", {})
    assert evaluations


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "n ~ I(x.abs())",
        "n ~ I(x.__class__)",
        "n ~ np.log.reduce(x)",
        "n ~ I(np.pi * x)",
        "n ~ I([v for v in x])",
        "n ~ I(x[0])",
        "n ~ log(*[x])",
        "n ~ C(g, print)",
        "n ~ I(log)(x)",
        "n ~ I(x # `\n + print(1) # `\n)",
        "n ~ I(`x` + '`' + print(1) + '`')",
        "n ~ I(`'` + print(1) + `'`)",
        "n ~ center(x, _state=1)",
        "Q(print(1)) ~ x",
        "n ~ x - print(1):z + {print(1)}",
    ],
)
def test_a_file_may_ask_for_nothing_else(text, plain, evaluations, capsys):
    with pytest.raises(bc.DataError):
        design(text, None, plain)
    assert not evaluations and not capsys.readouterr().out


def test_other_rows_keep_the_formulas_origin():
    for scope, plain in ((None, True), (None, False), ({}, False)):
        again = Book.of(TABLE, "n ~ log(x)", {}, scope, rules=Rules(plain)).on(TABLE.head()).formula
        assert (again.from_file, again.rules.plain_formulaic) == (scope is None, plain)
    assert Formula("n ~ x + I(x * cap)", ["x"], {"cap": 2}).unsavable_part == "I(x * cap)"


COPIES = [f"I(x + {i})" for i in range(40)]
HUGE = [
    *["I(x * 9**9**9)", "I(x * (1 << 10**10))", "I(x * (10**1000)**1000)"],
    *["np.isin(x, [0] * 10**9)", "I(g == 'a' * 10**9)", "np.isin(x, [[0] * 9999] * 9999)"],
    *["np.isin(x, [0] * np.abs(10**9))", "np.isin(x, [x] * 10**6)", "np.round(x, 10**9)"],
    *["poly(x, 50000)", "poly(x, degree=10**30, raw=True)", "bs(x, df=10**9)", "cr(x, 10**6)"],
    *["bs(x, degree=900)", "bs(x, df=5, degree=-10**9)", "cc(x, knots=[1] * 5000)"],
    *["bs(bs(x, df=900), df=900)", "C(g, levels=['a'] * 5000)", "C(x):C(z)"],
    "np.where([[[True]]] * 200, [[0]] * 200, x)",
    "scale(bs(x, df=200), center=[[1]] * 200)",
    "bs(x, df=200, lower_bound=[[0]] * 200)",
    "C(np.where(x > 1, 'a' * 90000, ''))",
    " + ".join(f"poly(x + {i}, 600)" for i in range(40)),
    "*".join(COPIES),
    f"({'+'.join(COPIES)})**99",
    ":".join(f"C(x > {-i})" for i in range(30)),
    "I(" * 250 + "x" + ")" * 250,
    "I(" + "-" * 20_000 + "x)",
    "I(" + "x+" * 20_000 + "x)",
    "(" * 5000 + "x" + ")" * 5000,
    "x + " * 50_000 + "x",
]


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("terms", HUGE, ids=lambda terms: terms[:40])
@pytest.mark.slow
def test_runaway_formulas_are_refused_before_they_take_memory(terms, plain):
    tracemalloc.start()
    try:
        with pytest.raises(bc.LimitError):
            design(f"n ~ {terms}", None, plain)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "terms",
    [
        "I(g == '%999999999d' % 1)",
        "C(np.where(f, g, 'a') * 10**9)",
        "np.power(np.where(f, 9, None), 10**9)",
        "np.power(9, 10**9, dtype='O')",
        "np.abs(x, dtype='U99999999')",
    ],
)
def test_text_and_unbounded_integers_take_no_arithmetic(terms):
    with pytest.raises(bc.DataError, match="numbers"):
        design(f"n ~ {terms}", None, True)


def test_limits_hold_inside_the_users_own_code():
    with pytest.raises(bc.LimitError, match="50,000"):
        design("n ~ poly(x.abs(), degree)", {"degree": 50_000})


def test_a_high_power_of_a_sum_is_its_full_interaction():
    assert sorted(design("n ~ (x + z + k)**99").terms) == sorted(design("n ~ x * z * k").terms)


ORDINARY = [
    *["1", "0 + g", "g * h", "g / x", "h %in% g", "(x + z + g)**2", "(x + z + k + f)^3", "2:x"],
    *["C(k, contr.sum)", "C(g, Treatment('b')):x", "C(g, levels=['c', 'a', 'b'])", "C(`g`)"],
    *["poly(x, 3)", "bs(x, df=5)", "cr(x, df=4, constraints='center')", "scale(poly(x, 2))"],
    *["I(center(x)**2)", "log(`sum insured`)", "I(`x` + x*z)", "`a:b`:g", "`a\\b`", "{x+1}"],
    *["C(np.digitize(x, [.8, 1.2]))", "np.clip(x, None, 1.2)", "I(f*e)", "I(f^e)", "I(f^1)"],
    *["Q('class')", "I(x/10**20)", "I(g=='\\x61')", "I(poly(x,2) @ [1,2])", "I(x # note\n)"],
]
CORRECTED = ["exp10(x)", "I(f + e)", "I(-f)", "x + x**2", "x^2", "x - 3", "n", "C(f + e)"]


@pytest.mark.parametrize(
    ("terms", "plain"),
    [(terms, False) for terms in ORDINARY] + [(terms, True) for terms in ORDINARY + CORRECTED],
)
def test_the_design_is_formulaics(terms, plain):
    expected = formulaic.model_matrix(terms, TABLE, context={})
    made = design(f"n ~ {terms}", None, plain)
    assert made.terms == list(expected.columns)
    np.testing.assert_allclose(rows_of(made), expected.to_numpy(float), atol=1e-12)


def expression(rng, depth):
    if not depth:
        return rng.choice(["x", "z", "k", "`sum insured`", "2", "0.5", "3"])
    a, b = expression(rng, depth - 1), expression(rng, rng.randrange(depth))
    forms = ["({} + {})", "({} - {})", "({} * {})", "np.maximum({}, {})", "np.tanh({}) / 2**{}"]
    return rng.choice([*forms, "np.where(z > {}, {}, -x)"]).format(a, b)


def test_random_arithmetic_agrees_with_python():
    rng = random.Random(1)
    names = {"np": np, "s": TABLE["sum insured"] * 1.0} | {c: TABLE[c] * 1.0 for c in "xzk"}
    for _ in range(100):
        text = f"x + {expression(rng, 3)}"
        expected = eval(text.replace("`sum insured`", "s"), names)
        found = Formula(f"I({text}) ~ 1", TABLE.columns, None).response_values(TABLE)
        np.testing.assert_allclose(found, expected)


SCRAPS = [
    *"`'\"\\#\n()[]{}~|+-*/:^%,.=<&@! \0\ue000",
    *["**", "%in%", "x", "g", "f", "0", "1", "99999", "9**9**9", "1e999", "None", "class", "I("],
    *["C(", "Q(", "poly(", "bs(", "np.", "log(", "print(1)", "lambda:", "(1|g)", "df=", "c("],
]


@pytest.mark.parametrize("seed", range(3))
def test_damaged_formulas_give_a_design_or_a_data_error(seed, evaluations, capsys):
    rng, fitted = random.Random(seed), 0
    for _ in range(500):
        text = "n ~ " + " + ".join(rng.sample(ORDINARY + CORRECTED, rng.randint(1, 2)))
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(text) + 1)
            text = text[:place] + rng.choice(SCRAPS) + text[place + rng.randrange(3) :]
        try:
            made = design(text, None, rng.random() < 0.5)
        except bc.DataError:
            continue
        fitted += 1
        assert np.isfinite(rows := rows_of(made)).all() and rows.shape[1] == len(made.terms), text
    assert fitted > 5 and not evaluations and not capsys.readouterr().out


def call(rng, depth):
    """Listed functions and operators, put together with no regard for types."""
    if not depth:
        leaves = ["x", "x", "z", "k", "g", "f", "2", "0", "-1", ".5", "10**30", "'a'", "None"]
        return rng.choice([*leaves, "[1, 2]", "[[1], [2], [3]]", "[]", "Sum", "True", "1j"])
    given = [call(rng, rng.randrange(depth)) for _ in range(rng.choice([1, 1, 1, 2, 2, 3]))]
    if len(given) == 2 and rng.random() < 0.6:
        sign = rng.choice(["+", "-", "*", "/", "**", "%", "@", "<<", "&", "<", "==", " in "])
        return f"({sign.join(given)})"
    return f"{rng.choice([*FUNCTIONS, 'C', 'C', 'poly', 'bs'])}({', '.join(given)})"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_ill_typed_formulas_give_a_design_or_a_data_error(seed=0, count=1000):
    rng, fitted = random.Random(seed), 0
    for _ in range(count):
        text = f"n ~ {rng.choice(['I', 'C'])}({call(rng, 2)})" + rng.choice(["", ":g"])
        try:
            made = design(text, None, rng.random() < 0.5)
        except bc.DataError:
            continue
        fitted += 1
        assert np.isfinite(rows := rows_of(made)).all() and rows.shape[1] == len(made.terms), text
    assert fitted > 20
