"""A utility inside an interconnection: a field plant of which only some areas have telemetry."""

from copy import deepcopy

import numpy as np
from pypower.idx_brch import F_BUS, T_BUS
from pypower.idx_bus import BS, BUS_AREA, BUS_I, BUS_TYPE, PD, QD, REF
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX

from gridmargin.grid import load_grid
from tests.support.cases import matpower_path
from tests.support.field_plant import FieldPlant

LEVEL_STEP = 0.05


class Utility:
    """`own` marks its buses and `watched` its branches, ties included, by PYPOWER's copy of the case."""

    def __init__(self, name, areas, seed=1, **conditions):
        self.plant = plant = FieldPlant(name, seed, **conditions)
        self.grid = load_grid(matpower_path(name), areas=areas)
        self._filed = case = deepcopy(plant.case)
        self._level = 1.0
        self.own = np.isin(case["bus"][:, BUS_AREA], areas)
        numbers = case["bus"][self.own, BUS_I]
        ends = np.isin(case["branch"][:, [F_BUS, T_BUS]], numbers)
        self.watched, self.ties = ends.any(axis=1), ends[:, 0] != ends[:, 1]
        self.own_gens = np.isin(case["gen"][:, GEN_BUS], numbers)
        plant.silent |= ~self.own[plant.bus]

    def at_level(self, level, export_mw=0.0):
        """Scale every load and unit, and move this much more from the utility's units to its neighbours.

        It goes there in steps, since after a jump the plant leaves units locked at the wrong Mvar limit.
        """
        steps = max(round(abs(level - self._level) / LEVEL_STEP), 1)
        for each in np.linspace(self._level, level, steps + 1)[1:].tolist():
            self._schedule(each, export_mw)
            self.plant.solve()
        self._level = level
        return self.plant

    def _schedule(self, level, export_mw):
        case, filed = self.plant.case, self._filed
        case["bus"][:, [PD, QD]] = filed["bus"][:, [PD, QD]] * [level, np.sqrt(level)]
        # At light load the neighbours switch capacitors out, and tell nobody.
        switched = ~self.own & (filed["bus"][:, BS] > 0)
        case["bus"][switched, BS] = filed["bus"][switched, BS] * min(level, 1) ** 2
        gen = filed["gen"]
        on = gen[:, GEN_STATUS] > 0
        losses_mw = gen[on, PG].sum() - filed["bus"][:, PD].sum()
        p_mw = np.minimum(gen[:, PG] * level, np.maximum(gen[:, PMAX], gen[:, PG])) * on
        room_mw = np.maximum(gen[:, PMAX] - p_mw, 0) * on if level > 1 else p_mw
        p_mw += (case["bus"][:, PD].sum() + losses_mw * level**2 - p_mw.sum()) * room_mw / room_mw.sum()
        for units, sign in ((self.own_gens, 1), (~self.own_gens, -1)):
            p_mw[units] *= 1 + sign * export_mw / p_mw[units].sum()
        case["gen"][:, PG] = p_mw

    def generation_mw(self):
        """The whole interconnection's, with what the reference makes beyond its schedule."""
        case = self.plant.case
        beyond_mw = self.plant._excess_mva.real[case["bus"][:, BUS_TYPE] == REF].sum()
        return case["gen"][case["gen"][:, GEN_STATUS] > 0, PG].sum() + beyond_mw
