"""What results ask of a rating method, and what samplers ask of a likelihood.

Both work on *structures*: flat vectors of a method's structural parameters, one per row of a
matrix. A posterior is many rows and a plug-in estimate is one, so the same code prices both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayescred.data.experience import Experience
from bayescred.data.rows import Quote, Rows
from bayescred.likelihoods.optimise import maximise

# What `Rater.price` returns, as rows in this order; `process_var` is E Var(response | true mean).
PRICE_FIELDS = ("manual", "credibility", "premium", "premium_sd", "lower", "upper", "process_var")
DIMS = {
    "beta": ["term"],
    "cell_effect": ["cell"],
    "cell_rate": ["cell"],
    "group_var": ["level"],
    "between_cov": ["random_term", "random_term_2"],
}


@dataclass(frozen=True)
class RiskCoefficients:
    """Given each structure: arrays of draws by risks by random terms (by random terms)."""

    terms: list[str]
    mean: np.ndarray
    covariance: np.ndarray
    credibility: np.ndarray
    individual: np.ndarray  # from the risk's own rows alone; NaN where they are too few


class Rater(ABC):
    """A way of turning structural parameters and a risk's past into a premium."""

    experience: Experience
    title: str
    options: dict[str, Any]  # with the book, all that the constructor needs; stored in files
    credits_risks = True  # whether a risk's own past moves its premium
    weighted = True  # False if every row of averages counts alike
    # How many leading entries of a structure set log rates. None if there is no bonus-malus scale.
    log_coefficients: int | None = None

    @property
    def multiplicative(self) -> bool:
        """Whether the coefficients act on the log of the premium."""
        return self.experience.counts

    @property
    def coords(self) -> dict[str, list[str]]:
        cells = [":".join(map(str, cell)) for cell in self.experience.cells]
        return {"term": self.experience.design.terms, "cell": cells}

    def weighed(self, rows: Rows) -> Rows:
        """The rows with the weights that the method gives them."""
        return rows if self.weighted else replace(rows, volume=np.ones(len(rows)))

    def cell_estimates(self, structures: np.ndarray, prob: float) -> np.ndarray:
        """Rates per unit of exposure, by cells: main effects, estimate, Z, lower, upper."""
        raise TypeError("Cell tables belong to tomberlin, tomberlin_em and cell_rates results.")

    def risk_coefficients(self, structures: np.ndarray) -> "RiskCoefficients":
        raise TypeError(
            "Coefficients by risk belong to hachemeister, buhlmann_straub and "
            "regression_credibility results."
        )

    @abstractmethod
    def parameters(self, structures: np.ndarray) -> dict[str, np.ndarray]:
        """The named parameters, each with draws on its first axis."""

    @abstractmethod
    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> np.ndarray:
        """PRICE_FIELDS by new rows."""

    @abstractmethod
    def draw_means(
        self, structures: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        """One draw of each new row's true mean per structure. Effects that several risks share
        come from `seed`, so that a book can be drawn in pieces."""

    @abstractmethod
    def observe(
        self, structures: np.ndarray, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        """Responses around true means: draws by rows."""

    @abstractmethod
    def log_density(self, structures: np.ndarray, quote: Quote, response: np.ndarray) -> np.ndarray:
        """The log predictive density of each new row on its own."""


@dataclass(frozen=True)
class Estimate:
    """A maximum-likelihood fit."""

    structures: np.ndarray  # what premiums plug in
    loglik: float
    sampling: Callable[[np.ndarray], np.ndarray]  # standard normals to sampled structures
    dimension: int
    converged: bool
    boundary: list[str] = field(default_factory=list)  # a sentence for each


class Likelihood(Rater):
    """A rater with a marginal likelihood, in which each risk's effect is integrated out."""

    size: int  # the length of a structure
    effect_name: str | None  # the latent form's variable of risk effects

    @abstractmethod
    def loglik(self, structures: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def loglik_and_gradient(self, structures: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def pointwise(
        self, structures: np.ndarray, summarise: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`summarise` turns blocks of draws by risks of log-likelihood into fields by risks."""

    @abstractmethod
    def simulate(self, structure: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Responses for the book's own rows, with new effects."""

    @abstractmethod
    def means_given(
        self, structures: np.ndarray, rows: Rows, effects: np.ndarray, seed: int
    ) -> np.ndarray:
        """True means, when each row's risk effect is known from a latent fit."""

    @abstractmethod
    def estimate(self) -> Estimate: ...

    @property
    def work(self) -> float:
        """Roughly the cost of one evaluation, in rows."""
        return float(len(self.experience.rows))

    def on_cluster(self, client: Any) -> AbstractContextManager["Likelihood"]:
        """The same likelihood, evaluated by a Dask client's workers."""
        if client is not None:
            raise ValueError("client= is for poisson_shared, nb_shared and nb_saturated.")
        return nullcontext(self)

    def _maximise(
        self, to_structure: Callable[[np.ndarray], np.ndarray], start: np.ndarray, **options: Any
    ) -> Any:
        """The maximum over free coordinates. `to_structure` must accept complex input."""

        def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = self.loglik_and_gradient(to_structure(points))
            tangents = 1e-30j * np.eye(points.shape[1])  # the complex step gives an exact Jacobian
            slopes = [to_structure(x + tangents).imag @ g * 1e30 for x, g in zip(points, gradient)]
            return value, np.array(slopes)

        return maximise(objective, start, **options)


def likelihood_of(model: Any, method: str) -> Likelihood:
    if not hasattr(model, "likelihood"):
        raise TypeError(
            f"{method} takes the model returned by a factory, such as bayescred.nb_shared(book), "
            f"not {type(model).__name__}. A model may be extended in place, but not copied."
        )
    return model.likelihood


def shared_normals(seed: int, codes: np.ndarray, draws: int) -> np.ndarray:
    """Standard normals, draws by codes; a code gets the same ones in every call."""
    used, place = np.unique(codes, return_inverse=True)
    normals = [np.random.default_rng([seed, code]).standard_normal(draws) for code in used]
    return np.array(normals).reshape(len(used), draws)[place].T


def representative(structures: np.ndarray, count: int) -> np.ndarray:
    """`count` of the draws, picked greedily to keep the means and variances of them all
    (Welling's herding). Averages over them err far less than over a random subset."""
    if len(structures) <= count:
        return structures
    spread = structures.std(axis=0)
    scaled = (structures - structures.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    sizes, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    white = scaled @ axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])
    features = np.hstack([white, (white**2 - 1) / 4, (scaled**2 - 1) / 4])
    # Only a few neighbouring draws compete for each place, so central ones are not favoured.
    groups = np.array_split(np.arange(len(structures)), count)
    picks = [rivals[0] for rivals in groups]
    drift = features[picks].sum(axis=0)
    for _ in range(3):
        for place, rivals in enumerate(groups):
            drift -= features[picks[place]]
            picks[place] = rivals[np.argmin(((drift + features[rivals]) ** 2).sum(axis=1))]
            drift += features[picks[place]]
    return structures[picks]
