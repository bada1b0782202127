"""The power flow as a smooth optimisation problem: minimise a convex prior φ(x) subject to c(x) = 0.

After Tinoco De Rubira (2015), §3.4. Here x is (θ, v) alone. A controller's output q is whatever balances
its bus, and one equation takes the place of its Q balance and both of its complementarity conditions:

    q − clip(q − κ·(v_target − v_set), low, high) = 0

This is κ·(v_target − v_set) between the limits, and the excess of q beyond them. Each corner of the clip
is rounded to the hyperbola a·b = ς, the curve of the thesis's smoothed Fischer-Burmeister function.
"""

from dataclasses import dataclass

import numpy as np

from gridmargin.grid.arrays import Complexes, Floats, Ints
from gridmargin.grid.schedule import Schedule
from gridmargin.kernel import native
from gridmargin.powerflow.equations import System
from gridmargin.powerflow.start import regulated_profile

# The thesis's weights (table 3.2), over the squares of its scales: 0.2 pu and π.
_VM_WEIGHT = 2 * 1e-1 / 0.2**2
_ANGLE_WEIGHT = 2 * 1e-3 / np.pi**2
# κ, in pu of Mvar per pu of voltage: about the stiffness of a transmission bus.
_KAPPA = 50.0
# Over its whole range, a sharing controller lets its target move this far (pu), which evens out the shares.
_DROOP = 1e-4
_NO_LIMIT = 1e5  # pu
# Far from nominal, line charging or a dead bus can shrink |c| in ways that no grid can use. A stiff
# penalty that μ does not fade keeps each magnitude within this range (pu) of the prior's centre.
_VM_RANGE = (-0.6, 0.2)
_WALL_WEIGHT = 1e4


@dataclass(frozen=True, eq=False)
class Point:
    """The constraints at x, and what their derivatives need."""

    x: Floats
    residual: Floats  # c: injected less scheduled, with the equation above in each controller's Q row
    by_output: Floats  # ∂c/∂q of that equation
    by_target: Floats  # ∂c/∂v_target
    bend: Floats  # its second derivative by the clip's argument
    side: Ints  # of every controller

    @property
    def vm(self) -> Floats:
        """The magnitudes."""
        return np.ascontiguousarray(self.x[:, 1])

    @property
    def va(self) -> Floats:
        """The angles."""
        return np.ascontiguousarray(self.x[:, 0])


