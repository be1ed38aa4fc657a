"""Formats 1 and 2. They hold no schema, so it is learnt from their rows by the rules of their day.

Nothing else in the package knows of them.
"""

import re
from collections.abc import Callable
from dataclasses import replace

from bayescred.data.book import ROLES, Book
from bayescred.data.portfolio import experience_of, portfolio_of
from bayescred.data.schema.rules import USUAL_RULES, Rules
from bayescred.data.schema.storable import built
from bayescred.likelihoods.base import Rater
from bayescred.likelihoods.findings import Note
from bayescred.results.facts import Facts
from bayescred.results.files import columns
from bayescred.results.files.integrity import check_options, require
from bayescred.results.files.record import Opened
from bayescred.results.files.storage import Stored
from bayescred.results.fitted import Fitted
from bayescred.results.hypothesis import TestResult

_FORMAT_1_RULES = Rules(
    plain_formulaic=True, literal_labels=True, literal_amounts=True, fixed_periods=True
)
# Their notes are bare sentences, which can be sorted only by their wording.
_OF_A_BOUND = re.compile(r"\b(zero|bound|boundary|limit|infinite|negative)\b")
_HARMLESS = re.compile(r"(overdispersion|saturated_var) is estimated at zero")


def opened(stored: Stored, rater_class: Callable[[str], type[Rater]]) -> Opened | TestResult:
    header = stored.header
    if header["result"] == "TestResult":
        return built(TestResult, header["facts"] | {"replicates": stored.arrays["replicates"]})
    # A fit from a format 1 file that was saved again in format 2 says so.
    from_format_1 = stored.version == 1 or header["legacy"]
    frame = columns.from_arrays(stored.arrays, header["table"])
    roles = {role: header["roles"][role] for role in ROLES}
    options = header["reading"] if stored.version > 1 else {}
    rules = _FORMAT_1_RULES if from_format_1 else USUAL_RULES
    book = Book.of(frame, header["formula"], roles, None, options, rules)
    require(isinstance(header["counts"], bool), "it does not say what its response is")
    require(not (book.weight if header["counts"] else book.exposure), "its roles disagree")
    experience = experience_of(portfolio_of(book), header["counts"], header["cell"])
    same_terms = experience.design.terms == header["terms"]
    require(same_terms, "its formula no longer gives the terms that were fitted")
    check_options(header["options"], experience)
    rater = rater_class(header["rater"]).restored(experience, header["options"], {})
    require(rater.options == header["options"], "its model's options are incomplete")
    if from_format_1:
        rater.policy = replace(rater.policy, plain_subset=True)
    facts = built(Facts, header["facts"] | {"notes": []})
    facts.notes = [_note(text, facts) for text in header["facts"].get("notes", [])]
    return Opened(header["result"], Fitted(rater, stored.arrays["structures"], facts), stored.idata)


def _note(text: str, facts: Facts) -> Note:
    is_bound = _OF_A_BOUND.search(text)
    if facts.sampler or not (is_bound or facts.converged):
        return Note("convergence", text)
    if is_bound:
        return Note("harmless bound" if _HARMLESS.match(text) else "bound", text)
    return Note("caution", text)
