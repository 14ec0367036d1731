"""Tests of whether two clusters are independent given others. Each returns a p-value."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator

import networkx as nx
import numpy as np

from cifair_reg.columns import RANK_TOLERANCE, CachedWilksTest
from cifair_reg.diagnostics import joined

from ._clusters import Clusters, ordered
from ._features import Column, Moments

Given = frozenset[str]
Test = Callable[[str, str, Given], float]

_BINS = 5  # quantile bins of a numeric column, for the tests that need levels
BLOCK_TESTS = ("linear", "nonlinear")
CAUSAL_LEARN_TESTS = ("fisherz", "chisq", "gsq", "kci", "fastkci", "rcit")


class BlockTest(CachedWilksTest):
    """Wilks' test between whole clusters, whose features are at the positions `members` in `moments.correlation`."""

    def __init__(self, moments: Moments, members: dict[str, np.ndarray]) -> None:
        gram, places = moments.whitened(members)
        widest = sorted(places, key=lambda name: -len(places[name]))[:2]
        if len(widest) == 2 and sum(len(places[name]) for name in widest) + 3 > moments.n_rows:
            raise ValueError(
                f"Cluster {widest[0]!r} is too wide: {len(members[widest[0]])} encoded columns for {moments.n_rows} "
                "rows. Split it, drop columns or merge their levels, or bring more rows."
            )
        super().__init__(gram, places, moments.n_rows)


@contextlib.contextmanager
def _seeded() -> Iterator[None]:
    """Seeds numpy's global generator, from which causal-learn draws, and afterwards restores its state."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def causal_learn_test(name: str, columns: dict[str, Column], clusters: Clusters) -> Test:
    """Extends one of causal-learn's tests from columns to clusters.

    As published, the p-value is the smallest over all pairs of the two clusters' columns, without a correction. Levels
    are read as their codes. "chisq" and "gsq" bin a number with many values. Randomised tests are seeded.
    """
    from causallearn.utils.cit import CIT

    kept: list[np.ndarray] = []
    places: dict[str, list[int]] = {cluster: [] for cluster in clusters}
    for cluster, members in clusters.items():
        for member in ordered(members):
            values = columns[member].numbers(slice(None))
            if name in ("chisq", "gsq") and columns[member].codes is None and len(np.unique(values)) > 2 * _BINS:
                values = np.digitize(values, np.quantile(values, np.arange(1, _BINS) / _BINS), right=True).astype(float)
            # A constant or collinear column adds nothing, and makes the correlation matrix singular.
            block = np.column_stack([*(kept[index] for index in places[cluster]), values])
            if (
                np.linalg.matrix_rank(block - block.mean(0), tol=(RANK_TOLERANCE * len(values)) ** 0.5)
                == block.shape[1]
            ):
                places[cluster].append(len(kept))
                kept.append(values)
    test = CIT(np.column_stack(kept), name) if kept else None

    def p_value(x: str, y: str, given: Given) -> float:
        rest = sorted(index for cluster in given for index in places[cluster])
        pairs = itertools.product(places[x], places[y])
        try:
            with _seeded() if name in ("rcit", "fastkci", "kci") else contextlib.nullcontext():
                return float(np.nan_to_num(np.min([test(a, b, rest) for a, b in pairs if test], initial=1.0)))
        except ValueError as error:
            raise ValueError(
                f"The {name} test failed on clusters {joined([x, y, *ordered(given)])}: {error} Use `test='linear'`."
            ) from error

    return p_value


def perfect_test(dag: nx.DiGraph, clusters: Clusters) -> Test:
    """The oracle test: a p-value of 1 where the clusters are d-separated in `dag`, and otherwise 0."""

    def p_value(x: str, y: str, given: Given) -> float:
        rest = {column for name in given for column in clusters[name]}
        return float(nx.is_d_separator(dag, set(clusters[x]), set(clusters[y]), rest))

    return p_value
