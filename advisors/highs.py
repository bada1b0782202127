"""The one wrapper of HiGHS.

`Lp` grows between solves, each warm-started from the last basis, and is solved to a proof. `best_found` takes
a whole program, with or without integers, and gives the best point within the caller's limits on work.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike

from gridmargin.grid.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy import sparse

HighsOptions: TypeAlias = Mapping[str, bool | int | float | str]

_OPTIONS: HighsOptions = {"output_flag": False, "threads": 1, "presolve": "off"}
_ROUNDING = 1e-11  # a sensitivity below this is rounding error
_FEASIBLE = 1e-7  # the tolerance of HiGHS on rows
# Only these two are proofs. Every program here is bounded, so any other status is a failure.
_OPTIMAL, _INFEASIBLE = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible


class SolverError(ArithmeticError):
    """A linear program was neither solved nor proved infeasible."""


class LpPoint(NamedTuple):
    """A feasible point, by column."""

    value: Floats
    reduced_cost: Floats


class Lp:
    """Minimise cost·x, between bounds on x and on rows. Columns and rows are known by their numbers."""

    def __init__(self) -> None:
        self._highs = _solver({"small_matrix_value": 1e-12})  # below _ROUNDING, so HiGHS drops no entry
        self.value: Floats = np.zeros(0)  # of the last solution
        self.dual: Floats = np.zeros(0)  # the change of the objective with each row's bound

    def add_columns(self, count: int, cost: ArrayLike, low: ArrayLike, high: ArrayLike) -> Ints:
        """New variables."""
        first, nothing = self._highs.getNumCol(), np.zeros(0, np.int32)
        costs, lows, highs = (_spread(each, count) for each in (cost, low, high))
        self._highs.addCols(count, costs, lows, highs, 0, np.zeros(count, np.int32), nothing, np.zeros(0))
        return np.arange(first, first + count)

    def add_rows(self, columns: Ints, weights: ArrayLike, low: ArrayLike, high: ArrayLike) -> Ints:
        """New rows low ≤ Σ weight·x[column] ≤ high. Columns or weights may be the same for all of them."""
        columns, values = np.broadcast_arrays(columns, np.asarray(weights, np.float64))
        first, count, kept = self._highs.getNumRow(), len(values), np.abs(values) > _ROUNDING
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.int32)
        bounds, entries = (_spread(low, count), _spread(high, count)), columns[kept].astype(np.int32)
        if (
            self._highs.addRows(count, *bounds, starts[-1], starts[:-1], entries, values[kept]).name
            == "kError"
        ):
            raise SolverError("a constraint has a number that is out of range")
        return np.arange(first, first + count)

    def set_costs(self, columns: Ints, cost: ArrayLike) -> None:
        """Change the objective."""
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), _spread(cost, len(columns)))

    def set_bounds(self, columns: Ints, low: ArrayLike, high: ArrayLike) -> None:
        """Change the bounds of variables."""
        count = len(columns)
        self._highs.changeColsBounds(
            count, columns.astype(np.int32), _spread(low, count), _spread(high, count)
        )

    def set_row_bound(self, row: int, high: float) -> None:
        """Change a row that has only an upper bound."""
        self._highs.changeRowBounds(row, -np.inf, high)

    def solve(self) -> bool:
        """Whether there is a solution. Raises SolverError if HiGHS cannot tell."""
        if not self._highs.getNumCol():  # HiGHS would call it empty, and not look at its rows
            lp = self._highs.getLp()
            self.dual = np.zeros(lp.num_row_)
            return bool((np.maximum(lp.row_lower_, np.negative(lp.row_upper_)) <= _FEASIBLE).all())
        self._highs.run()
        for solver in ("simplex", "ipm"):  # from scratch, if the warm start has failed
            if self._highs.getModelStatus() in (_OPTIMAL, _INFEASIBLE):
                break
            self._highs.clearSolver()
            self._highs.setOptionValue("solver", solver)
            self._highs.run()
            self._highs.setOptionValue("solver", "choose")
        status = self._highs.getModelStatus()
        if status == _INFEASIBLE:
            return False
        if status != _OPTIMAL:
            raise SolverError(f"HiGHS ended with: {self._highs.modelStatusToString(status)}")
        solution = self._highs.getSolution()
        self.value, self.dual = np.array(solution.col_value), np.array(solution.row_dual)
        return True


def best_found(
    cost: Floats,
    bounds: tuple[Floats, Floats],
    matrix: "sparse.csc_array[np.float64]",
    row_bounds: tuple[Floats, Floats],
    options: HighsOptions,
    integers: int = 0,
) -> LpPoint | None:
    """The feasible point that HiGHS ends on, optimal or not. The last `integers` variables are integers."""
    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = cost
    lp.col_lower_, lp.col_upper_ = bounds
    lp.row_lower_, lp.row_upper_ = row_bounds
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    if integers:
        kinds = highspy.HighsVarType
        lp.integrality_ = [kinds.kContinuous] * (len(cost) - integers) + [kinds.kInteger] * integers
    solver = _solver(options)
    solver.passModel(lp)
    solver.run()
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    solution = solver.getSolution()
    return LpPoint(np.array(solution.col_value), np.array(solution.col_dual))


def _solver(options: HighsOptions) -> highspy.Highs:
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in {**_OPTIONS, **options}.items():
        solver.setOptionValue(name, value)
    return solver


def _spread(values: ArrayLike, count: int) -> Floats:
    return np.full(count, values, np.float64)
