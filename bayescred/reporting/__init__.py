"""A result written up for a reviewer, as a web page or a workbook."""

import os
from pathlib import Path

from bayescred.data.rows import Table
from bayescred.evaluation.backtest import Backtest
from bayescred.results.files.destination import atomic, check_report_name, writable
from bayescred.results.result import Result


def report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    title: str = "Credibility report",
    new: Table | None = None,
    backtest: Backtest | bool = True,
) -> None:
    """Write a result up for a reviewer: one HTML page with no outside links, or a workbook.

    Both open with a plain summary and the warnings. Parts that do not apply to the result are left
    out. The page names a few individual risks, and the workbook lists them all.

    Parameters
    ----------
    result
        Any fitted result.
    path
        A name that ends in `.xlsx` gives the workbook, and one in `.html` the page.
    title
        The heading.
    new
        The rows to price, as in `premiums`.
    backtest
        Whether to refit without the last period and score the premiums on it. A full Bayes model
        is refitted by empirical Bayes. Or pass a backtest of your own, to show that instead.

    Examples
    --------
    >>> import bayescred as bc
    >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ 1",
    ...                     risk="state", period="quarter", weight="claims")
    >>> bc.report(bc.classical.buhlmann_straub(book), "states.xlsx")  # doctest: +SKIP
    """
    # Imported here, so that the command line can lay out a worksheet without Matplotlib.
    from bayescred.reporting.review import Review
    from bayescred.reporting.sections import report_page
    from bayescred.reporting.workbook import write_workbook

    if not isinstance(result, Result):
        raise TypeError(f"report takes a fitted result, not {type(result).__name__}.")
    if not isinstance(backtest, Backtest | bool):
        raise TypeError("backtest= is True, False, or what bayescred.backtest returned.")
    writable(path)
    check_report_name(path)
    review = Review(result, new, backtest)
    with atomic(path) as temporary:
        if Path(path).suffix.lower() == ".xlsx":
            write_workbook(review, title, temporary)
        else:
            temporary.write_text(report_page(review, title), encoding="utf-8")
