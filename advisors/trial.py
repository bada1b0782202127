"""One AC solution after a change in dispatch, and how its margins move with further changes.

Its rows are those of `assessors.limits`, then the upper and the lower MW limit of each slack generator.
"""

from functools import cached_property

import numpy as np

from gridmargin.advisors.redispatch import Redispatch
from gridmargin.assessors.linear_model import LEAST_LENGTH, LinearModel
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.network import network_of
from gridmargin.grid.state import State
from gridmargin.kernel.pivoting import SingularMatrixError
from gridmargin.powerflow import PowerFlow


class Trial:
    """The reduced space at one point: margins as functions of the generators' MW alone."""

    def __init__(self, redispatch: Redispatch, change: Floats, state: State) -> None:
        self.redispatch, self.change, self.state = redispatch, change, state
        self.model = LinearModel(state)
        gens, slacks = state.operation.grid.gens, redispatch.slacks
        room_mw = np.concatenate([(gens.p_max_mw - gens.p_mw)[slacks], (gens.p_mw - gens.p_min_mw)[slacks]])
        self.margin: Floats = np.concatenate([self.model.margin, room_mw / state.grid.base_mva])
        self._normals: dict[int, Floats] = {}

    @cached_property
    def violation_count(self) -> int:
        """How many limits are broken."""
        return len(self.model.limits.broken(self.model.margin))

    @cached_property
    def lengths(self) -> Floats:
        """The length of every limit's normal over all injections, loads included."""
        length = self.model.normal_lengths()[0]
        return np.where(length > LEAST_LENGTH, length, 0.0)

    def normals(self, rows: Ints) -> Floats:
        """How these rows' margins move with each generator: shape (rows, generators)."""
        model, first_slack = self.model, len(self.model.margin)
        new = np.array(sorted(set(rows.tolist()) - self._normals.keys()), np.int64)
        limits = new[new < first_slack]
        self._normals.update(zip(limits.tolist(), self._by_generator(model.normals(limits)), strict=True))
        self._normals.update(
            (row, self._slack_normal(row - first_slack)) for row in new[len(limits) :].tolist()
        )
        return np.array([self._normals[row] for row in rows.tolist()]).reshape(len(rows), len(self.change))

    def predict(self, change: Floats) -> Floats:
        """Every row's margin at another change, in the linear model. One solve for all of them."""
        model, step = self.model, change - self.change
        injections, limits = model.injections, model.limits
        power = np.zeros((len(self.state.vm), 2))
        np.add.at(power[:, 0], injections.bus[: len(injections.gens)], step[injections.gens])
        dx = model.jacobian.solve(power)
        moved = np.einsum("ij,ij->i", model.gradient, np.hstack([dx[limits.bus], dx[limits.far_bus]]))
        island = self.redispatch.island
        output = np.bincount(island, self._slack_response * step)[island[self.redispatch.slacks]]
        return np.asarray(self.margin + np.concatenate([moved, -output, output]))

    def _by_generator(self, normals: Floats) -> Floats:
        gens = self.model.injections.gens
        wide = np.zeros((len(normals), len(self.change)))
        wide[:, gens] = normals[:, : len(gens)]
        return wide

    def _slack_normal(self, index: int) -> Floats:
        island, slacks = self.redispatch.island, self.redispatch.slacks
        lower, slack = divmod(index, len(slacks))
        return np.where(island == island[slacks[slack]], self._slack_response * (1 if lower else -1), 0.0)

    @cached_property
    def _slack_response(self) -> Floats:
        """How much more its island's slack produces for each unit more from a generator: about −1."""
        network, state = network_of(self.state.grid), self.state
        weight = np.zeros(len(state.vm), np.complex128)
        weight[network.topology.references] = 1
        gradient = network.admittance.power_gradient(state.vm, state.va, weight)
        response = self._by_generator(self.model.sensitivity(gradient)[None])[0]
        response[self.redispatch.at_reference] = -1
        response[self.redispatch.slacks] = 0
        return np.asarray(response)


def try_change(redispatch: Redispatch, change: Floats, start: State) -> Trial | None:
    """Put a change through the AC power flow. None where Newton's method finds no solution."""
    state = PowerFlow(redispatch.apply(change), q_limits=start.q_limits).solve(start, robust=False)
    try:
        return Trial(redispatch, change, state) if state.status == "converged" else None
    except SingularMatrixError:
        return None
