"""Telling the solution that a grid runs at from the others that its equations have."""

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.kernel import native
from gridmargin.kernel.pivoting import SingularMatrixError
from gridmargin.powerflow.equations import Equations, Factor
from gridmargin.powerflow.jacobian import factorise

# Inside this range (pu), a voltage is taken to be on the near side without a test.
_PLAUSIBLE_VM = (0.85, 1.25)
# A bus with no injection also balances at zero volts.
_DEAD_VM = 0.05


def is_operable(equations: Equations, vm: Floats, va: Floats, factor: Factor | None = None) -> bool:
    """Whether a solution lies on the near side of every nose.

    On the far side, more Mvar lower a voltage that is far from nominal, or more MW narrow an angle
    that is past 90°.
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
    # At either end of a series capacitor, or of a star point's negative leg, Mvar work backwards anyway.
    capacitive = topology.carrying & (system.grid.branches.x < 0)
    odd = np.setdiff1d(odd, system.network.end_buses.reshape(-1, 2)[capacitive])
    # So do they at a generator that backs off to hold a remote bus. Judge with its own voltage held.
    held, regulating = equations.held, equations.side == 0
    try:
        if not system.regulation.direct[regulating].all():
            held, lu = system.held(regulating), native.BlockLU(system.network.pattern)
            factor = factorise(lu, system.network, vm, va, held, equations.schedule.load_slope(vm))
        factor = factor or equations.factorise(vm, va)
    except SingularMatrixError:
        return False
    push = np.zeros((n, 2))
    push[odd, 1] = 1
    if len(odd) and (factor.solve(push * ~held)[odd, 1] < -1e-6).any():
        return False
    if not len(wide):
        return True
    from_bus, to_bus, sign = topology.from_bus[wide], topology.to_bus[wide], np.sign(np.sin(across[wide]))
    push[:, 0], push[:, 1] = np.bincount(from_bus, sign, n) - np.bincount(to_bus, sign, n), 0
    response = factor.solve(push * ~held)[:, 0]
    return bool((sign * (response[from_bus] - response[to_bus]) >= 0).all())
