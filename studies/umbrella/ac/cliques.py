"""The cliques of a chordal graph that holds the grid's. One small matrix for each replaces a dense one."""

import heapq
from collections.abc import Iterable


def chordal_cliques(nodes: Iterable[int], edges: Iterable[tuple[int, int]]) -> list[tuple[int, ...]]:
    """The maximal cliques, each in ascending order, after eliminating the node of least degree each time."""
    around: dict[int, set[int]] = {node: set() for node in nodes}
    for i, k in edges:
        if i != k:
            around[i].add(k)
            around[k].add(i)
    waiting = sorted((len(others), node) for node, others in around.items())
    holding: dict[int, list[set[int]]] = {node: [] for node in around}
    cliques = []
    while waiting:
        degree, node = heapq.heappop(waiting)
        if node not in around or degree != len(around[node]):
            continue
        others = around.pop(node)
        clique = others | {node}
        if not any(clique <= earlier for earlier in holding[node]):
            cliques.append(tuple(sorted(clique)))
            for other in others:
                holding[other].append(clique)
        for other in others:
            around[other] = (around[other] | others) - {node, other}
            heapq.heappush(waiting, (len(around[other]), other))
    return cliques
