"""A linear program on HiGHS that grows between solves, each of which starts from the last basis."""

import highspy
import numpy as np
from numpy.typing import ArrayLike

from gridmargin.grid.arrays import Floats, Ints

_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "small_matrix_value": 1e-12,
}
_ROUNDING = 1e-11  # a sensitivity below this is rounding error
_FEASIBLE = 1e-7  # the tolerance of HiGHS on rows
# Only these two are proofs. Every program here is bounded, so any other status is a failure.
_OPTIMAL, _INFEASIBLE = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible


class SolverError(ArithmeticError):
    """A linear program was neither solved nor proved infeasible."""


class Lp:
    """Minimise cost·x, between bounds on x and on rows. Columns and rows are known by their numbers."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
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
        for solver in ("simplex", "ipm"):  # from scratch, where the old basis has led astray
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


def _spread(values: ArrayLike, count: int) -> Floats:
    return np.full(count, values, np.float64)
