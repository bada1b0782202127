"""Each build gives the same answers, through the whole of the fast path."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gridmargin.kernel.instruction_set import available, choose

FAST_PATH = """
import json
import numpy as np
from gridmargin.assessors import BoundaryAssessor
from gridmargin.estimators import StateEstimator
from gridmargin.kernel import native
from tests.support.cases import matpower_grid
from tests.support.telemetry import noisy, telemetry

grid = matpower_grid("case1354pegase")
points, state, values = telemetry(grid)
estimate = StateEstimator(grid, points).update(noisy(values, points, np.random.default_rng(0)))
distances = [each.distance_mw for each in BoundaryAssessor(grid).assess(estimate, 50).boundaries]
print(json.dumps([native.__name__, [*state.vm, *estimate.vm, *estimate.va_deg, *distances]]))
"""


def test_all_builds_agree():
    if len(available()) == 1:
        pytest.skip("this processor runs one build only")
    answers = []
    for name in available():
        environment = {**os.environ, "GRIDMARGIN_ISA": name}
        output = subprocess.check_output(
            [sys.executable, "-c", FAST_PATH], env=environment, cwd=Path(__file__).parents[2]
        )
        module, numbers = json.loads(output)
        assert module == f"gridmargin.kernel._{name}"
        answers.append(numbers)
    for other in answers[1:]:
        np.testing.assert_allclose(other, answers[0], rtol=1e-7, atol=1e-8)


def test_a_build_that_the_processor_lacks_is_refused(monkeypatch):
    monkeypatch.setenv("GRIDMARGIN_ISA", "avx1024")
    with pytest.raises(RuntimeError, match="runs only baseline"):
        choose()
