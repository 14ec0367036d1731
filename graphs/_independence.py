"""Tests of whether two clusters are independent given others. Each returns a p-value."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import networkx as nx
import numpy as np
from scipy.linalg.lapack import dpotrf
from scipy.special import fdtrc

from cifair_reg.diagnostics import joined

from ._blocks import TOLERANCE, Column, Moments, whitener
from ._clusters import Clusters, ordered

Given = frozenset[str]
Test = Callable[[str, str, Given], float]

_BINS = 5  # quantile bins of a numeric column, for the tests that need levels
BLOCK_TESTS = ("linear", "nonlinear")
CAUSAL_LEARN_TESTS = ("fisherz", "chisq", "gsq", "kci", "fastkci", "rcit")


class BlockTest:
    """Wilks' lambda between two blocks given a third, from cached log-determinants of one Gram matrix."""

    def __init__(self, moments: Moments, members: dict[str, np.ndarray]) -> None:
        self._gram, places = moments.whitened(members)
        self._places = {name: own.tolist() for name, own in places.items()}
        self._n_rows = moments.n_rows
        self._log_determinant = functools.lru_cache(maxsize=2**18)(self._compute_log_determinant)
        widest = sorted(places, key=lambda name: -len(places[name]))[:2]
        if len(widest) == 2 and sum(len(places[name]) for name in widest) + 3 > moments.n_rows:
            raise ValueError(
                f"Cluster {widest[0]!r} is too wide: {len(members[widest[0]])} encoded columns for {moments.n_rows} "
                "rows. Split it, drop columns or merge their levels, or bring more rows."
            )

    def _indices(self, names: Given | tuple[str, ...]) -> list[int]:
        return sorted(index for name in names for index in self._places[name])

    def _compute_log_determinant(self, names: Given) -> float:
        """The log-determinant of these blocks' Gram matrix, or NaN if they are collinear."""
        indices = np.array(self._indices(names), dtype=int)
        if len(indices) == 0:
            return 0.0
        factor, failed = dpotrf(self._gram.take(indices, 0).take(indices, 1).T, clean=0, overwrite_a=1)
        pivots = factor.diagonal().tolist()
        return math.nan if failed or min(pivots) ** 2 < TOLERANCE else 2 * sum(map(math.log, pivots))

    def __call__(self, x: str, y: str, given: Given) -> float:
        log_det = self._log_determinant
        with_x = given | {x}
        log_lambda = log_det(with_x | {y}) + log_det(given) - log_det(with_x) - log_det(given | {y})
        if math.isnan(log_lambda):
            return self._on_residuals(x, y, given)
        residual_df = self._n_rows - 1 - sum(len(self._places[name]) for name in given)
        return _rao_p_value(log_lambda, len(self._places[x]), len(self._places[y]), residual_df)

    def _on_residuals(self, x: str, y: str, given: Given) -> float:
        """The same test with ranks counted anew, for blocks that overlap, as when columns go missing together."""
        both = self._places[x] + self._places[y]
        split = len(self._places[x])
        rest = self._indices(given)
        explained = self._gram[np.ix_(both, rest)] @ whitener(self._gram[np.ix_(rest, rest)])
        residual = self._gram[np.ix_(both, both)] - explained @ explained.T
        cross = whitener(residual[:split, :split]).T @ residual[:split, split:] @ whitener(residual[split:, split:])
        residual_df = self._n_rows - 1 - explained.shape[1]
        if residual_df <= len(both):
            return 0.0
        correlations = np.linalg.svd(cross, compute_uv=False).clip(max=1 - 1e-12)
        return _rao_p_value(float(np.log1p(-(correlations**2)).sum()), cross.shape[0], cross.shape[1], residual_df)


def _rao_p_value(log_lambda: float, p: int, q: int, residual_df: int) -> float:
    """The p-value of Wilks' lambda by Rao's F approximation, which is exact when a block has at most two columns.

    `p` and `q` are the blocks' ranks. With too few degrees of freedom it is 0, as few rows prove no independence.
    """
    if p == 0 or q == 0:
        return 1.0
    if residual_df <= p + q:
        return 0.0
    power = math.sqrt((p * p * q * q - 4) / (p * p + q * q - 5)) if p * p + q * q > 5 else 1.0
    denominator = (residual_df - (p + q + 1) / 2) * power - p * q / 2 + 1
    statistic = math.expm1(min(max(-log_lambda, 0) / power, 500)) * denominator / (p * q)
    return float(fdtrc(p * q, denominator, statistic))


@contextlib.contextmanager
def _seeded() -> Iterator[None]:
    """Seeds numpy's global generator, from which causal-learn draws, and then puts it back as it was."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def causal_learn_test(name: str, columns: dict[str, Column], clusters: Clusters) -> Test:
    """One of causal-learn's tests, between clusters: the smallest p-value over column pairs, uncorrected, as published.

    Levels are read as their codes. "chisq" and "gsq" bin a number with many values. Randomised tests are seeded.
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
            if np.linalg.matrix_rank(block - block.mean(0), tol=(TOLERANCE * len(values)) ** 0.5) == block.shape[1]:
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
