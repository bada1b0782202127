"""The last resort for a case with a surplus of Mvar: the solution that its file stores.

Other programs lock a generator at a reactive limit once it has swung to it a few times. They can so store a
state that meets every equation and limit, in a case that has no solution with all of its regulators at work.
"""

from dataclasses import replace

import numpy as np

from gridmargin.grid.schedule import regulating_gens, schedule_of
from gridmargin.powerflow.equations import System
from gridmargin.powerflow.newton import within_limits
from gridmargin.powerflow.solution import Solution, solved
from gridmargin.powerflow.start import warm_start

_OFF_SET_POINT = 1e-4  # pu: beyond the rounding of stored voltages
_SAME_STATE = 0.005  # pu: a solution that is further from the file's is not the file's


def stored_solution(system: System) -> Solution | None:
    """The file's state, if locking generators at their lower Mvar limits makes it a solution.

    Those at an upper limit are never locked: that would pass a voltage collapse for a solution.
    """
    grid, regulation, topology = system.grid, system.regulation, system.network.topology
    if (start := warm_start(system, "file")) is None:
        return None
    output = system.output(system.surplus(schedule_of(grid), start.vm, start.va))
    excess = start.vm[regulation.target] - regulation.vm_set
    stopped = regulation.limited & (np.abs(excess) > _OFF_SET_POINT)
    side = np.where(2 * output > regulation.low + regulation.high, 1, -1) * stopped
    gens = grid.gens
    locked = regulating_gens(grid) & regulation.buses_of((side < 0) & (excess < 0))[topology.lead[gens.bus]]
    if not locked.any() or not np.isfinite(gens.q_min_mvar[locked]).all():
        return None
    gens = replace(
        gens, regulating=gens.regulating & ~locked, q_mvar=np.where(locked, gens.q_min_mvar, gens.q_mvar)
    )
    held = System(replace(grid, gens=gens), system.q_limits)
    side = side[np.searchsorted(regulation.bus, held.regulation.bus)]
    end = within_limits(held, schedule_of(held.grid), replace(start, side=side))
    affected = topology.active & np.isin(topology.island, topology.island[gens.bus[locked]])
    if not end.converged or np.abs(end.vm - start.vm)[affected].max() > _SAME_STATE:
        return None
    names = ", ".join(grid.title_of(gens.ids[at]) for at in np.flatnonzero(locked).tolist())
    reason = (
        "no solution was found with every regulator at work, so this is the file's stored state, which may "
        f"not be stable: in it these units stay at their lower Mvar limit, below their set points: {names}"
    )
    return replace(solved(held, end), reason=reason)
