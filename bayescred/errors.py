"""The errors and warnings that bayescred raises."""

import functools
import os
import warnings


class DataError(ValueError):
    """The table cannot be used as given. The message names the column, rows and remedy."""


class LimitError(DataError):
    """The job is past a stated size limit, and was refused before memory was allocated."""


class NoBookError(DataError):
    """The call needs the book of a fit that was saved without it."""

    def __str__(self) -> str:
        return super().__str__() or (
            "This needs the fit's book, but the fit was saved with data=False, so its file holds "
            "no policies. Pass the rows to price as `new`, with their risks' past as history=; for "
            "anything else, use a copy of the fit that was saved with its data."
        )


class FileFormatError(ValueError):
    """A result cannot be saved, or a file is not a whole bayescred result."""


class BayescredWarning(UserWarning):
    """Base class of every bayescred warning."""


class DataWarning(BayescredWarning):
    """The table was used, under an assumption that deserves a look."""


class SparseLevelWarning(BayescredWarning):
    """A rating level has no claims, so the data cannot fix its rate."""


class IdentifiabilityWarning(BayescredWarning):
    """The book cannot tell two parameters apart."""


class ConvergenceWarning(BayescredWarning):
    """A sampler or an iteration did not converge."""


class BoundaryWarning(BayescredWarning):
    """An estimate is on or past the edge of its range, such as a variance of zero."""


class ApproximationWarning(BayescredWarning):
    """A method's assumptions hold only roughly for this book."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    inside = (os.path.dirname(__file__) + os.sep, functools.__file__.removesuffix("py"))
    warnings.warn(message, category, skip_file_prefixes=inside)
