"""PYPOWER as the judge of advice: its power flow, and a search for few moves on its own sensitivities."""

from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
from matpowercaseframes import CaseFrames
from pypower.bustypes import bustypes
from pypower.dSbus_dV import dSbus_dV
from pypower.idx_brch import BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, PD, QD, VA, VM, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QG, QMAX, QMIN, VG
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridmargin.grid import load_grid
from tests.support.cases import matpower_grid, matpower_path

_OPTIONS = ppoption(VERBOSE=0, PF_TOL=1e-9)
_COLUMNS = {"p_mw": PG, "vm_pu": VG, "tap": TAP, "shift_deg": SHIFT, "x_pu": BR_X}


class Peer:
    """One MATPOWER case, solved as in the file or at an OPF's `dispatch`. Arrays are in the file's order."""

    def __init__(self, path, q_limits, dispatch=None):
        frames = CaseFrames(str(path))
        bus, gen, branch = (
            table.to_numpy(float, copy=True) for table in (frames.bus, frames.gen, frames.branch)
        )
        self.names = load_grid(path)
        place = self.place = {int(number): at for at, number in enumerate(bus[:, BUS_I])}
        for table, column in ((bus, BUS_I), (gen, GEN_BUS), (branch, F_BUS), (branch, T_BUS)):
            table[:, column] = [place[int(number)] for number in table[:, column]]
        self.base, self.bus, self.gen, self.branch, self.q_limits = frames.baseMVA, bus, gen, branch, q_limits
        self.rating, self.at = branch[:, RATE_A], gen[:, GEN_BUS].astype(int)
        self.v, self.side = bus[:, VM] * np.exp(1j * np.radians(bus[:, VA])), np.zeros(len(bus), int)
        if dispatch is not None:
            gen[:, PG], gen[:, QG], gen[:, VG] = dispatch.p_mw, dispatch.q_mvar, dispatch.vm[self.at]
            self.v = dispatch.vm * np.exp(1j * np.radians(dispatch.va_deg))
        assert self._settle()

    def after(self, actions=(), outage=None):
        """The case with these actions taken, or this element out. None with no solution, or in pieces."""
        other, names = copy(self), self.names
        bus, gen, branch = other.bus, other.gen, other.branch = [
            *map(np.copy, (self.bus, self.gen, self.branch))
        ]
        gen[:, PG] = self.p_mw
        for action in actions:
            table, _, rest = action.element.partition(":")
            if table in ("load", "shunt"):
                row = bus[self.place[int(rest.split("-")[0])]]
                row[[PD, QD]] *= action.to / row[PD] if table == "load" else 1
                row[BS] = action.to if table == "shunt" else row[BS]
            else:
                rows, ids = (gen, names.gens.ids) if table == "gen" else (branch, names.branches.ids)
                rows[ids.positions[action.element], _COLUMNS[action.control]] = action.to
        if outage in names.gens.ids:
            gen[names.gens.ids.positions[outage], GEN_STATUS] = 0
        elif outage:
            branch[names.branches.ids.positions[outage], BR_STATUS] = 0
        return other if other._settle() else None

    def can_lose(self, outage=None):
        """Whether the grid is in one piece without this element, with a generator at its reference."""
        on, closed = self.gen[:, GEN_STATUS] > 0, self.branch[:, BR_STATUS] > 0
        for status, ids in ((on, self.names.gens.ids), (closed, self.names.branches.ids)):
            if outage in ids.positions:
                status[ids.positions[outage]] = False
        ends = self.branch[closed][:, [F_BUS, T_BUS]].T.astype(int)
        joined = sparse.coo_array((np.ones(closed.sum()), ends), [len(self.bus)] * 2)
        return connected_components(joined)[0] == 1 and (self.bus[self.at[on], BUS_TYPE] == 3).any()

    def _settle(self):
        bus, gen = self.bus, self.gen
        self.on = gen[:, GEN_STATUS] > 0
        if not self.can_lose():
            return False
        self.ybus, yf, yt = makeYbus(self.base, bus, self.branch)
        self.ends = sparse.vstack([yf, yt]).tocsr()
        self.ref, self.pv, _ = bustypes(bus, gen)
        self.slack = np.flatnonzero(self.on & (self.at == self.ref[0]))[0]
        self.v_set = bus[:, VM].copy()
        self.v_set[self.at[self.on]] = gen[self.on, VG]
        self.side = self.side * np.isin(np.arange(len(bus)), self.pv)
        if solution := self.solve(gen[:, PG]):
            self.v, self.side, self.p_mw = solution
        return bool(solution)

    def solve(self, p_mw):
        """Voltages, reactive limits in force, and the dispatch with the slack's. None with no solution."""
        v, side, bus = self.v, self.side, self.bus
        q_min, q_max = self._by_bus(self.gen[:, QMIN]), self._by_bus(self.gen[:, QMAX])
        for _ in range(30):
            pv, pq = self._types(side)
            v = v.copy()
            held = np.append(pv, self.ref)
            v[held] *= self.v_set[held] / abs(v[held])
            q_mvar = np.select([side > 0, side < 0], [q_max, q_min], self._by_bus(self.gen[:, QG]))
            power = (self._by_bus(p_mw) - bus[:, PD] + 1j * (q_mvar - bus[:, QD])) / self.base
            v, converged, _ = newtonpf(self.ybus, power, v, self.ref, pv, pq, _OPTIONS)
            if not converged:
                return None
            output = v * np.conj(self.ybus @ v) * self.base + bus[:, PD] + 1j * bus[:, QD]
            new = side.copy()
            if self.q_limits:
                new[pv] = (output.imag > q_max + 1e-6)[pv].astype(int) - (output.imag < q_min - 1e-6)[pv]
                new[(side * (abs(v) - self.v_set) > 1e-8) & (q_max > q_min)] = 0
            if np.array_equal(new, side):
                solved = p_mw.copy()
                solved[self.slack] += (output.real - self._by_bus(p_mw))[self.ref[0]]
                return v, side, solved
            side = new
        return None

    def currents(self, v):
        """Each branch's current at its worse end, as MVA at nominal voltage."""
        return abs(self.ends @ v).reshape(2, -1).max(axis=0) * self.base

    def excesses(self, v, rating, band=None):
        """By how much each rating (as a share) and then each voltage band (pu) is exceeded."""
        thermal = np.divide(self.currents(v), rating, out=np.zeros(len(rating)), where=rating > 0) - 1
        low, high = (self.bus[:, VMIN], self.bus[:, VMAX]) if band is None else band
        return np.append(thermal, np.maximum(abs(v) - high, low - abs(v)))

    def overloaded_pair(self, seed, share=1.04):
        """Ratings that put two of the branches above half load at this share of them."""
        current, rating = self.currents(self.v), self.rating.copy()
        pair = np.random.default_rng(seed).choice(np.flatnonzero(current > rating / 2), 2, replace=False)
        rating[pair] = current[pair] / share
        return rating

    def fewest_moves(self, rating, most=8):
        """How many balanced moves cure every overload, by integer programs that the AC solution confirmed.

        None if `most` are too few. Each round linearises at the last round's solution.
        """
        v, side, dispatch = self.v, self.side, self.p_mw
        watched = np.zeros(0, int)
        for _ in range(8):
            excess = self.excesses(v, rating)[: len(rating)]
            watched = np.union1d(watched, np.flatnonzero(excess > -0.002))
            slope = self._slopes(v, side, watched)
            allowed = rating[watched] * 0.998 - self.currents(v)[watched] + slope @ (dispatch - self.p_mw)
            change = self._integer_program(slope, allowed, most)
            solution = None if change is None else self.solve(self.p_mw + change)
            if solution is None:
                return None
            v, side, dispatch = solution[0], solution[1], self.p_mw + change
            if self.excesses(v, rating).max() <= 1e-6:
                return int(np.count_nonzero(abs(change) > 1e-3))
        return None

    def _integer_program(self, slope, allowed, most):
        low = np.minimum(self.gen[:, PMIN] - self.p_mw, 0) * self.on
        high = np.maximum(self.gen[:, PMAX] - self.p_mw, 0) * self.on
        n, eye = len(low), sparse.eye_array(len(low))
        # The variables: MW up, MW down, and whether each of those is used.
        room = np.append(high, -low)
        both = np.hstack(
            [np.vstack([slope, np.ones(n)]) @ sparse.hstack([eye, -eye]), np.zeros((len(slope) + 1, 2 * n))]
        )
        result = milp(
            np.append(np.full(2 * n, 1e-4), np.ones(2 * n)),
            constraints=[
                LinearConstraint(both, np.append(np.full(len(slope), -np.inf), 0), np.append(allowed, 0)),
                LinearConstraint(sparse.hstack([sparse.eye_array(2 * n), sparse.diags_array(-room)]), ub=0),
                LinearConstraint(np.repeat([0, 1], 2 * n), ub=most),
            ],
            integrality=np.repeat([0, 1], 2 * n),
            bounds=Bounds(0, np.append(room, room > 0)),
            options={"mip_rel_gap": 0.1, "node_limit": 2000},
        )
        return None if result.x is None else result.x[:n] - result.x[n : 2 * n]

    def _slopes(self, v, side, branches):
        """d current / d MW of each generator, at each branch's worse end."""
        pv, pq = self._types(side)
        angles = np.append(pv, pq)
        by_vm, by_va = (each.tocsr() for each in dSbus_dV(self.ybus, v))
        jacobian = sparse.bmat(
            [
                [by_va[angles][:, angles].real, by_vm[angles][:, pq].real],
                [by_va[pq][:, angles].imag, by_vm[pq][:, pq].imag],
            ]
        )
        ends = branches + len(self.rating) * abs(self.ends @ v).reshape(2, -1).argmax(axis=0)[branches]
        rows = self.ends[ends].toarray()
        rows = rows * np.conj(rows @ v / abs(rows @ v))[:, None]
        gradient = np.hstack([(rows * 1j * v).real[:, angles], (rows * v / abs(v)).real[:, pq]])
        by_bus = np.zeros((len(branches), len(v)))
        by_bus[:, angles] = splu(jacobian.tocsc()).solve(gradient.T, "T")[: len(angles)].T
        return by_bus[:, self.at]

    def _types(self, side):
        pv = self.pv[side[self.pv] == 0]
        return pv, np.setdiff1d(np.flatnonzero(self.bus[:, BUS_TYPE] != 3), pv)

    def _by_bus(self, values):
        return np.bincount(self.at[self.on], values[self.on], len(self.bus))


@cache
def peer_of(name, q_limits):
    return Peer(matpower_path(name), q_limits)


def rerated(name, rating):
    grid = matpower_grid(name)
    return replace(grid, branches=replace(grid.branches, rating_mva=rating))
