"""The states with few outages, listed outright. They cause most of the losses that are rare."""

import numpy as np

_MOST_CANDIDATES = 2**21


def low_order_states(probability: np.ndarray, most: int) -> np.ndarray:
    """The usual state, each single outage, each pair and so on, as rows of levels.

    Of the first order that does not fit among `most` states, the likeliest are taken.
    """
    usual = probability.argmax(axis=1)
    component, level = np.nonzero(
        (probability > 0) & (np.arange(probability.shape[1]) != usual[:, None])
    )
    odds = np.log(probability[component, level] / probability.max(axis=1)[component])
    states = [usual[None].astype(np.int8)]
    last, score, room = np.array([-1]), np.zeros(1), most - 1
    while room and len(last) and len(odds):
        parents = max(_MOST_CANDIDATES // len(odds), 1)
        parent, outage = np.nonzero(last[:parents, None] < component)
        scores = score[parent] + odds[outage]
        best = np.argsort(-scores, kind="stable")[:room]
        last, score, rows = component[outage[best]], scores[best], states[-1][parent[best]]
        rows[np.arange(len(rows)), last] = level[outage[best]]
        states.append(rows)
        room -= len(rows)
    return np.concatenate(states)
