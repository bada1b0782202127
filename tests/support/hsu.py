"""The examples of Hsu (2015), chapters 6 and 7.

(1) slack ---- (2)
   \\          /
    `-- (3) -'
"""

from dataclasses import replace

from tests.support.cases import matpower_grid
from tests.support.small_case import read_case

# Table 7.7, and the lossless column of table 7.8.
FOURTEEN_VM = [1, 0.902, 0.799, 0.821, 0.840, 0.758, 0.767, 0.767, 0.742, 0.734, 0.741, 0.737, 0.730, 0.710]
FOURTEEN_VA_DEG = [
    *(0, -4.794, -15.221, -11.658, -9.653, -19.421, -17.221),
    *(-17.221, -20.453, -20.853, -20.399, -21.121, -21.262, -22.890),
]
FOURTEEN_LOSSLESS_DEG = [
    *(0, -5.5070, -14.1033, -11.5329, -9.8707, -15.9411, -15.0181),
    *(-15.0181, -16.8507, -17.1923, -16.8255, -17.2541, -17.5538, -18.7530),
]


def loads_on_lines(folder, injections, lines, impedance):
    """A slack at bus 1 and these injections (pu) at the others. The case is left in the folder as small.m."""
    buses = "".join(
        f"{i} {3 if i == 1 else 1} {-100 * s.real} {-100 * s.imag} 0 0 1 1 0 100 1 1.1 0.9;\n"
        for i, s in enumerate([0j, *injections], 1)
    )
    branches = "".join(f"{i} {k} {impedance.real} {impedance.imag} 0 0 0 0 0 0 1 0 0;\n" for i, k in lines)
    gen = "1 0 0 999 -999 1 100 1 999 0"
    tables = f"mpc.bus = [\n{buses}];\nmpc.gen = [{gen}];\nmpc.branch = [\n{branches}];\n"
    return read_case(folder, f"function mpc = small\nmpc.version = '2';\nmpc.baseMVA = 100;\n{tables}")


def three_buses(folder, injections=(1.5 + 0.057j, -1 + 0.036j), impedance=0.001 + 0.1j):
    """§7.1.1, with the signs that give the printed solution."""
    return loads_on_lines(folder, injections, [(1, 2), (2, 3), (3, 1)], impedance)


def fourteen_buses():
    """case14 with the slack at 1 pu, and no other regulation, generator Mvar, charging, taps or shunts."""
    grid = matpower_grid("case14")
    kind = grid.buses.kind.copy()
    kind[1:] = 1
    return replace(
        grid,
        buses=replace(grid.buses, kind=kind),
        branches=replace(grid.branches, b=0 * grid.branches.b, tap=0 * grid.branches.tap + 1),
        shunts=replace(grid.shunts, b_mvar=0 * grid.shunts.b_mvar),
        gens=replace(grid.gens, q_mvar=0 * grid.gens.q_mvar, vm_set=0 * grid.gens.vm_set + 1),
    )
