"""What results ask of a rating method, and what samplers ask of a likelihood.

Both work on *structures*: flat vectors of a method's parameters, one in each row of a matrix. A
posterior is many rows and a plug-in estimate is one, so the same code prices both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, cast

import numpy as np
import pandas as pd

from bayescred.data.experience import Experience
from bayescred.data.rows import Quote, Rows
from bayescred.likelihoods.estimating.scatter import Scatter
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.parameters import Draws, Layout
from bayescred.likelihoods.pricing.policy import PricingPolicy
from bayescred.numerics.running.cluster import Client
from bayescred.numerics.sampling import representative

FEW_DRAWS = 256  # stand in for the whole posterior where each draw is dear
_EVERY_DRAW_WORK = 1e7  # rows times draws; past it, premiums average over a few draws


@dataclass(frozen=True)
class Prices:
    """One entry for each row to price."""

    manual: np.ndarray
    credibility: np.ndarray
    premium: np.ndarray
    premium_sd: np.ndarray  # this and the interval are of the row's true mean
    lower: np.ndarray
    upper: np.ndarray
    process_var: np.ndarray  # the mean variance of the response, given its true mean

    @classmethod
    def joined(cls, blocks: list["Prices"]) -> "Prices":
        names = (column.name for column in fields(cls))
        return cls(*(np.concatenate([getattr(block, name) for block in blocks]) for name in names))


class kept[T](cached_property[T]):
    """A rater's property that comes from the book's rows, and that its prices need. Files store
    it, so it must be storable, and must tell nothing of a single risk."""


class Rater(ABC):
    """A way of turning parameters and a risk's past into a premium."""

    saved_as: ClassVar[dict[str, type["Rater"]]] = {}  # the only classes that a file can name

    experience: Experience
    title: str
    options: Mapping[str, object]  # with the book, all that the constructor needs
    credits_risks = True  # whether a risk's own past moves its premium
    weighted = True  # False if every row of averages counts alike
    saved_summary: object = None

    @abstractmethod
    def declare(self) -> Layout:
        """The method's parameters."""

    @cached_property
    def layout(self) -> Layout:
        return self.declare()

    def read(self, structures: np.ndarray) -> Draws:
        return self.layout.read(structures)

    @kept
    def policy(self) -> PricingPolicy:
        """How premiums are averaged over draws."""
        return PricingPolicy.within(_EVERY_DRAW_WORK, len(self.experience.rows), FEW_DRAWS)

    def summarise(self, structures: np.ndarray) -> Any:
        """What prices need of the book's rows at these parameters, if anything. Like a `kept`
        property, it must be storable and tell nothing of a single risk."""
        return None

    def summary(self, structures: np.ndarray) -> Any:
        """That, or without the book, what it was at the fitted parameters."""
        return self.summarise(structures) if self.experience.has_book else self.saved_summary

    @classmethod
    def _kept_names(cls) -> list[str]:
        return [name for name in dir(cls) if isinstance(getattr(cls, name, None), kept)]

    def kept_values(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self._kept_names()}

    @classmethod
    def restored(
        cls, experience: Experience, options: Mapping[str, object], values: Mapping[str, object]
    ) -> Self:
        """The rater, with some of its `kept` values given and not computed."""
        if unknown := values.keys() - set(cls._kept_names()):
            raise TypeError(f"{cls.__name__} keeps no {sorted(unknown)}")
        rater = cls.__new__(cls)
        vars(rater).update(values)
        cast(Callable[..., None], cls.__init__)(rater, experience, **options)
        return rater

    def __reduce__(self) -> tuple[Callable[..., "Rater"], tuple[object, ...], object]:
        """Pickled as it is saved, which leaves its other caches behind."""
        values = {name: vars(self)[name] for name in self._kept_names() if name in vars(self)}
        state = {"saved_summary": self.saved_summary}
        return type(self).restored, (self.experience, self.options, values), state

    @property
    def tables(self) -> tuple[type["Tables"], ...]:
        """The tables that this method adds to its results."""
        return ()

    @property
    def equation(self) -> list[str]:
        """The model as lines of plain text, if it has one."""
        return []

    @property
    def cautions(self) -> list[str]:
        """What the book cannot tell this model, for a result's notes."""
        return []

    def findings(self, structures: np.ndarray) -> list[Finding]:
        """Parameters at or near a bound. It reads no rows, so every call can afford it."""
        return []

    @property
    def multiplicative(self) -> bool:
        """Whether the coefficients act on the log of the premium."""
        return self.experience.counts

    @property
    def coords(self) -> dict[str, list[str]]:
        """The labels along each dim that the parameters use."""
        cells = [":".join(map(str, cell)) for cell in self.experience.cells]
        return {"term": self.experience.design.terms, "cell": cells}

    def labels(self, dim: str) -> pd.Index:
        """The same for a table, where cells keep their own columns."""
        if dim != "cell":
            return pd.Index(self.coords[dim], name=dim)
        cells = self.experience.cells
        return cells if cells.nlevels > 1 else cells.get_level_values(0)

    def weighed(self, rows: Rows) -> Rows:
        """The rows with the weights that the method gives them."""
        return rows if self.weighted else replace(rows, volume=np.ones(len(rows)))

    def few(self, structures: np.ndarray, count: int = FEW_DRAWS) -> np.ndarray:
        """That many draws, which keep the means and variances of them all."""
        if len(structures) <= count:
            return structures
        return structures[representative(structures, count)]

    def at_unit_rate(self, structures: np.ndarray) -> np.ndarray:
        """With every log rate at zero, so that a row's manual rate is all that sets its level."""
        return self.layout.changed(structures, beta=0)

    @abstractmethod
    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> Prices: ...

    def quantiles(
        self, structures: np.ndarray, quote: Quote, upper: np.ndarray, prob: float
    ) -> np.ndarray:
        """Of each row's true mean, in rising order: at the mirror images of the probabilities
        `upper`, and then at those. They may take the short cuts that suit an interval of `prob`."""
        found = [self.price(structures, quote, 2 * own - 1) for own in upper]
        return np.column_stack([own.lower for own in found[::-1]] + [own.upper for own in found])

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

    def overdispersion(self, structures: np.ndarray) -> float:
        """A claim count's variance beyond Poisson's, over the square of its true mean."""
        return 0.0

    def scatter(self, structures: np.ndarray) -> Scatter | None:
        """How widely the book's amounts scatter, for a method that can tell."""
        return None

    def widening(self, structures: np.ndarray) -> float:
        """The variance of the book's rows around their true means, over the model's. It is 1
        unless the method allows for the difference, in standard errors and in outcomes."""
        return 1.0

    def observe_wider(
        self,
        structures: np.ndarray,
        means: np.ndarray,
        rows: Rows,
        rng: np.random.Generator,
        widening: float,
    ) -> np.ndarray:
        """As `observe`, with that many times the variance."""
        return self.observe(structures, means, rows, rng)

    @abstractmethod
    def log_density(self, structures: np.ndarray, quote: Quote, response: np.ndarray) -> np.ndarray:
        """The log predictive density of each new row on its own."""


