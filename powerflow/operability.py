"""Telling the solution that a grid runs at from the others that its equations have."""

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.kernel.pivoting import SingularMatrixError
from gridmargin.powerflow.equations import Equations

# Inside this range (pu), a voltage that falls with more Mvar is taken for the work of a series capacitor.
_PLAUSIBLE_VM = (0.85, 1.25)
# A bus with no injection also balances at zero volts.
_DEAD_VM = 0.05


def is_operable(equations: Equations, vm: Floats, va: Floats) -> bool:
    """Whether a solution lies on the near side of every nose.

    On the far side, more Mvar lower a voltage that is far from nominal, or more MW narrow an angle that is past 90°.
    """
    system = equations.system
    topology, n = system.network.topology, len(vm)
    odd = np.flatnonzero(((vm < _PLAUSIBLE_VM[0]) | (vm > _PLAUSIBLE_VM[1])) & topology.active)
    across = va[topology.from_bus] - va[topology.to_bus] - np.radians(system.grid.branches.shift_deg)
    wide = np.flatnonzero(np.abs(across) > np.pi / 2)
    wide = wide[(np.cos(across[wide]) < 0) & topology.carrying[wide] & (system.grid.branches.x[wide] > 0)]
    if not len(odd) and not len(wide):
        return True
    if (vm[odd] < _DEAD_VM).any():
        return False
    from_bus, to_bus = topology.from_bus[wide], topology.to_bus[wide]
    push = np.zeros((n, 2, 2))
    push[odd, 1, 0] = 1
    sign = np.sign(np.sin(across[wide]))
    push[:, 0, 1] = np.bincount(from_bus, sign, n) - np.bincount(to_bus, sign, n)
    try:
        response = equations.factorise(vm, va).solve(push * equations.free[:, :, None])
    except SingularMatrixError:
        return False
    widening = sign * (response[from_bus, 0, 1] - response[to_bus, 0, 1])
    return bool((response[odd, 1, 0] > -1e-6).all() and (widening >= 0).all())
