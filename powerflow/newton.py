"""Newton's method on the power-flow equations, with no controls."""

from dataclasses import dataclass

import numpy as np

from gridmargin.grid.arrays import Bools, Floats
from gridmargin.grid.network import Network
from gridmargin.grid.schedule import Schedule
from gridmargin.kernel import native
from gridmargin.kernel.pivoting import PivotingLU, SingularMatrixError
from gridmargin.powerflow.jacobian import factorise

TOLERANCE = 1e-9  # pu of power
# Across a near-zero impedance, rounding alone exceeds the tolerance; a step this small is then the end.
_LEAST_STEP = 1e-11
_MOST_ITERATIONS = 30
# A longer step in a magnitude (pu) leaves the region that the Jacobian describes.
_LONGEST_VM_STEP = 0.15


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where Newton's method ended."""

    vm: Floats
    va: Floats
    converged: bool
    iterations: int


class Newton:
    """Solves one network again and again, in the same storage."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._lu = native.BlockLU(network.pattern)

    def solve(
        self,
        schedule: Schedule,
        held: Bools,
        vm: Floats,
        va: Floats,
        *,
        participation: Floats | None = None,
        tolerance: float = TOLERANCE,
    ) -> Iterate:
        """Iterate from (vm, va).

        Each island's imbalance goes to its reference, or is spread by `participation` where that is given.
        """
        network, topology = self._network, self._network.topology
        free = ~held
        pickup = np.zeros(len(topology.references) + 1)
        for iteration in range(_MOST_ITERATIONS):
            mismatch = (schedule.at(vm) - network.admittance.power(vm, va)).view(np.float64).reshape(-1, 2)
            imbalance = np.zeros(1)
            if participation is not None:
                mismatch[:, 0] += participation * pickup[topology.island]
                imbalance = mismatch[topology.references, 0]
            mismatch *= free
            worst = max(np.abs(mismatch).max(), np.abs(imbalance).max())
            if worst < tolerance or not np.isfinite(worst):
                return Iterate(vm, va, bool(worst < tolerance), iteration)
            try:
                factor = factorise(self._lu, network, vm, va, held, schedule.load_slope(vm))
            except SingularMatrixError:
                break
            step, more = factor.solve(mismatch), np.zeros(len(pickup))
            if participation is not None:
                step, more = self._spread(factor, step, imbalance, participation, free, vm, va)
            length = _LONGEST_VM_STEP / max(np.abs(step[:, 1]).max(), _LONGEST_VM_STEP)
            vm, va, pickup = vm + length * step[:, 1], va + length * step[:, 0], pickup + length * more
            if np.abs(step).max() < _LEAST_STEP and np.abs(more).max() < tolerance:
                return Iterate(vm, va, True, iteration + 1)
        return Iterate(vm, va, False, _MOST_ITERATIONS)

    def _spread(
        self,
        factor: native.BlockLU | PivotingLU,
        step: Floats,
        imbalance: Floats,
        participation: Floats,
        free: Bools,
        vm: Floats,
        va: Floats,
    ) -> tuple[Floats, Floats]:
        """Add each island's pick-up to the step, so that its reference's own P equation holds too."""
        topology = self._network.topology
        references, islands = topology.references, len(topology.references) + 1
        response = factor.solve(np.stack([participation, np.zeros(topology.size)], axis=1) * free)
        weight = np.zeros(topology.size, np.complex128)
        weight[references] = 1
        gradient = self._network.admittance.power_gradient(vm, va, weight)

        def change_at_references(direction: Floats) -> Floats:
            return np.bincount(topology.island, np.einsum("ij,ij->i", gradient, direction), islands)[:-1]

        more = (imbalance - change_at_references(step)) / (
            change_at_references(response) - participation[references]
        )
        more = np.append(more, 0)
        return step + response * more[topology.island, None], more
