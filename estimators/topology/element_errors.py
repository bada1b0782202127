"""Units, loads, DC links and shunts whose own meters contradict the status or the step that the model has."""

from collections.abc import Iterator

import numpy as np

from gridmargin.estimators.bad_data.search_state import SearchState
from gridmargin.estimators.measurements.model import PLAUSIBLE_VM
from gridmargin.estimators.measurements.weights import least_sigma
from gridmargin.estimators.topology.processor import READS_NOTHING
from gridmargin.estimators.wls.problem import MeasuredValues
from gridmargin.grid.arrays import Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Kind, PointList, Table

# Without a table of steps, a bank is taken to have at most this many times the file's Mvar.
_LARGEST_BANK = 4.0


def running_while_out(search: SearchState) -> set[tuple[Table, int]]:
    """The units, loads and DC links that are out of service and read MW, on a bus that has a rejected row."""
    if not search.errors.rejected:
        return set()
    wls, grid, found = search.wls, search.processor.reported, set()
    points, measurements, topology = wls.points, wls.measurements, wls.network.topology
    for table in (Table.GEN, Table.LOAD, Table.DC):
        meters = measurements.element_meters(table, Kind.P)
        meters = meters[~getattr(grid, table.attribute).in_service[points.element[meters]]]
        if len(meters):
            meters = meters[np.abs(search.frame.values[meters]) > READS_NOTHING * least_sigma(points)[meters]]
        if len(meters):
            misfit = measurements.bus[np.isin(measurements.identity, search.errors.excluded)]
            meters = meters[np.isin(topology.lead[measurements.node[meters]], misfit)]
            found |= {(table, element) for element in points.element[meters].tolist()}
    return found


def shunt_settings(search: SearchState) -> Iterator[tuple[int, float | None]]:
    """For each shunt whose meter is rejected, the Mvar at 1 pu that suit it. None is as reported."""
    wls, grid = search.wls, search.processor.reported
    points, lead = wls.points, wls.network.topology.lead
    meters = wls.measurements.element_meters(Table.SHUNT, Kind.Q).tolist()
    for point in sorted(set(search.errors.rejected).intersection(meters)):
        shunt = points.element.item(point)
        vm, reported = search.fit.voltages.vm[lead[grid.shunts.bus[shunt]]], grid.shunts.b_mvar.item(shunt)
        if not vm > PLAUSIBLE_VM[0]:
            continue
        mvar = float(search.frame.values[point] / vm**2 * grid.base_mva)
        noise = READS_NOTHING * float(np.sqrt(point_variances(points, search.frame)[point])) * grid.base_mva
        steps = steps_mvar(grid, shunt)
        nearest = min((0.0, reported, *steps), key=lambda step: abs(step - mvar))
        span = steps or (0.0, _LARGEST_BANK * (reported or mvar))
        if abs(nearest - mvar) < noise:
            yield shunt, None if nearest == reported * grid.shunts.in_service[shunt] else nearest
        elif min(span) < mvar < max(span):
            yield shunt, mvar


def point_variances(points: PointList, frame: MeasuredValues) -> Floats:
    """Each point's variance at its reading in this frame."""
    return least_sigma(points) ** 2 if frame.variance is None else frame.variance


def steps_mvar(grid: Grid, shunt: int) -> tuple[float, ...]:
    """The settings that the grid file gives a shunt, if any."""
    columns = next((each.columns for each in grid.shunt_steps if each.element == shunt), {})
    return tuple(mvar.real for mvar in columns.get("b_mvar", ()))
