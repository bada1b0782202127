"""The DC secure OPF written out whole, with an angle for each bus in each state, and solved by Clarabel.

It shares no factor, cut or solver with the product. It takes grids of one island, without switches.
"""

from dataclasses import replace

import clarabel
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridmargin.grid.model import Cost


def edited(grid, table, **columns):
    """The grid with some columns of one table replaced."""
    return replace(grid, **{table: replace(getattr(grid, table), **columns)})


def with_linear_costs(grid, prices):
    return edited(grid, "gens", costs=tuple(Cost(polynomial=(float(each), 0.0)) for each in prices))


def with_load(grid, bus, mw):
    """The grid with this many MW more at a bus."""
    fixed = grid.buses.fixed_mva.copy()
    fixed[bus] -= mw
    return edited(grid, "buses", fixed_mva=fixed)


def demand_of(grid, lost=()):
    n, loads, shunts = len(grid.buses.ids), grid.loads, grid.shunts
    served = np.bincount(loads.bus, loads.p_mw * on(loads, lost), n)
    return served + np.bincount(shunts.bus, shunts.g_mw * shunts.in_service, n) - grid.buses.fixed_mva.real


def on(table, lost):
    return table.in_service & ~np.isin(list(table.ids), lost)


def islands(grid, lost):
    closed, n = on(grid.branches, lost), len(grid.buses.ids)
    ends = grid.branches.from_bus[closed], grid.branches.to_bus[closed]
    return connected_components(sparse.coo_array((np.ones(closed.sum()), ends), (n, n)), directed=False)[1]


def meshed_branches(grid):
    """The branches whose outage leaves the grid in one piece."""
    return [
        name
        for name, live in zip(grid.branches.ids, grid.branches.in_service, strict=True)
        if live and not islands(grid, [name]).any()
    ]


def dc_flows(grid, p_mw, lost=()):
    """By a dense solve. The reference takes up the imbalance."""
    branches, n = grid.branches, len(grid.buses.ids)
    b, shift = (
        on(branches, lost) / (branches.x * branches.tap) * grid.base_mva,
        np.radians(branches.shift_deg),
    )
    incidence = np.eye(n)[branches.from_bus] - np.eye(n)[branches.to_bus]
    injection = np.bincount(grid.gens.bus, p_mw * on(grid.gens, lost), n) - demand_of(grid, lost)
    free, angles = grid.buses.kind != 3, np.zeros(n)
    matrix = (incidence.T * b @ incidence)[free][:, free]
    angles[free] = np.linalg.solve(matrix, (injection + incidence.T @ (b * shift))[free])
    return b * (incidence @ angles - shift)


