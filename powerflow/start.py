"""A starting point that needs no stored voltages."""

import numpy as np

from gridmargin.grid.arrays import Bools, Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.kernel import native
from gridmargin.powerflow.jacobian import held_variables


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
