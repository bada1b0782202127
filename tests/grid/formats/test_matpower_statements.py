import math
from pathlib import Path

import numpy as np
import pytest

from gridmargin.grid.formats.matpower.script import read_script
from tests.support.cases import matpower_grid, matpower_path
from tests.support.small_case import CASE, assert_same, read_case, refusal

NEXT_LINE = CASE.count("\n") + 1


def test_case33bw_has_its_published_load_and_its_ohms_in_per_unit():
    grid = matpower_grid("case33bw")  # Baran and Wu: 3,715 kW and 2,300 kvar at 12.66 kV
    assert (grid.loads.p_mw.sum(), grid.loads.q_mvar.sum()) == pytest.approx((3.715, 2.3))
    assert grid.branches.r[0] == pytest.approx(0.0922 / (12.66**2 / 10))


def test_case141_has_its_power_factor_applied():
    loads = matpower_grid("case141").loads
    np.testing.assert_allclose(loads.p_mw / np.hypot(loads.p_mw, loads.q_mvar), 0.85)


def test_arithmetic_in_a_table_is_computed():
    grid = matpower_grid("case533mt_hi")
    assert (grid.base_mva, grid.buses.base_kv[0]) == (50 / 3, 135 / math.sqrt(3))


def test_the_block_that_ends_case8387pegase_follows_its_flag(tmp_path):
    text = matpower_path("case8387pegase").read_text()
    free, fixed = (read_case(tmp_path, text.replace("fixed = 0;", f"fixed = {n};")).gens for n in (0, 1))
    unlimited = np.isinf([free.p_min_mw, free.p_max_mw, free.q_min_mvar, free.q_max_mvar]).all(axis=0)
    assert unlimited.sum() == 615  # as the file's own comment says
    np.testing.assert_array_equal(fixed.p_max_mw, np.where(unlimited, free.p_mw, free.p_max_mw))


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2, 3-1 +4]", [[-1, 2, 4]]),
        ("x = [1 (2 -3)]", [[1, -1]]),
        ("a = 5; x = [a (1)]", [[5, 1]]),
        ("x = [-2^2 2^-1 2^3^2 1+2*3 8/2/2 1d2]", [[-4, 0.5, 64, 7, 2, 100]]),
        ("x = [1 2 ... ] not the end\n 3; 4 5 6 % ]\n]", [[1, 2, 3], [4, 5, 6]]),
        ("x = 2./[1 2]'", [[2], [1]]),
        ("x = [1:3; 6:-2:1]", [[1, 2, 3], [6, 4, 2]]),
        ("a = [1 2]; x = a; a(1, 1) = 9", [[1, 2]]),
        ("x = [1 2]; x(end+1, :) = [3; 4]; x = [x; 5 6]", [[1, 2], [3, 4], [5, 6]]),
        ("x = [1 2; 3 4; 5 6]; x(2, :) = []; x(:, 1) = []", [[2], [6]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 1 & ~false, end) = 0", [[1, 2], [3, 0]]),
        ("x = [1 2] > 1; x(1, 1) = 5", [[5, 1]]),
        ("define_constants; x = [RATE_A ANGMIN PF MU_PMAX PC1 VMIN]", [[6, 12, 14, 22, 11, 13]]),
        ("[~, a] = idx_gen(); x = a", [[2]]),
        ("if 0, x = y(end); if 1, end, elseif 1, x = 2; else, x = 3; end", [[2]]),
        ("if [1 0], x = 1; else x = 3; end", [[3]]),
        ("x = 1;\n%{\nx = 2;\n%{\n%}\nx = 3;\n%}\n", [[1]]),
    ],
)
def test_expressions_follow_matlab(script, expected):
    assert read_script(f"{script}\nmpc.x = x;", Path("x.m"))["x"].value.tolist() == expected


def test_the_column_names_come_in_the_order_of_matpowers_own_functions():
    for function in ("idx_bus", "idx_brch", "idx_gen", "idx_cost"):
        source = (matpower_path("case9").parents[1] / "lib" / f"{function}.m").read_text()
        outputs = source[source.index("[") : source.index("]") + 1]
        definitions = source[source.index("\n", source.index("]")) :]
        ours = read_script(f"{outputs} = {function};\nmpc.x = {outputs};", Path("x.m"))
        theirs = read_script(f"{definitions}\nmpc.x = {outputs};", Path("x.m"))
        assert ours["x"].value.tolist() == theirs["x"].value.tolist()


def test_another_name_for_the_case_and_a_closing_end_change_nothing(tmp_path):
    assert_same(read_case(tmp_path, CASE.replace("mpc", "grid") + "end\n"), read_case(tmp_path))


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("system('touch ran');", "'system' is not supported, and is never executed"),
        ("x = eval('1');", "'eval' is not a number, a variable or a supported function"),
        ("!touch ran", "expected an assignment"),
        ("for k = 1:3, mpc.bus(k, 3) = 0; end", "'for' is not supported"),
        ("mpc = scale_load(2, mpc);", "a case cannot load or call another"),
        ("mpc.bus(:, PD) = 0;", "'PD' is not a number"),
        ("mpc.bus(3) = 0;", "only (rows, columns) subscripts"),
        ("mpc.bus(0, 3) = 0;", "a whole number from 1 up"),
        ("x = mpc.bus(5, 3);", "outside mpc.bus, which is 4 by 13"),
        ("mpc.bus(:, 3) = [1 2];", "1 by 2 values do not fit 4 by 1 cells"),
        ("mpc.bus(1, 3) = [];", "only whole rows or whole columns"),
        ("x = [1 2] * [3; 4];", "matrix algebra"),
        ("x = [1 2] + [3 4 5];", "different sizes"),
        ("x = acos(2);", "no real result"),
        ("x = 'open", "a quote opens here"),
        ("x = {'a', 'b'", "is not closed"),
        ("if 0", "is not closed"),
        ("end, mpc.baseMVA = 1;", "follows the end of the case"),
        ("x = 1:1e12;", "far more numbers than the file holds"),
        ("mpc.bus(1e9, 1) = 1;", "far more numbers than the file holds"),
        ("x = 1;" + "x = [x x];" * 60, "far more numbers than the file holds"),
        ("x = " + "[" * 5000, "limit of 50 levels"),
    ],
    ids=lambda text: text[:25],
)
def test_any_other_statement_is_refused_by_its_line(tmp_path, statement, cause):
    [(line, found)] = refusal(read_case, tmp_path, CASE + statement)
    assert line == NEXT_LINE
    assert cause in found


def test_a_row_keeps_its_line_after_another_is_deleted(tmp_path):
    text = CASE.replace("7 4 0.03", "7 5 0.03") + "mpc.branch(1, :) = [];"
    assert refusal(read_case, tmp_path, text)[0][0] == 18
