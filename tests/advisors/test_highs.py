import numpy as np
import pytest

from gridmargin.advisors.highs import Lp, SolverError


@pytest.mark.parametrize(("low", "high", "solved"), [(0, 0, True), (1, 1, False), (-np.inf, -1, False)])
def test_a_program_without_variables_is_solved_only_if_its_rows_hold(low, high, solved):
    lp = Lp()
    lp.add_rows(np.zeros(0, np.int64), np.zeros((1, 0)), low, high)
    assert (lp.solve(), len(lp.dual)) == (solved, 1)


def test_an_unbounded_program_is_neither_solved_nor_infeasible():
    lp = Lp()
    lp.add_rows(lp.add_columns(2, -1, 0, np.inf), [[1, -1]], 0, 0)
    with pytest.raises(SolverError, match="Unbounded"):
        lp.solve()
