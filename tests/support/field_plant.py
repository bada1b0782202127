"""A plant under field conditions: the file's model is wrong, and so are the meters.

The truth is PYPOWER's, on its own copy of the case. The product only reads the file and the point list.
Arrays by bus and by branch are in the file's order, as `grid`'s are.
"""

from copy import deepcopy

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BASE_KV, BS, BUS_AREA, BUS_I, BUS_TYPE, GS, PD, PV, QD, REF
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, QG, QMAX, QMIN, VG
from pypower.makeYbus import makeYbus
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra

from gridmargin.grid.formats.point_file import build_points
from gridmargin.grid.points import Kind, Table
from tests.support.cases import matpower_grid
from tests.support.peers_powerflow import PeerModel, matpower_case

# Standard deviations at a severity of 1.
IMPEDANCE_ERRORS = {BR_R: 0.06, BR_X: 0.03, BR_B: 0.03}
POWER_GAIN, VOLTAGE_GAIN, PMU_GAIN, PMU_ANGLE_DEG = 0.01, 0.004, 0.005, 0.3
TAP_STEP, WRONG_SHARE = 0.00625, 0.1
NOISE_MW, NOISE_PU, PMU_NOISE_PU, PMU_NOISE_DEG = 0.3, 0.001, 0.0005, 0.02
COVERAGE, DEAD_BAND, SCAN_S = 0.85, 0.005, (2.0, 4.0)