class Whole:
    """Constraints are named (kind, element, outage, end). With `keep`, only those are written."""

    def __init__(self, grid, keep=None):
        self.grid, self.keep, self.count = grid, keep, 0
        self.equal, self.below, self.linear, self.square, self.constant = [], [], {}, {}, 0.0

    def columns(self, count):
        self.count += count
        return range(self.count - count, self.count)

    def limit(self, name, terms, bound):
        if np.isfinite(bound) and (self.keep is None or name in self.keep):
            self.below.append((terms, bound))

    def outputs(self, outage=None, lost=(), priced=True):
        gens = self.grid.gens
        p = self.columns(len(gens.ids))
        for g, running in enumerate(on(gens, lost)):
            if not running or gens.p_min_mw[g] == gens.p_max_mw[g]:
                self.equal.append(([(p[g], 1)], gens.p_max_mw[g] * running))
            else:
                self.limit(("active_high", gens.ids[g], outage, None), [(p[g], 1)], gens.p_max_mw[g])
                self.limit(("active_low", gens.ids[g], outage, None), [(p[g], -1)], -gens.p_min_mw[g])
            if running and priced:
                self.price(p[g], gens.costs[g])
        return p

    def price(self, column, cost):
        self.square[column], self.linear[column], constant = (0, 0, 0, *cost.polynomial)[-3:]
        self.constant += constant
        if cost.corners:
            (above,) = self.columns(1)
            self.linear[above] = 1
            for (x0, y0), (x1, y1) in zip(cost.corners, cost.corners[1:], strict=False):
                slope = (y1 - y0) / (x1 - x0)
                self.below.append(([(column, slope), (above, -1)], slope * x0 - y0))

    def network(self, injected, outage=None, lost=(), slack=False):
        """`injected` has (bus, column, weight). With `slack` the reference has no balance to keep."""
        grid, branches = self.grid, self.grid.branches
        angle, demand = self.columns(len(grid.buses.ids)), demand_of(grid, lost)
        leaving = [[] for _ in angle]
        for bus, column, weight in injected:
            leaving[bus].append((column, weight))
        for k in np.flatnonzero(on(branches, lost)):
            one, other, name, (flow,) = (
                branches.from_bus[k],
                branches.to_bus[k],
                branches.ids[k],
                self.columns(1),
            )
            across = [(angle[one], 1 / grid.base_mva), (angle[other], -1 / grid.base_mva)]
            drop = [(flow, -branches.x[k] * branches.tap[k] / grid.base_mva)]
            self.equal.append((across + drop, np.radians(branches.shift_deg[k])))
            leaving[one].append((flow, -1))
            leaving[other].append((flow, 1))
            rating = (branches.emergency_mva if outage else branches.rating_mva)[k] or np.inf
            self.limit(("thermal", name, outage, "from"), [(flow, 1)], rating)
            self.limit(("thermal", name, outage, "to"), [(flow, -1)], rating)
            if not outage:
                back = [(column, -weight) for column, weight in across]
                self.limit(("angle_high", name, None, None), across, np.radians(branches.angle_max_deg[k]))
                self.limit(("angle_low", name, None, None), back, -np.radians(branches.angle_min_deg[k]))
        for bus, terms in enumerate(leaving):
            if not (slack and grid.buses.kind[bus] == 3):
                self.equal.append((terms, demand[bus]))

    def solve(self):
        """The least cost, or None if there is no solution."""
        rows = self.equal + self.below
        values, *at = zip(*((w, r, c) for r, (terms, _) in enumerate(rows) for c, w in terms), strict=True)
        square, linear = (
            [part.get(c, 0.0) for c in range(self.count)] for part in (self.square, self.linear)
        )
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.diags(2.0 * np.array(square))),
            np.array(linear, float),
            sparse.csc_matrix((values, at), (len(rows), self.count)),
            np.array([bound for _, bound in rows], float),
            [clarabel.ZeroConeT(len(self.equal)), clarabel.NonnegativeConeT(len(self.below))],
            settings,
        ).solve()
        assert str(solution.status).removeprefix("Almost") in ("Solved", "PrimalInfeasible"), solution.status
        return None if "Infeasible" in str(solution.status) else solution.obj_val + self.constant


def whole_optimum(grid, outages=(), ramp=None, keep=None):
    """Preventive, or corrective if there is a ramp. An outage is names joined by " + "."""
    whole, gens = Whole(grid, keep), grid.gens
    p = whole.outputs()
    whole.network([(bus, column, 1) for bus, column in zip(gens.bus, p, strict=True)])
    for outage in outages:
        lost = outage.split(" + ")
        running = np.flatnonzero(on(gens, lost))
        q = p if ramp is None else whole.outputs(outage, lost, priced=False)
        whole.network([(gens.bus[g], q[g], 1) for g in running], outage, lost, slack=ramp is None)
        for g in running if ramp is not None else ():
            for kind, sign in (("ramp_up", 1), ("ramp_down", -1)):
                if gens.p_min_mw[g] < gens.p_max_mw[g]:
                    whole.limit(
                        (kind, gens.ids[g], outage, None),
                        [(q[g], sign), (p[g], -sign)],
                        ramp * gens.p_max_mw[g],
                    )
    return whole.solve()


def whole_recovery(grid, p_mw, lost, ramp, shed_price):
    """The cost after an outage, with shedding, and tripping at a tenth of its price."""
    gens = grid.gens
    low, high = (
        np.maximum(gens.p_min_mw, p_mw - ramp * gens.p_max_mw),
        np.minimum(gens.p_max_mw, p_mw + ramp * gens.p_max_mw),
    )
    whole = Whole(edited(grid, "gens", p_min_mw=low, p_max_mw=high))
    injected = [(bus, column, 1) for bus, column in zip(gens.bus, whole.outputs("after", lost), strict=True)]
    curtailed = [(bus, mw, 1, shed_price) for bus, mw in enumerate(demand_of(grid))]
    curtailed += [(bus, mw, -1, shed_price / 10) for bus, mw in zip(gens.bus, low, strict=True)]
    for bus, most, sign, price in (each for each in curtailed if each[1] > 0):
        (column,) = whole.columns(1)
        whole.linear[column] = price
        whole.below += [([(column, 1)], most), ([(column, -1)], 0)]
        injected.append((bus, column, sign))
    whole.network(injected, "after", lost)
    return whole.solve()
