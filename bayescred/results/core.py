"""The package's own way into a result, for code that `Result` itself imports."""

from bayescred.results.audit.audit import Audit
from bayescred.results.fitted import Fitted


class Core:
    """A result, where one is an argument such as `severity=`. Its calls are all on `Result`."""

    _fitted: Fitted

    @property
    def _audit(self) -> Audit:
        raise NotImplementedError


def fitted_of(result: Core) -> Fitted:
    """A result's public names are a contract, and these are not."""
    return result._fitted  # noqa: SLF001


def audit_of(result: Core) -> Audit:
    return result._audit  # noqa: SLF001
