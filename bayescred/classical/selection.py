"""Which terms to keep when predicting at one design point (Bühlmann and Bühlmann, 1999)."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayescred.classical.regression import OwnFits, require_own_fits
from bayescred.classical.result import (
    ClassicalResult,
    bootstrap,
    classical_result,
)
from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.portfolio import Portfolio, averages_of
from bayescred.data.rows import Quote, Table
from bayescred.errors import ApproximationWarning, DataError, LimitError, warn
from bayescred.likelihoods.base import saved
from bayescred.likelihoods.families.regression.book import WITHIN_VAR, between_cov_of
from bayescred.likelihoods.families.regression.likelihood import RegressionLikelihood
from bayescred.likelihoods.moments import MomentRater, Moments
from bayescred.likelihoods.parameters import (
    BETA,
    VARIANCE,
    Derived,
    Layout,
    Parameter,
)
from bayescred.numerics.running.threads import slices
from bayescred.results.display import Sections
from bayescred.results.facts import Facts

_MOST_LOSSES = 20_000_000

type Credibilities = (
    float | Sequence[float] | dict[str, float] | np.ndarray | pd.Series | pd.DataFrame
)


@dataclass(frozen=True)
class Credited:
    """Risks by orthogonal terms."""

    z: np.ndarray
    coefficients: np.ndarray
    error: np.ndarray  # each coefficient's mean squared error
    collective: np.ndarray


def credit(
    own: OwnFits,
    variances: np.ndarray,
    within: float,
    criterion: str,
    given: np.ndarray | None = None,
) -> Credited:
    """Equation 4.1 holds for any weights, and is 3.3 at the optimal ones."""
    noise = within / own.volumes
    total = noise + variances
    z = variances / total if given is None else given
    share = np.where(z.sum(axis=0) > 0, z, 1 / total if given is None else own.volumes)
    share = share / share.sum(axis=0)
    collective = (share * own.fits).sum(axis=0)
    others = (share**2 * total).sum(axis=0) - share**2 * total + (1 - share) ** 2 * variances
    error = noise * (z + (1 - z) * share) ** 2 + (1 - z) ** 2 * others
    if criterion == "R":  # Var(estimated Z) times Var(own estimate - collective): 4.3 and 4.4
        wobble = 2 * (1 - z) ** 2 * (1 / own.freedom.sum() + 1 / (len(z) - 1))
        error = error + wobble * total * (1 - share)
    return Credited(z, z * own.fits + (1 - z) * collective, error, collective)


@saved
class SelectionRater(MomentRater):
    def __init__(
        self, experience: Experience, criterion: str, weights: list[list[float]] | None
    ) -> None:
        self.experience, self.options = experience, {"criterion": criterion, "weights": weights}
        checks.choice("criterion", criterion, ["L", "M", "R"])
        self.criterion, self.weights = criterion, weights
        self.title = f"the best submodel under criterion {criterion}"
        self.model = RegressionLikelihood(experience)
        self.p = p = self.model.terms
        if (2**p - 1) * max(experience.rows.risks, 300) > _MOST_LOSSES:
            raise LimitError(
                f"{p} terms make {2**p - 1:,} submodels for each of {experience.rows.risks:,} "
                f"risks, too many to search: the limits are 16 terms and {_MOST_LOSSES:,} losses. "
                "Use fewer terms, or regression_credibility for the full model."
            )
        require_own_fits(self.model, "select_regression")
        # Smaller submodels first, so that they win ties.
        subsets = [s for size in range(1, p + 1) for s in itertools.combinations(range(p), size)]
        self.submodels = np.array([[j in s for j in range(p)] for s in subsets])
        self.names = [" + ".join(experience.design.terms[j] for j in s) for s in subsets]
        self.rows = experience.rows.expanded()
        self.own = OwnFits(self.model.white(self.rows))
        self.present = np.bincount(experience.rows.risk, minlength=experience.rows.risks) > 0
        self.copies = (experience.rows.risk_copies * self.present).astype(int)

    @property
    def coords(self) -> dict[str, list[str]]:
        return self.model.coords

    def declare(self) -> Layout:
        """`mean` and `variance` are of each orthogonal coefficient, between risks."""
        basis = self.model.basis
        stored = [Parameter("mean", dims=("term",)), Parameter("variance", "", ("term",), VARIANCE)]
        beta = Derived("beta", BETA.meaning, lambda draws: draws.mean @ basis.T, BETA.dims)
        between_cov = between_cov_of(lambda draws: (basis * draws.variance[:, None]) @ basis.T)
        return Layout(self.coords, [*stored, WITHIN_VAR], [beta, between_cov, WITHIN_VAR])

    def noise(self, structure: np.ndarray) -> float:
        return float(self.read(structure).within_var)

    def full_model(self, structure: np.ndarray, collective: np.ndarray) -> np.ndarray:
        """The regression's structure, with every term kept."""
        between = np.diag(self.read(structure).variance)
        return self.model.structure(collective, between, self.noise(structure))

    def estimate(self, own: OwnFits) -> np.ndarray:
        within = own.squares.sum() / own.freedom.sum()
        return self.layout.join(
            mean=np.average(own.fits, axis=0, weights=own.volumes),
            variance=np.maximum(own.diagonal_variances(within), 0),
            within_var=within,
        )

    def terms_of_loss(
        self, structure: np.ndarray, c: np.ndarray, risk: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimation error, bias and premium, each rows by submodels, for the book's risks."""
        found, kept, left = self.credited(structure), self.submodels.T, ~self.submodels.T
        mean, variances = self.read(structure).mean, self.read(structure).variance
        bias = ((c * mean) @ left) ** 2 + (c**2 * variances) @ left
        return (c**2 * found.error[risk]) @ kept, bias, (c * found.coefficients[risk]) @ kept

    def credited(self, structure: np.ndarray) -> Credited:
        """By the book's risks; one with no rows has only the collective."""
        weights, variances = self.weights, self.read(structure).variance
        given = None if weights is None else np.repeat(np.array(weights), self.copies, axis=0)
        found = credit(self.own, variances, self.noise(structure), self.criterion, given)
        first, present = np.cumsum(self.copies) - np.maximum(self.copies, 1), self.present[:, None]
        return Credited(
            found.z[first] * present,
            np.where(present, found.coefficients[first], found.collective),
            np.where(present, found.error[first], variances),
            found.collective,
        )

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        c, found = quote.new.x @ self.model.basis, self.credited(structure)
        variances, manual = self.read(structure).variance, c @ found.collective
        # Risks outside the search get the full model, as regression_credibility would price them.
        full = self.model.price(self.full_model(structure, found.collective)[None], quote, 0.9)
        z, premium = full.credibility, full.premium
        error, risk = full.premium_sd**2, quote.known[quote.new.risk]
        searched = np.flatnonzero((risk >= 0) & self.present[risk] & ~quote.amended[quote.new.risk])
        for block in slices(len(searched), 2_000_000 // len(self.names)):
            rows = searched[block]
            estimation, bias, premiums = self.terms_of_loss(structure, c[rows], risk[rows])
            best = np.arange(len(rows)), (estimation + bias).argmin(axis=1)
            premium[rows], error[rows] = premiums[best], (estimation + bias)[best]
            prior = c[rows] ** 2 * variances
            removed = (prior * found.z[risk[rows]] * self.submodels[best[1]]).sum(axis=1)
            z[rows] = removed / np.maximum(prior.sum(axis=1), 1e-300)
        return Moments(manual, z, premium, error)


class Selection(ClassicalResult):
    """Every submodel's expected loss at the design point. `.premiums()` prices each row with the
    submodel that is best for its risk at that row's own design point.

    Examples
    --------
    >>> import bayescred as bc
    >>> roles = {"risk": "state", "period": "quarter"}  # with equal weights
    >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **roles)
    >>> selection = bc.classical.select_regression(book, {"quarter": 13})
    >>> len(selection.best)
    5
    """

    _rater: SelectionRater

    @cached_property
    def _losses(self) -> pd.DataFrame:
        rater, structure = self._rater, self._structures[0]
        risks = np.flatnonzero(rater.present)
        c = np.tile(np.array(self._facts.at) @ rater.model.basis, (len(risks), 1))
        estimation, bias, premium = rater.terms_of_loss(structure, c, risks)
        rows = rater.experience.rows
        weight = (
            self._facts.weight or rows.by_risk(rows.volume)[risks] / np.bincount(rows.risk)[risks]
        )
        process = np.broadcast_to(rater.noise(structure) / np.reshape(weight, (-1, 1)), bias.shape)
        columns = {"process": process, "estimation": estimation, "bias": bias}
        columns |= {"loss": process + estimation + bias, "premium": premium}
        labels = [rater.experience.labels[risks], rater.names]
        index = pd.MultiIndex.from_product(labels, names=[self.book.risk, "submodel"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    @property
    def losses(self) -> pd.DataFrame:
        """By risk and submodel: the `process`, `estimation` and `bias` terms, `loss` and
        `premium`."""
        return self._losses.copy()

    @property
    def best(self) -> pd.DataFrame:
        """By risk: the submodel with the least loss, its terms and its premium."""
        count = len(self._rater.names)
        least = (
            (self._losses["estimation"] + self._losses["bias"])
            .to_numpy()
            .reshape(-1, count)
            .argmin(axis=1)
        )
        return self._losses.iloc[np.arange(len(least)) * count + least].reset_index("submodel")

    def _sections(self) -> Sections:
        title, facts, tables = super()._sections()
        return Sections(title, facts, {"The best submodel at the design point": self.best} | tables)


def _given_weights(experience: Experience, weights: Credibilities) -> list[list[float]]:
    terms, labels = experience.design.terms, experience.labels
    if isinstance(weights, pd.DataFrame):
        weights = weights.reindex(index=labels, columns=terms)
    elif isinstance(weights, dict | pd.Series):
        weights = pd.Series(weights).reindex(terms)
    values = np.asarray(weights, dtype=float)
    shapes = [(), (len(terms),), (len(labels), len(terms))]
    if values.shape not in shapes or not ((values >= 0) & (values <= 1)).all():
        raise ValueError(
            f"credibility= needs values from 0 to 1: one number, one for each of {terms}, or a "
            "table of every risk by those terms."
        )
    return np.broadcast_to(values, shapes[2]).tolist()


def select_regression(
    book: Portfolio, at: Table, criterion: str = "R", *, credibility: Credibilities | None = None
) -> Selection:
    """The expected squared loss of every submodel at one design point, for each risk.

    The terms are made orthogonal in the formula's order, so leaving one out removes only what it
    adds to those before it.

    Parameters
    ----------
    book
        The portfolio to fit.
    at
        The design point, such as `{"quarter": 13}`. It may give the future weight too; otherwise
        each risk's mean weight is used, which changes the process term and not the choice.
    criterion
        `"L"` treats the estimated credibility weights as optimal (equation 3.3), `"R"` allows for
        their estimation (4.5), and `"M"` takes your own (4.1).
    credibility
        For `"M"`: one weight, one per term, or a table of risks by terms.

    Examples
    --------
    >>> import bayescred as bc
    >>> roles = {"risk": "state", "period": "quarter"}  # with equal weights
    >>> book = bc.Portfolio(bc.datasets.hachemeister(), "severity ~ quarter", **roles)
    >>> selection = bc.classical.select_regression(book, {"quarter": 13})
    >>> selection.best["premium"].round().tolist()
    [2347.0, 1680.0, 2062.0, 1568.0, 1751.0]
    """
    checks.choice("criterion", criterion, ["L", "M", "R"])
    if (criterion == "M") != (credibility is not None):
        raise ValueError("Criterion 'M', and only 'M', takes your own weights in credibility=.")
    experience, point = averages_of(book, "select_regression"), checks.as_frame(at, "at")
    if len(point) != 1:
        raise DataError(
            f"at= is one design point, not {len(point)}. Use .premiums(new) for several."
        )
    weights = None if credibility is None else _given_weights(experience, credibility)
    rater = SelectionRater(experience, criterion, weights)
    own, model, rows = rater.own, rater.model, rater.rows
    scale = np.sqrt(own.volumes)
    if (
        worst := np.abs(own.gram / scale[:, None] / scale[:, :, None] - np.eye(rater.p)).max()
    ) > 1e-6:
        warn(
            "The risks' volumes or designs are not proportional, so no one basis is orthogonal "
            f"for them all (the largest correlation is {worst:.2f}) and the losses are "
            "approximate.",
            ApproximationWarning,
        )
    structure = rater.estimate(own)
    found = rater.read(structure)
    zero = [term for term, v in zip(experience.design.terms, found.variance) if v <= 0]
    boundary = [
        f"The between variance of {checks.listed(zero)} is estimated below zero, and set to zero."
    ]
    full = rater.full_model(structure, found.mean)

    def refit(rng: np.random.Generator) -> np.ndarray:
        simulated = replace(rows, response=model.simulate(full, rows, rng))
        return rater.estimate(OwnFits(model.white(simulated)))

    weight = None
    if book.weight and book.weight in point:
        weight = float(checks.numbers(point, book.weight)[0])
        checks.refuse(point, [weight <= 0], book.weight, "no weight", "Give the future volume.")
    facts = Facts(
        "Model selection", at=experience.design.encode(point)[0][0].tolist(), weight=weight
    )
    return classical_result(
        Selection, facts, rater, structure, bootstrap(refit), boundary * bool(zero)
    )