class SmoothProblem:
    """The functions of the problem and their derivatives. Held variables stay as they are in `centre`."""

    def __init__(self, system: System, schedule: Schedule) -> None:
        self._system, self._schedule = system, schedule
        regulation, topology = system.regulation, system.network.topology
        fixing = regulation.direct & ~regulation.limited
        self._held = system.held(fixing)
        self.free = (~self._held).astype(np.float64)

        self._smooth = smooth = np.flatnonzero(~fixing)
        self._bus, self._target = regulation.bus[smooth], regulation.target[smooth]
        self._low = np.where(regulation.limited, regulation.low, -_NO_LIMIT)[smooth]
        self._high = np.where(regulation.limited, regulation.high, _NO_LIMIT)[smooth]
        shared = np.bincount(regulation.target)[self._target] > 1
        self._droop = shared * _DROOP / np.maximum(regulation.range[smooth], _KAPPA * _DROOP)
        self._middle = (regulation.low + regulation.range / 2)[smooth]

        # The prior's centre is the grid with no flows, so phase shifts and taps cost nothing.
        level = regulated_profile(system, np.zeros(topology.size))
        self.centre = np.stack([level.va, level.vm], axis=1)
        self._from, self._to = topology.from_bus[topology.carrying], topology.to_bus[topology.carrying]

        pattern = system.pattern
        self._rows, self._columns = pattern.rows(), pattern.columns()
        self._diagonal = np.flatnonzero(self._rows == self._columns)
        self._mirror = pattern.entries(self._columns, self._rows)
        self._free_blocks = self.free[self._rows, :, None] * self.free[self._columns, None, :]
        self._prior_hessian = np.zeros((len(self._rows), 2, 2))
        self._prior_hessian[self._diagonal] = np.diag([_ANGLE_WEIGHT, _VM_WEIGHT])
        ends = np.concatenate([self._from, self._to]), np.concatenate([self._to, self._from])
        np.add.at(self._prior_hessian[:, 0, 0], pattern.entries(*ends), -_ANGLE_WEIGHT)
        np.add.at(self._prior_hessian[:, 0, 0], self._diagonal[ends[0]], _ANGLE_WEIGHT)

    def prior(self, x: Floats, mu: float) -> tuple[float, Floats]:
        """μ·φ with the wall, and its gradient. φ draws x and its angle differences to the centre."""
        away, n = x - self.centre, len(x)
        across = _ANGLE_WEIGHT * (away[self._from, 0] - away[self._to, 0])
        gradient = away * [_ANGLE_WEIGHT, _VM_WEIGHT]
        gradient[:, 0] += np.bincount(self._from, across, n) - np.bincount(self._to, across, n)
        beyond = self._beyond_wall(x)
        value = mu * float(np.vdot(gradient, away)) + _WALL_WEIGHT * float(beyond @ beyond)
        gradient *= mu
        gradient[:, 1] += _WALL_WEIGHT * beyond
        return value / 2, gradient * self.free

    def _beyond_wall(self, x: Floats) -> Floats:
        away = x[:, 1] - self.centre[:, 1]
        return away - np.clip(away, *_VM_RANGE)

    def evaluate(self, x: Floats, smoothing: float) -> Point:
        """The constraints at x, with ς = `smoothing`."""
        system, regulation = self._system, self._system.regulation
        surplus = system.surplus(self._schedule, np.ascontiguousarray(x[:, 1]), np.ascontiguousarray(x[:, 0]))
        output = system.output(surplus)[self._smooth]
        error = x[self._target, 1] - regulation.vm_set[self._smooth] + self._droop * (output - self._middle)
        wanted = output - _KAPPA * error
        over, over_slope, over_bend = _ramp(wanted - self._high, smoothing)
        under, under_slope, under_bend = _ramp(self._low - wanted, smoothing)
        residual = -surplus * self.free
        residual[self._bus, 1] = _KAPPA * error + over - under
        stopped = over_slope + under_slope
        side = regulation.all_regulating()
        side[self._smooth] = (wanted > self._high).astype(np.int64) - (wanted < self._low)
        by_output = stopped + (1 - stopped) * _KAPPA * self._droop
        return Point(x, residual, by_output, (1 - stopped) * _KAPPA, over_bend - under_bend, side)

    def gradient(self, point: Point, weight: Floats) -> Floats:
        """Jᵀ·weight, where J is the Jacobian of c."""
        on_power, vm = self.on_power(point, weight), point.vm
        gradient = self._system.network.admittance.power_gradient(vm, point.va, on_power)
        gradient[:, 1] += (on_power.conj() * self._schedule.load_slope(vm)).real
        gradient[:, 1] += np.bincount(self._target, weight[self._bus, 1] * point.by_target, len(vm))
        return gradient * self.free

    def saddle(
        self,
        point: Point,
        mu: float,
        weight: Floats,
        *,
        exact: bool,
        softness: float = 1.0,
        damping: float = 0.0,
    ) -> Floats:
        """The blocks of [H Jᵀ; J −softness·I], where H = μ·∇²φ + damping·I, plus Σ weight·∇²c if `exact`.

        The rounded corners add to H a term that does not fit the pattern. Where it is convex it is folded
        into J instead, so that H + JᵀJ / softness is still exact; where it is concave it is left out.
        """
        system, vm, va = self._system, point.vm, point.va
        admittance = system.network.admittance
        hessian = mu * self._prior_hessian
        hessian[self._diagonal, 0, 0] += damping
        hessian[self._diagonal, 1, 1] += damping + _WALL_WEIGHT * (self._beyond_wall(point.x) != 0)
        if exact:
            on_power = self.on_power(point, weight)
            hessian += system.widen(native.power_hessian(admittance, vm, va, on_power))
            hessian[self._diagonal, 1, 1] += 2 * (on_power.conj() * self._schedule.admittance).real

        # In (dq, dv_target), the row g and the corner's term give g·gᵀ + corner·u·uᵀ. Complete the square.
        corner = softness * np.maximum(weight[self._bus, 1] * point.bend, 0)
        u_output, u_target = 1 - _KAPPA * self._droop, -_KAPPA
        by_output = np.sqrt(point.by_output**2 + corner * u_output**2 + 1e-300)
        by_target = (point.by_output * point.by_target + corner * u_output * u_target) / by_output
        rest = np.maximum(point.by_target**2 + corner * u_target**2 - by_target**2, 0)
        np.add.at(hessian[:, 1, 1], self._diagonal[self._target], rest / softness)

        jacobian = system.widen(admittance.jacobian(vm, va, self._held, self._schedule.load_slope(vm)))
        scale = np.ones(len(vm))
        scale[self._bus] = by_output
        jacobian[:, 1] *= scale[self._rows, None]
        jacobian[system.control_entries[self._smooth], 1, 1] += by_target

        blocks = np.zeros((len(self._rows), 4, 4))
        blocks[:, :2, :2] = hessian * self._free_blocks
        blocks[:, 2:, :2] = jacobian
        blocks[:, :2, 2:] = jacobian[self._mirror].transpose(0, 2, 1)
        blocks[self._diagonal, 2, 2] = blocks[self._diagonal, 3, 3] = -softness
        return blocks

    def on_power(self, point: Point, weight: Floats) -> Complexes:
        """The weights that `weight` on c puts on the buses' P + jQ."""
        on_power = weight * self.free
        on_power[self._bus, 1] *= point.by_output
        return on_power.view(np.complex128).ravel()

    def missing_power(self, point: Point) -> Complexes:
        """What each bus would have to inject beyond its schedule and its controller's limits."""
        missing = -self._system.surplus(self._schedule, point.vm, point.va) * self.free
        output = self._system.regulation.scheduled[self._smooth] + missing[self._bus, 1]
        missing[self._bus, 1] = output - np.clip(output, self._low, self._high)
        return missing.view(np.complex128).ravel()


def _ramp(t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
    """The smooth max(t, 0), which is the r > 0 with r·(r − t) = ς, and its two derivatives."""
    root = np.sqrt(t * t + 4 * smoothing)
    ramp = np.maximum(t, 0) + 2 * smoothing / (root + np.abs(t))  # free of cancellation
    return ramp, ramp / root, 2 * smoothing / root**3
