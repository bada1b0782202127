"""DC lines, as the injections that their converters make at the scheduled operating point.

Units here are kV, kA, ohms and MW.
"""

import math

import numpy as np

from gridmargin.grid.arrays import Floats
from gridmargin.grid.formats.draft import Draft, GeneratorRow
from gridmargin.grid.formats.psse.buses import BusIndex
from gridmargin.grid.formats.psse.equipment import mvar_at_power_factor
from gridmargin.grid.formats.psse.records import Record
from gridmargin.grid.formats.psse.sections import RawFile

_BLOCKED, _POWER, _CURRENT = 0, 1, 2
_VSC_OFF, _VSC_HOLDS_KV, _VSC_HOLDS_MW = 0, 1, 2
_FIXED = "a DC line is read as fixed injections at its converters"
_OVERLOADED = "the DC line cannot carry its scheduled power at its scheduled voltage"

# The mean DC voltage of a six-pulse bridge for each kV between the AC phases.
_BRIDGE_RATIO = 3 * math.sqrt(2) / math.pi
# Stands for a DC link or an earth connection of no resistance.
_LEAST_OHMS = 1e-6
# Each round shrinks the error by about the line's relative loss, so a sound line needs fewer than ten.
_ROUNDS, _SETTLED_KA = 100, 1e-9


def add_two_terminal_lines(raw: RawFile, buses: BusIndex, draft: Draft) -> None:
    for head, rectifier, inverter in raw.groups("two-terminal DC"):
        mode = head.code(1, "MDC", _BLOCKED, _BLOCKED, _CURRENT)
        if mode == _BLOCKED:
            draft.warn(head.place, "a blocked DC line is left out")
            continue
        ohms, demand = head.number(2, "RDC"), head.number(3, "SETVL")
        # The schedule holds RCOMP ohms from the inverter. A negative SETVL is the inverter's MW.
        kv, compounding = head.positive(4, "VSCHD"), head.number(6, "RCOMP", 0)
        if mode == _CURRENT:
            ka = abs(demand) / 1000
        else:
            ka = _current(head, abs(demand), kv, ohms - compounding if demand > 0 else -compounding)
        inverter_kv = kv - compounding * ka
        _add_bridges(rectifier, "D", head, inverter_kv + ohms * ka, ka, buses, draft)
        _add_bridges(inverter, "D", head, inverter_kv, -ka, buses, draft)
        draft.warn(head.place, _FIXED)
        if any(end.number(17 if raw.revision >= 35 else 16, "XCAP", 0) for end in (rectifier, inverter)):
            draft.warn(
                head.place, "commutating capacitors are not modelled, so a converter's Mvar are too high"
            )


def _current(head: Record, mw: float, kv: float, ohms: float) -> float:
    """The smaller root of mw = (kv + ohms·ka)·ka."""
    discriminant = kv * kv + 4 * ohms * mw
    if discriminant < 0:
        raise head.error(_OVERLOADED)
    return 2 * mw / (kv + math.sqrt(discriminant))


def _add_bridges(
    record: Record, kind: str, head: Record, kv: float, ka: float, buses: BusIndex, draft: Draft
) -> None:
    """Add what a line-commutated converter draws. The current is positive in a rectifier.

    For each bridge, with valve-side voltage E, firing or extinction angle a and overlap u:

        kv + 2·Rc·ka = 3√2/π·E·cos a − 3/π·Xc·|ka|
        cos(a + u)   = cos a − √2·Xc·|ka| / E
        Q / |P|      = (2u + sin 2a − sin 2(a + u)) / (cos 2a − cos 2(a + u))
    """
    number = buses.number(record, 0, "the converter")
    bus = draft.buses[buses.connect(number, kind, head.label(0))]
    if not ka:
        return
    bridges, reactance = record.code(1, "the number of bridges", None, 0, 99), abs(record.number(5, "XC"))
    if not bridges:
        draft.warn(record.place, "a converter has no bridges, so the Mvar that it draws are missing")
        bus.fixed_mva -= kv * ka
        return
    ideal_kv = kv / bridges + 2 * record.number(4, "RC") * ka
    if ideal_kv <= 0:
        raise head.error(_OVERLOADED)
    e_cos = (ideal_kv + 3 / math.pi * reactance * abs(ka)) / _BRIDGE_RATIO
    stored_e = (
        bus.vm * record.positive(6, "EBAS") * record.positive(7, "TR", 1) / record.positive(8, "TAP", 1)
    )
    angle = math.acos(e_cos / stored_e) if stored_e > e_cos else 0.0
    # In a solved case the stored tap and voltage give an angle in range. Otherwise the tap would move.
    least, most = sorted((record.number(2, "the largest angle"), record.number(3, "the least angle")))
    angle = min(max(angle, math.radians(least)), math.radians(most))
    if not 0 <= angle < math.pi / 2:
        raise record.error("the converter's angle limits leave no angle from 0° to 90°")
    end = math.acos(max(math.cos(angle) * (1 - math.sqrt(2) * reactance * abs(ka) / e_cos), -1))
    spread = math.cos(2 * angle) - math.cos(2 * end)
    tangent = math.tan(angle)
    if spread > 1e-9:  # without overlap the quotient is 0/0, with tan a as its limit
        tangent = (2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)) / spread
    mw = bridges * ideal_kv * ka
    bus.fixed_mva -= complex(mw, abs(mw) * tangent)


