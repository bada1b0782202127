"""What a state cannot vouch for: limits where the topology is in doubt, and islands that it did not solve."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from gridmargin.grid.arrays import Bools, Ints
from gridmargin.grid.network import network_of
from gridmargin.grid.state import State

_Derived = TypeVar("_Derived", bound=State)


def buses_in_doubt(state: State) -> Bools:
    """The state's doubtful buses, and those that are merged with one."""
    lead = network_of(state.grid).topology.lead
    doubted = np.zeros(len(lead), np.bool_)
    doubted[lead[state.doubtful_buses]] = True
    return doubted[lead]


def is_partial(state: State) -> bool:
    """Whether the state leaves out an island with load, so that it can give no all-clear."""
    return any(each.load_mw for each in state.unsolved_islands)


def limits_in_doubt(state: State, key: Ints) -> Bools:
    """For these values of `Limits.key`, whether the bus, or either end of the branch, is in doubt."""
    if not len(state.doubtful_buses):
        return np.zeros(len(key), np.bool_)
    doubted, branches, (element, kind) = buses_in_doubt(state), state.grid.branches, np.divmod(key, 3)
    found, thermal = np.zeros(len(key), np.bool_), kind == 0
    found[thermal] = (doubted[branches.from_bus] | doubted[branches.to_bus])[element[thermal]]
    found[~thermal] = doubted[element[~thermal]]
    return found


def with_doubts_of(state: State, derived: _Derived) -> _Derived:
    """A power flow that was solved from a state knows no more than that state did."""
    if not (len(state.doubtful_buses) or state.unsolved_islands):
        return derived
    return replace(
        derived,
        doubtful_buses=state.doubtful_buses,
        unsolved_islands=state.unsolved_islands + derived.unsolved_islands,
        unsolved_buses=np.union1d(state.unsolved_buses, derived.unsolved_buses),
    )
