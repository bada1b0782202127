"""The commands that find one state of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridmargin.assessors.limits.doubt import with_doubts_of
from gridmargin.cli.output import tables
from gridmargin.cli.output.terminal import ANSWERED, NO_ANSWER, Refusal
from gridmargin.cli.output.view import View
from gridmargin.grid import Grid, State, load_grid
from gridmargin.grid.formats.element_index import ElementIndex
from gridmargin.grid.formats.point_file import load_snapshot
from gridmargin.grid.points import Table
from gridmargin.powerflow import PowerFlow, adjust_reactances, shed_load
from gridmargin.powerflow.solution import Solution
from gridmargin.reports import documents
from gridmargin.reports.documents import Document

if TYPE_CHECKING:
    from gridmargin.estimators.estimate import Estimate

# A remedy costs some twenty power flows of the hardest sort, which on a large grid is minutes.
_REMEDIED_BUSES = 3000
SINGULAR = {"status": "failed", "reason": "the Jacobian is singular in this state, so it has no margins"}


@dataclass(frozen=True)
class Case:
    """Where a state comes from."""

    grid: Path
    snapshot: Path | None
    q_limits: bool
    names: Path | None = None
    areas: Sequence[str] | None = None

    def estimate(self, plain: bool = False, learn: bool = True) -> "Estimate":
        """The estimate of the snapshot."""
        from gridmargin.estimators import StateEstimator

        assert self.snapshot is not None
        grid = load_grid(self.grid, self.names, self.areas)
        points, values = load_snapshot(self.snapshot, grid)
        return StateEstimator(grid, points, plain=plain, q_limits=self.q_limits, learn=learn).update(values)

    def basis(self) -> State | Grid:
        """The estimate if there is a snapshot, and else the file's grid."""
        return load_grid(self.grid, self.names, self.areas) if self.snapshot is None else self.estimate()

    def state(self) -> State:
        """The estimate if there is a snapshot, and else the power flow."""
        basis = self.basis()
        return basis if isinstance(basis, State) else PowerFlow(basis, q_limits=self.q_limits).solve()


def grid_of(basis: State | Grid) -> Grid | Document:
    """The file's grid, or that with an estimate's statuses and loads; or else why there is no estimate."""
    if isinstance(basis, Grid):
        return basis
    return basis.operation.grid if basis.status == "converged" else why_not(basis)


@dataclass(frozen=True)
class PowerFlowControls:
    """What may move in a power flow, and in its remedies."""

    distributed_slack: bool
    taps: bool
    switched_shunts: bool
    remedies: bool | None  # None: if the grid is small, or a branch is adjustable
    adjustable: tuple[str, ...]


def print_power_flow(case: Case, from_file: bool, controls: PowerFlowControls, view: View) -> int:
    """`powerflow`"""
    view = view.of(basis := case.basis())
    if not isinstance(grid := grid_of(basis), Grid):
        lists = ("buses", "branches", "gens", "loads", "dc_links", "shortfall")
        return unanswered(grid | {name: [] for name in lists}, view)
    try:
        index = ElementIndex(grid)
        adjustable = tuple(index.resolve(each, [Table.BRANCH]) for each in controls.adjustable)
    except ValueError as error:
        raise Refusal(f"--adjustable: {error}") from None
    solution = PowerFlow(
        grid,
        q_limits=case.q_limits,
        distributed_slack=controls.distributed_slack,
        taps=controls.taps,
        switched_shunts=controls.switched_shunts,
    ).solve("file" if from_file else "flat")
    if isinstance(basis, State):
        solution = with_doubts_of(basis, solution)
    document = documents.solution_document(solution) | {
        "sensitivities": documents.plain(solution.sensitivities),
        "deliveries": documents.plain(solution.deliveries),
        "remedies": _remedies(solution, controls.remedies, adjustable),
        "adjusted": _adjusted(grid, solution.grid) if solution.status == "converged" else [],
    }
    view.of(solution).answer(document, tables.power_flow)
    return ANSWERED if solution.status == "converged" else NO_ANSWER


def print_estimate(case: Case, plain: bool, learn: bool, view: View) -> int:
    """`estimate`"""
    estimate = case.estimate(plain, learn)
    view = replace(view.of(estimate), estimate=None)  # its findings are the answer, and no warnings
    view.answer(documents.estimate_document(estimate), tables.estimate)
    return ANSWERED if estimate.status == "converged" else NO_ANSWER


def _remedies(solution: Solution, wanted: bool | None, adjustable: tuple[str, ...]) -> list[Document] | None:
    """Alternatives, each of which a power flow has confirmed. None where they were not sought."""
    by_default = bool(adjustable) or len(solution.vm) <= _REMEDIED_BUSES
    if not (solution.status == "infeasible" or solution.shortfall) or not (
        by_default if wanted is None else wanted
    ):
        return None
    found = {
        "reactance": adjust_reactances(solution, adjustable) if adjustable else None,
        "shed": shed_load(solution),
    }
    return [
        {
            "kind": kind,
            "actions": [
                _action(each.element, each.control, each.before, each.after) for each in remedy.changes
            ],
        }
        for kind, remedy in found.items()
        if remedy is not None
    ]


def _adjusted(given: Grid, solved: Grid) -> list[Document]:
    """What the controls have changed."""
    return [
        _action(names[index], control, before[index].item(), after[index].item())
        for names, control, before, after in (
            (given.branches.ids, "tap", given.branches.tap, solved.branches.tap),
            (given.shunts.ids, "b_mvar", given.shunts.b_mvar, solved.shunts.b_mvar),
            (given.gens.ids, "p_mw", given.gens.p_mw, solved.gens.p_mw),
        )
        for index in np.flatnonzero(before != after).tolist()
    ]


def _action(element: str, control: str, before: float, after: float) -> Document:
    return {"element": element, "control": control, "from": before, "to": after}


def why_not(state: State) -> Document:
    """The fields that say why a state is no solution."""
    return {"status": state.status, "reason": getattr(state, "reason", "") or None}


def unanswered(document: Document, view: View) -> int:
    """Print that there is no answer, and return the exit code for it."""
    view.answer(document, tables.no_state)
    return NO_ANSWER
