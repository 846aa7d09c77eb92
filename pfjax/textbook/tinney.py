"""Tinney's three orders of elimination (section 1.4.5)."""

import enum
import heapq

import numpy as np

from pfjax.textbook.matrices import Matrix
from pfjax.textbook.structure import fill_of, neighbours


class Tinney(enum.IntEnum):
    """Which node is eliminated next."""

    STATIC = 1  # the least degree at the start
    SEMIDYNAMIC = 2  # the least degree now
    DYNAMIC = 3  # the least new fill


def tinney_order(matrix: Matrix, scheme: Tinney = Tinney.SEMIDYNAMIC) -> np.ndarray:
    """The nodes in their order of elimination. Of equal nodes the first is taken."""
    graph, scheme = neighbours(matrix), Tinney(scheme)
    if scheme is Tinney.STATIC:
        return np.argsort([len(around) for around in graph], kind="stable")

    def score(node: int) -> int:
        return fill_of(graph, node) if scheme is Tinney.DYNAMIC else len(graph[node])

    scores = {node: score(node) for node in range(len(graph))}
    heap = sorted((value, node) for node, value in scores.items())
    order = []
    while heap:
        value, node = heapq.heappop(heap)
        if scores.get(node) != value:  # eliminated, or scored again since
            continue
        del scores[node]
        order.append(node)
        changed = around = graph[node]
        for other in around:
            graph[other] |= around
            graph[other] -= {node, other}
        if scheme is Tinney.DYNAMIC and value:  # new edges also lower the fill two hops away
            changed = around.union(*(graph[other] for other in around))
        for other in changed:
            scores[other] = score(other)
            heapq.heappush(heap, (scores[other], other))
    return np.array(order, int)
