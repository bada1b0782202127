"""The linearised AC model of one state (Tinoco De Rubira 2015, ch. 5).

    A·dx = Y·dy        margin + cᵀ·dx ≥ 0

A is the power-flow Jacobian, dy the shift in injections, and c a limit's gradient. In terms of dy alone a
limit is margin + qᵀ·dy ≥ 0, with the normal q = Yᵀ·A⁻ᵀ·c.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from gridmargin.assessors.boundaries.injections import Injections
from gridmargin.assessors.limits.rows import Margins, limits_of
from gridmargin.grid.arrays import Bools, Complexes, Floats, Ints
from gridmargin.grid.network import network_of
from gridmargin.grid.schedule import floating_references, load_slope_of
from gridmargin.grid.state import State
from gridmargin.kernel import native
from gridmargin.kernel.pivoting import LARGEST_GROWTH, PivotingLU
from gridmargin.powerflow.jacobian import factorise, held_variables

# A normal shorter than this is zero: no injection moves that limit.
LEAST_LENGTH = 1e-6
# The selected inverse's rounding error, as a share of the terms that a squared length sums.
_ROUNDING = 1e-13
# Dense normals are formed this many at a time, which bounds their memory.
_BATCH = 64


@dataclass(frozen=True, eq=False)
class BoundedSteps:
    """The shortest bounded steps, clip(−scale·q), to some limits."""

    distance: Floats  # infinite where out of reach
    length: Floats  # |q|
    scale: Floats
    drivers: Ints  # for each limit, the injections that use up most of its margin; −1 pads
    driver_normals: Floats


class Workspace:
    """Storage for the factors of one pattern. It serves one LinearModel at a time."""

    def __init__(self, pattern: native.Pattern) -> None:
        self.pattern = pattern
        self.lu = native.BlockLU(pattern)


class LinearModel:
    """The margins of a state, and how they move with the injections."""

    def __init__(
        self, state: State, workspace: Workspace | None = None, present: Injections | None = None
    ) -> None:
        """Linearise. With `present`, keep the injections of the state that this one was shifted from."""
        operation = state.operation
        self.state = state
        network = network_of(state.grid)
        self._workspace = workspace or Workspace(network.pattern)
        self.limits = limits_of(state.grid)
        margins = self.limits.margins(state)
        self.margin, self.gradient = margins.margin, margins.gradient
        held = held_variables(network.topology, operation.holding, floating_references(operation.grid))
        self.injections = Injections(operation.grid, held, present)
        load_slope = load_slope_of(operation.grid, state.vm)
        self.jacobian = factorise(self._workspace.lu, network, state.vm, state.va, held, load_slope)

    def scaled(self, scale: Floats) -> "LinearModel":
        """The same model, with each injection's shift counted in units of its `scale` (pu)."""
        other, injections = copy(self), self.injections
        other.injections = injections.with_columns(
            injections.columns * scale[:, None], injections.room / scale[:, None]
        )
        return other

    def elsewhere(
        self,
        admittance: native.Admittance,
        point: tuple[Floats, Floats, Bools, Complexes],
        margins: Margins,
        injections: Injections,
    ) -> "LinearModel":
        """The same rows at another (vm, va, held, load slope), for distances alone: it keeps this `state`.

        It takes this model's workspace over.
        """
        other, lu = copy(self), self._workspace.lu
        other.injections = injections
        other.margin, other.gradient = margins.margin, margins.gradient
        stable = admittance.factor_jacobian(lu, *point) <= LARGEST_GROWTH
        other.jacobian = lu if stable else PivotingLU(self._workspace.pattern, admittance.jacobian(*point))
        return other

    def normal_lengths(self) -> tuple[Floats, Floats]:
        """|q| for every row, with no solve for any, and a value that it is sure not to exceed.

        |q|² = cᵀ·S·c, where S = A⁻¹·Y·Yᵀ·A⁻ᵀ. Each c touches one bus or two neighbours, so the blocks of S on
        the pattern of A are all that is needed.
        """
        if (lengths := self.lengths_of(self.limits.entry, self.gradient)) is not None:
            return lengths
        length = self.steps(np.arange(len(self.limits)), 0.0).length
        return length, length

    def lengths_of(self, entry: Ints, gradient: Floats) -> tuple[Floats, Floats] | None:
        """The same for any functions of two neighbours each. None where the matrix needs pivoting."""
        if not isinstance(self.jacobian, native.BlockLU):
            return None
        squared, terms = self.injections.native.squared_lengths(self.jacobian, entry, gradient)
        squared = np.maximum(squared, 0)
        return np.sqrt(squared), np.sqrt(squared + _ROUNDING * terms)

    def steps(self, rows: Ints, cutoff: float = np.inf) -> BoundedSteps:
        """The shortest steps inside the bounds to these rows; infinite if longer than `cutoff`."""
        margin, injections = np.maximum(self.margin[rows], 0), self.injections.native
        if isinstance(self.jacobian, native.BlockLU):
            entry, gradient = self.limits.entry[rows], self.gradient[rows]
            return BoundedSteps(*injections.steps_to_limits(self.jacobian, entry, gradient, margin, cutoff))
        batches = [slice(first, first + _BATCH) for first in range(0, max(len(rows), 1), _BATCH)]
        parts = [
            injections.steps_to_planes(self.normals(rows[each]), margin[each], cutoff) for each in batches
        ]
        return BoundedSteps(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def normals(self, rows: Ints) -> Floats:
        """q for each of these rows: shape (rows, injections)."""
        normals = np.empty((len(rows), len(self.injections)))
        for first in range(0, len(rows), _BATCH):
            batch = rows[first : first + _BATCH]
            c = np.zeros((len(self.state.vm), 2, len(batch)))
            column = np.arange(len(batch))
            c[self.limits.bus[batch], :, column] = self.gradient[batch, :2]
            c[self.limits.far_bus[batch], :, column] += self.gradient[batch, 2:]
            adjoint = self.jacobian.solve(c, transposed=True)[self.injections.bus]
            normals[first : first + _BATCH] = np.einsum("jik,ji->kj", adjoint, self.injections.columns)
        return normals

    def weighted_normal(self, rows: Ints, weights: Floats) -> Floats:
        """Σ weight·q over these rows, in one solve."""
        c = np.zeros((len(self.state.vm), 2))
        np.add.at(c, self.limits.bus[rows], self.gradient[rows, :2] * weights[:, None])
        np.add.at(c, self.limits.far_bus[rows], self.gradient[rows, 2:] * weights[:, None])
        return self.sensitivity(c)

    def sensitivity(self, gradient: Floats) -> Floats:
        """How a function of the state moves with each injection, given its gradient of shape (buses, 2)."""
        adjoint = self.jacobian.solve(gradient, transposed=True)[self.injections.bus]
        return np.asarray(np.einsum("ji,ji->j", adjoint, self.injections.columns))

    def slopes(self, shifts: Floats) -> Floats:
        """How every row's margin moves along each column of `shifts`: shape (rows, columns)."""
        from scipy.sparse import csc_array, csr_array

        injections, rows, size = self.injections, len(self.limits), 2 * len(self.state.vm)
        places = np.stack([2 * injections.bus, 2 * injections.bus + 1], axis=1).ravel()
        y = csc_array(
            (injections.columns.ravel(), places, np.arange(0, len(places) + 1, 2)), (size, len(injections))
        )
        c = csr_array(
            (self.gradient.ravel(), self.limits.variables, np.arange(0, 4 * rows + 1, 4)), (rows, size)
        )
        change = self.jacobian.solve(np.asarray(y @ shifts).reshape(size // 2, 2, -1))
        return np.asarray(c @ change.reshape(size, -1))
