"""The likelihood behind `poisson_shared`, `nb_shared` and `nb_saturated`."""

import numpy as np

from bayescred.data.experience import Experience
from bayescred.likelihoods.base import Tables, kept, saved
from bayescred.likelihoods.families.counts.family import CountFamily
from bayescred.likelihoods.families.counts.integrals import Noise
from bayescred.likelihoods.families.counts.ladder import LadderTables
from bayescred.likelihoods.families.counts.outliers import outliers
from bayescred.likelihoods.families.counts.risk_sizes import RiskSizes
from bayescred.likelihoods.families.counts.tables import BonusMalusTables
from bayescred.likelihoods.families.effect_law import ClosedForm
from bayescred.likelihoods.families.effects import LAWS, heavier_law, law_of
from bayescred.likelihoods.findings import Finding
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.likelihoods.terms.predictor import Predictor


@saved
class CountLikelihood(LogLinkLikelihood[CountFamily]):
    def __init__(
        self, experience: Experience, effect: str | None, noise: Noise, calendar: str | None = None
    ) -> None:
        self.experience = experience
        is_conjugate = (effect, noise) == (law_of(ClosedForm.POISSON_GAMMA), "poisson")
        self._needs_sizes = bool(experience.schema.terms and effect and not is_conjugate)
        family = CountFamily(effect, noise, self.sizes)
        super().__init__(experience, Predictor(experience.schema, calendar), family)
        self.options = {"effect": effect, "noise": noise} | self.calendar_option

    @kept
    def sizes(self) -> RiskSizes | None:
        if not self._needs_sizes:
            return None
        rows = self.experience.rows
        return RiskSizes.of(rows, rows.expected(self.pooled.glm))

    @property
    def tables(self) -> tuple[type[Tables], ...]:
        return (BonusMalusTables, LadderTables, *super().tables)

    def findings(self, structures: np.ndarray) -> list[Finding]:
        if self.family.effect is None:
            return []
        thin_risks = "a new risk, and can be for one with little history"
        spread = self.family.variances(self.read(structures)).shared
        return LAWS[self.family.effect].findings(spread, thin_risks)

    def far_tail(self, structures: np.ndarray) -> list[Finding] | None:
        rows, law, structure = self.experience.rows, self.family.effect, structures.mean(axis=0)
        variances = self.family.variances(self.read(structure))
        if law is None or (heavier := heavier_law(law)) is None or not variances.shared:
            return None
        patterns, pattern = self.encode(rows)
        mean = np.exp(patterns.log_rates(structure[None]))[0, pattern] * rows.offset
        spread, noise = float(variances.shared), float(variances.total_overdispersion)
        if not (found := outliers(rows, mean, law, spread, noise)):
            return []
        who = "One risk has" if found.risks == 1 else f"{found.risks:,} risks have up to"
        advice = f"effect={heavier!r}, whose tail is heavier"
        if self.family.row_noise == "poisson":
            advice += ", and nb_shared in case single bad periods are the cause"
        fact = (
            f"{who} {found.largest_ratio:.3g} times the manual claims, which is far out in the "
            f"tail of this effect (p = {max(found.pvalue, 1e-300):.1g})."
        )
        return [Finding(fact, f"Such risks may be undercharged: try {advice}.")]
