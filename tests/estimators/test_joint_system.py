"""The joint normal equations of state and parameters, against finite differences and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridmargin.estimators.measurements.pseudo import PseudoMeasurements
from gridmargin.estimators.parameters.joint_system import JointPattern, JointResiduals, JointSystem
from gridmargin.estimators.parameters.priors import Error, Parameters
from gridmargin.estimators.parameters.sensitivity import ParameterJacobian
from gridmargin.estimators.wls.least_squares import LeastSquares
from gridmargin.estimators.wls.problem import MeasuredValues
from tests.support.cases import matpower_grid
from tests.support.telemetry import pmu_rows, point, scada_rows, telemetry

NONE = np.zeros(0, np.int64)


class Linearised:
    """case14 with a phase shifter and every kind of row, at parameters that are all a little off."""

    def __init__(self):
        grid = matpower_grid("case14")
        shift_deg = np.where(grid.branches.tap != 1, 2.0, 0.0)
        self.grid = grid = replace(grid, branches=replace(grid.branches, shift_deg=shift_deg))
        rows = [*scada_rows(grid, ("from", "to")), *pmu_rows(grid, [3]), point("q", grid.shunts.ids[0])]
        rows += [
            point("im", branch, "to", unit="pu", name=f"amps {branch}") for branch in grid.branches.ids[9:]
        ]
        self.points, _, raw = telemetry(grid, rows)
        self.readings = self.points.to_solver_units(raw)
        self.parameters = parameters = Parameters(grid, self.points)
        self.value = (
            0.3 * parameters.usual * parameters.exists * np.random.default_rng(0).normal(size=len(parameters))
        )
        self.wls, self.fit = self.fitted(self.value)
        self.at = ParameterJacobian(parameters, self.wls, self.fit, self.value, self.readings)
        self.free = np.flatnonzero(parameters.exists)

    def fitted(self, value):
        factor, term = self.parameters.calibration(value)
        wls = LeastSquares(self.parameters.corrected(self.grid, value), self.points, PseudoMeasurements(14))
        return wls, wls.fit(MeasuredValues(self.readings * factor + term), NONE, None)

    def residuals(self, value):
        return self.fitted(value)[1].problem.evaluate(self.fit.voltages)[1]


@pytest.fixture(scope="module")
def case():
    return Linearised()


@pytest.mark.parametrize("error", Error)
def test_the_derivatives_by_a_parameter_are_those_of_finite_differences(case, error):
    step = (
        case.parameters.exists
        * (case.parameters.error == error)
        * np.random.default_rng(1).normal(size=len(case.value))
    )
    change = (case.residuals(case.value - 1e-6 * step) - case.residuals(case.value + 1e-6 * step)) / 2e-6
    in_use = case.fit.problem.structure.in_use
    assert np.abs(change).max() > 0.01
    # A gain multiplies what the meter should read, which differs from what it does read by its residual.
    slack = 3 * np.abs(case.fit.residuals).max() if error == Error.METER else 1e-6
    assert_allclose((case.at.by_parameter @ step)[in_use], change[in_use], atol=slack)


def dense(case, sd):
    """The whole Jacobian in sigmas, without the reference's angle if that is held."""
    at, root = case.at, np.sqrt(case.fit.problem.weights)
    by_state = np.zeros((len(root), 14, 2))
    by_state[at.row, at.bus] = at.by_state
    by_state = by_state.reshape(len(root), -1)[:, case.fit.problem.structure.diagonal.ravel() == 0]
    meters = root[:, None] * np.hstack([by_state, at.by_parameter[:, case.free].toarray() * sd])
    return np.vstack([meters, np.eye(meters.shape[1])[by_state.shape[1] :]])


def system_of(case):
    sd, pattern = (
        case.parameters.usual[case.free],
        JointPattern(case.parameters, case.free, case.wls, case.fit, case.at),
    )
    return JointSystem(pattern, case.wls, case.fit, case.at, np.sqrt(case.fit.problem.weights), sd), sd


def test_the_sparse_system_is_the_dense_one(case):
    system, sd = system_of(case)
    jacobian = dense(case, sd)
    covariance = np.linalg.inv(jacobian.T @ jacobian)
    omega = np.eye(len(jacobian)) - jacobian @ covariance @ jacobian.T
    assert_allclose(system.diagonal(), np.diag(omega), atol=1e-7)
    for row in (5, len(jacobian) - 3):
        assert_allclose(system.column(row), omega[row], atol=1e-7)
    assert system.log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1])
    assert_allclose(system.state_variances().vm, np.diag(covariance)[1:28:2], rtol=1e-5)


def test_changing_some_variances_gives_what_a_new_fit_with_them_gives(case):
    system, sd = system_of(case)
    jacobian = dense(case, sd)
    errors, factors = np.random.default_rng(2).normal(size=len(jacobian)), np.ones(len(jacobian))
    residuals = JointResiduals(system, errors)
    for row, factor in ((7, 1e6), (system.count + 2, 70.0), (system.count + 3, 0.1), (system.count + 2, 1.0)):
        residuals.rescale(row, factor, residuals.column(row))
        factors[row] = factor
    root = factors**-0.5
    left = errors - jacobian @ np.linalg.lstsq(jacobian * root[:, None], errors * root, rcond=None)[0]
    assert_allclose(residuals.values, left / factors, atol=1e-3)
    assert residuals.objective == pytest.approx(left**2 @ (1 / factors), rel=1e-6)
