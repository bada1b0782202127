"""Danielski's two buses, and AC points that obey nothing but an umbrella set."""

from operator import attrgetter

import numpy as np

from gridmargin.advisors.opf.ac import ipopt
from gridmargin.advisors.opf.ac.program import OBJECTIVE
from gridmargin.advisors.opf.dc.outages import selected
from gridmargin.assessors.contingency.selection import without
from gridmargin.studies.umbrella.ac.limits import limits_of
from gridmargin.studies.umbrella.ac.recovery import limited_circuit, point_of

# §4.3.1:  G (1) ======== (2) G, 200 MW of load
TWO_BUSES = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.05 0.95; 2 2 200 0 0 0 1 1 0 230 1 1.05 0.95];
mpc.gen = [1 100 0 100 -100 1 100 1 200 0; 2 100 0 100 -100 1 100 1 150 0];
mpc.branch = [1 2 0 0.2 0 100 100 100 0 0 1 -360 360; 1 2 0 0.25 0 100 100 100 0 0 1 -360 360];
"""
# §3.4.1 and appendix A: with losses, charging and Mvar, no ratings, and bus 1 held at 1 pu.
TWO_AC_BUSES = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1 1; 2 2 200 100 0 0 1 1 0 230 1 1.05 0.95];
mpc.gen = [1 100 0 80 -80 1 100 1 200 0; 2 100 0 70 -70 1 100 1 150 0];
mpc.branch = [1 2 0.02 0.2 0.5 0 0 0 0 0 1 -360 360; 1 2 0.025 0.25 0.45 0 0 0 0 0 1 -360 360];
"""

_key = attrgetter("kind", "element", "outage", "end")


def names(found):
    return {_key(each) for each in found.umbrella}


def state_of(grid, found, outage):
    """The grid after an outage or None, the limits that an AC set keeps there, and those that it drops."""
    after = without(grid, selected(grid, [outage])[0].elements) if outage else grid
    limits, named = limits_of(after, outage is None), names(found)
    kept = [each for each in limits if _key(each.named(grid, outage, False)) in named]
    return after, kept, [each for each in limits if each not in kept]


def random_optimum(grid, limits, load_range, random):
    """Inside these limits alone, under random prices on MW, Mvar and voltages. None if Ipopt finds none."""
    circuit = limited_circuit(grid, limits, load_range)
    columns = np.concatenate(
        [circuit.p[circuit.running], circuit.q[circuit.running], circuit.vm[circuit.leads]]
    )
    circuit.program.add_linear(OBJECTIVE, columns, random.normal(size=len(columns)))
    end = ipopt.solve(circuit.program)
    return point_of(circuit, end.x) if end.status == "optimal" else None
