"""Least squares under an order that a directed graph gives. An edge u -> v asks that v's value be at most u's."""

from __future__ import annotations

import heapq

import numpy as np

_ROUNDS = 40
_FLOW = 2**20  # the total capacity of a part. scipy's flows are 32-bit integers.
_UNLIMITED = 2**30


def isotonic(values: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The nearest values that obey `edges`, of shape (2, count). The weighted mean is kept.

    Each part of the graph is cut in two at its mean, by a minimum cut, until none gains by that. One flow
    serves all parts of a round.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    count = len(values)
    nodes, source, sink = np.arange(count), count, count + 1
    part = np.zeros(count, np.int64)
    for _ in range(_ROUNDS):
        pull = weights * (_means(values, weights, part) - values)
        capacity = np.round(_FLOW * pull / np.bincount(part, np.abs(pull)).clip(1e-300)[part])
        edges = edges[:, part[edges[0]] == part[edges[1]]]
        tails = np.concatenate([edges[0], np.where(capacity > 0, source, nodes)]).astype(np.int32)
        heads = np.concatenate([edges[1], np.where(capacity > 0, nodes, sink)]).astype(np.int32)
        limits = np.concatenate([np.full(edges.shape[1], _UNLIMITED), np.abs(capacity)]).astype(np.int32)
        graph = csr_array((limits, (tails, heads)), shape=(count + 2, count + 2))
        is_lower = np.zeros(count + 2, bool)
        is_lower[breadth_first_order(graph - maximum_flow(graph, source, sink).flow > 0, source)[0]] = True
        finer = np.unique(2 * part + ~is_lower[:count], return_inverse=True)[1]
        if finer.max() == part.max():
            break
        part = finer
    return _means(values, weights, part)


def _means(values: np.ndarray, weights: np.ndarray, part: np.ndarray) -> np.ndarray:
    return (np.bincount(part, weights * values) / np.bincount(part, weights))[part]


def topological_order(values: np.ndarray, ties: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A topological order of the acyclic `edges`, which otherwise goes by `values` and then by `ties`."""
    waiting = np.bincount(edges[0], minlength=len(values)).tolist()
    by_head = edges[0][np.argsort(edges[1], kind="stable")]
    above = np.split(by_head, np.bincount(edges[1], minlength=len(values)).cumsum()[:-1])
    keys = list(zip(values.tolist(), ties.tolist(), range(len(values)), strict=True))
    ready = sorted(key for key, count in zip(keys, waiting, strict=True) if not count)
    order = []
    while ready:
        node = heapq.heappop(ready)[2]
        order.append(node)
        for other in above[node].tolist():
            waiting[other] -= 1
            if not waiting[other]:
                heapq.heappush(ready, keys[other])
    return np.array(order)