def add_vsc_lines(raw: RawFile, buses: BusIndex, draft: Draft) -> None:
    for head, *ends in raw.groups("VSC DC"):
        types = [end.code(1, "TYPE", None, _VSC_OFF, _VSC_HOLDS_MW) for end in ends]
        if not head.status(1, "MDC") or _VSC_OFF in types:
            draft.warn(head.place, "a blocked DC line is left out")
            continue
        draft.warn(head.place, _FIXED)
        scheduled = [end.number(3, "DCSET") for end in ends]
        if types == [_VSC_HOLDS_MW] * 2 and sum(scheduled) <= 0:  # as other programs export a solved line
            for end, mw in zip(ends, scheduled, strict=True):
                _add_vsc(end, head.label(0), mw, raw.revision, buses, draft)
            continue
        if types[0] == types[1]:
            raise head.error("one converter must hold the DC voltage (TYPE 1) and the other the MW (TYPE 2)")
        holds_kv, holds_mw = ends if types[0] == _VSC_HOLDS_KV else reversed(ends)
        kv, ohms = holds_kv.positive(3, "DCSET"), head.number(2, "RDC")
        mw = holds_mw.number(3, "DCSET")  # into the AC grid
        ka = 0.0  # towards the converter that holds the MW
        for _ in range(_ROUNDS):
            ka = _current(head, mw + _vsc_loss(holds_mw, ka), kv, -ohms)
        for end in ends:
            injected = mw if end is holds_mw else -kv * ka - _vsc_loss(end, ka)
            _add_vsc(end, head.label(0), injected, raw.revision, buses, draft)


def _vsc_loss(end: Record, ka: float) -> float:
    """ALOSS and MINLOSS are in kW, and BLOSS in kW per ampere."""
    kw = end.number(5, "ALOSS", 0) + end.number(6, "BLOSS", 0) * abs(ka) * 1000
    mw = max(kw, end.number(7, "MINLOSS", 0)) / 1000
    if mw > 1e9:  # more than any grid has: the losses feed on themselves
        raise end.error(_OVERLOADED)
    return mw


def _add_vsc(end: Record, name: str, mw: float, revision: int, buses: BusIndex, draft: Draft) -> None:
    """The file does not store the Mvar of a converter that holds a voltage, so a generator finds them."""
    number = buses.number(end, 0, "IBUS")
    bus = buses.connect(number, "V", name)
    draft.buses[bus].fixed_mva += mw
    if end.code(2, "MODE", 1, 1, 2) == 2:
        draft.buses[bus].fixed_mva += 1j * mvar_at_power_factor(mw, end, 4, "ACSET")
        return
    node = end.integer(14, "NREG", 0) if revision >= 35 else 0
    regulated = buses.regulated(end, abs(end.integer(13, "VSREG", 0)), node, bus)
    q_min, q_max = sorted((end.limit(11, "MAXQ", 9999), end.limit(12, "MINQ", -9999)))
    gen_id = draft.unique(f"gen:{number}-VSC{name}", end.place)
    draft.add_regulator(GeneratorRow(gen_id, bus, regulated, end.positive(4, "ACSET", 1), q_min, q_max))


