"""What a formula means, and what is said when it cannot mean what was intended."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support.books import COUNTS, count_data, eb
from support.formula_books import HEADERS, TABLE, design, rows_of

import bayescred as bc
from bayescred.data.formula import Formula, WrittenGroup

T, DATA = TABLE, count_data(120)


def fitted(data, formula):
    return eb(bc.poisson_shared(bc.Portfolio(data, formula, **COUNTS)))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        *[(term, T.x**2) for term in ("x**2", "x^2", "I(x^2)", "I(x.abs()^2)")],
        ("I(z + x^2 / 3)", T.z + T.x**2 / 3),
        ("I(x^(1/3))", np.cbrt(T.x)),
        ("log(x)^2", np.log(T.x) ** 2),
        ("exp10(x)", 10**T.x),
        ("exp10(x.abs())", 10**T.x),
        ("I(f + e)", 1 * T.f + 1 * T.e),
        ("I(f - e)", 1 * T.f - 1 * T.e),
        ("I(-f)", -1 * T.f),
        ("I((x > 1) + (z.abs() > 1))", 1 * (T.x > 1) + 1 * (T.z.abs() > 1)),
        ("exp(f)", np.exp(1.0 * T.f)),
        ("log(x, 10)", np.log10(T.x)),
        ("I(0.8 < x <= 1.2)", T.x.between(0.8, 1.2)),
        ("I(f == TRUE)", T.f),
        ("I(g %in% c('a', 'b') & f)", (T.g != "c") & T.f),
        ("I(g not in ['a', 'b'])", T.g == "c"),
        ("ifelse(f, sqrt(x), pmin(z, 0))", np.where(T.f, T.x**0.5, np.minimum(T.z, 0))),
        ("log(x.old)", np.log(T["x.old"])),
        ("log(class)", np.log(T["class"])),
        ("log(µ)", np.log(T["µ"])),
        ("I(h == '(18, 25]')", T.h != "it's"),
        ("I(`driver's age`.abs() * (h == \"it's\"))", T["driver's age"] * (T.h == "it's")),
    ],
)
def test_a_term_has_its_plain_meaning(term, expected):
    np.testing.assert_allclose(rows_of(design(f"n ~ {term}", {}))[:, 1], expected.astype(float))


@pytest.mark.parametrize(
    ("habit", "plain"),
    [
        ("factor(k)", "C(k)"),
        ("as.factor(k):x", "C(k):x"),
        ("factor(g, levels=c('c', 'a', 'b'))", "C(g, levels=['c', 'a', 'b'])"),
        ("relevel(factor(g), ref='b')", "C(g, contr.treatment('b'))"),
        ("poly(x, 2, raw=T)", "poly(x, 2, raw=True)"),
        ("x + x^2", "x + I(x**2)"),
    ],
)
def test_habits_from_r_are_translated(habit, plain):
    assert design(f"n ~ {habit}").terms == design(f"n ~ {plain}").terms


def test_the_users_function_outranks_a_habit():
    made = design("n ~ factor(x)", {"factor": np.square})
    np.testing.assert_allclose(rows_of(made)[:, 1], T.x**2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("n ~ x + offset(log(k))", "exposure='k'"),
        ("n ~ ns(x, 3)", r"cr\(x, df=4"),
        ("n ~ te(x, z)", r"ti\(a, b"),
        ("n ~ cut(x, 3)", "np.digitize"),
        ("n ~ .", "Name the rating factors.*`sum insured`"),
        ("n ~ g %in% c('a')", r"I\(area %in%"),
        ("n ~ I(!f)", "~garaged"),
        ("n ~ I(x > 1 & z > 0)", "each in brackets"),
        ("n ~ I(x > 1 and f)", "each in brackets"),
        ("n ~ I(x ^ z)", r"\*\*"),
        ("n ~ x > 1", r"inside I\(\)"),
        ("n ~ x / 10", r"inside I\(\)"),
        ("n ~ (x - 40)**2", r"inside I\(\)"),
        ("n ~ np.maximum(x, z, k)", "too many arguments"),
        ("n ~ sum insured", "`sum insured`"),
        ("n ~ log(sum insured)", "`sum insured`"),
        ("n ~ driver's age", "`driver's age`"),
        ("n ~ np.log(z, where=z > 0)", "np.where"),
        ("n ~ C(bs(x))", "one value for each row"),
        ("n ~ 'g'", "backticks"),
        ("n ~ lg(x)", "not a known function"),
        ("n ~ x + log(n + 1)", "both the response and a rating factor"),
        ("I(n / x) ~ n", "both the response and a rating factor"),
        ("n ~ C(pd.cut(x, [0, 1]))", "no level in rows"),
        ("n ~ (x | g)", "random slopes"),
        ("n ~ (0 + x | g)", "random slopes"),
        ("n ~ x:(1 | g)", "can only be added"),
        ("n ~ x - (1 | g)", "can only be added"),
        ("n ~ (1 | g + h)", r"\(1 \| a\) \+"),
    ],
)
def test_slips_get_their_remedy(text, words):
    with pytest.raises(bc.DataError, match=words):
        design(text, {"pd": pd})


def test_the_divisor_of_a_ratio_may_be_a_rating_factor():
    assert design("I(n / x) ~ log(x)").terms == ["Intercept", "log(x)"]


@pytest.mark.parametrize("terms", ["x * x", "x + x:x", "(x - 1)**2"])
def test_a_square_that_would_vanish_is_flagged(terms):
    with pytest.warns(bc.DataWarning, match=r"I\(age\*\*2\)"):
        design(f"n ~ {terms}", {})


@pytest.mark.parametrize("header", HEADERS)
def test_any_header_works_in_a_transform_and_saves(header, tmp_path):
    data = DATA.assign(k=DATA.risk % 4)
    expected = fitted(data, "n ~ C(k, contr.treatment(2)) + center(k * x)").premiums()
    formula = f"n ~ C(`{header}`, contr.treatment(2)) + center(`{header}` * x)"
    fitted(data.rename(columns={"k": header}), formula).save(tmp_path / "fit.nc")
    np.testing.assert_allclose(bc.load(tmp_path / "fit.nc").premiums(), expected, rtol=1e-6)


def test_columns_are_known_before_the_table_is_read():
    formula = Formula("n ~ C(type) + log(veh.age) + C(class, Sum) + I(x.abs())")
    assert formula.variables == ["type", "veh.age", "class", "x"]


def test_a_design_that_borrows_a_module_pickles():
    made = design("n ~ C(pd.cut(x, edges)) + center(z)", {"pd": pd, "edges": [0, 1, 2]})
    matrix, pattern = pickle.loads(pickle.dumps(made)).encode(T.head(7))
    np.testing.assert_allclose(matrix[pattern], rows_of(made)[:7])


@pytest.mark.parametrize(
    ("response", "linear"),
    [
        *[(r, True) for r in ("x", "I(x / z)", "np.minimum(x, 5)", "I(x + z)", "Q('x')")],
        *[(r, True) for r in ("I(x / 1000)", "I(100 * x / z)", "I(x / (z / 100))")],
        *[(r, False) for r in ("log(x)", "sqrt(x)", "x**2", "I(x * x)", "scale(x)")],
        *[(r, False) for r in ("I(log(x) / z)", "I(x > 0)", "np.log1p(x / z)")],
    ],
)
def test_what_the_response_does_to_an_amount(response, linear):
    formula = Formula(f"{response} ~ 1", T.columns)
    assert formula.response_is_linear == linear


@pytest.mark.parametrize(
    ("terms", "fixed", "groups"),
    [
        ("(1|g)", ["1"], [("g",)]),
        ("0 + (1 | g) + x", ["x"], [("g",)]),
        ("(1 | g) - 1", [], [("g",)]),
        ("(1 | g:h) + x + (1 | h:g)", ["1", "x"], [("g", "h")]),
        ("x + (1 | g / h / k) + (1 | C(g))", ["1", "x"], [("g",), ("g", "h"), ("g", "h", "k")]),
        ("(1 | `sum insured`) + (1 | factor(k))", ["1"], [("sum insured",), ("k",)]),
        ("I(f | e)", ["1", "I(f | e)"], []),
    ],
)
def test_groups_are_read_apart_from_the_fixed_terms(terms, fixed, groups):
    formula = Formula(f"n ~ {terms}", T.columns, None)
    assert [term.name for term in formula.terms] == fixed
    assert formula.groups == [WrittenGroup(":".join(columns), columns) for columns in groups]
    assert set(formula.group_columns) == {name for columns in groups for name in columns}
    assert not set(formula.group_columns) & set(formula.variables)


@pytest.mark.parametrize("empty", [("a", "p"), ("a", "r"), ("c", "s")])
@pytest.mark.parametrize("terms", ["g * h", "g:h", "g / h", "C(g, Sum) * h"])
def test_an_interaction_with_an_empty_cell_is_its_filled_cells(terms, empty):
    inside = (DATA.g == empty[0]) & (DATA.h == empty[1])
    data = DATA[~inside].assign(cell=lambda d: d.g + d.h)
    result, expected = fitted(data, f"n ~ x + {terms}"), fitted(data, "n ~ x + cell")
    np.testing.assert_allclose(result.premiums(data).premium, expected.premiums(data).premium, 1e-4)
    with pytest.raises(bc.DataError, match=f"'{':'.join(empty)}', an empty cell"):
        result.premiums(DATA)
    made = design(f"n ~ {terms}", frame=data)
    np.testing.assert_array_equal(made.in_empty_cell(DATA), inside)


def test_main_effects_that_repeat_each_other_are_still_refused():
    with pytest.raises(bc.DataError, match="collinear"):
        design("n ~ g * copy", frame=T.assign(copy=T.g))


@pytest.mark.parametrize(("only", "other"), [("north", "south"), (False, True), (True, False)])
@pytest.mark.parametrize("terms", ["x + one", "x * one"])
def test_a_factor_with_one_level_changes_nothing(only, other, terms):
    data = DATA.assign(one=only)
    result = fitted(data, f"n ~ {terms}")
    pd.testing.assert_frame_equal(result.premiums(), fitted(data, "n ~ x").premiums())
    with pytest.raises(bc.DataError, match="never saw|no rows"):
        result.premiums(data.assign(one=other))


@pytest.mark.parametrize("term", ["I(g == 'A')", "I(x < 99)", "C(np.digitize(x, [99]))"])
def test_a_condition_that_never_varies_is_flagged(term):
    with pytest.warns(bc.DataWarning, match="in every row"):
        assert design(f"n ~ {term}", {}).terms == ["Intercept"]


RARE = DATA.risk % 10 == 0


@pytest.mark.parametrize(
    ("values", "terms", "words"),
    [
        (RARE, "v", r"'v' has no claims at 1 \(True\)"),
        (1 * ~RARE, "x + v", r"'v' has no claims at 0 \(False\)"),
        (np.where(RARE, 18, 40 + DATA.t), "I(v < 21)", "'I.v < 21.' has no claims"),
        (RARE * DATA.t, "v", "single out the experience in rows 0, 1, 2"),
        (
            RARE * 9 + DATA.t,
            "C(np.digitize(-v, [-9, -2]))",
            "single out the experience in rows 0, 1, 2",
        ),
    ],
)
def test_rows_that_the_factors_price_at_zero_are_flagged(values, terms, words):
    book = bc.Portfolio(DATA.assign(v=values, n=DATA.n * ~RARE), f"n ~ {terms}", **COUNTS)
    with pytest.warns(bc.SparseLevelWarning, match=words) as seen:
        bc.poisson_shared(book)
    assert len(seen) == 1


def test_a_claimless_stretch_on_both_sides_of_zero_has_a_finite_slope():
    data = DATA.assign(v=RARE * (DATA.t - 2.5), n=DATA.n * ~RARE)
    assert fitted(data, "n ~ v").premiums().manual.min() > 0.1


@pytest.mark.parametrize(
    "name", ["territory", "VehClass", "zone_no", "postcode", "AgentID", "area"]
)
def test_a_code_rated_as_a_slope_is_flagged(name):
    frame = T.rename(columns={"k": name})
    with pytest.warns(bc.DataWarning, match=rf"C\({name}\)"):
        design(f"n ~ {name}", {}, frame=frame)
    assert len(design(f"n ~ I({name})", {}, frame=frame).terms) == 2


@pytest.mark.parametrize("name", ["age", "year", "class_size", "paid", "years_in_zone", "Bonus"])
def test_a_measure_is_a_slope_without_a_word(name):
    assert design(f"n ~ {name}", {}, frame=T.rename(columns={"k": name})).terms[1] == name


def test_placeholders_are_not_levels_except_in_old_files():
    for label in ("NULL", "#N/A"):
        frame = T.assign(g=T.g.mask(T.index == 5, label))
        with pytest.raises(bc.DataError, match="placeholders.*row 5"):
            design("n ~ g", {}, frame=frame)
        assert label in design("n ~ g", None, True, frame).levels["g"]
    assert "NA" in design("n ~ g", {}, frame=T.replace({"g": {"a": "NA"}})).levels["g"]


@pytest.mark.parametrize(("label", "words"), [("b ", "spaces"), ("", "blank")])
def test_doubtful_levels_are_flagged(label, words):
    with pytest.warns(bc.DataWarning, match=words):
        design("n ~ g", {}, frame=T.replace({"g": {"a": label}}))


@pytest.mark.parametrize("fitted_as", [int, float, str, "category"])
@pytest.mark.parametrize("priced_as", [int, float, str])
def test_a_level_matches_whatever_its_type(fitted_as, priced_as):
    made = design("n ~ C(k)", frame=T.astype({"k": fitted_as}))
    matrix, pattern = made.encode(T.astype({"k": priced_as}))
    np.testing.assert_array_equal(matrix[pattern][:, 1:], T.k.to_numpy()[:, None] == [2, 3, 4])
