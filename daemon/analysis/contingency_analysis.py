"""Sweeps the outages without pause: in short tasks, each on the newest state, the worst known first.

A change of topology starts it again. The alerts then stay as they are until every outage that was harmful
before has been assessed anew.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable

from gridmargin.assessors.contingency.selection import OutageLike, every_outage
from gridmargin.daemon.alarms.post_contingency import (
    INFEASIBLE,
    ContingencyResults,
    Limit,
    WorstViolations,
    find,
)
from gridmargin.daemon.analysis.scheduler import Desk
from gridmargin.daemon.config.setup import Setup
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.publish.results import ResultPublisher
from gridmargin.daemon.realtime.monitor import Assessment, StepResult
from gridmargin.daemon.workers.executor import Executor

# Long enough that setting up a new state is a small part, and short enough that advice hardly waits.
_TASK_S = 1.0
_LEAST_OUTAGES, _MOST_OUTAGES = 64, 4096  # in a task
_LEAST_ROUND_S = 0.5  # a small grid would otherwise be swept for every PMU frame
# In a long round the outages behind the alerts are assessed again this often, in at most this share of it.
_RENEWAL_S, _RENEWAL_SHARE = 3.0, 0.2
_RETRY_S = 2.0


class Sweeper:
    """Lives on the event loop. `warn` takes a topology's number and the risks in it."""

    def __init__(
        self,
        setup: Setup,
        executor: Executor,
        bulletin: ResultPublisher,
        metrics: Metrics,
        warn: Callable[[int, WorstViolations], None],
    ) -> None:
        self._setup, self._executor, self._bulletin, self._metrics = setup, executor, bulletin, metrics
        self._warn, self._desk = warn, Desk(metrics)
        self._outages: dict[str, OutageLike] = {}
        self._ledger, self._topology = ContingencyResults(0), -1
        self._order: list[str] = []  # the worst known first
        self._doubtful: set[str] = set()  # harmful in the last topology, and not yet assessed in this one
        self._alerted: set[Limit] = set()
        self._behind_alerts: list[str] = []
        self._was_partial = False  # whether an island had no estimate in the last topology
        self._size, self._renew_at = _LEAST_OUTAGES, 0.0

    def observe(self, outcome: StepResult) -> None:
        """Take the fast path's newest outcome."""
        if self._desk.observe(outcome):
            self._bulletin.show_outages(None)
        if outcome.events or not self._order:
            self._alerted = {
                (alert.get("limit_kind", INFEASIBLE), alert["element"])
                for alert in outcome.active
                if alert["kind"] in ("contingency", INFEASIBLE)
            }

    async def run(self) -> None:
        """Work until cancelled."""
        swept = None
        while self._setup.config.outages.enabled:
            while (basis := self._desk.newest) is None or basis is swept:
                await self._desk.next_outcome()
            start = time.monotonic()
            if await self._desk.attempt("outages", self._sweep(basis)):
                swept = basis
                await asyncio.sleep(start + _LEAST_ROUND_S - time.monotonic())
            else:
                self._bulletin.show_outages(self._ledger, "the last sweep failed; the log says why")
                await asyncio.sleep(_RETRY_S)

    async def _sweep(self, basis: Assessment) -> None:
        """One round, or as much of it as the topology allows."""
        self._rank()
        if basis.topology != self._topology:
            self._start_again(basis)
        waiting, running = deque(self._order), set[asyncio.Task[None]]()
        self._renew_at = time.monotonic() + _RENEWAL_S
        try:
            while (waiting or running) and self._desk.topology == self._topology:
                # One worker is left free for advice, where there are several.
                workers = max(self._executor.size - 1, 1)
                while waiting and len(running) < workers:
                    newest = self._desk.newest
                    basis = newest if newest and newest.topology == self._topology else basis
                    running.add(asyncio.create_task(self._next_task(basis, waiting, workers)))
                    await asyncio.sleep(0)  # it takes its outages
                done, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                await asyncio.gather(*done)
        finally:
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)
        if self._desk.topology == self._topology:
            self._publish()
            self._metrics.last_sweep.set_to_current_time()

    def _rank(self) -> None:
        findings = self._ledger.findings
        known = sorted(findings, key=lambda name: findings[name][1], reverse=True)
        harmful = [name for name in known if findings[name][3]]
        # What has not been assessed in this topology goes before what is known to be harmless in it.
        self._order = list(dict.fromkeys([*harmful, *(n for n in self._order if n not in findings), *known]))

    def _start_again(self, basis: Assessment) -> None:
        listed = self._setup.outages
        self._outages = (
            {name: name for name in every_outage(basis.estimate.grid)}
            if listed is None
            else {each.name: each for each in listed}
        )
        harmful = {name for name, finding in self._ledger.findings.items() if finding[3]}
        # The findings behind the alerts have gone with an earlier run, or while their island had no estimate.
        if self._alerted and (self._topology < 0 or self._was_partial):
            harmful = set(self._outages)
        self._was_partial = bool(basis.estimate.unsolved_islands)
        self._doubtful = (self._doubtful | harmful) & self._outages.keys()
        self._order = [
            name for name in dict.fromkeys([*self._order, *self._outages]) if name in self._outages
        ]
        self._ledger, self._topology, self._behind_alerts = (
            ContingencyResults(len(self._outages)),
            basis.topology,
            [],
        )

    async def _next_task(self, basis: Assessment, waiting: deque[str], workers: int) -> None:
        start, renews = time.monotonic(), self._behind_alerts and time.monotonic() >= self._renew_at
        if renews:
            names, self._renew_at = self._behind_alerts, math.inf
        else:
            size = min(self._size, max(math.ceil(len(waiting) / workers), _LEAST_OUTAGES), len(waiting))
            names = [waiting.popleft() for _ in range(size)]
        outages, distributed_slack = (
            map(self._outages.get, names),
            self._setup.config.outages.distributed_slack,
        )
        standing, findings = await self._executor.run(find, basis.estimate, list(outages), distributed_slack)
        took_s = time.monotonic() - start
        if renews:
            self._renew_at = start + max(_RENEWAL_S, took_s / _RENEWAL_SHARE)
        elif len(names) == self._size or took_s > _TASK_S:
            wanted = len(names) * min(_TASK_S / max(took_s, 1e-3), 4)
            self._size = min(max(int(wanted), _LEAST_OUTAGES), _MOST_OUTAGES)
        if not self._desk.is_outdated("outages", basis):
            self._ledger.add(basis.estimate.time, standing, findings)
            self._doubtful.difference_update(names)
            if waiting:
                self._publish()

    def _publish(self) -> None:
        self._bulletin.show_outages(self._ledger)
        if not self._doubtful:
            risks = self._ledger.risks(self._alerted)
            self._warn(self._topology, risks)
            alerted = (risk for risk in risks.listed if risk[:2] in self._alerted)
            self._behind_alerts = list(dict.fromkeys(name for risk in alerted for name in risk.outages))
