"""The columns of MATPOWER's tables, under MATPOWER's own names."""

COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
    "switch": "F_BUS T_BUS PSW QSW STATE THERMAL_RATING STATUS",  # an extension from PowerModels.jl
}


def positions(table: str) -> dict[str, int]:
    """Each column's position, from 0."""
    return {name: position for position, name in enumerate(COLUMNS[table].split())}


def _numbered(table: str, *spans: tuple[int, int]) -> dict[str, int]:
    names = COLUMNS[table].split()
    return {names[number - 1]: number for first, last in spans for number in range(first, last + 1)}


# What MATPOWER's idx_ functions return, in their order. Columns count from 1 there.
INDEX_FUNCTIONS = {
    "idx_bus": {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4} | _numbered("bus", (1, 17)),
    "idx_brch": _numbered("branch", (1, 11), (14, 19), (12, 13), (20, 21)),
    "idx_gen": _numbered("gen", (1, 10), (22, 25), (11, 21)),
    "idx_cost": {"PW_LINEAR": 1, "POLYNOMIAL": 2} | _numbered("gencost", (1, 5)),
}
