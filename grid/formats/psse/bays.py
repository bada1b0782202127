"""Equipment that was switched out in its substation when the case was saved.

Such a case says so twice: a breaker is open, and the equipment's status is 0 or its node is isolated. Live
statuses come for switches alone, so here the open breaker is left as the one thing that keeps it out.
"""

from collections import Counter
from collections.abc import Collection

import numpy as np

from gridmargin.grid.formats.draft import BranchRow, Draft, GeneratorRow, LoadRow, ShuntRow
from gridmargin.grid.model import BusKind
from gridmargin.grid.naming import STAR_ID
from gridmargin.kernel import native


def leave_to_breakers(draft: Draft, nodes: Collection[int]) -> None:
    """Put what stands alone behind open switches into service. `nodes` are those of the substations."""
    if not nodes:
        return
    section, parted = _sections(draft, nodes)
    injections: list[GeneratorRow | LoadRow | ShuntRow] = [*draft.gens, *draft.loads, *draft.shunts]
    terminals = Counter(section[row.bus] for row in injections)
    terminals.update(section[bus] for row in draft.branches for bus in (row.from_bus, row.to_bus))
    terminals.update(section[bus] for row in draft.dc_links for bus in (row.from_bus, row.to_bus))
    in_bay = [each in parted and terminals[each] == 1 for each in section]
    isolated = {section[bus] for bus in nodes if draft.buses[bus].kind == BusKind.ISOLATED} & parted

    for row in injections:
        row.in_service |= in_bay[row.bus]
    # A star point is cut off when each of its windings is.
    fed = {row.to_bus for row in draft.branches if not in_bay[row.from_bus]}
    for branch in draft.branches:
        ends = branch.from_bus, branch.to_bus
        was_out = not branch.in_service or any(section[bus] in isolated for bus in ends)
        if was_out and any(in_bay[bus] for bus in ends):
            # Where both ends have their switches in the file, those say whether it hangs open at one end.
            dead_star = draft.buses[branch.to_bus].id.startswith(STAR_ID) and branch.to_bus not in fed
            branch.in_service = dead_star or all(bus in nodes for bus in ends) or not _charges(branch)
            if not branch.in_service:
                cause = "a branch that is out has switches at one end only, so it needs a status point"
                draft.warn(branch.id, cause)
    _reconnect(draft, nodes, section, isolated, in_bay)
    for gen in draft.gens:
        if in_bay[gen.bus]:
            _let_regulate(gen, draft)


def _sections(draft: Draft, nodes: Collection[int]) -> tuple[list[int], set[int]]:
    """For each bus, a number that closed switches share out; and those of nodes behind an open one."""
    closed = [(switch.from_bus, switch.to_bus) for switch in draft.switches if switch.in_service]
    ends = np.array(closed, np.int64).reshape(-1, 2).T.copy()
    section: list[int] = native.components(len(draft.buses), ends[0], ends[1]).tolist()
    sides = [(section[switch.from_bus], section[switch.to_bus]) for switch in draft.switches]
    parted = {each for pair in sides if pair[0] != pair[1] for each in pair}
    return section, parted - {each for bus, each in enumerate(section) if bus not in nodes}


def _charges(branch: BranchRow) -> bool:
    """Whether it would draw a current from its closed end, and so change the file's power flow."""
    return bool(branch.b or branch.y_from or branch.y_to)


def _reconnect(
    draft: Draft, nodes: Collection[int], section: list[int], isolated: set[int], in_bay: list[bool]
) -> None:
    """Make isolated nodes ordinary ones, unless that would bring to life what the file has dead."""
    live = [gen.bus for gen in draft.gens if gen.in_service]
    live += [bus for row in draft.branches if row.in_service for bus in (row.from_bus, row.to_bus)]
    kept = {section[bus] for bus in live if not in_bay[bus]}
    for bus in sorted(nodes):
        if section[bus] in isolated and draft.buses[bus].kind == BusKind.ISOLATED:
            if section[bus] in kept:
                cause = "an isolated node with equipment in service stays dead, whatever its switches do"
                draft.warn(draft.buses[bus].id, cause)
            else:
                draft.buses[bus].kind = BusKind.LOAD


def _let_regulate(gen: GeneratorRow, draft: Draft) -> None:
    """A case often has a bus of type 1 where the only unit is out."""
    if gen.vm_set <= 0:
        gen.vm_set, gen.regulating = 1.0, False
    if draft.buses[gen.bus].kind == BusKind.LOAD:
        draft.buses[gen.bus].kind = BusKind.GENERATOR
