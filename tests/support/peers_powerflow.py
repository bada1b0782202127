"""Independent power flows and checks, on MATPOWER's own matrices (a `case`), and ways to vary a grid."""

import tempfile
import warnings
from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from pypower.idx_brch import BR_X, F_BUS, T_BUS
from pypower.idx_bus import BUS_I, BUS_TYPE, PD, PQ, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, QG, QMAX, QMIN, VG
from pypower.makeYbus import makeYbus
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption

from gridmargin.grid import load_grid
from tests.support.cases import matpower_path

TABLES = {"bus": 13, "gen": 10, "branch": 13}  # and the columns of each that a power flow reads


@cache
def _read_case(name):
    from matpowercaseframes import CaseFrames

    frames = CaseFrames(str(matpower_path(name)))
    tables = {table: getattr(frames, table).to_numpy(float)[:, :width] for table, width in TABLES.items()}
    return {"baseMVA": float(frames.baseMVA), **tables}


def matpower_case(name):
    """A case of the `matpower` package, read by another reader than ours. It is the caller's to change."""
    return deepcopy(_read_case(name))


def grid_of(case):
    """Our grid for a case, by way of a file."""
    text = f"function mpc = case\nmpc.version = '2';\nmpc.baseMVA = {case['baseMVA']};\n"
    for table in TABLES:
        rows = (" ".join(map(repr, row)).replace("inf", "Inf") for row in case[table].tolist())
        text += f"mpc.{table} = [\n" + ";\n".join(rows) + "\n];\n"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.m"
        path.write_text(text)
        return load_grid(path)


def phasors(state):
    return state.vm * np.exp(1j * np.radians(state.va_deg))


class PeerModel:
    """A case on PYPOWER's admittance matrix and Newton solver, in per unit and in the file's bus order."""

    def __init__(self, case):
        bus, branch, base = case["bus"].copy(), case["branch"].copy(), case["baseMVA"]
        gen, n = case["gen"][case["gen"][:, GEN_STATUS] > 0], len(bus)
        position = np.vectorize({number: k for k, number in enumerate(bus[:, BUS_I])}.get)
        at = position(gen[:, GEN_BUS])
        branch[:, [F_BUS, T_BUS]] = position(branch[:, [F_BUS, T_BUS]])
        bus[:, BUS_I] = np.arange(n)
        self.admittance = makeYbus(base, bus, branch)[0]
        p, self.q, self.q_min, self.q_max = (
            np.bincount(at, gen[:, c], n) / base for c in (PG, QG, QMIN, QMAX)
        )
        self.scheduled = p + 1j * self.q - (bus[:, PD] + 1j * bus[:, QD]) / base
        self.kind = np.where(np.bincount(at, minlength=n) > 0, bus[:, BUS_TYPE], PQ)
        self.vm_set = bus[:, VM].copy()
        self.vm_set[at] = gen[:, VG]
        self.stored = bus[:, VM] * np.exp(1j * np.radians(bus[:, VA]))

    def solve(self, start=None, side=0):
        """The voltages reached from the stored ones, or None. `side` fixes generators at a limit."""
        start, kind = self.stored if start is None else start, np.where(side, PQ, self.kind)
        start = np.where(kind == PQ, start, self.vm_set * start / np.abs(start))
        q = np.where(side > 0, self.q_max, np.where(side < 0, self.q_min, self.q))
        buses = (np.flatnonzero(kind == which) for which in (REF, PV, PQ))
        options = ppoption(VERBOSE=0, PF_TOL=1e-10, PF_MAX_IT=12)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a singular matrix, where there is no solution
            v, converged, _ = newtonpf(
                self.admittance, self.scheduled + 1j * (q - self.q), start, *buses, options
            )
        return v if converged else None

    def solve_with_limits(self, start=None):
        """The textbook switching between PV and PQ."""
        side, v = np.zeros(len(self.kind)), start
        for _ in range(15):
            if (v := self.solve(v, side)) is None or self.complementarity_error(v) < 1e-8:
                return v
            q = self.q + self.excess(v).imag
            passed = (self.kind == PV) * (1.0 * (q > self.q_max) - (q < self.q_min))
            side = np.where(side == 0, passed, side * (side * (np.abs(v) - self.vm_set) <= 0))
        return None

    def excess(self, v):
        """What each bus injects beyond its schedule."""
        return v * np.conj(self.admittance @ v) - self.scheduled

    def balance_error(self, v):
        excess = self.excess(v)
        return np.abs(np.concatenate([excess.real[self.kind != REF], excess.imag[self.kind == PQ]])).max()

    def complementarity_error(self, v):
        """Zero when each generator is inside its limits, and at the right one if it is off its set point."""
        q = self.q + self.excess(v).imag
        return np.abs(q - np.clip(q - (np.abs(v) - self.vm_set), self.q_min, self.q_max))[
            self.kind == PV
        ].max(initial=0)


