"""Generators' costs per hour, as tables: a polynomial in MW, plus the highest of some straight lines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.model import Cost, Grid
from gridmargin.grid.points import Table

# Published corners are rounded, so a convex curve may lie this share of its cost under its own lines.
_CORNER_ROUNDING = 1e-4


class CostError(ValueError):
    """The grid's costs cannot be optimised. The message names the generator."""


@dataclass(frozen=True, eq=False)
class Costs:
    """One row for each generator. As in MATPOWER, a piecewise cost runs on beyond its outer corners."""

    polynomial: Floats  # highest power first; zeros where the cost is piecewise
    slopes: Floats  # (generators, lines), padded with copies of the last line; zeros where it is a polynomial
    intercepts: Floats
    lines: Ints  # how many each generator has of its own

    def __getitem__(self, gens: Ints) -> "Costs":
        return Costs(self.polynomial[gens], self.slopes[gens], self.intercepts[gens], self.lines[gens])

    def at(self, p_mw: Floats) -> Floats:
        """Each generator's cost. The last axis of `p_mw` runs over the generators."""
        highest: Floats = (p_mw[..., None] * self.slopes + self.intercepts).max(axis=-1)
        return self.smooth(p_mw) + highest

    def smooth(self, p_mw: Floats, derivative: int = 0) -> Floats:
        """The polynomials alone, or a derivative of them."""
        value, degree = np.zeros(p_mw.shape), self.polynomial.shape[1] - 1
        for power in range(degree, derivative - 1, -1):
            factor = np.prod(np.arange(power - derivative + 1, power + 1))
            value = value * p_mw + factor * self.polynomial[:, degree - power]
        return value


def costs_of(grid: Grid) -> Costs:
    """The grid's costs; 1 for each MW if it has none. Raises CostError at corners that are not convex."""
    gens = grid.gens
    costs = gens.costs or (Cost(polynomial=(1.0, 0.0)),) * len(gens.ids)
    lines = [
        _lines(title, cost.corners if on else ())
        for title, cost, on in zip(grid.titles_of(Table.GEN), costs, gens.in_service.tolist(), strict=True)
    ]
    terms = max([2, *(len(cost.polynomial) for cost in costs)])
    polynomial, padded = np.zeros((len(costs), terms)), np.zeros((len(costs), max([1, *map(len, lines)]), 2))
    for gen, (cost, own) in enumerate(zip(costs, lines, strict=True)):
        polynomial[gen, terms - len(cost.polynomial) :] = cost.polynomial
        if len(own):
            padded[gen], padded[gen, : len(own)] = own[-1], own
    return Costs(polynomial, padded[..., 0], padded[..., 1], np.array(list(map(len, lines)), np.int64))


def _lines(name: str, corners: Sequence[tuple[float, float]]) -> Floats:
    """The slope and the intercept of each piece."""
    p_mw, cost = np.array(list(dict.fromkeys(corners)), np.float64).reshape(-1, 2).T
    if len(p_mw) < 2:
        return np.stack([np.zeros(len(cost)), cost], axis=1)
    if (np.diff(p_mw) <= 0).any():
        raise CostError(f"{name}: the MW of its cost's corners must rise")
    slope = np.diff(cost) / np.diff(p_mw)
    intercept = cost[1:] - slope * p_mw[1:]
    if ((np.outer(p_mw, slope) + intercept).max(axis=1) - cost > _CORNER_ROUNDING * np.abs(cost).max()).any():
        raise CostError(f"{name}: its cost is not convex; each piece must be at least as steep as the last")
    return np.stack([slope, intercept], axis=1)
