"""Which parameters a scan may change, and which of its results may be adopted."""

from dataclasses import dataclass, replace

import numpy as np

from gridmargin.estimators.observability.analysis import Observability
from gridmargin.estimators.parameters.joint_fit import ParameterEstimate
from gridmargin.estimators.parameters.priors import Error, Parameters
from gridmargin.grid.areas import monitored
from gridmargin.grid.arrays import Bools, Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of
from gridmargin.grid.points import Kind, Table


@dataclass(frozen=True, eq=False)
class Freedom:
    """A gross error that may not be adopted is still allowed for in a fit, so that it bends nothing else."""

    free: Bools
    metered: Bools  # shunts that follow their own Mvar meters, in `topology/`
    mimics: Bools  # a gross error in these looks much like a wrong status

    def adopted(
        self, parameters: Parameters, found: ParameterEstimate, otherwise: Floats, *, mimics: bool
    ) -> ParameterEstimate:
        """`found`, with the values of `otherwise` in place of what is out of bounds or not to be adopted."""
        value = found.value
        outside = (value < parameters.low) | (value > parameters.high)
        refused = self.metered | (found.gross & (outside | (self.mimics & (not mimics))))
        # A shunt that the file has out is not put in for a doubt.
        refused[parameters.at[Error.SHUNT]] |= (
            ~parameters.grid.shunts.in_service & ~found.gross[parameters.at[Error.SHUNT]]
        )
        value = np.where(refused, otherwise, np.clip(value, parameters.low, parameters.high))
        return replace(found, value=value, gross=found.gross & ~refused, named=found.named & ~refused)


def told_by_telemetry(parameters: Parameters, reported: Grid, heard: Bools) -> Bools:
    """The taps, shifts and shunts whose setting these points give. One that shows in may still be wrong."""
    told, at = np.zeros(len(parameters), np.bool_), parameters.at
    told[at[Error.TAP]] = parameters.telemetered(heard, Kind.TAP, Kind.POSITION, table=Table.BRANCH)
    told[at[Error.SHIFT]] = parameters.telemetered(heard, Kind.SHIFT, Kind.POSITION, table=Table.BRANCH)
    told[at[Error.SHUNT]] = parameters.telemetered(heard, Kind.POSITION, table=Table.SHUNT) | (
        parameters.telemetered(heard, Kind.STATUS, table=Table.SHUNT) & ~reported.shunts.in_service
    )
    return told


def freedom_in(parameters: Parameters, grid: Grid, seen: Observability, heard: Bools, told: Bools) -> Freedom:
    """Nothing is learned of what is dead, external or unobservable, where no meter has a say."""
    topology, at = network_of(grid).topology, parameters.at
    branches = topology.carrying & seen.between(topology.from_bus, topology.to_bus)
    branches &= monitored(grid, Table.BRANCH)
    shunts = seen.buses[grid.shunts.bus] & monitored(grid, Table.SHUNT)
    free = np.concatenate([np.tile(branches, Error.SHUNT), shunts, heard])
    metered, mimics = np.zeros(len(parameters), np.bool_), parameters.error < Error.TAP
    metered[at[Error.SHUNT]] = parameters.telemetered(heard, Kind.Q, table=Table.SHUNT)
    mimics[at[Error.SHUNT]] = np.isin(
        grid.shunts.bus, np.append(grid.switches.from_bus, grid.switches.to_bus)
    )
    return Freedom(free & parameters.exists & ~told, metered, mimics)