def add_multi_terminal_lines(raw: RawFile, buses: BusIndex, draft: Draft) -> None:
    for head, *parts in raw.groups("multi-terminal DC"):
        if head.code(4, "MDC", _BLOCKED, _BLOCKED, _CURRENT) == _BLOCKED:
            draft.warn(head.place, "a blocked DC line is left out")
            continue
        first_bus = head.integer(1, "NCONV")
        first_link = first_bus + head.integer(2, "NDCBS")
        converters, dc_buses = parts[:first_bus], parts[first_bus:first_link]
        numbers = [buses.number(converter, 0, "IB") for converter in converters]
        conductance, incidence = _dc_network(converters, dc_buses, parts[first_link:], raw.revision)
        held = (head.integer(5, "VCONV"), head.integer(7, "VCONVN", 0))
        if held[0] not in numbers:
            raise head.error(f"VCONV names bus {held[0]}, which has no converter of this line")
        kv, ka = _solve_dc(head, converters, [number in held for number in numbers], conductance, incidence)
        for converter, its_kv, its_ka in zip(converters, kv.tolist(), ka.tolist(), strict=True):
            _add_bridges(converter, "N", head, its_kv, its_ka, buses, draft)
        draft.warn(head.place, _FIXED)


def _dc_network(
    converters: list[Record], dc_buses: list[Record], links: list[Record], revision: int
) -> tuple[Floats, Floats]:
    """The DC buses' conductance matrix, and the current that each converter's 1 kA puts into them."""
    index = {record.integer(0, "IDC"): position for position, record in enumerate(dc_buses)}

    def unit(record: Record, position: int, name: str) -> Floats:
        if (number := abs(record.integer(position, name))) not in index:
            raise record.error(f"{name} names DC bus {number}, which is not in this line")
        return np.eye(len(dc_buses))[index[number]]  # type: ignore[no-any-return]

    conductance = np.zeros((len(dc_buses), len(dc_buses)))
    for link in links:
        ends = unit(link, 0, "IDC") - unit(link, 1, "JDC")
        conductance += np.outer(ends, ends) / max(link.number(4 if revision > 30 else 3, "RDC"), _LEAST_OHMS)
    # A converter lies between its DC bus and earth, or a second DC bus that is earthed through RGRND.
    for second in {abs(record.integer(5, "IDC2", 0)) for record in dc_buses}.intersection(index):
        record = dc_buses[index[second]]
        if not record.integer(1, "IB", 0):
            conductance[index[second], index[second]] += 1 / max(record.number(6, "RGRND", 0), _LEAST_OHMS)
    at_converter = {record.integer(1, "IB", 0): record for record in dc_buses}
    incidence = np.zeros((len(dc_buses), len(converters)))
    for column, converter in enumerate(converters):
        if not (own := at_converter.get(converter.integer(0, "IB"))):
            raise converter.error("no DC bus of this line belongs to the converter")
        ends = unit(own, 0, "IDC") - (unit(own, 5, "IDC2") if own.integer(5, "IDC2", 0) else 0)
        incidence[:, column] = ends if converter.integer(15, "CNVCOD", 1) >= 0 else -ends
    return conductance, incidence


def _solve_dc(
    head: Record, converters: list[Record], holds_kv: list[bool], conductance: Floats, incidence: Floats
) -> tuple[Floats, Floats]:
    """Each converter's kV and kA. SETVL is its kV if it holds the voltage, else its MW or amperes."""
    held = np.array(holds_kv)
    demand = np.array([converter.number(12, "SETVL") for converter in converters])
    # Unknowns are the DC buses' voltages and the converters' currents: G·v = A·i, then Aᵀ·v or i is set.
    matrix = np.block([[conductance, -incidence], [incidence.T * held[:, None], np.diag(1.0 - held)]])
    try:
        response = np.linalg.inv(matrix)[:, len(conductance) :]
    except np.linalg.LinAlgError:
        raise head.error("a part of the DC network has no converter that holds its voltage") from None
    divisor = 1000.0 if head.integer(4, "MDC") == _CURRENT else None
    ka = np.zeros(len(converters))
    for _ in range(_ROUNDS):
        solution = response @ np.where(held, np.abs(demand), ka)
        kv = incidence.T @ solution[: len(conductance)]
        if not np.all((kv > _LEAST_OHMS) & (kv < 1e9)):
            break
        previous, ka = ka, np.where(held, solution[len(conductance) :], demand / (divisor or kv))
        if np.abs(ka - previous).max() < _SETTLED_KA * 1000:
            return kv, ka
    raise head.error(_OVERLOADED)
