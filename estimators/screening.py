"""The search for what spoils a fit: bad points and wrong branch statuses, best explanation first."""

from dataclasses import dataclass, field, replace

import numpy as np

from gridmargin.estimators import status_errors
from gridmargin.estimators.fitter import Fitter
from gridmargin.estimators.problem import Fit, Frame, Voltages
from gridmargin.estimators.residuals import CRITICAL, Residuals, threshold
from gridmargin.estimators.status_errors import Candidate
from gridmargin.grid.arrays import Floats, Ints

_MOST_ROUNDS = 60
_MOST_POINTS_A_ROUND = 64
# The linear model is trusted down to this share of the round's largest squared residual.
_DEPTH_OF_A_ROUND = 1e-3
# Of two rows that are equally to blame, a pseudo-measurement goes first, and a zero injection last.
_ZERO_INJECTION_BLAME, _PSEUDO_BLAME = 0.9, 1.2
# A rejected row returns under this share of the threshold, so that one near it does not come and go.
_RETURN_SHARE = 0.7
# A flipped status must bring at least this share of what free flows at the branch's ends would.
_FLIP_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What the search has decided. It carries over from frame to frame."""

    # Rows that are out, by identity, with their error in sigmas when they went; infinite until that is known.
    rejected: dict[int, float] = field(default_factory=dict)
    flipped: frozenset[int] = frozenset()  # branches that are estimated with the other status
    spread: float = 1.0  # how many times wider than their sigmas the good residuals are

    @property
    def excluded(self) -> Ints:
        """The identities of the rejected rows."""
        return np.fromiter(self.rejected, np.int64, len(self.rejected))


class Screening:
    """One frame's search. `fitter`, `fit` and `verdicts` are where it stands."""

    def __init__(self, fitter: Fitter, frame: Frame, verdicts: Verdicts, start: Voltages | None) -> None:
        self.fitter, self.frame, self.verdicts = fitter, frame, verdicts
        self.iterations = 0
        self._tried: set[int] = set()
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
        if not fit.converged:
            return True
        shown = np.maximum(1 - self.fitter.variances(fit), CRITICAL)
        return bool((fit.residuals * fit.residuals * fit.problem.weights > self._limit * shown).any())

    def run(self) -> None:
        """Reject, flip and take back, until nothing more is found."""
        flipped_before = self.verdicts.flipped
        if (
            self.verdicts.spread > 1.5
            and self.fit.objective < 2 * self.fit.problem.structure.degrees_of_freedom
        ):
            self.verdicts = replace(self.verdicts, spread=1.0)
        for _ in range(_MOST_ROUNDS):
            if not np.isfinite(self.fit.objective):
                return
            if not ((self.looks_spoilt() and self._explain()) or self._take_back() or self._open_dead_ends()):
                break
        if len(self.verdicts.flipped - flipped_before) > 1:
            self._confirm(self.verdicts.flipped - flipped_before)
        if (
            self.fit.converged
            and self.fit.objective > 2 * self.fit.problem.structure.degrees_of_freedom + 100
        ):
            self.refit(self.fit.voltages, rough=False)
        if self.fit.converged and np.inf in self.verdicts.rejected.values():
            rows, error = self._rejected_rows()
            known = dict(zip(self.fit.problem.structure.identity[rows].tolist(), error.tolist(), strict=True))
            rejected = {
                row: known.get(row, was) if was == np.inf else was
                for row, was in self.verdicts.rejected.items()
            }
            self.verdicts = replace(self.verdicts, rejected=rejected)

    def _explain(self) -> bool:
        """One round: reject the points that explain most, up to the first branch that explains more."""
        residuals = Residuals(self.fitter, self.fit)
        self.verdicts = replace(self.verdicts, spread=residuals.spread())
        blame = self._blame()
        floor = max(self._limit, _DEPTH_OF_A_ROUND * residuals.squared().max(initial=0))
        if not (residuals.squared() > floor).any():
            return False
        candidates = status_errors.find_candidates(self.fitter, self.frame, self.fit, residuals, self._tried)
        rows: list[int] = []
        while len(rows) < _MOST_POINTS_A_ROUND:
            squared = residuals.squared()
            row = int(np.argmax(squared * blame))
            if not squared[row] > floor:
                break
            rivals = self._rivals(candidates, residuals, row, squared[row])
            if rivals and rows:
                break
            if rivals:
                self._flip_best(rivals, squared[row])
                return True
            if (basis := residuals.explain(row)) is not None:
                rows.append(row)
                for candidate in candidates:
                    candidate.follow(basis)
        found = dict.fromkeys(self.fit.problem.structure.identity[rows].tolist(), np.inf)
        self.verdicts = replace(self.verdicts, rejected=self.verdicts.rejected | found)
        self.refit(self.fit.voltages)
        return bool(rows)

    def _blame(self) -> Floats:
        layout = self.fitter.layout
        counts = [layout.metered, len(layout) - layout.metered, len(self.fit.residuals) - len(layout)]
        return np.repeat([1, _ZERO_INJECTION_BLAME, _PSEUDO_BLAME], counts)

    def _rivals(
        self, candidates: list[Candidate], residuals: Residuals, row: int, squared: float
    ) -> list[tuple[float, Candidate]]:
        """The branches that explain more than this row does. One that its own meters bear out wins a tie."""
        rivals = []
        for candidate in candidates:
            reduction = candidate.reduction(residuals)
            own = candidate.metered and row in candidate.rows
            if reduction > (0.98 * squared if own else squared + self._limit):
                rivals.append((reduction, candidate))
        return sorted(rivals, key=lambda rival: -rival[0])

    def _flip_best(self, rivals: list[tuple[float, Candidate]], squared: float) -> None:
        """Estimate with each leading rival flipped, and keep the best that does as well as it promised."""
        best: tuple[Fitter, Fit, int] | None = None
        for reduction, candidate in rivals:
            if best is not None and reduction < self.fit.objective - best[1].objective:
                break
            fitter, fit = self._with_flipped(candidate.branch)
            needed = max(_FLIP_SHARE * reduction, 0.9 * squared if candidate.metered else squared)
            if not self.fit.objective - fit.objective > needed:
                self._tried.add(candidate.branch)
            elif best is None or fit.objective < best[1].objective:
                best = (fitter, fit, candidate.branch)
        if best is not None:
            self._adopt(*best)

    def _with_flipped(self, branch: int) -> tuple[Fitter, Fit]:
        fitter = self.fitter.on(status_errors.with_flipped(self.fitter.grid, np.array([branch])))
        before, after = self.fitter.network.topology, fitter.network.topology
        # Islands that join have unrelated angles, so they start cold.
        vm, va = (values[before.lead] for values in self.fit.voltages)
        start = Voltages(vm, va) if len(after.references) >= len(before.references) else None
        fit = fitter.fit(self.frame, self.verdicts.excluded, start, rough=True)
        self.iterations += fit.iterations
        return fitter, fit

    def _adopt(self, fitter: Fitter, fit: Fit, branch: int) -> None:
        self.fitter, self.fit = fitter, fit
        self.verdicts = replace(self.verdicts, flipped=self.verdicts.flipped ^ {branch})
        self._tried.add(branch)
        self._returned.clear()

    def _confirm(self, branches: frozenset[int]) -> None:
        """Undo the flips that only helped while other errors were still unexplained."""
        for branch in sorted(branches):
            fitter, fit = self._with_flipped(branch)
            if (
                fit.converged
                and fit.objective < self.fit.objective + self._limit
                and self._same_buses_live(fitter)
            ):
                self._adopt(fitter, fit, branch)

    def _same_buses_live(self, fitter: Fitter) -> bool:
        return np.array_equal(fitter.network.topology.energised, self.fitter.network.topology.energised)

    def _open_dead_ends(self) -> bool:
        """An open radial branch leaves no misfit in the flows; only the dead voltage behind it tells."""
        if not (self.verdicts.rejected and self.fit.converged):
            return False
        for branch in set(status_errors.dead_ends(self.fitter, self.frame).tolist()) - self._tried:
            self._tried.add(branch)
            fitter, fit = self._with_flipped(branch)
            if (
                fit.converged
                and fit.objective < self.fit.objective + self._limit
                and not self._same_buses_live(fitter)
            ):
                self._adopt(fitter, fit, branch)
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