def saved[R: type[Rater]](rater: R) -> R:
    """Register a rater, so that files can name it. The class's name is part of the format."""
    Rater.saved_as[rater.__name__] = rater
    return rater


@dataclass(frozen=True)
class Tables[R: Rater]:
    """Tables that belong to one family. Each public method of a subclass appears on the results
    of the raters that list it."""

    rater: R
    structures: np.ndarray
    chains: int


@dataclass(frozen=True)
class Estimate:
    """A maximum-likelihood fit."""

    structures: np.ndarray  # what premiums plug in
    loglik: float
    sampling: Callable[[np.ndarray], np.ndarray]  # standard normals to sampled structures
    dimension: int
    converged: bool
    boundary: list[str] = field(default_factory=list)  # a sentence for each
    cautions: list[str] = field(default_factory=list)  # for the notes, without a warning


class Evaluation(NamedTuple):
    """The log-likelihood at each structure, and its gradient there."""

    value: np.ndarray
    gradient: np.ndarray


class Likelihood(Rater):
    """A rater with a marginal likelihood, in which each risk's effect is integrated out."""

    effect_name: str | None  # the latent form's variable of risk effects

    @abstractmethod
    def loglik(self, structures: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def loglik_and_gradient(self, structures: np.ndarray) -> Evaluation: ...

    @abstractmethod
    def pointwise(
        self, structures: np.ndarray, summarise: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`summarise` turns blocks of draws by risks of log-likelihood into fields by risks."""

    @abstractmethod
    def simulate(self, structure: np.ndarray, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        """Responses for these rows, with new risk effects."""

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

    def on_cluster(self, client: Client | None) -> AbstractContextManager["Likelihood"]:
        """The same likelihood, evaluated by a Dask client's workers."""
        if client is not None:
            raise ValueError(
                "client= is for the count models, gamma_shared and tweedie_shared. Leave it out."
            )
        return nullcontext(self)


class FactoryModel(Protocol):
    """What the layers below `models` ask of the model that a factory built."""

    def vet(self, model: object, method: str, can_fix: bool) -> None: ...

    def beliefs(self, model: object) -> list[str]: ...


def factory_model_of(model: object) -> FactoryModel | None:
    """The model itself, or the one that it is a copy of."""
    coords = getattr(model, "coords", None)
    return getattr(coords.get("row"), "origin", None) if isinstance(coords, dict) else None


def likelihood_of(model: object, method: str, can_fix: bool = False) -> Likelihood:
    """Of a factory's model, or a copy. `can_fix` says that `method` honours `pymc.do`."""
    origin = factory_model_of(model)
    likelihood = getattr(origin or model, "likelihood", None)
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"{method} takes the model returned by a factory, such as bayescred.nb_shared(book), "
            f"or a copy of one, not {type(model).__name__}."
        )
    if origin is not None:
        origin.vet(model, method, can_fix)
    return likelihood
