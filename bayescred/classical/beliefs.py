"""What a model states that a classical estimator cannot use."""

from bayescred.classical.result import ClassicalResult
from bayescred.errors import BayescredWarning, warn
from bayescred.likelihoods.base import factory_model_of
from bayescred.likelihoods.findings import Note
from bayescred.results.core import fitted_of


def naming_unused_beliefs[R: ClassicalResult](model: object, method: str, result: R) -> R:
    """`result`, with a warning and a note if its model has priors or terms from the user."""
    origin = factory_model_of(model)
    if origin is not None and (beliefs := origin.beliefs(model)):
        note = (
            f"{method} estimates from the book alone, so it did not use {', or '.join(beliefs)}. "
            "To use what you know beyond the book, fit the model with bayescred.fit."
        )
        warn(note, BayescredWarning)
        fitted_of(result).facts.notes.append(Note("caution", note))
    return result
