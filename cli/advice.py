"""The command that advises on one state."""

from collections.abc import Iterator

from gridmargin.advisors import Advisor
from gridmargin.cli import tables
from gridmargin.cli.studies import SINGULAR, Case, unanswered, why_not
from gridmargin.cli.tables import Record
from gridmargin.cli.terminal import ANSWERED, NO_ANSWER, answer
from gridmargin.daemon import documents
from gridmargin.daemon.documents import Document
from gridmargin.kernel.pivoting import SingularMatrixError


def print_recommendation(case: Case, margin_mw: float, max_moves: int, as_json: bool) -> int:
    """`recommend`"""
    state = case.state()
    nothing: Document = {"actions": [], "before": None, "after": None}
    if state.status != "converged":
        return unanswered(why_not(state) | nothing, as_json)
    try:
        advice = Advisor(state.grid).recommend(state, margin_mw=margin_mw, max_moves=max_moves)
    except SingularMatrixError:
        return unanswered(SINGULAR | nothing, as_json)
    answer(documents.recommendation_document(advice), as_json, _lines)
    return NO_ANSWER if advice.status == "none" else ANSWERED


def _lines(document: Record) -> Iterator[str]:
    yield f"{document['status'].capitalize()}. {document['message']}"
    if document["actions"]:
        yield ""
        yield from tables.actions(document["actions"])
    for name in ("before", "after") if document["actions"] else ("before",):
        standing, when = document[name], name if document["actions"] else "now"
        if standing["violations"]:
            yield ""
            yield from tables.violations(f"Violations {when}", standing["violations"])
        if standing["boundaries"]:
            yield ""
            yield f"Nearest boundary {when}: {tables.nearest(standing['boundaries'][0])}."