class FieldPlant:
    """A MATPOWER case as it really is (`case`), as its file has it (`grid`), and its meters (`points`).

    `severity` scales the errors of impedances, taps, gains and PMU channels; at 0 no shunt is out either.
    One seed gives the same wrong elements and the same meters at every other severity.
    `coverage` is the share of sites that are metered: by default 85 % of the plant's own list, and all of
    the given `rows`, in which a site that is not metered reads NaN.

    wrong_taps    branch id -> true ratio
    wrong_shunts  shunt id -> true Mvar at 1 pu, which is 0
    gain, offset  by point: a meter reads `truth * gain + offset`. Only PMU angles have an offset.
    noise         by point: the standard deviation of a scan's noise, raw
    silent        by point: it reads NaN
    """

    def __init__(self, name, seed, *, severity=1.0, coverage=None, pmus=0, rows=None):
        self.grid, self.case = matpower_grid(name), matpower_case(name)
        model, sites, meters, day, self._random = np.random.default_rng(seed).spawn(5)
        position = np.vectorize({number: k for k, number in enumerate(self.case["bus"][:, BUS_I])}.get)
        self._ends = position(self.case["branch"][:, [F_BUS, T_BUS]])
        self._gen_bus = position(self.case["gen"][:, GEN_BUS])
        self._make_wrong(model, severity)
        if rows is None:
            self.rows = self._scada_rows(sites, COVERAGE if coverage is None else coverage)
        else:
            self.rows = list(rows)
        self.rows += self._pmu_rows(sites, pmus)
        self.points = build_points(self.grid, self.rows)
        self._place_meters(meters, severity, 1.0 if rows is None or coverage is None else coverage)
        self._day = _Day(self.case, self._ends, self._gen_bus, day)
        self._v, self._side = None, np.zeros(len(self.case["bus"]))
        self.solve()

    def solve(self):
        """Solve `case` as it stands, with Mvar limits. The reference takes up any change."""
        model = PeerModel(self.case)
        v, side = _solve_with_limits(model, self._v, self._side)
        assert v is not None, "the true case has no solution"
        self._v, self._side = v, side
        self._excess_mva = model.excess(v) * self.case["baseMVA"]
        self.vm, self.va_deg = np.abs(v), np.degrees(np.angle(v))
        self._current = self._currents(self.case, v)
        self.loading_pct = self._loading(self._current)
        self._truth = self._readings()
        return self

    def truth(self):
        """What perfect meters would read, raw, at every point, silent or not."""
        return self._truth.copy()

    def scan(self):
        """Raw values of one instant, with the meters' fixed errors and fresh noise."""
        return self.metered(self._truth)

    def metered(self, truth):
        """What the meters make of these exact values."""
        values = truth * self.gain + self.offset + self.noise * self._random.standard_normal(len(truth))
        values = np.where(np.isin(self.points.kind, (Kind.VM, Kind.IM)), np.abs(values), values)
        return np.where(self.silent, np.nan, values)

    def loading_after(self, branch):
        """Every branch's loading, of its normal rating, with this one out. None if that islands or fails."""
        case = deepcopy(self.case)
        case["branch"][branch, BR_STATUS] = 0
        if _island_count(case, self._ends) > _island_count(self.case, self._ends):
            return None
        v, _ = _solve_with_limits(PeerModel(case), self._v, self._side)
        return None if v is None else self._loading(self._currents(case, v))

    def at_hour(self, hour):
        """Move to this hour of a day, and solve. Changes to branches and shunts in `case` stay."""
        self._day.schedule(self.case, hour)
        return self.solve()

    def stream(self, start_hour=None, *, dead_band=DEAD_BAND):
        """The telemetry as it reaches a control centre: see `Stream`."""
        return Stream(self, start_hour, dead_band, self._random)

    def _make_wrong(self, random, severity):
        bus, branch = self.case["bus"], self.case["branch"]
        for column, error in IMPEDANCE_ERRORS.items():
            branch[:, column] *= 1 + severity * error * random.standard_normal(len(branch))
        taps = _some(random, (branch[:, TAP] != 0) & (branch[:, BR_STATUS] > 0), WRONG_SHARE)
        branch[taps, TAP] += severity * TAP_STEP * random.choice([-3, -2, 2, 3], len(taps))
        shunts = _some(random, bus[self.grid.shunts.bus, BS] != 0, WRONG_SHARE)
        if not severity:
            taps, shunts = taps[:0], shunts[:0]
        bus[self.grid.shunts.bus[shunts], GS : BS + 1] = 0
        self.wrong_taps = {self.grid.branches.ids[k]: float(branch[k, TAP]) for k in taps.tolist()}
        self.wrong_shunts = {self.grid.shunts.ids[k]: 0.0 for k in shunts.tolist()}

    def _scada_rows(self, random, coverage):
        buses, injects = self.grid.buses.ids, (self.case["bus"][:, [PD, QD]] != 0).any(axis=1)
        injects[self._gen_bus] = True
        sites = [[_row("vm", bus)] for bus in buses]
        sites += [[_row(kind, buses[k]) for kind in "pq"] for k in np.flatnonzero(injects).tolist()]
        for branch in self.grid.branches.ids:
            sites += [[_row(kind, branch, end) for kind in "pq"] for end in ("from", "to")]
        return [row for site in sites if random.random() < coverage for row in site]

    def _pmu_rows(self, random, count):
        """At buses of the highest voltages. Their points' names start with "pmu"."""
        base_kv = self.case["bus"][:, BASE_KV]
        buses = np.sort(np.lexsort((random.random(len(base_kv)), -base_kv))[:count])
        rows = [_row(kind, self.grid.buses.ids[k]) for k in buses.tolist() for kind in ("vm", "va")]
        for k, end in np.argwhere(np.isin(self._ends, buses)).tolist():
            rows += [_row(kind, self.grid.branches.ids[k], ("from", "to")[end]) for kind in ("im", "ia")]
        return [row | {"point": f"pmu {row['point']}"} for row in rows]

    def _place_meters(self, random, severity, coverage):
        points, grid, base = self.points, self.grid, self.case["baseMVA"]
        kind, table, element = points.kind, points.table, points.element
        self.bus = np.zeros(len(points), int)  # of each point
        places = {Table.BUS: np.arange(len(grid.buses.ids)), Table.GEN: self._gen_bus}
        for each, at in (places | {Table.LOAD: grid.loads.bus, Table.SHUNT: grid.shunts.bus}).items():
            self.bus[table == each] = at[element[table == each]]
        on_branch = table == Table.BRANCH
        self.bus[on_branch] = self._ends[element[on_branch], points.at_to_end[on_branch].astype(int)]

        assert (points.scale == 1).all(), "the plant sends engineering units"
        assert not points.offset.any(), "the plant sends engineering units"
        base_kv = self.case["bus"][self.bus, BASE_KV].tolist()
        self._unit = np.array([_per_unit(*each, base) for each in zip(points.unit, base_kv, strict=True)])

        is_angle, is_power = np.isin(kind, (Kind.VA, Kind.IA)), np.isin(kind, (Kind.P, Kind.Q))
        self.is_pmu = is_angle | np.array(["pmu" in name.lower() for name in points.names])
        classes = [is_angle, self.is_pmu, kind == Kind.VM, is_power | (kind == Kind.IM)]
        error = severity * random.standard_normal(len(points))
        self.gain = 1 + error * np.select(classes, [0, PMU_GAIN, VOLTAGE_GAIN, POWER_GAIN])
        self.offset = error * is_angle * np.radians(PMU_ANGLE_DEG) * self._unit
        noise = [np.radians(PMU_NOISE_DEG), PMU_NOISE_PU, NOISE_PU, NOISE_MW / base]
        self.noise = np.select(classes, noise) * self._unit

        _, site = np.unique([table, element, points.at_to_end, is_power], axis=1, return_inverse=True)
        self.silent = (random.random(len(points))[site] >= coverage) & (kind < Kind.STATUS) & ~self.is_pmu
        for k in np.flatnonzero(np.isin(kind, (Kind.TAP, Kind.STATUS))).tolist():
            wrong = self.wrong_taps if kind[k] == Kind.TAP else self.wrong_shunts
            self.silent[k] = grid.ids_of(Table(table[k]))[element[k]] in wrong

    def _currents(self, case, v):
        bus, branch = case["bus"].copy(), case["branch"].copy()
        bus[:, BUS_I], branch[:, [F_BUS, T_BUS]] = np.arange(len(bus)), self._ends
        _, y_from, y_to = makeYbus(case["baseMVA"], bus, branch)
        return np.stack([y_from @ v, y_to @ v], axis=1)

    def _loading(self, current):
        rating = self.case["branch"][:, RATE_A]
        rating = np.where((rating > 0) & np.isfinite(rating), rating, np.nan)
        return 100 * np.abs(current).max(axis=1) * self.case["baseMVA"] / rating

    def _generation_mva(self):
        """The units at a bus share its MW beyond the schedule equally, and its Mvar by their ranges."""
        gen, at, n = self.case["gen"], self._gen_bus, len(self._v)
        on = gen[:, GEN_STATUS] > 0
        p_mw = gen[:, PG] + (self._excess_mva.real / np.maximum(np.bincount(at, on, n), 1))[at]
        low, high = (np.clip(gen[:, limit], -1e4, 1e4) * on for limit in (QMIN, QMAX))
        span = high - low + 1e-6
        above_low = np.bincount(at, gen[:, QG] * on - low, n) + self._excess_mva.imag
        q_mvar = low + span * (above_low / np.maximum(np.bincount(at, span * on, n), 1e-9))[at]
        return (p_mw + 1j * q_mvar) * on

    def _readings(self):
        bus, gen, branch, base = (self.case[key] for key in ("bus", "gen", "branch", "baseMVA"))
        loads, shunts, points = self.grid.loads.bus, self.grid.shunts.bus, self.points
        load, generation = (bus[:, PD] + 1j * bus[:, QD]) / base, self._generation_mva() / base
        injection = -load
        np.add.at(injection, self._gen_bus, generation)
        powers = {
            Table.BUS: injection,
            Table.BRANCH: self._v[self._ends] * self._current.conj(),
            Table.GEN: generation,
            Table.LOAD: load[loads],
            Table.SHUNT: (1j * bus[:, BS] * self.vm**2 / base)[shunts],
        }
        known = {(table, Kind.P): power.real for table, power in powers.items()}
        known |= {(table, Kind.Q): power.imag for table, power in powers.items()}
        known |= {
            (Table.BUS, Kind.VM): self.vm,
            (Table.BUS, Kind.VA): np.angle(self._v),
            (Table.BRANCH, Kind.IM): np.abs(self._current),
            (Table.BRANCH, Kind.IA): np.angle(self._current),
            (Table.BRANCH, Kind.STATUS): branch[:, BR_STATUS] > 0,
            (Table.BRANCH, Kind.TAP): np.where(branch[:, TAP] == 0, 1, branch[:, TAP]),
            (Table.BRANCH, Kind.SHIFT): np.radians(branch[:, SHIFT]),
            (Table.GEN, Kind.STATUS): gen[:, GEN_STATUS] > 0,
            (Table.GEN, Kind.VM_SET): gen[:, VG],
            (Table.SHUNT, Kind.STATUS): (bus[shunts, GS : BS + 1] != 0).any(axis=1),
        }
        values = np.full(len(points), np.nan)
        for (table, kind), each in known.items():
            mine = (points.table == table) & (points.kind == kind)
            end = (points.at_to_end[mine].astype(int),) if each.ndim == 2 else ()
            values[mine] = each[points.element[mine], *end]
        assert not np.isnan(values).any(), "the plant has no such meter"
        return values * self._unit


