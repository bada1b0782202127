"""PYPOWER as the judge of the AC OPF: its own OPF, and a sweep of outages by its power flow."""

import numpy as np
from matpowercaseframes import CaseFrames
from pypower.idx_brch import RATE_A, RATE_C
from pypower.opf import opf
from pypower.ppoption import ppoption

from gridmargin.assessors.contingency.selection import every_outage
from tests.advisors.peer import Peer


def pypower_case(path, angle_limits=True):
    frames = CaseFrames(str(path))
    names = ("bus", "gen", "branch", "gencost")
    case = {name: getattr(frames, name).to_numpy(float, copy=True) for name in names}
    # With fewer columns PYPOWER takes the case for version 1, and drops its angle limits.
    case["gen"] = np.pad(case["gen"][:, :10], [(0, 0), (0, 11 if angle_limits else 0)])
    return case | {"version": "2", "baseMVA": float(frames.baseMVA)}


def pypower_opf(case, objective=None):
    """With an `objective`, it is enough that PYPOWER ends there."""
    found = opf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert found["success"] if objective is None else abs(found["f"] / objective - 1) < 1e-4
    return found


def excess_after_outages(path, secure, outages=None):
    """The worst excess after each outage that is not named as unsecured, and its remedy.

    It is infinite where PYPOWER finds no solution. It cannot judge a split grid or a lost reference.
    """
    peer = Peer(path, True, secure.optimum)
    rating = np.where(peer.branch[:, RATE_C] > 0, peer.branch[:, RATE_C], peer.branch[:, RATE_A])
    named = {each.outage for each in secure.unsecured}
    remedies = {outage: each.actions for each in secure.corrections for outage in each.outages}
    worst = {}
    for outage in every_outage(peer.names) if outages is None else outages:
        if outage not in named and peer.can_lose(outage):
            after = peer.after(remedies.get(outage, ()), outage)
            worst[outage] = np.inf if after is None else after.excesses(after.v, rating).max()
    return worst
