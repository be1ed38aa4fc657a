"""Tomberlin's (1985) measures of fit and prediction for cells."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayescred.data import checks, renewals
from bayescred.data.grouping import distinct
from bayescred.data.portfolio import counts_of
from bayescred.data.rows import Table
from bayescred.evaluation.compare import named_results
from bayescred.results.core import fitted_of
from bayescred.results.result import Result


def error_measures(
    results: Mapping[str, Result],
    data: Table | None = None,
    *,
    cell: str | Sequence[str],
    by: str | None = None,
    sizes: Sequence[float] = (500, 1000),
    rescale: bool = False,
) -> pd.DataFrame:
    """Errors of expected against actual claims, pooled by cell, per 100 units of exposure.

    With f actual and g expected claims in cells of exposure n: the mean absolute error is
    100 sum|f - g| / sum(n), the root mean square error 100 sqrt(sum((f - g)^2 / n) / sum(n)), the
    mean error 100 sum(f - g) / sum(n), and chi-square sum((f - g)^2 / g).

    Parameters
    ----------
    results
        Fitted results for the same book, by name.
    data
        Rows with their claims, such as the next year's. By default, the fitted book.
    cell
        The column, or columns, whose combinations are the cells.
    by
        `"size"` adds a row for each band of cell exposure, cut at `sizes`. `"prior_claims"` splits
        every cell by its risks' claims in the fitted book, and adds a row for each number.
    sizes
        The exposures at which `by="size"` cuts the cells into bands.
    rescale
        Scale the actual claims to the fitted book's overall rate first, to judge relativities
        alone.

    Examples
    --------
    >>> import bayescred as bc
    >>> formula, cell = "accidents ~ territory + driver_class", ["territory", "driver_class"]
    >>> book = bc.Portfolio(bc.datasets.california(), formula, exposure="drivers")
    >>> errors = bc.error_measures({"I": bc.classical.minimum_bias(book)}, cell=cell)
    """
    checks.choice("by", by, [None, "size", "prior_claims"])
    results = named_results(results, "error_measures")
    book = next(iter(results.values())).book
    experience = counts_of(book, "error_measures", cell, groups=True)
    if data is None:
        quote, actual = renewals.own_quote(experience), experience.rows.response
        frame = quote.frame.assign(**({book.exposure: quote.new.volume} if book.exposure else {}))
    else:
        frame = checks.as_frame(data)
        if book.exposure:
            checks.require(frame, book.exposure, "exposure")
        quote, actual = (
            renewals.quote(experience, frame),
            experience.book.formula.response_values(frame, experience.schema.response),
        )
        checks.whole_counts(frame, actual, book.response)
    new, fitted = quote.new, experience.rows
    prior = quote.past.by_risk(quote.past.response)[new.risk].astype(int)
    keys = [new.cell]
    if by == "prior_claims":
        if not book.risk:
            raise ValueError("by='prior_claims' needs a book that names risk=.")
        keys.append(prior)
    group, first = distinct(keys, len(new))
    exposure = np.bincount(group, new.volume * new.copies)
    claims = np.bincount(group, actual * new.copies)
    if rescale:
        rate = fitted.response @ fitted.copies / (fitted.volume @ fitted.copies)
        claims *= rate * exposure.sum() / claims.sum()
    bands = {"all": exposure > 0}
    if by == "size":
        for low, high in zip([0, *sorted(sizes)], [*sorted(sizes), np.inf]):
            name = f"over {low:g}" if high == np.inf else f"{low:g} to {high:g}"
            bands[name] = (exposure > low) & (exposure <= high)
    elif by:
        bands |= {
            f"{k} prior claims": (prior[first] == k) & (exposure > 0) for k in np.unique(prior)
        }
    out = {}
    for method, result in results.items():
        # Without risk=, only the book's own rows can be matched to their experience.
        unnamed = data is None and not book.risk
        own = (
            renewals.own_quote(fitted_of(result).experience)
            if unnamed
            else fitted_of(result).quote(frame, None)
        )
        expected = np.bincount(group, fitted_of(result).price(own).premium * new.copies)
        for name, inside in bands.items():
            if inside.any():
                out[name, method] = _measures(claims[inside], expected[inside], exposure[inside])
    table = pd.DataFrame(out.values(), pd.MultiIndex.from_tuples(out, names=["cells", "method"]))
    return table.reindex(list(bands), level=0)


def _measures(actual: np.ndarray, expected: np.ndarray, exposure: np.ndarray) -> dict[str, float]:
    error, total = actual - expected, exposure.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        chi_square = np.where(error == 0, 0, error**2 / expected).sum()
    return {
        "count": len(error),
        "mean_absolute_error": 100 * np.abs(error).sum() / total,
        "root_mean_square_error": 100 * np.sqrt((error**2 / exposure).sum() / total),
        "mean_error": 100 * error.sum() / total,
        "chi_square": chi_square,
    }
