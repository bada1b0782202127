"""A four-bus MATPOWER case to edit in tests, and a comparison of what readers return.

 G G        line x2              230/115 kV
 (1) ================== (20) -------OO------- (7) ---------- (4)
230 kV               230 kV, load        115 kV, shunt     no base kV, load
"""

from dataclasses import fields, is_dataclass

import numpy as np
import pytest

from gridmargin.grid import InputError, load_grid
from gridmargin.grid.names import Names

CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
  1 3 0 0 0 0 1 1.02 0 230 1 1.1 0.9;
  20 1 90 30 0 0 1 1 -2 230 1 1.1 0.9;
  7 1 0 0 1 19 1 1 -3 115 1 1.05 0.95;
  4 1 0 5 0 0 1 1 -4 0 1 Inf 0;
];
mpc.gen = [
  1 10 0 30 -30 1.02 100 0 50 0;
  1 80 0 Inf -Inf 1.02 100 1 250 10;
];
mpc.branch = [
  1 20 0.01 0.1 0.02 100 110 120 0 0 0 -360 360;
  1 20 0.02 0.2 0.04 100 110 0 0 0 1 0 0;
  20 7 0 0.05 0 0 0 0 0.98 30 1 -20 0;
  7 4 0.03 0.3 0 Inf 0 0 0 0 1 -400 25;
];
mpc.gencost = [
  1 0 0 2 0 0 50 900;
  2 0 0 3 0.1 20 5 0;
];
"""


def read_case(folder, text=CASE):
    path = folder / "small.m"
    path.write_text(text, encoding="utf-8")
    return load_grid(path)


def refusal(read, *arguments):
    """The (line, cause) of each problem that a reader must raise."""
    with pytest.raises(InputError) as caught:
        read(*arguments)
    return [(problem.line, problem.cause) for problem in caught.value.problems]


def assert_same(ours, theirs, ignore=("name", "path", "line")):
    """Compare two grids or point lists, field by field."""
    if is_dataclass(ours):
        for field in fields(ours):
            if field.name not in ignore:
                assert_same(getattr(ours, field.name), getattr(theirs, field.name), ignore)
    elif isinstance(ours, Names | tuple):
        assert list(ours) == list(theirs)
    else:
        np.testing.assert_array_equal(ours, theirs)
