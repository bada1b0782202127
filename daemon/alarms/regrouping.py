"""Keeps an alert with its bus when switching regroups the bus's nodes.

Reports call a merged bus after one of its nodes. Switching can change which one, though the bus and what is
wrong with it stay. The alert then passes to the new node, where it would else clear beside a new one.
"""

from collections.abc import Collection, Iterable

from gridmargin.daemon.alarms.alerts import Key
from gridmargin.grid.arrays import Ints
from gridmargin.grid.model import Grid
from gridmargin.grid.network import network_of


class Regrouping:
    """No I/O, and no clock of its own."""

    def __init__(self) -> None:
        self._leads: dict[Key, Ints] = {}  # of every bus, when a key was last among the findings

    def heirs(self, kind: str, tracked: Collection[Key], found: Iterable[Key], grid: Grid) -> dict[Key, Key]:
        """For the `tracked` keys of one kind that are not `found` any more, the key that carries each on.

        That is a tracked one where two buses with an alert each have become one.
        """
        positions = grid.buses.ids.positions
        nodes = {
            key: positions[key.subject] for key in tracked if key.kind == kind and key.subject in positions
        }
        self._leads = {key: each for key, each in self._leads.items() if key.kind != kind or key in nodes}
        if not nodes:
            return {}
        lead, present = network_of(grid).topology.lead, dict.fromkeys(found)
        free = {
            key: positions[key.subject] for key in present if key not in nodes and key.subject in positions
        }
        heirs = {}
        for key, node in nodes.items():
            if key in present:
                self._leads[key] = lead
                continue
            # The bus that has its node now comes before one that had it.
            leads = (lead, self._leads.get(key, lead))
            kin = (new for at in leads for new, other in free.items() if at[other] == at[node])
            if heir := next((each for each in kin if each.group == key.group), None):
                heirs[key], self._leads[heir] = heir, lead
                del free[heir]
            else:
                merged = (each for each in nodes if each in present and lead[nodes[each]] == lead[node])
                if heir := next((each for each in merged if each.group == key.group), None):
                    heirs[key] = heir
        return heirs
