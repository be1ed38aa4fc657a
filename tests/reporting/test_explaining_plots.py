import inspect
import io

import numpy as np
import pytest
from support.books import COUNTS, count_data, eb
from support.kinds import result_of

import bayescred as bc
from bayescred import plots

DATA = count_data(200, 4)


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure.axes


def texts(ax):
    return {text.get_text() for text in ax.texts}


@pytest.mark.parametrize("name", sorted({*plots.__all__} - {"choose_cap"}))  # it takes a table
def test_a_plot_given_the_wrong_object_says_what_it_wants(name):
    plot = getattr(plots, name)
    needed = [p for p in inspect.signature(plot).parameters.values() if p.default is p.empty]
    count = sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in needed)
    with pytest.raises(TypeError, match="takes .*DataFrame"):
        plot(*[DATA] * count)


def test_a_wrong_glm_is_not_drawn_as_perfect():
    data = DATA.assign(n=DATA.n * (1 + (DATA.g == "a")) * (1 + 2 * (DATA.g == "a") * (DATA.t == 4)))
    book = bc.Portfolio(data, "n ~ g", **COUNTS)
    found = bc.backtest(book, {"GLM": lambda book: eb(bc.poisson_shared(book, effect=None))})
    totals = found.predictions.groupby(data.g)[["actual", "GLM"]].sum()
    ratios = drawn(plots.actual_vs_expected(found))[0].lines[0].get_ydata()
    np.testing.assert_allclose(np.sort(ratios), np.sort(totals.actual / totals.GLM))
    assert ratios[-1] > 2


def test_one_outlier_does_not_crush_the_rest_and_a_few_risks_are_named(level_book):
    data = DATA.assign(n=DATA.n.mask(DATA.risk == 5, 600))
    result = eb(bc.poisson_shared(bc.Portfolio(data, "n ~ 1", **COUNTS)))
    ax = drawn(plots.shrinkage(result))[0]
    assert ax.get_xlim()[1] < result.experience().ratio.max() / 10
    assert any(text.startswith("5 (") for text in texts(ax))
    states = bc.classical.buhlmann_straub(level_book)
    for plot in (plots.shrinkage, plots.credibility):
        assert texts(drawn(plot(states))[0]) == set("12345")


def test_the_plots_of_levels_show_their_tables():
    data = DATA.assign(zone=DATA.risk % 40, n=DATA.n * (1 + DATA.risk % 2))
    book = bc.Portfolio(data, "n ~ g + x + (1 | zone)", **COUNTS)
    result = eb(bc.poisson_shared(book, calendar="random_walk"))
    ax, table = drawn(plots.balance(result, "h"))[0], result.balance("h")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table.actual_over_manual)
    bars = np.ptp(ax.collections[0].get_segments(), axis=1)[:, 1]
    np.testing.assert_allclose(bars, 2 * 1.645 * table.std_error_manual)
    np.testing.assert_allclose(
        drawn(plots.rating_factors(result))[0].lines[0].get_ydata(),
        result.rating_table().loc["g"].relativity,
    )
    ranked = np.sort(result.group_table().relativity)
    shown = drawn(plots.groups(result, most=4))[0].lines[0].get_xdata()
    np.testing.assert_allclose(shown, ranked[[0, 1, -2, -1]])
    level = drawn(plots.calendar(result, 2))[0].lines[0].get_ydata()
    np.testing.assert_allclose(level, result.calendar_table(2).relativity)


def test_the_plots_of_a_change():
    results = {"_one": result_of("eb_counts"), "two": result_of("buhlmann")}
    both = bc.compare(results)
    figure = plots.comparison(both, ["overdispersion"])
    assert [text.get_text().strip() for text in figure.legends[0].texts] == list(results)
    assert drawn(figure)[0].lines[3].get_xdata() == results["two"].params["overdispersion"]
    impact = results["two"].impact("e", neutral=True)
    heights = [bar.get_height() for bar in drawn(plots.impact(impact))[0].containers[0]]
    np.testing.assert_allclose(heights, impact.bands.policy_share)
