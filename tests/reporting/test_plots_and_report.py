import io
import re

import numpy as np
import pytest
from support.books import count_book, eb
from support.kinds import result_of

import bayescred as bc
from bayescred import plots


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure.axes


def test_the_risk_plots_show_the_premium_table(motor_book, motor_fit):
    table = motor_fit.premiums()
    ax = drawn(plots.shrinkage(motor_fit))[0]
    own, relativity = ax.collections[0].get_offsets().T
    np.testing.assert_allclose(relativity, table.relativity)
    assert ((own == 0) == (motor_book.data.groupby("policy").claims.sum() == 0)).all()
    np.testing.assert_allclose(
        drawn(plots.credibility(motor_fit))[0].collections[0].get_offsets()[:, 1], table.credibility
    )
    plug_in = eb(bc.nb_shared(motor_book))
    points = drawn(plots.empirical_vs_full(motor_fit, plug_in))[0].collections[0].get_offsets()
    np.testing.assert_allclose(points[:, 1], plug_in.premiums().premium / table.premium - 1)


def test_a_large_book_is_thinned_but_keeps_its_extremes():
    result = bc.classical.buhlmann(bc.poisson_shared(count_book(30_000, 2)))
    points = plots.shrinkage(result).axes[0].collections[0].get_offsets()
    assert len(points) < 21_000 and points[:, 1].max() == result.premiums().relativity.max()


def test_the_tariff_plots(motor_fit):
    np.testing.assert_allclose(
        drawn(plots.bonus_malus(motor_fit, 0.1))[0].images[0].get_array(),
        motor_fit.bonus_malus(0.1),
    )
    assert "area: rural" in [
        text.get_text() for text in drawn(plots.relativities(motor_fit))[0].texts
    ]
    result = result_of("tomberlin_em")
    axes = drawn(plots.cell_maps(result))
    np.testing.assert_allclose(
        axes[2].images[0].get_array(), result.cell_table().estimate.unstack()
    )
    assert r"<b>\$x\$</b>" in [label.get_text() for label in axes[0].get_yticklabels()]


def test_trends(trend_fit):
    own, _, credibility = drawn(plots.trends(trend_fit, [4], ahead=1))[0].lines
    assert credibility.get_ydata()[-1] == pytest.approx(trend_fit.premiums().premium[4])
    assert own.get_ydata()[-1] == pytest.approx(
        trend_fit.individual_coefficients().loc[4] @ [1, 13]
    )


def test_the_performance_plots(motor_fit):
    result = bc.backtest(count_book(300), {"$a$": lambda book: eb(bc.nb_shared(book))})
    ratios = drawn(plots.actual_vs_expected(result))[0].lines[0].get_ydata()
    assert ratios.mean() == pytest.approx(result.scores.actual_over_expected.item())
    actual = drawn(plots.lift(result, 5))[0].lines[1].get_ydata()
    assert actual[-1] / actual[0] == pytest.approx(result.scores.lift.item())
    assert drawn(plots.rootogram(motor_fit, most=3))[0].get_xticklabels()[-1].get_text() == "3+"


@pytest.mark.parametrize(
    ("kind", "headings"),
    [
        (
            "bayes_tomberlin",
            ["Priors", "Pinquet", "Bonus-malus table", "Comparison with", "R-hat", "&lt;b&gt;$x$"],
        ),
        ("gee", ["between_cov", "sandwich", "credibility trends"]),
    ],
)
def test_the_report_is_one_safe_page(kind, headings, tmp_path):
    result = result_of(kind)
    bc.report(result, tmp_path / "report.html", title="<i>Q3</i>")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert [heading for heading in [*headings, "Versions and seed"] if heading not in page] == []
    assert "<b>$x$" not in page and "<i>" not in page and "<script" not in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert all(note[:20] in page for note in result.notes)
