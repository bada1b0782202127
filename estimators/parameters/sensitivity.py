"""The derivatives of the measurement rows by the state and by the parameters' errors.

A branch's or shunt's parameter changes only the currents into that element. With t the complex ratio, y the
series admittance, c = j·b/2 and u = V_from / t, those of a branch are

    I_from = (y·(u − V_to) + c·u) / conj(t)        I_to = −y·(u − V_to) + c·V_to

Each row's terminal adds up some of those currents, and the kernel gives the row's derivative by that sum.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from gridmargin.estimators.measurements.model import Quantity
from gridmargin.estimators.parameters.priors import Error, Parameters
from gridmargin.estimators.wls.least_squares import LeastSquares
from gridmargin.estimators.wls.problem import Fit
from gridmargin.grid.arrays import Complexes, Floats


class ParameterJacobian:
    """At one fit. `value` has the errors that its grid and its readings were corrected for."""

    def __init__(
        self, parameters: Parameters, wls: LeastSquares, fit: Fit, value: Floats, readings: Floats
    ) -> None:
        """`readings` are the points' values before that correction."""
        self._parameters, self._wls, self._fit, self._value = parameters, wls, fit, value
        self._readings = readings
        meters = fit.problem.structure.meters
        meters.linearise(*fit.voltages)
        # By the state: each term's row and bus, and its derivatives by θ and v.
        self.row, self.bus, self.by_state, self._by_current = meters.jacobian()

    @cached_property
    def by_parameter(self) -> csr_array:
        """Rows by parameters."""
        parameters = self._parameters
        by_network = (diags_array(self._by_current.conj()) @ self.sites @ self.currents).real
        own = np.where(parameters.is_angle, 1.0, self._without_noise())
        first = parameters.at[Error.METER].start
        errors = diags_array(own, offsets=first, shape=(len(own), len(parameters)))
        return csr_array(by_network + self.by_point @ errors)

    @cached_property
    def by_point(self) -> csr_array:
        """Rows by points: how each row's measured value moves with each point's."""
        measurements, problem = self._wls.measurements, self._fit.problem
        row, point, factor = measurements.terms()
        lever = np.ones(len(problem.values))
        for along, across in (measurements.current_pairs, measurements.voltage_pairs):
            turned = problem.structure.quantity[across] == Quantity.ACROSS
            lever[across[turned]] = problem.values[along[turned]]
        shape = (len(lever), len(self._readings))
        return coo_array((factor * lever[row], (row, point)), shape).tocsr()

    @cached_property
    def sites(self) -> csr_array:
        """Rows by branch ends and then shunts: 1 where that current is part of the row's terminal's."""
        network, measurements = self._wls.network, self._wls.measurements
        n, ends, cuts = network.topology.size, len(network.end_buses), measurements.cuts
        at_bus = np.append(network.end_buses, network.topology.lead[self._wls.grid.shunts.bus])
        in_cuts = measurements.first_cut + np.append(cuts.cut_of_end, cuts.cut_of_shunt)
        terminal = np.concatenate([n + at_bus, 2 * n + np.arange(ends), in_cuts])
        site = np.concatenate([np.arange(len(at_bus)), np.arange(ends), cuts.end, ends + cuts.shunt])
        shape = (measurements.first_cut + len(cuts.bus), len(at_bus))
        by_terminal = coo_array((np.ones(len(site)), (terminal, site)), shape).tocsr()
        return csr_array(by_terminal[self._fit.problem.structure.terminal])

    @cached_property
    def currents(self) -> csr_array:
        """Branch ends and then shunts, by parameters: the derivatives of the currents into them."""
        parameters, grid, topology = self._parameters, self._wls.grid, self._wls.network.topology
        voltage = self._fit.voltages.vm * np.exp(1j * self._fit.voltages.va) * topology.active
        of_branches = self._of_branches(voltage) * topology.carrying
        of_shunts = parameters.shunt_mva / grid.base_mva * voltage[topology.lead[grid.shunts.bus]]
        kinds, _, count = of_branches.shape
        branch, shunt = np.arange(count), np.arange(len(of_shunts))
        site = np.broadcast_to(2 * branch + np.arange(2)[:, None], of_branches.shape)
        column = np.broadcast_to(count * np.arange(kinds)[:, None, None] + branch, of_branches.shape)
        places = np.append(site, 2 * count + shunt), np.append(column, kinds * count + shunt)
        shape = (2 * count + len(shunt), len(parameters))
        return coo_array(
            (np.append(of_branches, of_shunts) * parameters.exists[places[1]], places), shape
        ).tocsr()

    def _without_noise(self) -> Floats:
        """What a gain multiplies. With the noise left in, turning every meter down would fit better."""
        by_point = self.by_point
        alone = np.flatnonzero((np.diff(by_point.indptr) == 1) & (self._fit.problem.weights > 0))
        term, noise = by_point.indptr[alone], np.zeros(len(self._readings))
        noise[by_point.indices[term]] = self._fit.residuals[alone] / by_point.data[term]
        return np.nan_to_num(self._readings - noise, posinf=0, neginf=0)

    def _of_branches(self, voltage: Complexes) -> Complexes:
        """The shape is (the five errors, the two ends, branches)."""
        network, branches = self._wls.network, self._wls.grid.branches
        x, r, b = (1 + self._value[self._parameters.at[error]] for error in (Error.X, Error.R, Error.B))
        t = branches.tap * np.exp(1j * np.radians(branches.shift_deg))
        y, c = 1 / network.impedance, 0.5j * branches.b
        u, far = voltage[network.topology.from_bus] / t, voltage[network.topology.to_bus]
        series = y * (u - far)
        near = series + c * u
        by_x, by_r = 1j * branches.x / x * y * series, -branches.r / r * y * series
        slopes = np.array(
            [
                (by_x, -by_x),
                (by_r, -by_r),
                (c / b * u, c / b * far),
                (-(near + (y + c) * u) / branches.tap, y * u / branches.tap),
                (1j * (near - (y + c) * u), 1j * y * u),
            ]
        )
        slopes[:, 0] /= t.conj()
        return slopes