def pypowsybl_voltages(case):
    """pypowsybl's solution with reactive limits, turned to the case's reference angle, or None."""
    from pypowsybl import loadflow, network
    from scipy.io import savemat

    case = deepcopy(case)
    gen, reference = case["gen"], np.flatnonzero(case["bus"][:, BUS_TYPE] == REF)[0]
    gen[gen[:, GEN_BUS] == case["bus"][reference, BUS_I], QMAX : QMIN + 1] = [1e5, -1e5]
    gen[:, [QMAX, QMIN]] = np.clip(gen[:, [QMAX, QMIN]], -1e5, 1e5)
    case["gen"] = np.pad(gen, ((0, 0), (0, 11)))
    with tempfile.TemporaryDirectory() as folder:
        savemat(Path(folder) / "case.mat", {"mpc": {"version": "2", **case}})
        peer = network.load(Path(folder) / "case.mat")
    parameters = loadflow.Parameters(
        distributed_slack=False,
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters={
            "newtonRaphsonConvEpsPerEq": "1e-9",
            "generatorsWithZeroMwTargetAreNotStarted": "false",
        },
    )
    if loadflow.run_ac(peer, parameters)[0].status != loadflow.ComponentStatus.CONVERGED:
        return None
    buses = peer.get_bus_breaker_view_buses().loc[[f"BUS-{number:.0f}" for number in case["bus"][:, BUS_I]]]
    vm = buses.v_mag.to_numpy() / peer.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    va_deg = buses.v_angle.to_numpy() - buses.v_angle.iloc[reference] + case["bus"][reference, VA]
    return vm * np.exp(1j * np.radians(va_deg))


def loaded(case, factor):
    """The case with every load and every generator's MW scaled."""
    case = deepcopy(case)
    case["bus"][:, [PD, QD]] *= factor
    case["gen"][:, PG] *= factor
    return case


def relieved(case, shortfall):
    """The case with a solution's shortfall taken off."""
    case = deepcopy(case)
    row = {f"bus:{number:.0f}": k for k, number in enumerate(case["bus"][:, BUS_I])}
    for record in shortfall:
        case["bus"][row[record.element], [PD, QD]] -= [record.p_mw, record.q_mvar]
    return case


def weak_case14():
    """Hsu (2015), §7.2.2: both lines into bus 14 at 100 times their reactance."""
    case = matpower_case("case14")
    case["branch"][case["branch"][:, T_BUS] == 14, BR_X] *= 100
    return case


def two_buses(p_mw, q_mvar, r=0.02, x=0.2):
    """A reference at 1 pu, one line, and a load."""
    return {
        "baseMVA": 100.0,
        "bus": np.array(
            [
                [k, kind, p, q, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]
                for k, kind, p, q in ((1, REF, 0, 0), (2, PQ, p_mw, q_mvar))
            ],
            float,
        ),
        "gen": np.array([[1, p_mw, 0, 999, -999, 1, 100, 1, 999, 0]], float),
        "branch": np.array([[1, 2, r, x, 0, 0, 0, 0, 0, 0, 1, -360, 360]], float),
    }


def changed(grid, table, **columns):
    """The grid with some entries of a table's columns set: `changed(grid, "gens", vm_set={0: 1.02})`."""
    old, new = getattr(grid, table), {}
    for column, entries in columns.items():
        new[column] = getattr(old, column).copy()
        new[column][list(entries)] = list(entries.values())
    return replace(grid, **{table: replace(old, **new)})


def with_voltages(grid, vm, va):
    return replace(grid, buses=replace(grid.buses, vm=vm, va_deg=np.degrees(va)))


def wiped(grid):
    """The grid with no stored voltages, except its references' angles."""
    return with_voltages(
        grid, np.ones(len(grid.buses.ids)), np.radians(grid.buses.va_deg) * (grid.buses.kind == REF)
    )


def with_noise(grid, sigma, generator):
    """The grid with noise on its stored magnitudes (pu) and angles (rad), except at its references."""
    noise = generator.normal(0, sigma, (2, len(grid.buses.ids))) * (grid.buses.kind != REF)
    return with_voltages(grid, grid.buses.vm + noise[0], np.radians(grid.buses.va_deg) + noise[1])
