"""The stated deviations against the scatter over many noisy frames."""

import numpy as np
import pytest

from gridmargin.assessors import BoundaryAssessor
from gridmargin.estimators import StateEstimator
from tests.support.cases import matpower_grid
from tests.support.telemetry import noisy, pmu_rows, scada_rows, telemetry

FRAMES = 600
NINETY_FIVE = 1.96


@pytest.mark.parametrize("with_pmus", [False, True])
def test_the_95_percent_intervals_of_the_state_hold_the_truth(with_pmus):
    grid, rng = matpower_grid("case118"), np.random.default_rng(0)
    points, truth, exact = telemetry(
        grid, scada_rows(grid) + pmu_rows(grid, np.arange(0, 118 * with_pmus, 9))
    )
    estimator, off_reference = StateEstimator(grid, points), grid.buses.kind != 3
    magnitudes, angles = [], []
    for _ in range(FRAMES):
        estimate = estimator.update(noisy(exact, points, rng))
        magnitudes.append(np.abs(estimate.vm - truth.vm) < NINETY_FIVE * estimate.vm_sigma)
        angles.append(
            (np.abs(estimate.va_deg - truth.va_deg) < NINETY_FIVE * estimate.va_sigma_deg)[off_reference]
        )
    assert 0.93 < np.mean(magnitudes) < 0.97
    assert 0.93 < np.mean(angles) < 0.97


def test_the_95_percent_intervals_of_the_boundaries_hold_the_truth():
    grid, rng = matpower_grid("case39"), np.random.default_rng(1)
    points, truth, exact = telemetry(grid)
    estimator, assessor = StateEstimator(grid, points, q_limits=False), BoundaryAssessor(grid)
    true_mw = {(each.kind, each.element): each.distance_mw for each in assessor.assess(truth, 15).boundaries}
    held = []
    for _ in range(FRAMES // 2):
        for each in assessor.assess(estimator.update(noisy(exact, points, rng)), 20).boundaries:
            if (each.kind, each.element) in true_mw:
                held.append(
                    abs(each.distance_mw - true_mw[each.kind, each.element]) < NINETY_FIVE * each.sigma_mw
                )
    assert 0.93 < np.mean(held) < 0.97


def test_an_estimate_keeps_its_own_deviations_while_later_frames_come():
    grid = matpower_grid("case30")
    points, _, exact = telemetry(grid)
    estimator = StateEstimator(grid, points)
    first = estimator.update(exact)
    for step in (2, 3, 5):
        later = estimator.update(np.where(np.arange(len(exact)) % step == 1, np.nan, exact))
    np.testing.assert_allclose(first.vm_sigma, StateEstimator(grid, points).update(exact).vm_sigma, rtol=1e-6)
    assert (later.vm_sigma > first.vm_sigma).all()
