"""Wilks' test of whether two blocks of features are linearly independent given a third, from covariances alone.

With S(B) the covariance matrix of the features in B, the statistic for X and Y given Z is

    lambda = det S(X, Y, Z) det S(Z) / (det S(X, Z) det S(Y, Z)) = product of (1 - r ** 2),

where r runs over the partial canonical correlations of X and Y. `wilks_test` tests many blocks at once, with Bartlett's
chi-squared approximation. `CachedWilksTest` serves graph discovery, which makes up to a million single tests, often on
few rows: it caches the determinants, and uses Rao's finer F approximation.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

RANK_TOLERANCE = 1e-7  # a direction with less variance than this is taken as constant


def wilks_test(
    before: np.ndarray,
    after: np.ndarray,
    blocks: Sequence[np.ndarray],
    ranks: ArrayLike,
    other_rank: int,
    free_rows: ArrayLike,
) -> tuple[np.ndarray, np.ndarray]:
    """Tests each of `blocks` for dependence on one other block. Returns the statistics and their degrees of freedom.

    For a block of rank p and another of rank q, Bartlett's statistic is -(free_rows - (p + q + 1) / 2) log(lambda),
    with lambda = det(after) / det(before) over the block's features. Under independence it is chi-squared with p q
    degrees of freedom.

    Args:
        before, after: the features' covariance before and after the other block is regressed out. Both need a ridge if
            a block has less than full rank.
        blocks: each block's positions in those matrices.
        ranks, other_rank: p for each block, and q.
        free_rows: the rows, less one for the mean and one for each feature that both matrices are conditioned on.
    """
    widths = np.array([len(block) for block in blocks])
    log_ratios = np.zeros(len(blocks))
    for width in np.unique(widths[widths > 0]):
        places = np.stack([block for block in blocks if len(block) == width])
        submatrices = places[:, :, None], places[:, None, :]
        log_ratios[widths == width] = (
            np.linalg.slogdet(before[submatrices])[1] - np.linalg.slogdet(after[submatrices])[1]
        )
    ranks = np.asarray(ranks)
    statistics = (np.asarray(free_rows) - (ranks + other_rank + 1) / 2) * log_ratios
    return statistics.clip(0), (ranks * other_rank).clip(1)


class CachedWilksTest:
    """Gives the p-value of Wilks' test between two named blocks given others, when called as `test(x, y, given)`.

    Args:
        gram: the covariance of all features, as (features, features), with each block whitened.
        places: each block's positions in `gram`, by name.
        n_rows: the number of rows that `gram` was computed from.
    """

    def __init__(self, gram: np.ndarray, places: dict[str, np.ndarray], n_rows: int) -> None:
        from scipy.linalg.lapack import dpotrf
        from scipy.special import fdtrc

        self._cholesky, self._f_tail = dpotrf, fdtrc
        self._gram = gram
        self._places = {name: positions.tolist() for name, positions in places.items()}
        self._ranks = {name: len(positions) for name, positions in places.items()}
        self._n_rows = n_rows
        self._log_determinant = functools.lru_cache(maxsize=2**18)(self._compute_log_determinant)

    def _indices(self, names: frozenset[str] | tuple[str, ...]) -> list[int]:
        return sorted(itertools.chain.from_iterable(map(self._places.__getitem__, names)))

    def _compute_log_determinant(self, names: frozenset[str]) -> float:
        """The log-determinant of these blocks' Gram matrix, or NaN if they are collinear."""
        indices = np.array(self._indices(names), dtype=int)
        if len(indices) == 0:
            return 0.0
        gram = self._gram.take(indices, 0).take(indices, 1)
        factor, failed = self._cholesky(gram.T, clean=0, overwrite_a=1)
        pivots = factor.diagonal().tolist()
        return math.nan if failed or min(pivots) ** 2 < RANK_TOLERANCE else 2 * sum(map(math.log, pivots))

    def __call__(self, x: str, y: str, given: frozenset[str]) -> float:
        log_det = self._log_determinant
        with_x = given | {x}
        log_lambda = log_det(with_x | {y}) + log_det(given) - log_det(with_x) - log_det(given | {y})
        if math.isnan(log_lambda):
            return self._on_residuals(x, y, given)
        residual_df = self._n_rows - 1 - sum(map(self._ranks.__getitem__, given))
        return self._rao_p_value(log_lambda, self._ranks[x], self._ranks[y], residual_df)

    def _on_residuals(self, x: str, y: str, given: frozenset[str]) -> float:
        """The test from the canonical correlations of the residuals, whose ranks are counted anew.

        It serves blocks that are collinear, as when columns go missing together, and whose determinant is thus 0.
        """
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
        return self._rao_p_value(float(np.log1p(-(correlations**2)).sum()), cross.shape[0], cross.shape[1], residual_df)

    def _rao_p_value(self, log_lambda: float, p: int, q: int, residual_df: int) -> float:
        """The p-value of Wilks' lambda by Rao's F approximation, which is exact when a block has rank 1 or 2.

        `p` and `q` are the blocks' ranks. With too few degrees of freedom the p-value is 0, since few rows prove no
        independence.
        """
        if p == 0 or q == 0:
            return 1.0
        if residual_df <= p + q:
            return 0.0
        power = math.sqrt((p * p * q * q - 4) / (p * p + q * q - 5)) if p * p + q * q > 5 else 1.0
        denominator = (residual_df - (p + q + 1) / 2) * power - p * q / 2 + 1
        statistic = math.expm1(min(max(-log_lambda, 0) / power, 500)) * denominator / (p * q)
        return float(self._f_tail(p * q, denominator, statistic))


def whitener(covariance: np.ndarray, tolerance: float = RANK_TOLERANCE) -> np.ndarray:
    """The matrix W of shape (features, rank) with W' C W = I, over the directions in which the covariance C varies."""
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > tolerance
    return directions[:, kept] / np.sqrt(variances[kept])