class Stream:
    """An RTU at each bus scans every 2 to 4 s, and reports what has moved by `dead_band` of the last report.

    PMUs are always fresh. With a `start_hour` the plant follows its day, and each `at` solves it twice at
    most. Without one it stays as it is. What a test changes and solves between two calls has happened just
    after the first of them, so RTUs show it one by one.
    """

    def __init__(self, plant, start_hour, dead_band, random):
        self._plant, self._start_hour = plant, start_hour
        period_s, phase = random.uniform([[SCAN_S[0]], [0]], [[SCAN_S[1]], [1]], (2, len(plant.vm)))
        self.period_s, self._phase = period_s[plant.bus], phase[plant.bus]
        self._dead_band = dead_band * ((plant.points.kind < Kind.STATUS) & ~plant.is_pmu)
        self._values, self._time_s = np.full(len(plant.points), np.nan), -np.inf

    def at(self, time_s):
        """The raw values and `age_s`, the time since each one's last scan. The plant is left at `time_s`."""
        assert time_s > self._time_s
        plant, since_s = self._plant, max(self._time_s, time_s - SCAN_S[1])
        age_s = np.where(plant.is_pmu, 0, (time_s + self._phase * self.period_s) % self.period_s)
        before = self._truth_at(since_s) if since_s > self._time_s else plant.truth()
        after = self._truth_at(time_s)
        weight = 1 - age_s / (time_s - since_s)
        is_analog = (plant.points.kind < Kind.STATUS) & ~plant.is_pmu
        between = np.where(is_analog, before + weight * (after - before), after)
        # Across a switching there are only the two states.
        if (before != after)[plant.points.kind == Kind.STATUS].any():
            between = np.where(weight < 0.5, before, after)
        scanned = plant.metered(between)
        is_quiet = np.abs(scanned - self._values) < self._dead_band * np.abs(self._values)
        self._values = np.where((weight > 0) & ~is_quiet, scanned, self._values)
        self._time_s = time_s
        return self._values.copy(), age_s

    def _truth_at(self, time_s):
        if self._start_hour is not None:
            self._plant.at_hour(self._start_hour + time_s / 3600)
        return self._plant.truth()


