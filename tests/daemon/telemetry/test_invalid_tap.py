"""What the estimator makes of a tap whose point is invalid."""

import math
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from pypower.idx_brch import TAP

from gridmargin.adapters.source import Readings
from gridmargin.daemon.config.config_file import load_config
from gridmargin.daemon.config.setup import prepare
from gridmargin.daemon.metrics import Metrics
from gridmargin.daemon.realtime.estimation import Estimation
from gridmargin.daemon.telemetry.point_table import PointTable
from gridmargin.estimators import StateEstimator
from gridmargin.grid.formats.point_file import build_points
from tests.support.daemons import write_config
from tests.support.field import town
from tests.support.field_plant import TAP_STEP, FieldPlant

TRANSFORMER = "branch:233-232-1"


def test_an_invalid_tap_is_untelemetered_as_in_the_library_and_a_new_estimator_starts_from_it(tmp_path):
    plant = FieldPlant("case_ACTIVSg500", 1)
    points = build_points(plant.grid, [*plant.rows, {"point": "TAP", "kind": "tap", "element": TRANSFORMER}])
    setup = prepare(load_config(write_config(tmp_path, town(tmp_path))))
    setup = replace(setup, grid=plant.grid, points=points)
    table, k = PointTable(plant.grid, points, print, print), plant.grid.branches.ids.positions[TRANSFORMER]
    daemon = Estimation(setup, Metrics([]), None, None)
    library = StateEstimator(plant.grid, points, budget_s=setup.config.estimator.budget_s, on_worker=True)
    for now, (steps, reported) in enumerate([(0, 1.025), (1, math.nan), (1, math.nan)]):
        plant.case["branch"][k, TAP] = 1.025 + steps * TAP_STEP
        values = np.append(plant.solve().scan(), reported)
        table.store(Readings(np.arange(len(points)), values, None), now)
        found = daemon.update(table.frame(now, now), now)
        expected = library.update(values, age_s=np.zeros(len(points)), time=datetime.fromtimestamp(now, UTC))
        assert found.grid.branches.tap[k] == pytest.approx(expected.grid.branches.tap[k], abs=1e-9)

    exact = setup.config.estimator.model_copy(update={"learn": False})
    setup = replace(setup, config=setup.config.model_copy(update={"estimator": exact}))
    daemon.reload(setup, None)
    assert daemon.update(table.frame(3, 3), 3).grid.branches.tap[k] == 1.025 != plant.grid.branches.tap[k]
