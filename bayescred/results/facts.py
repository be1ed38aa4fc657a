"""What a result records about how it was fitted."""

from dataclasses import dataclass, field

from bayescred.data.schema.storable import storable
from bayescred.likelihoods.findings import Note


@storable
@dataclass
class Facts:
    """Files store these by name."""

    method: str
    seed: int = 0
    notes: list[Note] = field(default_factory=list)  # what the fit warned of
    seconds: float | None = None
    # Classical estimators
    converged: bool = True
    loglik: float | None = None
    at: list[float] | None = None  # this and `weight` are the design point of a model selection
    weight: float | None = None
    # Full Bayes
    priors: dict[str, str] = field(default_factory=dict)
    fixed: list[str] = field(default_factory=list)  # what pymc.do replaced
    response: str = ""  # the response's name among the draws, if it was recorded
    latent: bool = False
    chains: int = 1
    sampler: str = ""
    sampler_note: str = ""
    acceptance: float | None = None
    thinning: int | None = None
    stand_in_error: float | None = None  # the s.d. of the exact log-likelihood less its stand-in's
