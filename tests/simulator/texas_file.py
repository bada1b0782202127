"""Writes the demo's grid file from the `matpower` package: `python -m tests.simulator.texas_file`."""

import re

import numpy as np
from matpowercaseframes import CaseFrames
from scipy.io import savemat

from gridmargin.simulator.story import TEXAS
from tests.support.cases import matpower_path

# The leading columns of each table: its inputs, without an optimal power flow's results.
COLUMNS = {"bus": 13, "gen": 10, "branch": 13, "gencost": 7}
LABELS = ("bus_name", "gentype", "genfuel")


def figures():
    frames = CaseFrames(str(matpower_path("case_ACTIVSg2000")))
    tables = {name: getattr(frames, name).to_numpy(float)[:, :count] for name, count in COLUMNS.items()}
    source = matpower_path("case_ACTIVSg2000").read_text()
    for name in LABELS:
        cells = re.findall("'(.*)'", source.partition(f"mpc.{name} = {{")[2].partition("}")[0])
        tables[name] = np.array(cells, object)[:, None]
    return {"version": "2", "baseMVA": float(frames.baseMVA), **tables}


if __name__ == "__main__":
    savemat(TEXAS, {"mpc": figures()}, do_compression=True)
