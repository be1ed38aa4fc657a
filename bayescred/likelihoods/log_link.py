"""The likelihood and premiums of any log-link model: a predictor joined to a family."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.rows import Quote, Rows, recoded, repeated
from bayescred.errors import DataError, DataWarning, warn
from bayescred.likelihoods.base import FEW_DRAWS, Estimate, Evaluation, Prices, Tables, kept
from bayescred.likelihoods.estimating import estimation
from bayescred.likelihoods.families.family import Family
from bayescred.likelihoods.families.histories import PART_SIZE
from bayescred.likelihoods.families.parts import FactorisedGlm, Part, PartLikelihood
from bayescred.likelihoods.log_link_base import LogLinkBase
from bayescred.likelihoods.parameters import BETA, Layout
from bayescred.likelihoods.pricing import averaging, premiums
from bayescred.likelihoods.pricing.policy import PricingPolicy
from bayescred.likelihoods.screening.tables import TariffTables
from bayescred.likelihoods.terms.predictor import Predictor
from bayescred.likelihoods.terms.tables import TABLES
from bayescred.numerics.running.cluster import Client, ClusterSum
from bayescred.numerics.running.threads import slices, spread

# Work is counted in rows times draws.
_THREAD_WORTHY = 30_000  # below this, starting threads costs more than it saves
_TASK_WORK = 8e5  # a few tens of milliseconds, so that an interrupt is prompt
_POINTWISE_CELLS = 8_000_000
_DENSITY_BLOCK = 8192  # new rows at a time
_PART_ROWS = 16_384  # short histories go in larger parts, to spread each part's fixed cost


class LogLinkLikelihood[F: Family](LogLinkBase):
    """A structure is the predictor's parameters, then the family's."""

    family: F

    def __init__(self, experience: Experience, predictor: Predictor, family: F) -> None:
        self.experience, self.predictor, self.family = experience, predictor, family
        self.title = family.title + self.further_effects
        self.credits_risks = family.has_effect
        self.effect_name = "shared_effect" if family.has_effect else None
        self._cluster: ClusterSum | None = None

    def declare(self) -> Layout:
        stored = [*self.predictor.stored, *self.family.stored]
        return Layout(self.coords, stored, [BETA, *self.family.shown, *self.predictor.shown])

    @property
    def coords(self) -> dict[str, list[str]]:
        return super().coords | self.predictor.coords

    @property
    def calendar_option(self) -> dict[str, object]:
        """For `options`. It is left out when unused, as in files from before it existed."""
        return {"calendar": self.predictor.calendar} if self.predictor.calendar else {}

    @property
    def further_effects(self) -> str:
        """The end of the model's title."""
        names, periods = [own.name for own in self.predictor.schema.terms], self.predictor.periods
        terms = f", with effects for {checks.listing(names)}" if names else ""
        return terms + (f", with {periods.title} calendar effects" if periods else "")

    def refuse_further_effects(self, method: str, allowed: int = 0) -> None:
        if len(self.predictor.terms) > allowed:
            raise DataError(
                f"{method} cannot give credibility to the formula's terms, such as (1 | group) "
                "or s(x), or to calendar effects. Use empirical_bayes(model) or "
                "bayescred.fit(model), which can."
            )

    @property
    def equation(self) -> list[str]:
        return [*self.family.equation, *self.predictor.equation]

    @property
    def cautions(self) -> list[str]:
        setting = self.setting
        found = (own.term.caution(own.codes(setting.rows), setting) for own in self.predictor.terms)
        return list(filter(None, found))

    @property
    def tables(self) -> tuple[type[Tables], ...]:
        of_terms = (TABLES[own.kind] for own in self.predictor.kinds if own.kind in TABLES)
        return (*of_terms, TariffTables)

    @property
    def multiplicative(self) -> bool:
        return True

    @cached_property
    def _by_risk(self) -> tuple[list[Part], np.ndarray]:
        whole, of_risk = Part.of(self.experience.rows, self.predictor, self.family)
        return whole.split(), of_risk

    @property
    def whole(self) -> tuple[Part, float]:
        # Only the estimators of levels' effects come back to it, so other models let it go.
        return self._kept_whole if self.predictor.terms else self._make_whole()

    @cached_property
    def _kept_whole(self) -> tuple[Part, float]:
        return self._make_whole()

    def _make_whole(self) -> tuple[Part, float]:
        rows = self.experience.rows
        patterns, pattern = self.encode(rows)
        histories, constant = self.family.sufficient(rows, pattern) or (None, 0.0)
        if histories is None:
            histories, _ = self.family.histories(rows, pattern)
        return Part(histories, patterns), constant

    @cached_property
    def _fitting(self) -> tuple[list[Part], float]:
        whole, constant = self.whole
        rows_each = len(whole.histories.response) / len(whole)
        return whole.split(max(PART_SIZE, int(_PART_ROWS / rows_each))), constant

    @cached_property
    def parts(self) -> list[Part]:
        return self._fitting[0]

    @property
    def _constant(self) -> float:
        return self.whole[1] if self._factorised else self._fitting[1]

    @cached_property
    def work(self) -> float:
        each = (
            len(p.histories.response) + 2 * self.family.overhead(p.histories) for p in self.parts
        )
        return float(sum(each))

    @cached_property
    def _of_part(self) -> PartLikelihood:
        return PartLikelihood(self.family, self.layout)

    @cached_property
    def _factorised(self) -> FactorisedGlm | None:
        if not (self.family.is_poisson_glm and self.predictor.terms):
            return None
        if not all(own.is_plain for own in self.whole[0].patterns.matrix.lookups):
            return None
        return FactorisedGlm.of(self.whole[0], self.layout.size)

    def _evaluate(self, structures: np.ndarray, gradient: bool) -> np.ndarray:
        """`PartLikelihood`'s output, summed over the book."""
        if self._cluster:
            return self._cluster.evaluate(structures, gradient)
        if self._factorised:
            return self._factorised(structures, gradient)
        if self.work * len(structures) < _THREAD_WORTHY:
            return np.sum([self._of_part(p, structures, gradient) for p in self.parts], axis=0)
        half = -(-len(structures) // 2)
        size = min(half, int(_TASK_WORK * len(self.parts) / self.work) + 1)
        batches = slices(len(structures), size)
        tasks = [(part, structures[batch], gradient) for part in self.parts for batch in batches]
        found = np.vstack(spread(lambda task: self._of_part(*task), tasks))
        return found.reshape(len(self.parts), len(structures), -1).sum(axis=0)

    @contextmanager
    def on_cluster(self, client: Client | None) -> Iterator["LogLinkLikelihood[F]"]:
        if client is None:
            yield self
            return
        with ClusterSum(client, self._of_part, self.parts) as cluster:
            yield (variant := self._variant(_cluster=cluster))
        vars(variant).update(_cluster=None)  # standard errors may evaluate it later

    def _variant(self, **changes: object) -> Self:
        """A copy that shares this one's caches, which `copy.copy` would leave behind."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    def thinned(self, rows: int) -> Self:
        """The likelihood of a sample of about that many rows, scaled up to the whole book."""
        stride = int(self.work // rows)
        if stride < 2 or self._factorised:
            return self
        parts = []
        for part in (part for part in self.parts if len(part) > stride // 2):
            histories = part.histories.every(stride)
            parts.append(Part(histories, part.patterns).piece(0, len(histories)))
        return self._variant(parts=parts, work=self.work / stride, _cluster=None)

    def loglik(self, structures: np.ndarray) -> np.ndarray:
        return self._evaluate(structures, False)[:, 0] + self._constant

    def loglik_and_gradient(self, structures: np.ndarray) -> Evaluation:
        found = self._evaluate(structures, True)
        return Evaluation(found[:, 0] + self._constant, found[:, 1:])

    def pointwise(
        self, structures: np.ndarray, summarise: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        parts, of_risk = self._by_risk
        blocks = (b for part in parts for b in part.split(_POINTWISE_CELLS // len(structures)))
        found = [summarise(self._of_part.by_history(block, structures)) for block in blocks]
        return np.hstack(found)[:, of_risk]

    def estimate(self) -> Estimate:
        return estimation.estimate(self)

    def few(self, structures: np.ndarray, count: int = FEW_DRAWS) -> np.ndarray:
        return averaging.subset(self.predictor, structures, count)

    def at_unit_rate(self, structures: np.ndarray) -> np.ndarray:
        out = super().at_unit_rate(structures)
        out[:, self.predictor.effect_columns] = 0
        return out

    @kept
    def policy(self) -> PricingPolicy:
        return averaging.policy_for(self.work, grouped=bool(self.experience.groups))

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> Prices:
        self._warn_of_unused_history(quote)
        model = self.predictor, self.family
        choice = averaging.choose(self.policy, *model, self.read(structures), prob)
        return premiums.price(*model, choice, quote, prob)

    def quantiles(
        self, structures: np.ndarray, quote: Quote, upper: np.ndarray, prob: float
    ) -> np.ndarray:
        model = self.predictor, self.family
        choice = averaging.choose(self.policy, *model, self.read(structures), prob, ends_only=True)
        return premiums.in_pieces(*model, choice.usual, quote, (*(1 - upper[::-1]), *upper)).ends

    def _warn_of_unused_history(self, quote: Quote) -> None:
        amended, risk_effect = bool(quote.amended.any()), self.family.has_effect
        terms = self.predictor.terms
        found = (
            own.term.unused_history(own.codes(quote.past), amended, risk_effect) for own in terms
        )
        for message in dict.fromkeys(filter(None, found)):
            warn(message, DataWarning)

    def draw_means(
        self, structures: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        self._warn_of_unused_history(quote)
        draws = self.read(structures)
        effects = premiums.draw_effects(self.predictor, self.family, draws, quote, rng)
        return self.means_given(structures, quote.new, effects, seed)

    def expected_means(self, structures: np.ndarray, quote: Quote, seed: int) -> np.ndarray:
        """As `draw_means`, with each risk's effect at its mean given the draw."""
        effects = premiums.draw_effects(self.predictor, self.family, self.read(structures), quote)
        return self.means_given(structures, quote.new, effects, seed)

    def means_given(
        self, structures: np.ndarray, rows: Rows, effects: np.ndarray, seed: int
    ) -> np.ndarray:
        rates = self.predictor.draw_rates(structures, rows, seed)
        return rates * self.family.offset(rows) * effects

    def observe(
        self, structures: np.ndarray, means: np.ndarray, rows: Rows, rng: np.random.Generator
    ) -> np.ndarray:
        return self.family.observe(self.read(structures), means, rows, rng)

    def simulate(self, structure: np.ndarray, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        structures = structure[None]
        effects = self.family.draw_new_effects(self.read(structures), rows, rng)
        means = self.means_given(structures, rows, effects, 0)
        return self.observe(structures, means, rows, rng)[0]

    def log_density(self, structures: np.ndarray, quote: Quote, response: np.ndarray) -> np.ndarray:
        """The likelihood of a risk's past with the new row, over that of its past alone."""
        few, count = self.few(structures), len(response)
        past = repeated(quote.past, quote.new.risk)  # a copy for every new row
        past = replace(past, source=np.zeros(len(past), int))  # `source` now marks the new rows
        own = np.arange(count)
        row = replace(quote.new, response=response, risk=own, risks=count, source=own + 1)
        both = past.joined(row.take(row.volume > 0))  # with no exposure, no claims is certain

        def by_risk(rows: Rows) -> np.ndarray:
            part, of_risk = Part.of(rows, self.predictor, self.family, priced=rows.source > 0)
            return self._of_part.by_history(part, few)[:, of_risk]

        out = np.empty(count)
        for block in slices(count, _DENSITY_BLOCK):
            ratio = by_risk(recoded(both, own[block])) - by_risk(recoded(past, own[block]))
            out[block] = special.logsumexp(ratio, axis=0) - np.log(len(few))
        return out
