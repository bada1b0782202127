"""Telling the solution that a grid runs at from the others that its equations have."""

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.kernel.pivoting import SingularMatrixError
from gridmargin.powerflow.equations import Equations

# Above this (pu), a voltage that falls with more Mvar is taken for the work of a series capacitor.
_LOW_VM = 0.85
# A bus with no injection also balances at zero volts.
_DEAD_VM = 0.05


def is_operable(equations: Equations, vm: Floats, va: Floats) -> bool:
    """Whether a solution lies on the near side of every nose.

    On the far side, more Mvar lower a low voltage, or more MW narrow an angle that is past 90°.
    """
    system = equations.system
    topology, n = system.network.topology, len(vm)
    low = np.flatnonzero((vm < _LOW_VM) & topology.active)
    across = va[topology.from_bus] - va[topology.to_bus] - np.radians(system.grid.branches.shift_deg)
    wide = np.flatnonzero(np.abs(across) > np.pi / 2)
    wide = wide[(np.cos(across[wide]) < 0) & topology.carrying[wide] & (system.grid.branches.x[wide] > 0)]
    if not len(low) and not len(wide):
        return True
    if (vm[low] < _DEAD_VM).any():
        return False
    from_bus, to_bus = topology.from_bus[wide], topology.to_bus[wide]
    push = np.zeros((n, 2, 2))
    push[low, 1, 0] = 1
    sign = np.sign(np.sin(across[wide]))
    push[:, 0, 1] = np.bincount(from_bus, sign, n) - np.bincount(to_bus, sign, n)
    try:
        response = equations.factorise(vm, va).solve(push * equations.free[:, :, None])
    except SingularMatrixError:
        return False
    widening = sign * (response[from_bus, 0, 1] - response[to_bus, 0, 1])
    return bool((response[low, 1, 0] > -1e-6).all() and (widening >= 0).all())