class _Day:
    """Loads, wind, commitment and voltage schedules by the hour. The evening peak is near the file's load."""

    def __init__(self, case, ends, gen_bus, random):
        self._bus, self._gen = bus, gen = case["bus"].copy(), case["gen"].copy()
        self._gen_bus, n = gen_bus, len(bus)
        region = bus[:, BUS_AREA]
        if len(set(region)) == 1:
            centres = random.choice(n, 3, replace=False)
            region = dijkstra(_graph(ends, n), directed=False, indices=centres).argmin(axis=0)
        self._region = np.unique(region, return_inverse=True)[1]
        self._lag_h = random.uniform(-1, 1, self._region.max() + 1)[self._region]
        self._wander = random.uniform(1, 6, (2, n)), random.uniform(0, 2 * np.pi, (2, n))

        producing = (gen[:, GEN_STATUS] > 0) & (gen[:, PG] > 0) & (bus[gen_bus, BUS_TYPE] != REF)
        small = producing & (gen[:, PG] <= np.quantile(gen[producing, PG], 0.7))
        self._wind = _some(random, small, 0.2)
        small[self._wind] = False
        self._cycling = _some(random, small, 0.1)
        self._gusts = random.uniform([[8], [0.5]], [[20], [2]], (2, len(self._wind)))
        self._gust_phase = random.uniform(0, 2 * np.pi, self._gusts.shape)
        self._start_h, self._stop_h = random.uniform([[5], [19]], [[11], [24]], (2, len(self._cycling)))
        self._vm_offset = (random.normal(0, 0.003, n)[self._region] + random.normal(0, 0.001, n))[gen_bus]

    def schedule(self, case, hour):
        bus, gen = case["bus"], case["gen"]
        turn = 2 * np.pi * (hour - self._lag_h) / 24
        level = 0.91 - 0.08 * np.cos(turn - 0.9) - 0.025 * np.cos(2 * turn - 1.6)
        period_h, phase = self._wander
        factor = level * (1 + 0.015 * np.sin(2 * np.pi * hour / period_h + phase))
        bus[:, PD] = self._bus[:, PD] * factor[0]
        bus[:, QD] = self._bus[:, QD] * np.sqrt(factor[1])
        gen[:, VG] = self._gen[:, VG] + self._vm_offset + 0.03 * (level.mean() - 0.95)

        # A unit takes a quarter of an hour to load and to unload.
        running_h = np.minimum(hour % 24 - self._start_h, self._stop_h - hour % 24)
        gen[self._cycling, GEN_STATUS] = running_h > 0
        share = bus[:, PD].sum() / self._bus[:, PD].sum()
        p_mw = self._gen[:, PG] * share
        p_mw[self._cycling] *= np.clip(running_h / 0.25, 0, 1)
        waves = np.sin(2 * np.pi * hour / self._gusts + self._gust_phase)
        p_mw[self._wind] = self._gen[self._wind, PG] * (0.6 + 0.3 * waves[0] + 0.1 * waves[1])

        # The other units make up the rest, by their room in that direction.
        on = gen[:, GEN_STATUS] > 0
        losses_mw = self._gen[self._gen[:, GEN_STATUS] > 0, PG].sum() - self._bus[:, PD].sum()
        missing_mw = bus[:, PD].sum() + losses_mw * share**2 - p_mw[on].sum()
        room_mw = np.minimum(gen[:, PMAX] - p_mw, p_mw) if missing_mw > 0 else p_mw
        room_mw = np.maximum(room_mw, 0) * on
        room_mw[self._wind] = room_mw[self._cycling] = 0
        gen[:, PG] = p_mw + missing_mw * room_mw / room_mw.sum()


