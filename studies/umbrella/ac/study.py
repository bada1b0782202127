"""The AC umbrella study: the intact grid and each outage, as one task each.

This is Danielski's contingency-based partitioning. A state's proofs use none but its own limits, so they hold
however the states are tied together: with no move after an outage, or with any ramp.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from gridmargin.advisors.opf.dc.opf import Secure
from gridmargin.advisors.opf.dc.outages import selected
from gridmargin.advisors.opf.own_dispatch import for_dispatch
from gridmargin.advisors.opf.umbrella_set import UmbrellaSet
from gridmargin.advisors.tasks import Progress, TaskMap, followed, in_process, quietly
from gridmargin.assessors.contingency.losses import cut_off
from gridmargin.assessors.contingency.selection import OutageLike, Selected, without
from gridmargin.grid.busbars import bare_nodes
from gridmargin.grid.model import Grid
from gridmargin.grid.topology import find_topology
from gridmargin.studies.umbrella.ac.state import StateUmbrella, state_umbrella

MAX_BUSES = 500  # a state takes about six solves for each branch, and a solve grows with the grid


def ac_umbrella(
    grid: Grid,
    secure: Secure | None = "preventive",
    outages: Iterable[OutageLike] | None = None,
    load_range: tuple[float, float] = (1.0, 1.0),
    tasks: TaskMap = in_process,
    progress: Progress = quietly,
) -> UmbrellaSet:
    """The constraints that imply all others. Outages that split the grid or have no solution are named."""
    found = UmbrellaSet(
        status="complete",
        model="ac",
        grid=grid.name,
        secure=secure,
        load_range=load_range,
        total=0,
        umbrella=(),
    )
    if not find_topology(grid).active.any():
        return replace(found, status="infeasible", reason="no bus is connected to a generator or a reference")
    grid = for_dispatch(grid)
    listed = selected(grid, outages) if secure else []
    islanded = dict.fromkeys(each.name for each in listed if _splits(grid, each))
    studied = [each for each in listed if each.name not in islanded]
    results = tasks(_state_after, grid, [(each, load_range) for each in (None, *studied)])
    states = followed(results, "Deciding each state", 1 + len(studied), progress)
    intact: StateUmbrella = next(states)
    if intact.status == "infeasible":
        return replace(
            found, status="infeasible", reason="the relaxation proves that no dispatch is inside the limits"
        )
    if intact.status == "unknown":
        reason = "no dispatch inside the limits was found, nor a proof that there is none"
        return replace(found, status="failed", reason=reason)
    after = list(zip((each.name for each in studied), states, strict=True))
    return _gathered(grid, replace(found, islanded=tuple(islanded)), [(None, intact), *after]).named(grid)


def _splits(grid: Grid, outage: Selected) -> bool:
    before, after = find_topology(grid), find_topology(without(grid, outage.elements))
    return not bare_nodes(grid)[cut_off(before, after)[0]].all()


def _state_after(grid: Grid, outage: Selected | None, load_range: tuple[float, float]) -> StateUmbrella:
    return state_umbrella(
        grid if outage is None else without(grid, outage.elements), outage is None, load_range
    )


def _gathered(
    grid: Grid, found: UmbrellaSet, states: Sequence[tuple[str | None, StateUmbrella]]
) -> UmbrellaSet:
    covered = [(outage, state) for outage, state in states if state.status != "infeasible"]
    return replace(
        found,
        outages=len(covered) - 1,
        unsecured=tuple(outage for outage, state in states if outage and state.status == "infeasible"),
        total=sum(state.total for _, state in covered),
        umbrella=tuple(
            limit.named(grid, outage, undecided)
            for outage, state in covered
            for limit, undecided in state.kept
        ),
    )
