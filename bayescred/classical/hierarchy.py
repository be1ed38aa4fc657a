"""Jewell's hierarchical credibility. With one level it is Bühlmann-Straub."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.grouping import distinct
from bayescred.data.rows import Quote, Rows
from bayescred.data.schema.storable import storable
from bayescred.errors import DataError
from bayescred.likelihoods.base import saved
from bayescred.likelihoods.families.regression.book import WITHIN_VAR, between_cov_of
from bayescred.likelihoods.moments import MomentRater, Moments
from bayescred.likelihoods.parameters import (
    BETA,
    VARIANCE,
    Layout,
    Parameter,
)

_GROUP_VAR = Parameter("group_var", "variance between groups", ("level",), VARIANCE)


def risk_means(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each risk's weight and weighted mean; zero for one with no rows."""
    weight = rows.by_risk(rows.volume)
    return weight, rows.by_risk(rows.volume * rows.response) / np.where(weight > 0, weight, 1)


def unbiased_between(
    mean: np.ndarray, weight: np.ndarray, parent: np.ndarray, within: float
) -> np.ndarray:
    """The unbiased estimate within each parent that has two nodes or more."""
    total, nodes = np.bincount(parent, weight), np.bincount(parent)
    centre = np.bincount(parent, weight * mean) / total
    excess = np.bincount(parent, weight * (mean - centre[parent]) ** 2) - (nodes - 1) * within
    return excess[nodes > 1] / (total - np.bincount(parent, weight**2) / total)[nodes > 1]


@storable
@dataclass(frozen=True)
class Level:
    """The nodes of one level."""

    mean: np.ndarray
    credibility: np.ndarray
    unbiased: np.ndarray
    pseudo: float  # the right-hand side of the iterative estimator


def climb(
    weight: np.ndarray,
    mean: np.ndarray,
    parents: list[np.ndarray],
    within: float,
    variances: np.ndarray | None,
) -> tuple[list[Level], np.ndarray, float]:
    """From the risks up: the levels and variances, outermost first, and the collective mean.
    Variances that are not given are estimated on the way, as Bühlmann and Gisler (2005) do."""
    levels: list[Level] = []
    found, below = np.zeros(len(parents)), within
    for depth in reversed(range(len(parents))):
        parent = parents[depth]
        unbiased = unbiased_between(mean, weight, parent, below)
        variance = found[depth] = (
            np.maximum(unbiased, 0).mean() if variances is None else variances[depth]
        )
        z = 0 * weight
        if variance > 0:  # otherwise the level is transparent, and volumes pass through it
            z = weight = variance * weight / (variance * weight + below)
            below = variance
        total = np.bincount(parent, weight)
        centre = np.bincount(parent, weight * mean) / total
        levels.insert(
            0, Level(mean, z, unbiased, z @ (mean - centre[parent]) ** 2 / (len(z) - len(total)))
        )
        weight, mean = total, centre
    return levels, found, float(mean[0])


def boundary_notes(levels: list[Level], names: list[str]) -> list[str]:
    """A sentence for each level whose variance is estimated below zero."""
    boundary = []
    for name, level in zip(names, levels):
        negative = level.unbiased <= 0
        if negative.all():
            boundary.append(
                f"The variance between {name} is estimated at {level.unbiased.mean():.4g} and set "
                "to zero, so their own experience earns no credibility."
            )
        elif negative.any():
            boundary.append(
                f"The variance between {name} is estimated below zero in {negative.sum()} of "
                f"{len(negative)} groups, which count as zero in the average over groups."
            )
    return boundary


def _refuse_risks_in_two_groups(experience: Experience) -> None:
    rows = experience.rows
    home = np.zeros(rows.risks, dtype=int)
    home[rows.risk] = rows.cell
    checks.refuse(
        experience.book.frame.iloc[rows.source],
        np.isin(rows.risk, rows.risk[home[rows.risk] != rows.cell]),
        experience.book.risk or "risk",
        f"risks in more than one group of {list(experience.cell_columns)}",
        "Each risk belongs to one group; if labels restart in each, make them unique.",
    )


