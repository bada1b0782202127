"""Trials of switches' statuses and shunts' settings, against the best that a search did without them.

Every account of a frame has one cost, which is −2·ln of its likelihood: its objective, and a price for each
thing that it takes to be wrong. The prices are in units of a rejected point's, the squared threshold.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gridmargin.estimators.bay_flows import BayFlows
from gridmargin.estimators.layout import PLAUSIBLE_VM
from gridmargin.estimators.residuals import threshold
from gridmargin.estimators.screening import Screening
from gridmargin.estimators.status_trials import AS_LIKELY
from gridmargin.estimators.switch_errors import Hypotheses, Hypothesis
from gridmargin.estimators.switchyard import Switchyard
from gridmargin.estimators.topology_processor import READS_NOTHING
from gridmargin.estimators.unloaded import Unloaded
from gridmargin.estimators.verdicts import Verdicts
from gridmargin.grid.arrays import Bools, Floats
from gridmargin.grid.model import Grid
from gridmargin.grid.points import Kind, PointList, Table

# One bad meter is likelier than a wrong indication, and two are not. Breakers move far more often than
# disconnectors, and an indication that has just changed, or that does not exist, is likelier to be wrong.
_SWITCH, _DISCONNECTOR, _UNCONFIRMED = 1.3, 0.2, -0.25
_BRANCH = 2.0  # it stands for the breakers at both of its ends
_SHUNT = 0.5  # banks step all day
# For a unit or load that shows connected: one that has tripped, and one that reads neither power nor voltage.
_TRIPPED, _SILENT = 1.9, 0.75
_LEAST_GAIN = 1.0  # in the objective

# A row this many sigmas off casts suspicion on its bus, and a share of that on the buses next to it.
_SUSPECT_SIGMAS, _NEXT_DOOR = 3.0, 0.5
_CERTAIN = 1e6  # stands for the sigmas of evidence that is no residual
_OF_THE_WORST_LOOP = 0.2
_MOST_STATIONS, _MOST_TRIALS, _MOST_SCREENED, _MOST_ADOPTED = 40, 16, 3, 8
# Every so many frames the statuses that were overruled are tried as reported, in case the field has moved.
_REVIEW_FRAMES = 5
# Without a table of steps, a bank is taken to have at most this many times the file's Mvar.
_LARGEST_BANK = 4.0


@dataclass(frozen=True, eq=False)
class _Trial:
    search: Screening
    hypothesis: Hypothesis | None  # None for a shunt


@dataclass(frozen=True, eq=False)
class _Suspicion:
    """How many sigmas the misfit is that each bus and branch may be to blame for."""

    by_bus: Floats
    by_branch: Floats
    gathered: bool  # there is more to explain than one row


class SwitchTrials:
    """Reviews each frame's search. It remembers which indications have just changed."""

    def __init__(self, grid: Grid, points: PointList) -> None:
        self._points, self._unloaded = points, Unloaded(grid, points)
        self._has_switches = len(grid.switches.ids) > 0
        self._shunt_meters = np.flatnonzero((points.table == Table.SHUNT) & (points.kind == Kind.Q))
        indicated = points.element[(points.table == Table.SWITCH) & (points.kind == Kind.STATUS)]
        self._unindicated = ~np.isin(np.arange(len(grid.switches.ids)), indicated)
        self._reported, self._frames = grid, 0
        self._moved = np.zeros(len(grid.switches.ids), np.bool_)
        self._before = Verdicts()

    def advance(self, reported: Grid, values: Floats) -> None:
        """Take the next frame, before any review of it."""
        self._moved = reported.switches.in_service != self._reported.switches.in_service
        self._reported, self._frames = reported, self._frames + 1
        self._unloaded.advance(reported, values)

    def review(self, search: Screening, before: Verdicts) -> Screening:
        """The best account of the frame: this search, which began with `before`, or one on another grid."""
        if not (self._has_switches or len(self._shunt_meters)):
            return search
        self._before, tried = before, set[object]()
        everywhere = self._has_news(search)
        if not (everywhere or (before.switched and self._frames % _REVIEW_FRAMES == 0)):
            return search
        for _ in range(_MOST_ADOPTED):
            better = self._improved(search, tried, everywhere)
            if better is None:
                break
            better.iterations += search.iterations
            search, everywhere = better, True
        return search

    def _has_news(self, search: Screening) -> bool:
        now, before = search.verdicts, self._before
        return bool(
            self._frames == 1
            or now.rejected.keys() - before.rejected.keys()
            or now.flipped - before.flipped
            or now.tolerated > before.tolerated
            or now.spread > 1.5 * before.spread
            or self._moved.any()
            or self._unloaded.changed
            or search.fault()
        )

    def _improved(self, search: Screening, tried: set[object], everywhere: bool) -> Screening | None:
        """The likeliest account with one more change, if it is better."""
        suspicion = self._suspicion(search, everywhere)
        base = self._cleared(search, suspicion.by_bus > 0)
        trials: list[_Trial] = []
        for verdicts, hypothesis in self._rivals(search, base, suspicion):
            key = (
                frozenset(verdicts.switched),
                hypothesis and hypothesis.branches,
                *verdicts.shunt_mvar.items(),
            )
            if key not in tried and len(trials) < _MOST_TRIALS:
                tried.add(key)
                fitter, start = search.under(verdicts)
                trials.append(
                    _Trial(Screening(search.processor, fitter, search.frame, verdicts, start), hypothesis)
                )
        tried.add((frozenset(base.switched), frozenset(), *base.shunt_mvar.items()))
        first = {trial: self._cost(trial.search, base.spread) for trial in trials}
        # A trial is worth a search of its own if it is better already, or began from a better fit.
        restored = sum(size**2 for row, size in self._before.rejected.items() if row not in base.rejected)
        began, cost = search.first_objective + restored - search.limit, self._cost(search, base.spread)
        hopeful = [each for each in trials if first[each] < cost or each.search.first_objective < began]
        for trial in sorted(hopeful, key=first.__getitem__)[:_MOST_SCREENED]:
            rival = trial.search
            rival.run()
            spread = min(rival.verdicts.spread, search.verdicts.spread)
            if not rival.fault() and (
                search.fault() or self._cost(rival, spread) < self._cost(search, spread) - _LEAST_GAIN
            ):
                if trial.hypothesis is not None:
                    close = [
                        each.hypothesis for each in trials if abs(first[each] - first[trial]) < AS_LIKELY
                    ]
                    rival.verdicts = self._annotated(search, rival, trial.hypothesis, close)
                return rival
        return None

    def _suspicion(self, search: Screening, everywhere: bool) -> _Suspicion:
        """Where enough is unexplained to pay for a wrong status."""
        fit, network, verdicts = search.fit, search.fitter.network, search.verdicts
        structure, topology, ends = fit.problem.structure, network.topology, network.end_buses
        n, far = topology.size, ends[np.arange(len(ends)) ^ 1]
        if not everywhere:
            return _Suspicion(np.zeros(n), np.zeros(len(ends) // 2), gathered=False)
        counted = structure.in_use.copy()
        counted[rejected := search.rejected_rows()] = True
        error = np.nan_to_num(np.abs(fit.residuals) / fit.problem.sigma * counted) / verdicts.spread
        error = np.minimum(error * (error > _SUSPECT_SIGMAS), _CERTAIN)
        by_bus, by_terminal = np.zeros(n), np.zeros(structure.terminal.max(initial=2 * n + len(ends)) + 1)
        np.maximum.at(by_bus, structure.bus, error)
        np.maximum.at(by_terminal, structure.terminal, error)
        by_branch = by_terminal[2 * n : 2 * n + len(ends)].reshape(-1, 2).max(axis=1)

        price = np.minimum(error / threshold(len(self._points)), 1) ** 2
        price[rejected] = 1
        stake = np.bincount(structure.bus, price, n).astype(np.float64)
        unloaded = self._unloaded
        np.add.at(
            stake,
            topology.lead[unloaded.bus],
            np.where(
                unloaded.tripped,
                _TRIPPED,
                _SILENT * unloaded.silent * (stake[topology.lead[unloaded.bus]] >= 1),
            ),
        )
        by_bus[topology.lead[unloaded.bus[unloaded.tripped]]] = _CERTAIN
        by_bus *= stake + np.bincount(ends, stake[far], n) > _SWITCH + _UNCONFIRMED

        # A wrong status in a loop of stiff branches shows anywhere in that loop.
        flipped = sorted(verdicts.flipped - self._before.flipped)
        diffuse = verdicts.tolerated > self._before.tolerated or bool(search.fault())
        gathered = (
            bool(flipped) or diffuse or len(verdicts.rejected.keys() - self._before.rejected.keys()) > 1
        )
        loops = np.sqrt(search.loop_misfit) * np.ones(len(by_branch)) / verdicts.spread
        loops *= loops > max(READS_NOTHING, _OF_THE_WORST_LOOP * loops.max(initial=0))
        loops[flipped] = _CERTAIN
        near = by_bus.copy()
        np.maximum.at(near, ends, np.maximum(_NEXT_DOOR * by_bus[far], np.repeat(loops, 2) * gathered))
        return _Suspicion(near[topology.lead], np.maximum(by_branch, loops), gathered)

    def _cleared(self, search: Screening, suspect: Bools) -> Verdicts:
        """The verdicts less those that a wrong status at the suspect buses may have caused."""
        now, before, structure = search.verdicts, self._before, search.fit.problem.structure
        branches, rows = self._reported.branches, search.rejected_rows()
        near = set(structure.identity[rows[suspect[structure.bus[rows]]]].tolist())
        kept = {each for each in now.flipped & before.flipped if not suspect[branches.from_bus[each]]}
        return replace(
            now,
            rejected={
                row: size for row, size in now.rejected.items() if row in before.rejected and row not in near
            },
            flipped=frozenset(kept),
            alternatives={other: branch for other, branch in now.alternatives.items() if branch in kept},
            tolerated=1.0,
            spread=min(now.spread, before.spread),
        )

    def _rivals(
        self, search: Screening, base: Verdicts, suspicion: _Suspicion
    ) -> Iterator[tuple[Verdicts, Hypothesis | None]]:
        """The verdicts to try, the most promising first."""
        for shunt, mvar in self._shunt_settings(search):
            others = {each: setting for each, setting in base.shunt_mvar.items() if each != shunt}
            yield replace(base, shunt_mvar=others if mvar is None else others | {shunt: mvar}), None
        for hypothesis in self._hypotheses(search, base, suspicion) if self._has_switches else ():
            switched = {
                each: base.switched.get(each, ()) for each in hypothesis.switches ^ set(base.switched)
            }
            yield replace(base, switched=switched, flipped=base.flipped ^ hypothesis.branches), hypothesis

    def _hypotheses(self, search: Screening, base: Verdicts, suspicion: _Suspicion) -> list[Hypothesis]:
        unconfirmed = self._frames == 1 or self._moved.any()
        if not (suspicion.by_bus.any() or unconfirmed or base.switched):
            return []
        yard = Switchyard(search.processor.assumed(base))
        flows, lead = BayFlows(yard, self._points, search.frame.values), yard.topology.lead
        unloaded = np.zeros(len(lead), np.bool_)
        unloaded[self._unloaded.bus[self._unloaded.tripped]] = True
        hypotheses = Hypotheses(yard, flows, self._prices(base), unloaded, suspicion.by_branch > 0)
        worst = np.zeros(len(lead))
        np.maximum.at(worst, lead, suspicion.by_bus)
        # A bus whose own meters do not add up is suspect even where no one row is far off.
        switches = yard.grid.switches
        apart = np.flatnonzero(~switches.in_service & (lead[switches.from_bus] != lead[switches.to_bus]))
        unbalanced = flows.unbalanced(lead)
        unbalanced &= np.isin(
            np.arange(len(lead)), lead[np.append(switches.from_bus[apart], switches.to_bus[apart])]
        )
        if suspicion.by_bus.any() or unconfirmed:
            worst[unbalanced] += 2 * worst[unbalanced] + _SUSPECT_SIGMAS

        ranks: dict[Hypothesis, float] = {}
        for bus in np.argsort(-worst, kind="stable")[: min(np.count_nonzero(worst), _MOST_STATIONS)].tolist():
            for each in hypotheses.at(bus):
                if each.metered or suspicion.gathered:
                    ranks.setdefault(each, worst[bus] * (1 if each.metered else 0.1))
        # An indication that has just changed, or was overruled, may be wrong with little to show for it.
        for switch in [*base.switched, *np.flatnonzero(self._moved)[:_MOST_STATIONS].tolist()]:
            for bus in {lead.item(switches.from_bus[switch]), lead.item(switches.to_bus[switch])}:
                for each in hypotheses.at(bus):
                    if switch in each.switches:
                        ranks.setdefault(each, _SUSPECT_SIGMAS)
        undoing = {Hypothesis(frozenset([switch])): 0.0 for switch in base.switched}
        return sorted(ranks := undoing | ranks, key=lambda each: -ranks[each])

    def _prices(self, base: Verdicts) -> Floats:
        """What it adds to the cost to give each switch the other status."""
        prices: Floats = _SWITCH + _DISCONNECTOR * ~self._reported.switches.is_breaker
        prices += _UNCONFIRMED * (self._moved | self._unindicated)
        prices[list(base.switched)] *= -1
        return prices

    def _shunt_settings(self, search: Screening) -> Iterator[tuple[int, float | None]]:
        """For each shunt whose meter is rejected, the Mvar at 1 pu that suit it. None is as reported."""
        points, grid, lead = self._points, self._reported, search.fitter.network.topology.lead
        for point in set(search.verdicts.rejected).intersection(self._shunt_meters.tolist()):
            shunt = points.element.item(point)
            vm, model = search.fit.voltages.vm[lead[grid.shunts.bus[shunt]]], grid.shunts.b_mvar.item(shunt)
            if not vm > PLAUSIBLE_VM[0]:
                continue
            mvar = float(search.frame.values[point] / vm**2 * grid.base_mva)
            noise = READS_NOTHING * points.sigma[point] * abs(points.per_unit[point]) * grid.base_mva
            steps = _steps_mvar(grid, shunt)
            nearest = min((0.0, model, *steps), key=lambda step: abs(step - mvar))
            span = steps or (0.0, _LARGEST_BANK * (model or mvar))
            if abs(nearest - mvar) < noise:
                yield shunt, None if nearest == model * grid.shunts.in_service[shunt] else nearest
            elif min(span) < mvar < max(span):
                yield shunt, mvar

    def _cost(self, search: Screening, spread: float) -> float:
        if not search.fit.converged:
            return np.inf
        verdicts, grid = search.verdicts, self._reported
        price = len(search.rejected_rows()) + _BRANCH * len(verdicts.flipped) + self._price_of_silence(search)
        price += self._prices(Verdicts())[list(verdicts.switched)].sum()
        for shunt, mvar in verdicts.shunt_mvar.items():
            # A single bank that gives nothing was switched by its breaker, if it has one.
            single = mvar == 0 and np.count_nonzero(_steps_mvar(grid, shunt)) < 2
            behind_switch = grid.shunts.bus[shunt] in np.append(grid.switches.from_bus, grid.switches.to_bus)
            price += _TRIPPED if single and behind_switch else _SHUNT
        return float(search.fit.objective / spread**2 + price * threshold(len(self._points)) ** 2)

    def _price_of_silence(self, search: Screening) -> float:
        unloaded, layout = self._unloaded, search.fitter.layout
        if not (unloaded.silent | unloaded.tripped).any():
            return 0.0
        rejected = np.zeros(len(search.fit.residuals), np.bool_)
        rejected[rows := search.rejected_rows()] = True
        doubted = layout.points_in(rejected)
        believed = unloaded.connected(search.fitter.grid) & ~doubted[unloaded.meters].any(axis=0)
        dead = np.flatnonzero(
            doubted & (self._points.kind == Kind.VM) & (search.frame.values < PLAUSIBLE_VM[0])
        )
        no_voltage = np.isin(unloaded.bus, layout.node[dead]) if len(rows) else False
        return float(
            np.where(unloaded.tripped, _TRIPPED, _SILENT * (unloaded.silent & no_voltage))[believed].sum()
        )

    def _annotated(
        self, search: Screening, rival: Screening, adopted: Hypothesis, close: list[Hypothesis | None]
    ) -> Verdicts:
        """The rival's verdicts, with what else would fit as well, and with the kind of evidence."""
        verdicts = rival.verdicts
        new = adopted.switches.intersection(verdicts.switched)
        others = {switch for each in close if each for switch in (*each.switches, *each.alike)}
        others -= {*adopted.switches, *verdicts.switched}
        # Where the fit is no better, only the silence of the meters spoke for it.
        fits_alike = not search.fault() and len(search.rejected_rows()) <= len(rival.rejected_rows())
        fits_alike &= search.fit.objective < rival.fit.objective + rival.limit
        fits_alike &= search.verdicts.flipped <= verdicts.flipped and self._price_of_silence(search) > 0
        return replace(
            verdicts,
            switched=verdicts.switched | dict.fromkeys(new, tuple(sorted(others))),
            unloaded=(verdicts.unloaded - adopted.switches) | (new if fits_alike else frozenset()),
        )


def _steps_mvar(grid: Grid, shunt: int) -> tuple[float, ...]:
    return next((each.columns.get("b_mvar", ()) for each in grid.shunt_steps if each.element == shunt), ())
