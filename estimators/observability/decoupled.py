"""The decoupled model: lossless branches at flat voltages, where P sees only angles and Q only magnitudes."""

import numpy as np

from gridmargin.estimators.measurements.cuts import Cuts
from gridmargin.estimators.wls.gain import GainPattern
from gridmargin.grid.arrays import Floats, Ints
from gridmargin.grid.network import Network
from gridmargin.kernel import native


def decoupled_meters(
    network: Network, pattern: GainPattern, susceptance: Floats, terminal: Ints, quantity: Ints, cuts: Cuts
) -> native.Meters:
    """These rows, linearised in that model. The two parts of a phasor then measure what |V| and P do."""
    topology, n = network.topology, network.topology.size
    two_port = np.outer(-1j * susceptance * topology.carrying, [1, -1, -1, 1])
    no_shunt = np.zeros(n, np.complex128)
    lossless = native.Admittance(network.pattern, topology.from_bus, topology.to_bus, two_port, no_shunt)
    meters = pattern.meters(lossless, terminal, cuts, np.zeros(len(cuts.bus), np.complex128))
    meters.configure(quantity.astype(np.uint8), np.zeros(len(quantity)))
    meters.linearise(np.ones(n), np.zeros(n))
    return meters
