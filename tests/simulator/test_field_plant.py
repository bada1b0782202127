"""The tests' own plant, on which the estimator's figures rest."""

import numpy as np
import pytest

from gridmargin.estimators.readings import true_readings
from gridmargin.powerflow import PowerFlow
from gridmargin.simulator.metering import starter_rows
from tests.support.cases import matpower_grid
from tests.support.field_plant import FieldPlant
from tests.support.telemetry import with_open


@pytest.mark.parametrize("starter", [False, True])
def test_with_no_errors_pypower_and_the_product_agree_on_every_point(starter):
    grid = matpower_grid("case_ACTIVSg500")
    plant = FieldPlant("case_ACTIVSg500", 0, severity=0, pmus=5, rows=starter_rows(grid) if starter else None)
    np.testing.assert_allclose(plant.truth(), true_readings(PowerFlow(grid).solve(), plant.points), atol=1e-4)
    after = PowerFlow(with_open(grid, [20])).solve().flows.loading_pct(grid)
    np.testing.assert_allclose(plant.loading_after(20), after, atol=1e-4)


def test_a_stream_follows_the_day_within_its_dead_bands():
    plant = FieldPlant("case118", 0, severity=0)
    stream = plant.stream(start_hour=3)
    night, _ = stream.at(0)
    values, age_s = stream.at(9 * 3600)
    assert np.abs(values - night).max() > 30 and 3 < age_s.max() < 4
    assert (np.abs(values - plant.truth()) < 0.006 * np.abs(values) + 5 * plant.noise).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case_ACTIVSg500", "case_ACTIVSg2000", "case2869pegase"])
def test_it_solves_all_day_with_errors_twice_the_priors(name):
    plant = FieldPlant(name, 1, severity=2)
    assert min(plant.at_hour(hour).vm.min() for hour in range(0, 24, 2)) > 0.9
