"""A first state for the estimator, from no voltages at all."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmargin.estimators.gain import HELD, Gain
from gridmargin.estimators.layout import Quantity
from gridmargin.estimators.problem import Problem, Voltages
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import running_gens, schedule_of
from gridmargin.powerflow.start import linear_profile

# A schedule whose DC solution has a larger angle across a branch (rad) is not one to start from.
_WIDEST_ANGLE = 1.0
# Keeps the angles that no active power determines where the profile put them.
_ANGLE_DAMPING = 1e-3


def profiles(grid: Grid) -> Iterator[Voltages]:
    """Starts to try in turn: the schedule's DC flows, then no flows. Both allow for taps and phase shifts."""
    network = network_of(grid)
    topology, n = network.topology, network.topology.size
    holding = np.zeros(n, np.bool_)
    holding[topology.references] = holding[topology.lead[grid.gens.bus[running_gens(grid)]]] = True
    p = schedule_of(grid).at(np.ones(n)).real
    size = np.abs(p)
    p = (
        p
        - size
        * (np.bincount(topology.island, p) / np.maximum(np.bincount(topology.island, size), 1e-9))[
            topology.island
        ]
    )
    for injections in (p, np.zeros(n)):
        vm, va = linear_profile(grid, injections, holding, np.ones(n))
        across = va[topology.from_bus] - va[topology.to_bus] - np.radians(grid.branches.shift_deg)
        if injections is not p or not (np.abs(across[topology.carrying]) > _WIDEST_ANGLE).any():
            yield Voltages(vm * topology.active, va)


def fit_angles(problem: Problem, start: Voltages) -> Voltages:
    """One step in the angles alone, from the active powers alone: a DC estimate.

    Until the flows are about right, the reactive losses are not, and would drag the magnitudes towards a
    false optimum.
    """
    structure = problem.structure
    active_power = replace(problem, weights=problem.weights * (structure.quantity == Quantity.P))
    if not active_power.weights.any():
        return start
    structure.meters.linearise(*start)
    diagonal = structure.diagonal + np.array([_ANGLE_DAMPING, HELD])
    gain = Gain(structure.pattern, structure.meters, active_power.weights, diagonal)
    return start.stepped(gain.solve(active_power.evaluate(start)[2]))


def without_lone_currents(problem: Problem) -> Problem:
    """The problem less its current magnitudes and angles, which have many optima far from the solution."""
    lone = np.isin(problem.structure.quantity, (Quantity.MAGNITUDE, Quantity.ANGLE)) & (problem.weights > 0)
    return replace(problem, weights=problem.weights * ~lone) if lone.any() else problem
