"""The commands that find one state of a grid."""

from dataclasses import astuple, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridmargin.cli import tables
from gridmargin.cli.terminal import ANSWERED, NO_ANSWER, Refusal, answer
from gridmargin.daemon import documents
from gridmargin.daemon.documents import Document
from gridmargin.grid import Grid, State, load_grid
from gridmargin.grid.formats.point_file import load_snapshot
from gridmargin.powerflow import PowerFlow, adjust_reactances, shed_load
from gridmargin.powerflow.solution import Solution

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

    def estimate(self, plain: bool = False) -> "Estimate":
        """The estimate of the snapshot."""
        from gridmargin.estimators import StateEstimator

        assert self.snapshot is not None
        grid = load_grid(self.grid)
        points, values = load_snapshot(self.snapshot, grid)
        return StateEstimator(grid, points, plain=plain, q_limits=self.q_limits).update(values)

    def state(self) -> State:
        """The estimate if there is a snapshot, and else the power flow."""
        if self.snapshot is not None:
            return self.estimate()
        return PowerFlow(load_grid(self.grid), q_limits=self.q_limits).solve()


@dataclass(frozen=True)
class Controls:
    """What may move in a power flow, and in its remedies."""

    distributed_slack: bool
    taps: bool
    switched_shunts: bool
    remedies: bool | None  # None: if the grid is small, or a branch is adjustable
    adjustable: tuple[str, ...]


def print_power_flow(case: Case, from_file: bool, controls: Controls, as_json: bool) -> int:
    """`powerflow`"""
    if case.snapshot is None:
        grid = load_grid(case.grid)
    elif (estimate := case.estimate()).status == "converged":
        grid = estimate.operation.grid
    else:
        return unanswered(why_not(estimate) | {"buses": [], "shortfall": []}, as_json)
    if unknown := [name for name in controls.adjustable if name not in grid.branches.ids]:
        raise Refusal(
            f"--adjustable: {case.grid} has no branch {unknown[0]!r}; write it as branch:FROM-TO-CIRCUIT"
        )
    solution = PowerFlow(
        grid,
        q_limits=case.q_limits,
        distributed_slack=controls.distributed_slack,
        taps=controls.taps,
        switched_shunts=controls.switched_shunts,
    ).solve("file" if from_file else "flat")
    document = documents.solution_document(solution) | {
        "sensitivities": documents.plain(solution.sensitivities),
        "deliveries": documents.plain(solution.deliveries),
        "remedies": _remedies(solution, controls),
        "adjusted": _adjusted(grid, solution.grid) if solution.status == "converged" else [],
    }
    answer(document, as_json, tables.power_flow)
    return ANSWERED if solution.status == "converged" else NO_ANSWER


def print_estimate(case: Case, plain: bool, as_json: bool) -> int:
    """`estimate`"""
    estimate = case.estimate(plain)
    answer(documents.estimate_document(estimate), as_json, tables.estimate)
    return ANSWERED if estimate.status == "converged" else NO_ANSWER


def _remedies(solution: Solution, controls: Controls) -> list[Document] | None:
    """Alternatives, each of which a power flow has confirmed. None where they were not sought."""
    adjustable = controls.adjustable
    by_default = bool(adjustable) or len(solution.vm) <= _REMEDIED_BUSES
    if solution.status != "infeasible" or not (
        by_default if controls.remedies is None else controls.remedies
    ):
        return None
    found = {
        "reactance": adjust_reactances(solution, adjustable) if adjustable else None,
        "shed": shed_load(solution),
    }
    return [
        {"kind": kind, "actions": [_action(*astuple(change)) for change in remedy.changes]}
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


def unanswered(document: Document, as_json: bool) -> int:
    """Print that there is no answer, and return the exit code for it."""
    answer(document, as_json, tables.no_state)
    return NO_ANSWER