def _solve_with_limits(model, v, side):
    """From the limits that the units were at, or else from none."""
    found = _switch_limits(model, v, side)
    return found if found[0] is not None or not side.any() else _switch_limits(model, v, 0 * side)


def _switch_limits(model, v, side):
    """The voltages, or None, and the limit that each bus is at. A bus that keeps switching stays at it."""
    side, releases = side * (model.kind == PV), np.zeros(len(side))
    while (v := model.solve(v, side)) is not None:
        q = model.q + model.excess(v).imag
        passed = (model.kind == PV) * (1.0 * (q > model.q_max + 1e-8) - (q < model.q_min - 1e-8))
        released = (side * (np.abs(v) - model.vm_set) > 1e-8) & (releases < 3) & ~passed[side == 0].any()
        releases += released
        before, side = side, np.where(side == 0, passed, side * ~released)
        if (side == before).all():
            break
    return v, side


def _graph(ends, size):
    return coo_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), (size, size)).tocsr()


def _island_count(case, ends):
    closed = ends[case["branch"][:, BR_STATUS] > 0]
    return connected_components(_graph(closed, len(case["bus"])), directed=False)[0]


def _some(random, among, share):
    """The positions of this share of the chosen, rounded up."""
    among = np.flatnonzero(among)
    return np.sort(random.choice(among, int(np.ceil(share * len(among))), replace=False))


def _per_unit(unit, base_kv, base_mva):
    """One per unit, or one radian, in this unit."""
    if unit == "A":
        return 1000 * base_mva / (np.sqrt(3) * base_kv)
    sizes = {"MW": base_mva, "Mvar": base_mva, "kV": base_kv, "V-ln": 1000 * base_kv / np.sqrt(3)}
    return (sizes | {"deg": np.degrees(1), "pu": 1, "rad": 1, "ratio": 1, "": 1})[unit]


def _row(kind, element, end=""):
    return {"point": f"{kind} {element} {end}".strip(), "kind": kind, "element": element, "end": end}
