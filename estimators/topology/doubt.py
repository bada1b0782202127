"""The part of the grid whose topology an estimate cannot vouch for."""

import numpy as np

from gridmargin.estimators.bad_data.search import BadDataSearch
from gridmargin.estimators.measurements.model import Quantity
from gridmargin.grid.arrays import Ints
from gridmargin.grid.points import Table

# This many powers at one switchyard, each so many typical sigmas off, are likelier a switching that was not
# found than bad meters or wrong impedances.
_GATHERED, _GROSS_SIGMAS = 4, 25.0


def doubtful_buses(search: BadDataSearch) -> Ints:
    """The buses at an overruled status or an unexplained misfit, and those one branch away."""
    errors, measurements, grid = search.errors, search.wls.measurements, search.wls.grid
    if not (errors.switched or errors.flipped or errors.running or errors.rejected):
        return np.zeros(0, np.int64)
    network, points = search.wls.network, search.wls.points
    lead, doubted = network.topology.lead, np.zeros(network.topology.size, np.bool_)
    # Whether a unit or load that carries nothing is connected changes no flow.
    switches = [
        switch
        for first, others in errors.switched.items()
        if first not in errors.unloaded
        for switch in (first, *others)
    ]
    for links, suspects in (
        (grid.switches, switches),
        (grid.branches, [*errors.flipped, *errors.alternatives]),
    ):
        doubted[lead[links.from_bus[suspects]]] = doubted[lead[links.to_bus[suspects]]] = True
    for table, element in errors.running:
        own = (points.table == table) & (points.element == element)
        doubted[lead[measurements.node[own]]] = True
    rows = search.rejected_rows()
    rows = rows[rows < len(measurements)]
    # A flow through a switch that shows open is a bad meter only as long as nothing else can tell.
    first = measurements.identity[rows[rows < measurements.metered]]
    metered = points.element[first[points.table[first] == Table.SWITCH]]
    for end in (grid.switches.from_bus, grid.switches.to_bus):
        doubted[lead[end[metered[~grid.switches.in_service[metered]]]]] = True
    powers = rows[np.isin(measurements.quantity[rows], (Quantity.P, Quantity.Q))]
    # On a large flow, the part of its sigma that grows with the reading is many typical ones.
    grown = measurements.variances(search.frame.variance)[powers] - measurements.sigma[powers] ** 2
    sigma = np.sqrt(np.maximum(grown, measurements.typical_sigma**2))
    powers = powers[np.abs(search.fit.residuals[powers]) > _GROSS_SIGMAS * sigma]
    doubted[measurements.bus[powers[powers >= measurements.metered]]] = (
        True  # power where the model has nothing
    )
    doubted |= (np.bincount(measurements.bus[powers], minlength=len(lead)) >= _GATHERED) & (
        np.bincount(lead, minlength=len(lead)) > 1
    )
    return np.flatnonzero(network.with_neighbours(doubted)[lead])
