"""The search for what spoils a fit: bad points and wrong branch statuses, best explanation first."""

from dataclasses import dataclass, field, replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from gridmargin.estimators import status_errors
from gridmargin.estimators.fitter import Fitter
from gridmargin.estimators.problem import Fit, Frame, Voltages
from gridmargin.estimators.residuals import Residuals, threshold
from gridmargin.estimators.status_errors import Candidate
from gridmargin.grid.arrays import Floats, Ints

_MOST_ROUNDS = 60
# Gross errors can keep a fit from converging until they are out, but such fits are slow.
_MOST_UNCONVERGED = 2
_MOST_POINTS_A_ROUND = 64
# The linear model is trusted down to this share of the round's largest squared residual.
_DEPTH_OF_A_ROUND = 1e-3
# A pseudo-measurement goes before a meter that is about as much to blame, and a zero injection after it.
_ZERO_INJECTION_BLAME, _PSEUDO_BLAME = 0.9, 4.0
# A rejected row returns under this share of the threshold, so that one near it does not come and go.
_RETURN_SHARE = 0.7
# A flip must explain clearly more than the worst row does. With its own meters behind it, this share will do:
# two wrong statuses can add up in one good row between them.
_METERED_RIVAL = 0.25
# A branch is worth a trial if the linear model promises this share of what it needs.
_HOPEFUL = 0.7
# Two statuses whose objectives are this close cannot be told apart.
_AS_LIKELY = 10.0
# A flipped status must bring at least this share of what free flows at the branch's ends would.
_FLIP_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What the search has decided. It carries over from frame to frame."""

    # Rows that are out, by identity, with their error in sigmas when they went; infinite until that is known.
    rejected: dict[int, float] = field(default_factory=dict)
    flipped: frozenset[int] = frozenset()  # branches that are estimated with the other status
    # Branches that would explain the measurements as well, each with the flipped one that it could replace.
    alternatives: dict[int, int] = field(default_factory=dict)
    tolerated: float = 1.0  # the objective for each degree of freedom that the last search left
    spread: float = 1.0  # how many times wider than their sigmas the good residuals are

    @property
    def excluded(self) -> Ints:
        """The identities of the rejected rows."""
        return np.fromiter(self.rejected, np.int64, len(self.rejected))


class _Trial(NamedTuple):
    """A fit with some more statuses flipped."""

    fitter: Fitter
    fit: Fit
    branches: frozenset[int]


class Screening:
    """One frame's search. `fitter`, `fit` and `verdicts` are where it stands."""

    def __init__(self, fitter: Fitter, frame: Frame, verdicts: Verdicts, start: Voltages | None) -> None:
        self.fitter, self.frame, self.verdicts = fitter, frame, verdicts
        self.iterations = 0
        self._tried: set[int] = set()
        self._settled: frozenset[int] = frozenset()
        self._returned: set[int] = set()
        self.refit(start)

    def refit(self, start: Voltages | None, *, rough: bool = True) -> None:
        """Fit again, after a change to the frame or the verdicts."""
        self.fit: Fit = self.fitter.fit(self.frame, self.verdicts.excluded, start, rough=rough)
        self.iterations += self.fit.iterations

    @property
    def _limit(self) -> float:
        """The squared threshold."""
        return (threshold(len(self.fit.residuals)) * self.verdicts.spread) ** 2

    def looks_spoilt(self) -> bool:
        """The quick test of every frame, with the leverages of an earlier one."""
        fit = self.fit
        if not fit.converged or self._has_diffuse_misfit():
            return True
        squared = fit.residuals * fit.residuals
        squared *= self.fitter.normalising_weights(fit)
        return bool((squared > self._limit).any())

    def _has_diffuse_misfit(self) -> bool:
        """A wrong status on a lightly loaded branch can raise the objective, yet no one residual by much."""
        freedom = self.fit.problem.structure.degrees_of_freedom
        return self.fit.objective > self.verdicts.tolerated * (freedom + 4 * sqrt(2 * freedom)) + self._limit

    def run(self) -> None:
        """Reject, flip and take back, until nothing more is found."""
        before = self.verdicts
        if self.fit.objective < self.fit.problem.structure.degrees_of_freedom:
            self.verdicts = replace(before, tolerated=1.0)
        self._search()
        if self.verdicts.flipped - before.flipped and self.fit.converged:
            self._review(sorted(self.verdicts.flipped - before.flipped))
            self._search()
        if self.fit.converged and self._has_excess():
            self.refit(self.fit.voltages, rough=False)
        if self.fit.converged and np.inf in self.verdicts.rejected.values():
            rows, error = self._rejected_rows()
            known = dict(zip(self.fit.problem.structure.identity[rows].tolist(), error.tolist(), strict=True))
            rejected = self.verdicts.rejected
            sized = {row: size for row, size in known.items() if rejected[row] == np.inf}
            self.verdicts = replace(self.verdicts, rejected=rejected | sized)

    def _has_excess(self) -> bool:
        return self.fit.objective > 2 * self.fit.problem.structure.degrees_of_freedom + 100

    def _search(self) -> None:
        unconverged = 0
        for _ in range(_MOST_ROUNDS):
            unconverged += not self.fit.converged
            if unconverged > _MOST_UNCONVERGED or not np.isfinite(self.fit.objective):
                return
            # Gross errors widen the bulk of the residuals too, until they are out.
            widest = sqrt(max(self.fit.objective / max(self.fit.problem.structure.degrees_of_freedom, 1), 1))
            self.verdicts = replace(self.verdicts, spread=min(self.verdicts.spread, widest))
            if not ((self.looks_spoilt() and self._explain()) or self._take_back() or self._flip_radial()):
                return

    def _explain(self) -> bool:
        """One round: reject the points that explain most, up to the first branch that explains more."""
        residuals = Residuals(self.fitter, self.fit)
        self.verdicts = replace(self.verdicts, spread=residuals.spread())
        blame = self._blame()
        floor = max(self._limit, _DEPTH_OF_A_ROUND * residuals.squared().max(initial=0))
        diffuse = not (residuals.squared() > floor).any()
        if diffuse and not self._has_diffuse_misfit():
            return False
        candidates = status_errors.find_candidates(self.fitter, self.frame, self.fit, residuals, self._tried)
        if diffuse:
            return self._flip_or_tolerate(self._best_flip(candidates, residuals, self._limit))
        rows: list[int] = []
        while len(rows) < _MOST_POINTS_A_ROUND:
            squared = residuals.squared()
            row = int(np.argmax(squared * blame))
            if not squared.max() > floor:
                break
            flip = self._best_flip(candidates, residuals, squared[row])
            if flip and rows:
                break  # it may only be making up for the points just found, so it is tried again without them
            if flip:
                self._adopt(flip)
                return True
            if (basis := residuals.explain(row)) is not None:
                rows.append(row)
                for candidate in candidates:
                    candidate.follow(basis)
        found = dict.fromkeys(self.fit.problem.structure.identity[rows].tolist(), np.inf)
        self.verdicts = replace(self.verdicts, rejected=self.verdicts.rejected | found)
        self.refit(self.fit.voltages)
        return bool(rows)

    def _flip_or_tolerate(self, flip: _Trial | None) -> bool:
        if flip:
            self._adopt(flip)
        else:
            tolerated = self.fit.objective / max(self.fit.problem.structure.degrees_of_freedom, 1)
            self.verdicts = replace(self.verdicts, tolerated=tolerated)
        return flip is not None

    def _blame(self) -> Floats:
        layout = self.fitter.layout
        counts = [layout.metered, len(layout) - layout.metered, len(self.fit.residuals) - len(layout)]
        return np.repeat([1, _ZERO_INJECTION_BLAME, _PSEUDO_BLAME], counts)

    def _best_flip(self, candidates: list[Candidate], residuals: Residuals, squared: float) -> _Trial | None:
        """The flip that explains most, if it explains about as much as leaving out the worst row would."""
        if not self.fit.converged:
            return None  # trials would be as slow, and compare nothing
        promised = sorted(
            ((each.reduction(residuals), each) for each in candidates), key=lambda pair: -pair[0]
        )
        best, best_gain = None, 0.0
        for promise, candidate in promised:
            needed = self._limit + squared * (_METERED_RIVAL if candidate.metered else 1)
            if promise < _HOPEFUL * max(needed, best_gain):
                continue
            trial = self._try_flipping(candidate.branch)
            gain = self.fit.objective - trial.fit.objective
            if not gain > _FLIP_SHARE * promise or self._hides_buses(trial, candidate.metered):
                self._tried.add(candidate.branch)
            elif gain > max(needed, best_gain):
                best, best_gain = trial, gain
            candidates.remove(candidate)
        return best

    def _hides_buses(self, trial: _Trial, metered: bool) -> bool:
        """A flip must not fit better by leaving less to fit."""
        before, after = (fit.problem.structure.observability.buses for fit in (self.fit, trial.fit))
        return bool((before & ~after & (trial.fitter.network.topology.energised | (not metered))).any())

    def _try_flipping(self, *branches: int) -> _Trial:
        fitter = self.fitter.on(status_errors.with_flipped(self.fitter.grid, np.array(branches)))
        before, after = self.fitter.network.topology, fitter.network.topology
        # Islands that join have unrelated angles, so they start cold.
        vm, va = (values[before.lead] for values in self.fit.voltages)
        start = Voltages(vm, va) if len(after.references) >= len(before.references) else None
        fit = fitter.fit(self.frame, self.verdicts.excluded, start, rough=True)
        self.iterations += fit.iterations
        return _Trial(fitter, fit, frozenset(branches))

    def _adopt(self, trial: _Trial) -> None:
        self.fitter, self.fit = trial.fitter, trial.fit
        flipped = self.verdicts.flipped ^ trial.branches
        alternatives = {
            other: branch for other, branch in self.verdicts.alternatives.items() if branch in flipped
        }
        self.verdicts = replace(self.verdicts, flipped=flipped, alternatives=alternatives)
        # What failed beside this error may succeed without it; but no branch goes back and forth.
        self._settled |= trial.branches
        self._tried = set(self._settled)
        self._returned.clear()

    def _review(self, branches: list[int]) -> None:
        """With all else explained, undo each flip that no longer helps, and weigh its stand-ins."""
        for branch in branches:
            undone = self._try_flipping(branch)
            if self._does_as_well(undone) and self._same_buses_live(undone.fitter):
                self._adopt(undone)
                continue
            others = status_errors.stand_ins(self.fitter, self.frame, branch)
            swaps = {other: self._try_flipping(branch, other) for other in others}
            fits = {other: trial.fit.objective for other, trial in swaps.items() if trial.fit.converged}
            fits[branch] = self.fit.objective
            best = min(fits, key=fits.__getitem__)
            if best != branch:
                self._adopt(swaps[best])
            close = {other: best for other in fits if other != best and fits[other] < fits[best] + _AS_LIKELY}
            self.verdicts = replace(self.verdicts, alternatives=self.verdicts.alternatives | close)

    def _does_as_well(self, trial: _Trial) -> bool:
        return trial.fit.converged and trial.fit.objective < self.fit.objective + self._limit

    def _same_buses_live(self, fitter: Fitter) -> bool:
        return np.array_equal(fitter.network.topology.energised, self.fitter.network.topology.energised)

    def _flip_radial(self) -> bool:
        """A radial branch's status leaves little misfit in the flows; the voltage behind it tells."""
        if not (self.verdicts.rejected and self.fit.converged):
            return False
        for branch in status_errors.radial_candidates(self.fitter, self.frame, self.verdicts.flipped):
            if branch in self._tried:
                continue
            self._tried.add(branch)
            trial = self._try_flipping(branch)
            if self._does_as_well(trial) and not self._same_buses_live(trial.fitter):
                self._adopt(trial)
                return True
        return False

    def _rejected_rows(self) -> tuple[Ints, Floats]:
        """The rejected rows that have a value in this frame, and their errors in sigmas."""
        problem = self.fit.problem
        rows = np.flatnonzero(~problem.structure.in_use)
        rows = rows[
            np.isin(problem.structure.identity[rows], self.verdicts.excluded)
            & ~np.isnan(problem.values[rows])
        ]
        return rows, np.abs(self.fit.residuals[rows]) / problem.sigma[rows]

    def _take_back(self) -> bool:
        """Return the rejected rows that agree again.

        Where nothing else measures a row, anything agrees with it; so its error must also have halved.
        """
        if not (self.verdicts.rejected and self.fit.converged):
            return False
        rows, error = self._rejected_rows()
        identities = self.fit.problem.structure.identity[rows].tolist()
        was = np.array([self.verdicts.rejected[identity] for identity in identities])
        agrees = error**2 < _RETURN_SHARE**2 * self._limit * (1 + self.fitter.variances(self.fit)[rows])
        agrees &= error <= np.maximum(was / 2, 1)
        back = {
            identity for identity, ok in zip(identities, agrees.tolist(), strict=True) if ok
        } - self._returned
        if not back:
            return False
        self._returned |= back
        rejected = {identity: was for identity, was in self.verdicts.rejected.items() if identity not in back}
        self.verdicts = replace(self.verdicts, rejected=rejected)
        self.refit(self.fit.voltages)
        return True
