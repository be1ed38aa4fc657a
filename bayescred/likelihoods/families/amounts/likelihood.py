"""The likelihoods behind `gamma_shared` and `tweedie_shared`."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayescred.data import checks
from bayescred.data.experience import Experience
from bayescred.data.renewals import own_quote
from bayescred.data.rows import Quote, Rows
from bayescred.errors import DataError
from bayescred.likelihoods.base import Estimate, Prices, kept, saved
from bayescred.likelihoods.estimating.glm import Pooled
from bayescred.likelihoods.estimating.scatter import Scatter, parameters_used
from bayescred.likelihoods.families.amounts.family import AmountFamily
from bayescred.likelihoods.families.amounts.gamma import GammaFamily
from bayescred.likelihoods.families.amounts.noise import tweedie_deviance
from bayescred.likelihoods.families.amounts.tweedie import POWER_RANGE, TweedieFamily, Units
from bayescred.likelihoods.families.effect_law import ClosedForm
from bayescred.likelihoods.families.effects import LAWS, law_of
from bayescred.likelihoods.families.parts import Part
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.likelihoods.terms.predictor import Predictor
from bayescred.numerics.running.threads import slices, spread

_MOMENT_CELLS = 1_000_000  # draws times rows at once
_NOISE_DRAWS = 64  # for the process variance, which hardly varies between draws
_TOO_UNLIKELY = 1e-3  # a bound, and in-sample, so a sound book is flagged far less often
_UNFITTED_VARIANCE = 0.5  # of the 2 that a normal square has; 0.45 for exponential claims
_SMOOTH_POWER = 1.2  # above it, the density of an amount has one peak beside zero
_AT_LIMIT = 1e-4  # an estimate this near the end of its range has stopped there


def refuse_impossible_amounts(experience: Experience, zeros: bool) -> None:
    """`zeros` says whether the model allows an amount of zero."""
    if not experience.has_book:
        return
    rows, book = experience.rows, experience.book
    response = np.ones(len(book.frame))  # rows without weight are not read
    response[rows.source] = rows.response
    remedy = "Net each recovery against its own claim, or set the row to zero."
    checks.refuse(book.frame, response < 0, book.response, "negative amounts", remedy)
    if not zeros:
        remedy = (
            "A gamma cost is above zero. Leave nil claims out of the count in weight=, so that a "
            "row without claims has no weight; or fit tweedie_shared, which allows zeros."
        )
        checks.refuse(book.frame, response == 0, book.response, "amounts of zero", remedy)
    if not rows.response.any():
        raise DataError(
            f"Column {book.response!r} is zero in every row, so no rate can be estimated. Check "
            "the column, or use a larger book."
        )


def refuse_impossible_history(quote: Quote, response: str, zeros: bool) -> None:
    past = quote.past
    wrong = past.response < 0 if zeros else past.response <= 0
    if wrong.any():
        rows = quote.frame.index[np.isin(quote.new.risk, past.risk[wrong])]
        raise DataError(
            f"Column {response!r} of history= has {'negative' if zeros else 'zero or negative'} "
            f"amounts, in the past of the rows to price {checks.listed(rows)}. The model cannot "
            "produce them: correct them, or give them no weight."
        )


class AmountLikelihood[F: AmountFamily](LogLinkLikelihood[F]):
    allows_zeros: bool

    @cached_property
    def pooled(self) -> Pooled:
        """Scaled to count one for each row above zero, so that it ignores the currency."""
        rows = self.experience.rows
        pooled = Pooled.of(rows, averages=True)
        scale = (rows.response > 0) @ rows.copies / pooled.claims.sum()
        return Pooled(pooled.design, pooled.claims * scale, pooled.exposure * scale)

    def _check(self, quote: Quote) -> None:
        refuse_impossible_history(quote, self.experience.book.response, self.allows_zeros)

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> Prices:
        self._check(quote)
        return super().price(structures, quote, prob)

    def draw_means(
        self, structures: np.ndarray, quote: Quote, rng: np.random.Generator, seed: int
    ) -> np.ndarray:
        self._check(quote)
        return super().draw_means(structures, quote, rng, seed)

    def scatter(self, structures: np.ndarray) -> Scatter | None:
        """Pearson's dispersion over the model's. Each row's squared error is averaged over the
        posterior of its risk's effect. A row counts by its chance of a claim, since one claim on
        a sliver of weight would swamp the rest; for a gamma, all count alike."""
        rows, typical = self.experience.rows, structures.mean(axis=0, keepdims=True)
        at, quote = self.read(typical[0]), own_quote(self.experience)
        power, dispersion = float(self.family.power(at)), float(self.family.dispersion(at))
        low, middle, high = (
            self.true_mean_powers(typical, quote, order - power)[:, 0] for order in (0, 1, 2)
        )
        squares = (rows.response**2 * low - 2 * rows.response * middle + high) * rows.volume
        patterns, pattern = self.encode(rows)
        manual = np.exp(patterns.log_rates(typical))[0, pattern] * rows.manual_rate
        information = self.family.information(manual, rows.volume, at)
        chance = -np.expm1(-information / (2 - power)) if power < 2 else np.ones(len(rows))
        # What is left of a square's variance once the mean and the dispersion have been fitted.
        variance = _UNFITTED_VARIANCE + power * (power - 1) / np.maximum(information, 1e-300)
        counted = chance * rows.copies
        return Scatter.of(
            found=counted @ squares / dispersion,
            expected=counted.sum(),
            variance=(counted * chance) @ variance,
            rows=counted.sum(),
            fitted=parameters_used(self.predictor, structures),
        )

    def widening(self, structures: np.ndarray) -> float:
        if (found := self.scatter(structures)) is None:
            return 1.0
        # At the floor, every claim has the same size.
        return max(found.widening, 2 - float(self.family.power(self.read(structures)).mean()))

    def with_wider_noise(self, structures: np.ndarray, widening: float) -> np.ndarray:
        out = structures.copy()
        out[..., self.layout.columns[self.family.stored_dispersion]] *= widening
        return out

    def observe_wider(
        self,
        structures: np.ndarray,
        means: np.ndarray,
        rows: Rows,
        rng: np.random.Generator,
        widening: float,
    ) -> np.ndarray:
        return self.family.observe(self.read(structures), means, rows, rng, widening)

    def far_tail(self, structures: np.ndarray) -> list[Finding] | None:
        """Claims with a heavier tail than the noise has are mistaken for lasting differences."""
        if not (self.family.has_effect or self.experience.schema.terms):
            return None
        rows, typical = self.experience.rows, structures.mean(axis=0, keepdims=True)
        at = self.read(typical[0])
        mean = self.true_mean_powers(typical, own_quote(self.experience), 1)[:, 0]
        deviance = tweedie_deviance(rows.response, mean, float(self.family.power(at)))
        # Chernoff's bound on the chance of so large an amount, in any of the rows.
        log_chance = np.log(len(rows)) - rows.volume * deviance / (2 * self.family.dispersion(at))
        far = (rows.response > mean) & (log_chance < np.log(_TOO_UNLIKELY))
        if not far.any():
            return []
        fact = (
            f"Column {self.experience.book.response!r} is far larger than this model allows in "
            f"{far.sum():,} of its rows, by up to {(rows.response / mean)[far].max():,.0f} times "
            "the fitted mean. Large claims are then credited to their risks and groups as if they "
            "would recur."
        )
        remedy = "Cap the claims, or lower the cap, and charge the rest by large_losses."
        return [Finding(fact, remedy)]

    def true_mean_powers(
        self, structures: np.ndarray, quote: Quote, order: np.ndarray | float
    ) -> np.ndarray:
        """The mean of each new row's true mean to the power `order`, given its risk's past: rows
        by draws. Each draw may have its own order."""
        draws, orders = self.read(structures), np.broadcast_to(order, len(structures))
        patterns, pattern = self.predictor.encode(quote.new, priced=True)
        log_rate = patterns.log_rates(structures).T
        if patterns.novelty.any():
            log_rate = log_rate + (orders - 1) * patterns.unseen_variance(structures).T / 2
        out = np.exp(orders * (log_rate[pattern] + np.log(quote.new.manual_rate)[:, None]))
        if self.family.varies(draws):
            past, of_risk = Part.of(quote.past, self.predictor, self.family)
            effect = self.family.effect_power(past.histories, past.rates(structures), draws, orders)
            out *= effect[of_risk[quote.new.risk]]
        return out


@saved
class GammaLikelihood(AmountLikelihood[GammaFamily]):
    allows_zeros = False

    def __init__(
        self, experience: Experience, effect: str | None, calendar: str | None = None
    ) -> None:
        refuse_impossible_amounts(experience, self.allows_zeros)
        super().__init__(experience, Predictor(experience.schema, calendar), GammaFamily(effect))
        self.options = {"effect": effect} | self.calendar_option

    def findings(self, structures: np.ndarray) -> list[Finding]:
        thin_risks = "a risk with no claims, and can be for one with few"
        law = LAWS[law_of(ClosedForm.GAMMA_AMOUNTS)]
        return law.findings(self.read(structures).shared_spread, thin_risks)


@saved
class TweedieLikelihood(AmountLikelihood[TweedieFamily]):
    allows_zeros = True

    def __init__(
        self,
        experience: Experience,
        effect: str | None,
        power: float | None,
        calendar: str | None = None,
    ) -> None:
        if power is not None and not (isinstance(power, float | np.floating) and 1 < power < 2):
            raise ValueError(
                f"power must lie strictly between 1 and 2, or be None to estimate it; got "
                f"{power!r}. For a power of 1 use poisson_shared, and for 2, gamma_shared."
            )
        refuse_impossible_amounts(experience, self.allows_zeros)
        power = None if power is None else float(power)
        self.experience = experience
        family = TweedieFamily(effect, power, self.units)
        super().__init__(experience, Predictor(experience.schema, calendar), family)
        self.options = {"effect": effect, "power": power} | self.calendar_option

    @kept
    def units(self) -> Units:
        return Units.of(self.experience.rows)

    def price(self, structures: np.ndarray, quote: Quote, prob: float) -> Prices:
        """The process variance needs a moment between the first and the second."""
        prices, few = super().price(structures, quote, prob), self.few(structures, _NOISE_DRAWS)
        power, dispersion = (
            self.family.power(self.read(few)),
            self.family.dispersion(self.read(few)),
        )
        by_risk = np.argsort(quote.new.risk, kind="stable")

        def block(own: slice) -> np.ndarray:
            return self.true_mean_powers(few, quote.take(by_risk[own]), power) @ dispersion

        noise, blocks = np.empty(len(by_risk)), slices(len(by_risk), _MOMENT_CELLS // len(few))
        noise[by_risk] = np.concatenate(spread(block, blocks)) / len(few)
        return replace(prices, process_var=noise / quote.new.volume)

    def findings(self, structures: np.ndarray) -> list[Finding]:
        if self.family.given_power is not None:
            return []
        power = self.read(structures).power
        remedies = (
            "The amounts are hardly skewed, or are counts: give power=, or use poisson_shared.",
            "The amounts are as skewed as a gamma's, or more: cap large losses, or give power=.",
        )
        # A posterior that is heaped against a limit has its median within one s.d. of it.
        return [
            Finding(f"power is estimated at its limit of {limit}.", remedy)
            for limit, remedy in zip(POWER_RANGE, remedies)
            if abs(np.median(power) - limit) < max(_AT_LIMIT, power.std())
        ]

    def other_starts(self, structures: np.ndarray) -> list[dict[str, float]]:
        """Near a power of 1 all claims are alike, and the likelihood has a peak at each size of
        claim that fits the amounts. The highest is near the dispersion that the rows show."""
        at = self.read(structures[0])
        if self.family.power(at) > _SMOOTH_POWER:
            return []
        blind = self.layout.changed(structures, shared_var=0)
        shown = (self.scatter(own) for own in (structures, blind))
        starts = [at.relative_dispersion * own.ratio for own in shown if own and own.ratio > 0]
        scales = (1.0, 0.25) if self.family.has_effect else (1.0,)
        logs = {round(float(np.log(start * scale)), 1) for start in starts for scale in scales}
        return [{self.family.stored_dispersion: own} for own in sorted(logs)]

    def estimate(self) -> Estimate:
        found = super().estimate()
        notes = map(str, self.findings(found.structures))
        return replace(found, boundary=[*found.boundary, *notes])
