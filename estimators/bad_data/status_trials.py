"""Trials of branch statuses: fit with a branch flipped, and keep the flip if it explains the misfit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridmargin.estimators.bad_data import status_errors
from gridmargin.estimators.bad_data.residuals import Residuals
from gridmargin.estimators.bad_data.search_state import SearchState
from gridmargin.estimators.bad_data.status_errors import StatusCandidate
from gridmargin.estimators.wls.least_squares import LeastSquares
from gridmargin.estimators.wls.problem import Fit

# A flip must explain clearly more than the worst row does. With its own meters behind it, this share will do:
# two wrong statuses can add up in one good row between them.
_METERED_RIVAL = 0.25
# A branch is worth a trial if the linear model promises this share of what it needs.
_HOPEFUL = 0.7
# Two statuses whose objectives are this close cannot be told apart.
AS_LIKELY = 10.0
# A flipped status must bring at least this share of what free flows at the branch's ends would.
_FLIP_SHARE = 0.5
# The price of a branch's wrong status, in rejected points: one bad meter is likelier, and two are not.
BRANCH_PRICE = 2.0
# A flip that has stood is kept while it saves this many, so that one near its price does not come and go.
_KEEPING_PRICE = 0.5


class StatusTrial(NamedTuple):
    """A fit with some more statuses flipped."""

    wls: LeastSquares
    fit: Fit
    branches: frozenset[int]
    rejected: tuple[int, ...] = ()  # the identities of rows that it leaves out as well


class StatusTrials:
    """The trials of one search, whose state moves with each flip that is adopted."""

    def __init__(self, search: SearchState) -> None:
        self._now, self._tried = search, search.progress.tried
        self._has_fitted = False  # one trial is made whatever the budget

    def candidates(self, residuals: Residuals) -> list[StatusCandidate]:
        """The branches under suspicion that have not failed a trial."""
        now = self._now
        series = status_errors.series_reductions(now.wls, now.fit, residuals)
        now.loop_misfit = np.maximum(now.loop_misfit, series)
        return status_errors.find_candidates(now.wls, now.frame, now.fit, residuals, series, self._tried)

    def best_flip(
        self, candidates: list[StatusCandidate], residuals: Residuals, squared: float
    ) -> StatusTrial | None:
        """The flip that explains most, if it explains about as much as leaving out the worst row would."""
        if not self._now.fit.converged:
            return None  # trials would be as slow, and compare nothing
        promised = sorted(
            ((each.reduction(residuals), each) for each in candidates), key=lambda pair: -pair[0]
        )
        best, best_gain = None, 0.0
        fitted: list[int] = []
        for promise, candidate in promised:
            needed = self._now.limit + squared * (_METERED_RIVAL if candidate.metered else 1)
            if promise < _HOPEFUL * max(needed, best_gain):
                continue
            if self._has_fitted and self._now.wls.budget.exhausted:
                self._tried.update(fitted)  # so that the next frame gets further
                self._now.paused = best is None
                break
            fitted.append(candidate.branch)
            trial = self._try_flipping(candidate.branch)
            gain = self._now.fit.objective - trial.fit.objective
            if not gain > _FLIP_SHARE * promise or self._hides_buses(trial, candidate.metered):
                self._tried.add(candidate.branch)
            elif gain > max(needed, best_gain):
                best, best_gain = trial, gain
            candidates.remove(candidate)
        return best

    def _hides_buses(self, trial: StatusTrial, metered: bool) -> bool:
        """A flip must not fit better by leaving less to fit."""
        before, after = (fit.problem.structure.observability.buses for fit in (self._now.fit, trial.fit))
        return bool((before & ~after & (trial.wls.network.topology.energised | (not metered))).any())

    def _try_flipping(self, *branches: int) -> StatusTrial:
        errors = self._now.errors
        wls, start = self._now.under(replace(errors, flipped=errors.flipped ^ frozenset(branches)))
        fit = wls.fit(self._now.frame, self._now.errors.excluded, start, rough=True)
        self._now.iterations += fit.iterations
        self._has_fitted = True
        return StatusTrial(wls, fit, frozenset(branches))

    def adopt(self, trial: StatusTrial) -> None:
        """Go on from this trial's statuses."""
        self._now.wls, self._now.fit = trial.wls, trial.fit
        flipped = self._now.errors.flipped ^ trial.branches
        alternatives = {
            other: branch for other, branch in self._now.errors.alternatives.items() if branch in flipped
        }
        rejected = self._now.errors.rejected | dict.fromkeys(trial.rejected, np.inf)
        self._now.errors = replace(
            self._now.errors, flipped=flipped, alternatives=alternatives, rejected=rejected
        )
        # What failed beside this error may succeed without it; but no branch goes back and forth.
        progress = self._now.progress
        progress.settled |= trial.branches
        self._tried.clear()
        self._tried |= progress.settled
        progress.returned.clear()

    def review(self, branches: list[int]) -> None:
        """With all else explained, undo each flip that no longer helps, and weigh its stand-ins.

        Those that the budget leaves no time for stay in the list.
        """
        count = len(branches)
        while branches and not (len(branches) < count and self._now.wls.budget.exhausted):
            branch = branches.pop(0)
            if self._undo(branch, 1.0, BRANCH_PRICE):
                continue
            others = status_errors.stand_ins(self._now.wls, self._now.frame, branch)
            swaps = {other: self._try_flipping(branch, other) for other in others}
            fits = {other: trial.fit.objective for other, trial in swaps.items() if trial.fit.converged}
            fits[branch] = self._now.fit.objective
            best = min(fits, key=fits.__getitem__)
            if best != branch:
                self.adopt(swaps[best])
            close = {other: best for other in fits if other != best and fits[other] < fits[best] + AS_LIKELY}
            self._now.errors = replace(self._now.errors, alternatives=self._now.errors.alternatives | close)

    def recheck(self, branches: list[int]) -> None:
        """Undo the flips of earlier frames that the measurements no longer need."""
        for branch in branches:
            if self._now.wls.budget.exhausted:
                return
            if self._undo(branch, _KEEPING_PRICE, 1 + _KEEPING_PRICE):
                self._now.progress.settled.discard(branch)
                self._tried.discard(branch)

    def _undo(self, branch: int, price: float, price_against_a_point: float) -> bool:
        """Undo a flip that saves less than its price, against no error or against one bad point."""
        now, undone = self._now, self._try_flipping(branch)
        if not undone.fit.converged:
            return False
        cost = self._cost(now.fit)
        if status_errors.voltages_bear_out(now.wls, undone.wls, now.frame):
            # No flow tells a dead bus from an idle one, so the other account must be plainly better.
            price = price_against_a_point = -_KEEPING_PRICE
        if not self._cost(undone.fit) < cost + price * now.limit:
            undone = self._less_its_worst_row(undone)
            if not self._cost(undone.fit, undone.rejected) < cost + price_against_a_point * now.limit:
                return False
        self.adopt(undone)
        return True

    def _less_its_worst_row(self, trial: StatusTrial) -> StatusTrial:
        """The trial with that row rejected, if that could take most of what it has over the present fit."""
        fit, now = trial.fit, self._now
        squared = np.nan_to_num(fit.residuals**2 * trial.wls.normalising_weights(fit))
        row = int(np.argmax(squared[: trial.wls.measurements.metered]))
        if squared[row] < _FLIP_SHARE * (fit.objective - now.fit.objective):
            return trial
        identity = fit.problem.structure.identity.item(row)
        fit = trial.wls.fit(now.frame, np.append(now.errors.excluded, identity), fit.voltages, rough=True)
        now.iterations += fit.iterations
        return trial._replace(fit=fit, rejected=(identity,))

    def _cost(self, fit: Fit, also_rejected: tuple[int, ...] = ()) -> float:
        """The objective and the price of the rejected rows. One that agrees costs only its residual."""
        if not fit.converged:
            return np.inf
        out = np.isin(fit.problem.structure.identity, self._now.errors.excluded)
        squared = np.nan_to_num(fit.residuals[out] / fit.problem.sigma[out]) ** 2
        limit = self._now.limit
        return fit.objective + float(np.minimum(squared, limit).sum()) + limit * len(also_rejected)

    def _does_as_well(self, trial: StatusTrial) -> bool:
        return trial.fit.converged and trial.fit.objective < self._now.fit.objective + self._now.limit

    def _same_buses_live(self, wls: LeastSquares) -> bool:
        return np.array_equal(wls.network.topology.energised, self._now.wls.network.topology.energised)

    def flip_radial(self) -> bool:
        """A radial branch's status leaves little misfit in the flows; the voltage behind it tells."""
        if not (self._now.errors.rejected and self._now.fit.converged):
            return False
        for branch in status_errors.radial_candidates(
            self._now.wls, self._now.frame, self._now.errors.flipped
        ):
            if branch in self._tried:
                continue
            self._tried.add(branch)
            trial = self._try_flipping(branch)
            if self._does_as_well(trial) and not self._same_buses_live(trial.wls):
                self.adopt(trial)
                return True
            if self._now.wls.budget.exhausted:
                break
        return False
