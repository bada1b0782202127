"""Small grids of several islands, and the grid files that once showed a fault."""

from pathlib import Path

import numpy as np
from pypower.idx_brch import F_BUS, T_BUS
from pypower.idx_bus import BUS_I
from pypower.idx_gen import GEN_BUS

FAULTS = Path(__file__).parent.parent / "fixtures" / "faults"


def side_by_side(*cases):
    """One case with each of these as an island. The buses of the second are numbered from 101, and so on."""
    numbered = {"bus": [BUS_I], "gen": [GEN_BUS], "branch": [F_BUS, T_BUS]}
    joined = {"baseMVA": cases[0]["baseMVA"]}
    for table, columns in numbered.items():
        width = min(case[table].shape[1] for case in cases)
        parts = [np.array(case[table][:, :width], float) for case in cases]
        for place, part in enumerate(parts):
            part[:, columns] += 100 * place
        joined[table] = np.vstack(parts)
    return joined
