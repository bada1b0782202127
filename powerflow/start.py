"""Where Newton's method starts: at stored voltages, or at a profile that needs none."""

import numpy as np

from gridmargin.grid.arrays import Bools, Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import Schedule, running_gens, schedule_of
from gridmargin.grid.state import State
from gridmargin.kernel import native
from gridmargin.powerflow.equations import Equations, System
from gridmargin.powerflow.jacobian import held_variables
from gridmargin.powerflow.newton import Iterate, newton
from gridmargin.powerflow.solution import Solution

# The mismatch (pu) at which the losses are known well enough to hand the imbalance to the reference.
_HAND_OVER = 1e-1


def warm_start(system: System, start: str | State) -> Iterate | None:
    """The voltages of the file or of a state, with its reactive limits. None if it lacks a voltage."""
    buses, topology, regulation = system.grid.buses, system.network.topology, system.regulation
    if isinstance(start, State):
        vm, va = start.vm, start.va
    elif start == "file":
        vm, va = buses.vm, np.radians(buses.va_deg)
    elif start == "flat":
        return None
    else:
        raise ValueError(f"start must be 'flat', 'file' or a state, not {start!r}")
    if len(vm) != topology.size:
        raise ValueError(f"the start has {len(vm)} buses, but the grid has {topology.size}")
    vm, va = np.where(topology.active, vm, 1.0), np.where(topology.active, va, 0.0)
    if not ((vm > 0).all() and np.isfinite(vm + va).all()):
        return None
    side = regulation.all_regulating()
    if isinstance(start, Solution):
        side = start.at_limit[regulation.bus]
    elif isinstance(start, State) and start.status == "converged" and system.q_limits:
        stopped = ~start.operation.holding[regulation.bus]
        output = system.output(system.surplus(schedule_of(system.grid), vm, va))
        side = np.where(2 * output > regulation.low + regulation.high, 1, -1) * stopped
    return Iterate(vm, va, side * regulation.limited)


def flat_start(system: System, schedule: Schedule) -> Iterate:
    """Spread the unknown losses over the generators at first: one reference cannot carry a bad guess."""
    grid, network, topology = system.grid, system.network, system.network.topology
    output = np.maximum(grid.gens.p_mw, 0) * running_gens(grid)
    participation = np.bincount(topology.lead[grid.gens.bus], output, topology.size).astype(np.float64)
    participation[topology.references] += 1e-6
    participation /= np.maximum(np.bincount(topology.island, participation), 1e-6)[topology.island]
    p = (schedule.at(np.ones(topology.size)) - network.shunt).real
    p -= participation * np.bincount(topology.island, p)[topology.island]
    profile = regulated_profile(system, p)
    equations = Equations(system, schedule, profile.side)
    spread = newton(equations, profile.vm, profile.va, participation=participation, tolerance=_HAND_OVER)
    return spread if spread.converged else profile


def regulated_profile(system: System, p: Floats) -> Iterate:
    """The linear profile of the injections `p`, with every controller and target at its set point."""
    regulation, n = system.regulation, system.network.topology.size
    vm_set = np.zeros(n)
    vm_set[regulation.bus] = regulation.vm_set
    vm_set[regulation.target] = regulation.vm_set
    return Iterate(*linear_profile(system.grid, p, vm_set > 0, vm_set), regulation.all_regulating())


def linear_profile(grid: Grid, p: Floats, holding: Bools, vm_set: Floats) -> tuple[Floats, Floats]:
    """Magnitudes smoothed between the held buses, and the DC angles of the injections `p`.

    A branch carries b·(θ_from − θ_to − shift), and in the same way b·(ln v_from − ln v_to − ln tap),
    so one factorisation gives both, and a phase shift of any size or an off-nominal tap starts level.
    """
    network = network_of(grid)
    topology, branches = network.topology, grid.branches
    n, from_bus, to_bus = topology.size, topology.from_bus, topology.to_bus
    held = held_variables(topology, holding)
    start = np.zeros((n, 2))
    start[:, 0] = np.append(np.radians(grid.buses.va_deg[topology.references]), 0)[topology.island]
    start[:, 1] = np.log(np.where(holding, vm_set, 1))

    lu = native.BlockLU(network.pattern)
    size = topology.carrying / np.abs(network.impedance)
    # Series capacitors keep their sign, unless they cancel a line exactly.
    for b in (np.copysign(size, network.impedance.imag), size):
        two_port = np.outer(-1j * b, [1, -1, -1, 1])
        no_shunt = np.zeros(n, np.complex128)
        lossless = native.Admittance(network.pattern, from_bus, to_bus, two_port, no_shunt)
        if lossless.factor_jacobian(lu, np.ones(n), np.zeros(n), held, no_shunt) < 1e6:
            break

    rhs = np.stack([p, np.zeros(n)], axis=1)
    for column, offset in enumerate((np.radians(branches.shift_deg), np.log(branches.tap))):
        flow = b * (start[from_bus, column] - start[to_bus, column] - offset)
        rhs[:, column] -= np.bincount(from_bus, flow, n) - np.bincount(to_bus, flow, n)
    rhs[held] = 0
    profile = start + lu.solve(rhs)
    return np.exp(profile[:, 1]), np.ascontiguousarray(profile[:, 0])
