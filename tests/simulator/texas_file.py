"""Writes the demo's grid file from the `matpower` package: `python -m tests.simulator.texas_file`."""

from matpowercaseframes import CaseFrames
from scipy.io import savemat

from gridmargin.simulator.story import TEXAS
from tests.support.cases import matpower_path

# The leading columns of each table: its inputs, without an optimal power flow's results.
COLUMNS = {"bus": 13, "gen": 10, "branch": 13, "gencost": 7}


def figures():
    frames = CaseFrames(str(matpower_path("case_ACTIVSg2000")))
    tables = {name: getattr(frames, name).to_numpy(float)[:, :count] for name, count in COLUMNS.items()}
    return {"version": "2", "baseMVA": float(frames.baseMVA), **tables}


if __name__ == "__main__":
    savemat(TEXAS, {"mpc": figures()}, do_compression=True)
