"""The reduced space: functions of a power flow's solution, as functions of its set points alone.

With the equations g(x, u) = 0, a function h(x) has the gradient −λᵀ·∂g/∂u, where (∂g/∂x)ᵀ·λ = ∂h/∂x. That is
one transposed solve for each function, however many controls there are (Kardoš, Kourounis and Schenk,
"Reduced-Space Interior Point Methods in Power Grid Problems", 2021).
"""

from dataclasses import dataclass

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.grid.schedule import regulating_gens, running_gens, schedule_of
from gridmargin.powerflow.equations import Equations, System
from gridmargin.powerflow.solution import Solution


@dataclass(frozen=True, eq=False)
class Reduced:
    """Gradients in per unit, with a row for each function. Controllers stay at or off their limits."""

    by_p: Floats  # by generator
    by_q: Floats  # by generator: 0 for one that regulates a voltage
    by_set_point: Floats  # by generator: a bus's whole gradient stands at the first of its generators
    by_injection: Floats  # the active power at each bus


def reduced(solution: Solution, by_state: Floats) -> Reduced:
    """From gradients by each lead's (θ, v): shape (buses, 2, functions). Raises SingularMatrixError."""
    grid = solution.grid
    system, schedule = System(grid, solution.q_limits), schedule_of(grid)
    regulation, network, lead = system.regulation, system.network, system.network.topology.lead
    vm, va = np.where(network.topology.active, solution.vm, 1.0), solution.va
    equations = Equations(system, schedule, solution.at_limit[regulation.bus])
    free = equations.free[:, :, None]
    adjoint = equations.factorise(vm, va).solve(by_state * free, transposed=True) * free

    # A held voltage is a variable that moves the equations. Any other set point is linear in one of them.
    weights = np.ascontiguousarray((adjoint[:, 0] + 1j * adjoint[:, 1]).T)
    through = np.array([network.admittance.power_gradient(vm, va, each)[:, 1] for each in weights])
    through += (weights.conj() * schedule.load_slope(vm)).real
    still = np.zeros((len(vm), 2))
    gain = (equations.mismatch(still, vm - 1) - equations.mismatch(still, vm))[:, 1]
    by_controller = ((by_state[:, 1].T - through) * equations.held[:, 1] + weights.imag * gain)[
        :, regulation.bus
    ]

    bus, running, regulating = lead[grid.gens.bus], running_gens(grid), regulating_gens(grid)
    gens = np.flatnonzero(regulating)
    first = gens[np.unique(bus[gens], return_index=True)[1]]
    by_set_point = np.zeros((len(weights), len(bus)))
    by_set_point[:, first] = by_controller[:, np.searchsorted(regulation.bus, bus[first])]
    return Reduced(
        weights.real[:, bus] * running,
        weights.imag[:, bus] * (running & ~regulating),
        by_set_point,
        weights.real[:, lead],
    )
