"""An outage that the secure OPF watches: its own power flow, and its limits as rows in the reduced space.

The limits that it has broken have a row each. Its other near limits are lumped into one row for each kind,
α·ln Σ exp(excess / α), which is never below the largest of them.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from gridmargin.advisors.opf.ac.secure.adjoint import Reduced, reduced
from gridmargin.advisors.opf.ac.secure.emergency import BROKEN, VOLTAGE_WEIGHT, EmergencyLimits
from gridmargin.assessors.contingency.continuation import Nose, ease_in
from gridmargin.assessors.contingency.selection import Selected, without
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.busbars import busbar_ids
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import running_gens, schedule_of
from gridmargin.kernel.pivoting import SingularMatrixError
from gridmargin.powerflow import PowerFlow
from gridmargin.powerflow.equations import System
from gridmargin.powerflow.solution import Solution
from gridmargin.powerflow.start import warm_start

MARGIN = 1e-3  # rows aim this far inside their limits, which leaves room for the error of a linear row
_NEW_ROWS = 3  # in one round
_NEAR = 0.02  # an excess above minus this is lumped
_FAR = 0.15  # a limit that was broken once has a row until it is this far inside
_ALPHA = 2e-4
_LIFT = 0.02 * VOLTAGE_WEIGHT  # asked of the weakest bus where the voltage collapses
_NEW_MOVERS = 10  # in one round, up and down each


@dataclass(frozen=True, eq=False)
class Rows:
    """Excesses, and their gradients."""

    keys: Ints  # of a lump, −1 less its kind
    excess: Floats
    gradients: Reduced


@dataclass(eq=False)
class ActiveContingency:
    """An outage with rows in the SCOPF. Its rows and its remedy are updated in each round."""

    outage: Selected
    keys: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # of the limits with rows of their own
    # The remedy. A mover is 2·generator, plus 1 if it moves down.
    movers: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    moves: Floats = field(default_factory=lambda: np.zeros(0))  # pu, none negative
    excess: Floats | None = None  # of every limit; None where there is no power flow
    rows: Rows | None = None
    strikes: int = 0  # rounds in a row that did little for it

    @property
    def worst(self) -> float:
        """The largest excess."""
        return np.inf if self.excess is None else float(self.excess.max())

    def change_mw(self, grid: Grid) -> Floats:
        """The remedy, by generator."""
        signed = self.moves * (1 - 2 * (self.movers % 2)) * grid.base_mva
        return np.bincount(self.movers // 2, signed, len(grid.gens.ids)).astype(np.float64)

    def examine(self, base: Solution, limits: EmergencyLimits, intact: Floats) -> None:
        """Solve the power flow after the outage and its remedy, and linearise the limits there.

        `intact` has the excesses with no outage.
        """
        grid = base.operation.grid
        grid = replace(grid, gens=replace(grid.gens, p_mw=grid.gens.p_mw + self.change_mw(grid)))
        self.excess = self.rows = None
        state, whole = _furthest(without(grid, self.outage.elements), base)
        if state is None:
            return
        excess = limits.excess(state.grid, state.vm, state.va)
        if whole:
            self.excess = excess.copy()
        else:
            (weakest,) = busbar_ids(
                state.grid, np.argmin((state.vm - base.vm) * state.energised, keepdims=True)
            )
            key = limits.key_of("voltage_low", weakest)
            assert key is not None
            excess[key] = max(excess.item(key), _LIFT)
        # A voltage that stays at its set point is inside its limits already.
        steady = np.abs(state.vm - base.vm) < 1e-9
        steady &= state.holding[network_of(state.grid).topology.lead] | (
            grid.buses.vm_min == grid.buses.vm_max
        )
        excess[-2 * len(steady) :][np.tile(steady, 2)] = -1
        if self.outage.elements:  # what it hardly moves is left to the rows of the intact grid
            excess[(excess < intact + MARGIN / 2) & (excess <= BROKEN)] = -1
        try:
            self.rows = self._linearised(state, excess, limits)
        except SingularMatrixError:
            self.rows = None

    def _linearised(self, state: Solution, excess: Floats, limits: EmergencyLimits) -> Rows | None:
        near = np.setdiff1d(np.flatnonzero(excess > -_NEAR), self.keys)
        worst = near[np.argsort(-excess[near], kind="stable")[:_NEW_ROWS]]
        self.keys = np.union1d(self.keys, worst[excess[worst] > BROKEN])
        own, rest = self.keys[excess[self.keys] > -_FAR], np.setdiff1d(near, self.keys)
        if not len(own) + len(rest):
            return None
        kinds, lump = np.unique(limits.split(rest)[0], return_inverse=True)
        lumped = np.array([_ALPHA * logsumexp(excess[rest[lump == k]] / _ALPHA) for k in range(len(kinds))])
        weights = np.append(np.ones(len(own)), np.exp((excess[rest] - lumped[lump]) / _ALPHA))
        sums = np.append(np.arange(len(own)), len(own) + lump)
        by_state = limits.gradients(state, np.append(own, rest), weights, sums)
        return Rows(np.append(own, -1 - kinds), np.append(excess[own], lumped), reduced(state, by_state))

    def add_movers(self, grid: Grid, reach: Floats) -> None:
        """Add the movers that do most for the broken limits. `reach` is each generator's ramp, in pu."""
        if self.rows is None or not (broken := np.maximum(self.rows.excess, 0)).any():
            return
        after, gens = without(grid, self.outage.elements), grid.gens
        island = network_of(after).topology.island[gens.bus]
        able = running_gens(after) & (reach > 0)
        if not able.any():
            return
        able &= island == np.bincount(island[able], reach[able]).argmax()
        slope = broken @ self.rows.gradients.by_p
        slope -= np.average(slope[able], weights=reach[able])
        room = np.stack([gens.p_max_mw - gens.p_mw, gens.p_mw - gens.p_min_mw], axis=1) / grid.base_mva
        # The dispatch can make room for a move, at a cost.
        gain = np.clip(room, reach[:, None] / 5, reach[:, None]) * np.outer(slope, [-1, 1])
        gain[~able] = -np.inf
        gain.flat[self.movers] = -np.inf
        best = (2 * np.argsort(-gain, axis=0, kind="stable")[:_NEW_MOVERS] + np.arange(2)).ravel()
        best = best[np.isfinite(gain.flat[best])]
        self.movers, self.moves = np.append(self.movers, best), np.append(self.moves, np.zeros(len(best)))


def _furthest(grid: Grid, base: Solution) -> tuple[Solution | None, bool]:
    """The power flow of an outaged grid, or else that of as much of the outage as it can take; and which."""
    flow = PowerFlow(grid, base.q_limits)
    if (direct := flow.solve(base, robust=False)).status == "converged":
        return direct, True
    eased = ease_in(grid, base, distributed_slack=False)
    if isinstance(eased, Nose):
        system = System(grid, base.q_limits)
        start = warm_start(system, base)
        assert start is not None  # or there would be no nose
        lost = system.surplus(schedule_of(grid), start.vm, start.va).view(np.complex128)[:, 0]
        fixed_mva = grid.buses.fixed_mva - (1 - eased.share) * grid.base_mva * lost
        part = PowerFlow(replace(grid, buses=replace(grid.buses, fixed_mva=fixed_mva)), base.q_limits)
        reached = part.solve(base, robust=False)
    elif eased is None:
        return None, False
    else:
        reached = flow.solve(eased, robust=False)
    return reached if reached.status == "converged" else None, not isinstance(eased, Nose)
