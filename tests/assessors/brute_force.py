"""Boundary distances the slow way: every normal formed, on PYPOWER's matrices and derivatives."""

import numpy as np
from pypower.dIbr_dV import dIbr_dV
from pypower.dSbus_dV import dSbus_dV
from pypower.idx_brch import BR_STATUS, F_BUS, RATE_A, T_BUS
from pypower.idx_bus import BUS_I, PD, PQ, QD, REF, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN
from pypower.makeYbus import makeYbus
from scipy import sparse
from scipy.sparse.linalg import splu

from tests.support.peers_powerflow import PeerModel


class BruteForce:
    """A case with no reactive limits. Limits are keyed by (kind, position of the element)."""

    def __init__(self, case):
        self.base, peer = case["baseMVA"], PeerModel(case)
        self.bus, self.branch = case["bus"].copy(), case["branch"].copy()
        position = np.vectorize({number: k for k, number in enumerate(self.bus[:, BUS_I])}.get)
        self.branch[:, [F_BUS, T_BUS]] = position(self.branch[:, [F_BUS, T_BUS]])
        self.bus[:, BUS_I] = np.arange(len(self.bus))
        _, self.y_from, self.y_to = makeYbus(self.base, self.bus, self.branch)
        self.peer, self.v = peer, peer.solve()

        gen, n = case["gen"], len(self.bus)
        gen = gen[(gen[:, GEN_STATUS] > 0) & (peer.kind[position(gen[:, GEN_BUS])] != REF)]
        loaded = np.flatnonzero(self.bus[:, PD])
        load, ratio = self.bus[loaded, PD], np.clip(self.bus[loaded, QD] / self.bus[loaded, PD], -2, 2)
        self.low = np.minimum(np.concatenate([gen[:, PMIN] - gen[:, PG], -np.abs(load)]), 0)
        self.high = np.maximum(np.concatenate([gen[:, PMAX] - gen[:, PG], np.abs(load)]), 0)
        columns = np.arange(len(self.low))
        rows = np.concatenate([position(gen[:, GEN_BUS]), loaded, n + loaded])
        values = np.concatenate([np.ones(len(gen)), -np.ones(len(load)), -ratio]) / self.base
        injections = sparse.csr_array(
            (values, (rows, np.concatenate([columns, columns[len(gen) :]]))), (2 * n, len(columns))
        )

        by_vm, by_va = dSbus_dV(peer.admittance, self.v)
        jacobian = sparse.bmat([[by_va.real, by_vm.real], [by_va.imag, by_vm.imag]], "csr")
        free = np.concatenate([peer.kind != REF, peer.kind == PQ])
        self.response = np.zeros(injections.shape)  # of (θ, v) to one MW of each injection
        self.response[free] = splu(jacobian[free][:, free].tocsc()).solve(injections[free].toarray())

    def limits(self):
        """For each end or bus: its key, its margin and its normal."""
        n, rating = len(self.bus), self.branch[:, RATE_A] / self.base
        from_va, from_vm, to_va, to_vm, *currents = dIbr_dV(self.branch, self.y_from, self.y_to, self.v)
        for by_state, current in zip([(from_va, from_vm), (to_va, to_vm)], currents, strict=True):
            size = np.abs(current)
            direction = np.conj(current) / np.maximum(size, 1e-9) * (size > 1e-9)
            normals = -(sparse.diags(direction) @ sparse.hstack(by_state)).real @ self.response
            for k in np.flatnonzero((rating > 0) & (self.branch[:, BR_STATUS] > 0)):
                yield ("thermal", k), rating[k] - size[k], normals[k]
        for k in range(n):
            yield ("voltage_low", k), abs(self.v[k]) - self.bus[k, VMIN], self.response[n + k]
            yield ("voltage_high", k), self.bus[k, VMAX] - abs(self.v[k]), -self.response[n + k]

    def distances(self):
        """The broken limits, then each other one's distance in MW without bounds, and with them."""
        broken, unbounded, bounded = set(), {}, {}
        for key, margin, normal in self.limits():
            length = np.linalg.norm(normal)
            if margin < -1e-6:
                broken.add(key)
            elif length * self.base > 1e-6:
                unbounded[key] = min(unbounded.get(key, np.inf), max(margin, 0) / length)
                bounded[key] = min(bounded.get(key, np.inf), self._bounded(max(margin, 0), normal))
        holding = [
            {key: value for key, value in each.items() if key not in broken} for each in (unbounded, bounded)
        ]
        return broken, *holding

    def _bounded(self, margin, normal):
        """Go through the injections in the order in which they meet their bounds."""
        moving = np.abs(normal) > 1e-15
        size, room = np.abs(normal[moving]), np.where(normal > 0, -self.low, self.high)[moving]
        order = np.argsort(room / size)
        size, room = size[order], room[order]
        free = np.cumsum(size[::-1] ** 2)[::-1]
        used = np.concatenate([[0], np.cumsum(size * room)[:-1]])
        enough = np.flatnonzero(used + room / size * free >= margin)
        if len(enough) == 0:
            return np.inf
        return np.linalg.norm(np.minimum((margin - used[enough[0]]) / free[enough[0]] * size, room))
