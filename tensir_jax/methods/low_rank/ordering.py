"""An order of the variables in which little coupling crosses each cut of the train.

The rank that a cut needs grows quickly with the coupling across it, so the cost of an order is the
sum of the squares of those couplings. A few good orders are each improved by moving one variable
at a time to its best place.
"""

import numpy as np

_MOST_PASSES = 10
"""Passes over all variables. Later ones gain next to nothing."""


def best_order(coupling: np.ndarray) -> np.ndarray:
    """The variable at each site, for a matrix of the strengths of their interactions."""
    from scipy.sparse import csgraph, csr_array

    coupling = np.nan_to_num(coupling + coupling.T, posinf=0) * (1 - np.eye(len(coupling)))
    graph = csr_array(coupling)
    count, part = csgraph.connected_components(graph, directed=False)
    spectral = []
    for members in (np.flatnonzero(part == each) for each in range(count)):
        # The Fiedler vector of the graph's Laplacian puts neighbours close together.
        vectors = np.linalg.eigh(csgraph.laplacian(coupling[np.ix_(members, members)]))[1]
        spectral.extend(members[np.argsort(vectors[:, min(1, len(members) - 1)])])
    starts = (
        np.arange(len(coupling)),
        np.array(spectral),
        csgraph.reverse_cuthill_mckee(graph, True),
    )
    orders = [_improved(coupling, order) for order in starts]
    return min(orders, key=lambda order: np.sum(_cuts(coupling, order) ** 2)).astype(int)


def _cuts(coupling: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The coupling across each cut, the two ends included."""
    upper = np.triu(coupling[np.ix_(order, order)])
    return np.append(0.0, np.cumsum(upper.sum(axis=1) - upper.sum(axis=0)))


def _improved(coupling: np.ndarray, order: np.ndarray) -> np.ndarray:
    for _ in range(_MOST_PASSES):
        before = order
        for variable in before:
            rest, place = order[order != variable], np.argmax(order == variable)
            cuts = _cuts(coupling, rest)
            passed = np.append(0.0, np.cumsum(coupling[variable, rest]))
            # A cut of the rest gains the variable's couplings to the side that it is not on.
            cost = np.cumsum((cuts + passed) ** 2)
            cost += np.cumsum(((cuts + passed[-1] - passed) ** 2)[::-1])[::-1]
            if cost.min() < cost[place] * (1 - 1e-9):
                order = np.insert(rest, np.argmin(cost), variable)
        if order is before:
            break
    return order