@saved
class HierarchyRater(MomentRater):
    title = "Jewell's hierarchical model"

    def __init__(self, experience: Experience, weighted: bool = True) -> None:
        self.experience, self.options, self.weighted = experience, {"weighted": weighted}, weighted
        if experience.cell_columns and experience.has_book:
            _refuse_risks_in_two_groups(experience)
        cells = experience.cells.to_frame(index=False)
        # For each level of grouping: the node of every cell, and a cell of every node.
        self._nodes = [
            distinct([cells[c] for c in cells.columns[: depth + 1]], len(cells))
            for depth in range(len(experience.cell_columns))
        ]

    @property
    def coords(self) -> dict[str, list[str]]:
        names = {"random_term": ["Intercept"], "random_term_2": ["Intercept"]}
        return super().coords | names | {"level": list(self.experience.cell_columns)}

    def declare(self) -> Layout:
        between_cov = between_cov_of(lambda draws: draws.between[:, None, None])
        stored = [BETA, _GROUP_VAR, Parameter("between", constraint=VARIANCE), WITHIN_VAR]
        return Layout(self.coords, stored, [BETA, _GROUP_VAR, between_cov, WITHIN_VAR])

    def noise(self, structure: np.ndarray) -> float:
        return float(self.read(structure).within_var)

    def informative(self) -> tuple[Rows, list[np.ndarray]]:
        """The rows with risks numbered without gaps, and each node's parent, outermost first."""
        rows = self.weighed(self.experience.rows).expanded()
        first = np.flatnonzero(begins := np.diff(rows.risk, prepend=-1) > 0)
        risk = np.cumsum(begins) - 1
        parents, above = [], np.zeros(max(len(self.experience.cells), 1), dtype=int)
        for node, example in self._nodes:
            parents.append(above[example])
            above = node
        parents.append(above[rows.cell[first]])
        names = [*self.experience.cell_columns, self.experience.book.risk or "risk"]
        for name, parent in zip(names, parents):
            if np.bincount(parent).max() < 2:
                raise DataError(
                    f"Column {name!r} never has two values within one group, so the variance "
                    "between them cannot be estimated. Add data, or leave that level out."
                )
        return replace(rows, risk=risk, risks=len(first)), parents

    def summarise(self, structures: np.ndarray) -> list[Level]:
        """The levels above the risks."""
        rows, parents = self.informative()
        estimate = self.read(structures[0])
        variances = np.append(estimate.group_var, estimate.between)
        levels, _, _ = climb(*risk_means(rows), parents, self.noise(structures[0]), variances)
        return levels[: len(self._nodes)]

    def moments(self, structure: np.ndarray, quote: Quote) -> Moments:
        estimate, levels = self.read(structure), self.summary(structure[None])
        variances = np.append(estimate.group_var, estimate.between)
        return self.credited(quote, levels, estimate.beta.item(), variances, self.noise(structure))

    def credited(
        self,
        quote: Quote,
        levels: list[Level],
        collective: float,
        variances: np.ndarray,
        within: float,
    ) -> Moments:
        """From the collective down through the groups to each row's risk."""
        if self.experience.cell_columns:
            self._refuse_moves(quote)
        premium, between = np.full(len(quote.new), collective), variances[-1]
        shared: list[tuple[np.ndarray, np.ndarray]] = []
        for depth, (level, (_, example)) in enumerate(zip(levels, self._nodes)):
            columns = list(self.experience.cell_columns[: depth + 1])
            keys = pd.MultiIndex.from_frame(quote.frame[columns])
            known = pd.MultiIndex.from_frame(
                self.experience.cells.to_frame(index=False).iloc[example][columns]
            )
            node = known.get_indexer(keys)
            z = np.where(node >= 0, level.credibility[node], 0)
            premium = premium + z * (level.mean[node] - premium)
            codes = pd.util.hash_pandas_object(keys, index=False).to_numpy()
            shared = [(c, sd * (1 - z)) for c, sd in shared]
            shared.append((codes, np.sqrt((1 - z) * variances[depth])))
        weight, mean = (x[quote.new.risk] for x in risk_means(self.weighed(quote.past)))
        odds = between * weight
        z = odds / np.where(odds > 0, odds + within, 1)
        shared = [(codes, sd * (1 - z)) for codes, sd in shared]
        return Moments(premium, z, premium + z * (mean - premium), (1 - z) * between, shared)

    def _refuse_moves(self, quote: Quote) -> None:
        if (quote.past.cell >= len(self.experience.cells)).any():
            raise DataError(
                "history= credits a risk against the premium of a group that the fit saw. These "
                "rows are in a new group: add them to the Portfolio and refit."
            )
        home = np.full(quote.new.risks, -1)
        home[quote.past.risk] = quote.past.cell
        checks.refuse(
            quote.frame,
            (home[quote.new.risk] >= 0) & (home[quote.new.risk] != quote.new.cell),
            self.experience.cell_columns[-1],
            "a group other than the one of the risk's experience",
            "A risk stays in its group: correct it, or give the risk a new label.",
        )
