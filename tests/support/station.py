"""A small node-breaker grid with one of everything that a point can be on. The base is 100 MVA.

G                                                    coupler
(1) ------- line ------- (2) --CB-- (3) busbar A ------CB------ (4) busbar B --CB-- (5) load, capacitor
 |                                   |                           |
 +============== DC link ============+                      transformer -- (6) 110 kV, load, small unit
"""

from gridmargin.grid.directory import Label
from gridmargin.grid.formats.draft import (
    BranchRow,
    BusRow,
    DcLinkRow,
    Draft,
    GeneratorRow,
    LoadRow,
    ShuntRow,
    SwitchRow,
)
from gridmargin.grid.model import BusKind, Steps

TAPS = (0.95, 0.975, 1.0, 1.025, 1.05)  # the positions −2 to 2
BANKS_MVAR = (0.0, 10.0, 20.0, 35.0)  # the positions 0 to 3


def station():
    draft = Draft(100.0)
    for number in range(1, 7):
        kind = BusKind.REFERENCE if number == 1 else BusKind.LOAD
        draft.buses.append(BusRow(f"bus:{number}", kind=kind, base_kv=110.0 if number == 6 else 220.0))
    draft.branches += [
        BranchRow(
            "branch:line",
            0,
            1,
            r=0.005,
            x=0.05,
            b=0.04,
            rating_mva=200.0,
            emergency_mva=240.0,
            in_service=True,
        ),
        BranchRow("branch:transformer", 3, 5, r=0.0, x=0.1, tap=0.975, in_service=True),
    ]
    limits = {"q_min_mvar": -90.0, "q_max_mvar": 90.0, "in_service": True}
    draft.gens += [
        GeneratorRow("gen:large", 0, vm_set=1.02, regulated_bus=0, p_mw=100.0, p_max_mw=400.0, **limits),
        GeneratorRow(
            "gen:small", 5, vm_set=1.0, regulated_bus=3, p_mw=10.0, p_min_mw=5.0, p_max_mw=30.0, **limits
        ),
    ]
    draft.loads += [
        LoadRow("load:town", 4, p_mw=80.0, q_mvar=30.0, in_service=True),
        LoadRow("load:mill", 5, p_mw=50.0, q_mvar=10.0, in_service=True),
    ]
    draft.shunts.append(ShuntRow("shunt:bank", 4, g_mw=0.0, b_mvar=20.0, in_service=True))
    draft.switches += [
        SwitchRow("switch:line", 1, 2, True),
        SwitchRow("switch:coupler", 2, 3, True),
        SwitchRow("switch:town", 4, 3, True),
    ]
    draft.dc_links.append(
        DcLinkRow(
            "dc:link", 0, 2, 40.0, True, loss_mw=1.0, loss_share=0.025, q_from_mvar=-15.0, q_to_mvar=-12.0
        )
    )
    draft.branch_steps.append(Steps(1, -2, {"tap": TAPS}))
    draft.shunt_steps.append(Steps(0, 0, {"b_mvar": BANKS_MVAR}))
    draft.labels["branch:line"] = Label(name="Abel–Adams 1")
    return draft.finish("station")
