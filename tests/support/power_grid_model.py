"""power-grid-model's Newton estimator, on the same grid and the same |V|, P and Q points."""

import numpy as np
from power_grid_model import MeasuredTerminalType, PowerGridModel, initialize_array

from gridmargin.grid.points import Kind, Table

VOLTS = 1e5  # every node's rating, so that per-unit values carry over


def peer_estimator(grid, points):
    """A function from one frame's values to the magnitudes and the angles in degrees.

    Every P needs its Q next in the list. The function sets the sensors, and returns another that runs the
    estimate, so that a benchmark can time that alone.
    """
    watts = grid.base_mva * 1e6
    data, ids = _network(grid, VOLTS**2 / watts), _Ids(len(grid.buses.ids) + len(grid.branches.ids))
    for name in ("sym_load", "shunt", "source"):
        data[name]["id"] = ids.take(len(data[name]))
    vm, p = (np.flatnonzero(points.kind == kind) for kind in (Kind.VM, Kind.P))
    assert (points.kind[p + 1] == Kind.Q).all()
    sigma, on_branch = points.sigma * points.per_unit, points.table[p] == Table.BRANCH
    data["sym_voltage_sensor"] = _table(
        "sym_voltage_sensor",
        id=ids.take(len(vm)),
        measured_object=points.element[vm],
        u_sigma=sigma[vm] * VOLTS,
        u_measured=VOLTS,
    )
    data["sym_power_sensor"] = _table(
        "sym_power_sensor",
        id=ids.take(len(p)),
        measured_object=points.element[p] + on_branch * len(grid.buses.ids),
        measured_terminal_type=np.where(on_branch, points.at_to_end[p], MeasuredTerminalType.node),
        p_sigma=sigma[p] * watts,
        q_sigma=sigma[p + 1] * watts,
        p_measured=0,
        q_measured=0,
    )
    model = PowerGridModel(data)

    def estimate(tolerance):
        result = model.calculate_state_estimation(
            calculation_method="newton_raphson",
            error_tolerance=tolerance,
            max_iterations=100,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        return result["u_pu"], np.degrees(result["u_angle"])

    def with_frame(raw, tolerance=1e-6):
        values = points.to_solver_units(raw)
        voltages = _table(
            "sym_voltage_sensor", "update", id=data["sym_voltage_sensor"]["id"], u_measured=values[vm] * VOLTS
        )
        powers = _table(
            "sym_power_sensor",
            "update",
            id=data["sym_power_sensor"]["id"],
            p_measured=values[p] * watts,
            q_measured=values[p + 1] * watts,
        )
        model.update(update_data={"sym_voltage_sensor": voltages, "sym_power_sensor": powers})
        return lambda: estimate(tolerance)

    return with_frame


class _Ids:
    def __init__(self, first):
        self._next = first

    def take(self, count):
        self._next += count
        return np.arange(self._next - count, self._next)


def _table(component, dataset="input", **columns):
    table = initialize_array(dataset, component, len(columns["id"]))
    for name, values in columns.items():
        table[name] = values
    return table


def _network(grid, ohms):
    buses, branches, shunts = np.arange(len(grid.buses.ids)), grid.branches, grid.shunts
    reference = np.flatnonzero(grid.buses.kind == 3)[:1]
    return {
        "node": _table("node", id=buses, u_rated=VOLTS),
        "generic_branch": _table(
            "generic_branch",
            id=len(buses) + np.arange(len(branches.ids)),
            from_node=branches.from_bus,
            to_node=branches.to_bus,
            from_status=branches.in_service,
            to_status=branches.in_service,
            r1=branches.r * ohms,
            x1=branches.x * ohms,
            g1=0,
            b1=branches.b / ohms,
            k=branches.tap,
            theta=np.radians(branches.shift_deg),
            sn=1e9,
        ),
        # A load on every node, since it takes a node with none for a zero injection.
        "sym_load": _table("sym_load", id=buses, node=buses, status=1, type=0, p_specified=0, q_specified=0),
        "shunt": _table(
            "shunt",
            id=shunts.bus,
            node=shunts.bus,
            status=shunts.in_service,
            g1=shunts.g_mw * 1e6 / VOLTS**2,
            b1=shunts.b_mvar * 1e6 / VOLTS**2,
            g0=0,
            b0=0,
        ),
        "source": _table("source", id=reference, node=reference, status=1, u_ref=1.0),
    }
