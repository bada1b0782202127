"""The sigma that each reading is given."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridmargin.estimators import StateEstimator
from tests.support.cases import matpower_grid
from tests.support.telemetry import scada_rows, telemetry, without_sigmas


def sigmas(rows, **options):
    grid = matpower_grid("case57")
    points, _, values = telemetry(grid, rows(grid))
    found = StateEstimator(grid, points, **options).update(values).points
    powers = [each for each in found if each.point.startswith("p ")]
    return np.array([each.measured for each in powers]), np.array([each.sigma for each in powers])


def test_a_power_with_no_sigma_has_an_error_that_grows_with_its_reading():
    mw, sigma = sigmas(lambda grid: without_sigmas(scada_rows(grid)))
    assert np.abs(mw).max() > 400
    assert_allclose(sigma**2, 1 + (0.01**2 + 0.003**2) * mw**2)


@pytest.mark.parametrize("plain", [False, True])
def test_a_stated_sigma_is_the_whole_error(plain):
    assert_allclose(sigmas(scada_rows, plain=plain)[1], 1)


def test_the_textbook_estimator_weighs_every_power_alike():
    assert_allclose(sigmas(lambda grid: without_sigmas(scada_rows(grid)), plain=True)[1], 1)


def test_accuracy_and_dead_band_add_to_the_sigma():
    more = {"accuracy_pct": "2", "deadband": "3"}
    mw, sigma = sigmas(lambda grid: [row | more if row["kind"] == "p" else row for row in scada_rows(grid)])
    assert_allclose(sigma**2, 1 + (0.02 * mw) ** 2 + 3**2 / 3)
