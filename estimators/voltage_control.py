"""Which generators of an estimate hold their voltage, and which are at a reactive limit."""

from dataclasses import replace

import numpy as np

from gridmargin.grid.arrays import Bools, Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import floating_references, regulating_gens, share_mvar
from gridmargin.grid.state import Operation, State, vm_deviation

# Near a limit is within this many typical sigmas of it, plus this share of the output.
_NEAR_SIGMAS, _NEAR_SHARE = 3.0, 0.02
# How far a voltage must have left its set point (pu): at all, and by more than noise.
_OFF_SET_POINT, _CLEARLY_OFF = 1e-4, 4e-3
# To release a generator it takes this many of the estimate's own sigmas too, which are wide at a weak bus.
_RELEASE_SIGMAS = 5.0


def with_voltage_control(grid: Grid, state: State, noise_mvar: float, held: Bools | None) -> Operation:
    """The grid with set points and reactive limits that keep a power flow in this state.

    `held` says which generators were not at a limit in an earlier one.
    """
    gens, topology, regulating = grid.gens, network_of(grid).topology, regulating_gens(grid)
    bus = topology.lead[gens.bus]
    output, low, high = (
        np.bincount(bus[regulating], q_mvar[regulating], topology.size).astype(np.float64)
        for q_mvar in (gens.q_mvar, gens.q_min_mvar, gens.q_max_mvar)
    )
    q_mvar = share_mvar(grid, regulating, output)
    vm = state.vm[gens.regulated_bus]
    may_stop = regulating & state.q_limits & ~np.isin(bus, topology.references)
    near = _NEAR_SIGMAS * noise_mvar + _NEAR_SHARE * np.abs(output[bus])
    noise = np.zeros(len(bus))
    if held is not None and len(stopped := np.flatnonzero(may_stop & ~held)):
        sigma = vm_deviation(state, gens.regulated_bus[stopped])
        noise[stopped] = 0 if sigma is None else _RELEASE_SIGMAS * sigma
    at_high = may_stop & _at_limit(np.abs(output - high)[bus] / near, gens.vm_set - vm, noise, held)
    at_low = may_stop & _at_limit(np.abs(output - low)[bus] / near, vm - gens.vm_set, noise, held)

    holding = np.zeros(topology.size, np.bool_)
    holding[bus[regulating]] = holding[topology.references] = True
    holding[bus[at_high | at_low]] = holding[floating_references(grid)] = False
    at_high, at_low = (regulating & np.isin(bus, bus[side]) for side in (at_high, at_low))
    # A stopped generator keeps its set point, unless noise has put the voltage on the wrong side of it.
    keeps_set_point = (at_high & (gens.vm_set > vm)) | (at_low & (gens.vm_set < vm)) | ~regulating
    controlled = replace(
        gens,
        q_mvar=q_mvar,
        vm_set=np.where(keeps_set_point, gens.vm_set, vm),
        q_max_mvar=np.where(at_high, q_mvar, np.maximum(gens.q_max_mvar, q_mvar)),
        q_min_mvar=np.where(at_low, q_mvar, np.minimum(gens.q_min_mvar, q_mvar)),
    )
    return Operation(replace(grid, gens=controlled), holding)


def _at_limit(gap: Floats, sag: Floats, noise: Floats, held: Bools | None) -> Bools:
    """Judge from the gap to a limit, in units of nearness, and the voltage's move the way that it explains.

    Distances jump when a generator changes sides, so after the first frame it takes clear evidence.
    """
    if held is None:
        return (gap < 1) & (sag > _OFF_SET_POINT)
    stops = ((gap < 1) & (sag > _CLEARLY_OFF)) | ((gap < 0.2) & (sag > _OFF_SET_POINT))
    return np.where(held, stops, (gap < 2.5) & (sag > -np.maximum(noise, _CLEARLY_OFF)))
