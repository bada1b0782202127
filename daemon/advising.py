"""When the daemon seeks advice, and how long a recommendation stands."""

import math
import time

from gridmargin.advisors.recommendation import Recommendation
from gridmargin.daemon.advice import recommend, still_works
from gridmargin.daemon.alerts import Severity
from gridmargin.daemon.bulletin import Bulletin
from gridmargin.daemon.documents import Document, plain, recommendation_document
from gridmargin.daemon.executor import Executor
from gridmargin.daemon.limit_conditions import LIMIT_KINDS
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.monitor import Assessment, Outcome
from gridmargin.daemon.pacing import Desk, end_of_rest
from gridmargin.daemon.setup import Setup

_RECHECK_S = 3.0  # of a recommendation that stands
_MARGIN_OVER_WARNING = 1.5  # past the hysteresis, so that following the advice clears the warning


class Advising:
    """Lives on the event loop."""

    def __init__(self, setup: Setup, executor: Executor, bulletin: Bulletin, metrics: Metrics) -> None:
        config = self._config = setup.config
        self._executor, self._bulletin, self._desk = executor, bulletin, Desk(metrics)
        self._needs: frozenset[str] = frozenset()  # the ids of the alerts that call for advice
        self._standing: Recommendation | None = None
        self._answered: frozenset[str] = frozenset()
        self._search_at = -math.inf  # when the last search for advice has had its rest
        self._said: tuple[object, ...] = ()
        margin_mw = config.advice.margin_mw
        self._margin_mw = _MARGIN_OVER_WARNING * config.alerts.warning_mw if margin_mw is None else margin_mw

    def observe(self, outcome: Outcome) -> None:
        """Take the fast path's newest outcome."""
        self._needs = frozenset(
            alert["id"]
            for alert in outcome.active
            if alert["kind"] in LIMIT_KINDS and alert["severity"] != Severity.ADVISORY.label
        )
        if self._desk.observe(outcome):
            self._withdraw("the topology has changed")
        if outcome.blind:
            self._withdraw(outcome.blind)
        elif outcome.settled and outcome.calm and not self._needs and self._config.advice.enabled:
            self._standing = None
            self._say(_no_actions("secure", "No alert calls for action."), ("secure",))

    async def run(self) -> None:
        """Work until cancelled."""
        last, tried, due_at = None, frozenset[str](), -math.inf
        while True:
            await self._desk.next_outcome()
            newest, needs = self._desk.newest, self._needs
            if newest is None or not needs or not self._config.advice.enabled:
                continue
            news = last is None or not needs <= tried or newest.topology != last.topology
            has_moves = self._standing is not None and self._standing.actions
            next_at = due_at if has_moves else max(due_at, self._search_at)
            if news or (newest is not last and time.monotonic() >= next_at):
                last, tried, due_at = newest, needs, time.monotonic() + _RECHECK_S
                if not await self._desk.attempt("advice", self._advise(newest, needs, urgent=news)):
                    self._standing = None
                    self._say(_no_actions("none", "There is no advice: the advisor failed."), ("failed",))

    async def _advise(self, basis: Assessment, needs: frozenset[str], *, urgent: bool) -> None:
        """Keep the standing recommendation if it still works. Else search, unless the search is resting."""
        standing, state, run = self._standing, basis.estimate, self._executor.run
        if standing is not None and standing.actions:
            if await run(still_works, state, standing, self._margin_mw):
                if standing is self._standing and not needs <= self._answered:
                    self._publish(standing, needs)
                return
            if not urgent and time.monotonic() < self._search_at:
                self._withdraw("it no longer fits the state of the grid")
        if urgent or time.monotonic() >= self._search_at:
            start = time.monotonic()
            try:
                found = await run(recommend, state, self._margin_mw, self._config.advice.max_moves)
            finally:
                self._search_at = end_of_rest(start)
            if not self._desk.is_outdated("advice", basis) and self._needs and not self._bulletin.staleness:
                self._publish(found, needs)

    def _publish(self, found: Recommendation, needs: frozenset[str]) -> None:
        self._standing, self._answered = found, needs
        document = recommendation_document(found) | {"measured": plain(found.time), "answers": sorted(needs)}
        self._say(document, (found.status, found.actions, needs))

    def _withdraw(self, reason: str) -> None:
        if self._standing is not None:
            self._standing = None
            self._say(_no_actions("none", f"The recommendation is withdrawn: {reason}."), ("withdrawn",))

    def _say(self, document: Document, gist: tuple[object, ...]) -> None:
        if gist != self._said:
            self._said = gist
            self._bulletin.recommend(document)


def _no_actions(status: str, message: str) -> Document:
    return {"status": status, "message": message, "actions": [], "before": None, "after": None, "answers": []}
