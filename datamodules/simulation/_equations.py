"""Linear and logistic equations for the columns of a table, and a check of whether they suit every group."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from cifair_reg.columns import whitener, wilks_test
from cifair_reg.weights import fit_logistic, logistic_probabilities

_TOLERANCE = 1e-6
_Z_TO_ENTER = 2.3  # the z-score at which forward selection adds a predictor: the 1% level
_MAX_DISCRETE_VALUES = 6  # a number with no more values gets a logistic equation
_MAX_POINT_MASS = 0.1  # a column with this share of its rows at one value is not continuous
_MISFIT_STANDARD_ERRORS = 4  # subtracted from each misfit, so that sampling noise does not count
_RIDGE = 0.1  # the penalty on logistic coefficients


class Regressors:
    """Named blocks of features, each whitened, and how the blocks depend on each other."""

    def __init__(self, blocks: Mapping[Hashable, np.ndarray]) -> None:
        self._whitening = {name: _whitening(values) for name, values in blocks.items()}
        ends = np.cumsum([matrix.shape[1] for _, matrix in self._whitening.values()])
        self._places = dict(zip(blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        everything = self.design(blocks, list(blocks))
        self._n_rows = len(everything)
        self._covariance = everything.T @ everything / len(everything)

    def design(self, blocks: Mapping[Hashable, np.ndarray], names: Sequence[Hashable]) -> np.ndarray:
        """The whitened features of these blocks, for any rows."""
        parts = [(blocks[name] - self._whitening[name][0]) @ self._whitening[name][1] for name in names]
        return np.hstack([next(iter(blocks.values()))[:, :0], *parts])

    def dependence(self, some: Sequence[Hashable], others: Sequence[Hashable], given: Sequence[Hashable]) -> np.ndarray:
        """The z-score of Wilks' test for each pair of blocks, as (some, others). Standard normal if independent."""
        if len(some) > len(others):
            return self.dependence(others, some, given).T
        held = np.array([place for name in given for place in self._places[name]], dtype=int)
        residual = _partial_covariance(self._covariance, held)
        varies = residual.diagonal() > 100 * _TOLERANCE  # the other features are determined by those given
        residual = residual * np.outer(varies, varies) + _TOLERANCE * np.eye(len(residual))
        blocks = [self._places[name] for name in others]
        ranks = [len(block) for block in blocks]
        free_rows = self._n_rows - 1 - len(held)
        scores = np.empty((len(some), len(others)))
        for index, own in enumerate(self._places[name] for name in some):
            statistics, df = wilks_test(
                residual, _partial_covariance(residual, own), blocks, ranks, len(own), free_rows
            )
            # Wilson and Hilferty's cube root makes the statistic normal, and cannot underflow like a p-value.
            scores[index] = (np.cbrt(statistics / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))
        return scores

    def predictors_of(self, name: Hashable, candidates: Sequence[Hashable]) -> list[Hashable]:
        """Chooses predictors by forward selection. Each needless one would add its noise to the simulated effects."""
        chosen: list[Hashable] = []
        rest = list(candidates)
        while rest:
            scores = self.dependence([name], rest, chosen)[0]
            if scores.max() < _Z_TO_ENTER:
                break
            chosen.append(rest[scores.argmax()])
            rest = [other for other in rest if other not in chosen]
        return chosen


def _partial_covariance(covariance: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The covariance that is left once the features at these positions are regressed out."""
    across = covariance[:, held]
    return covariance - across @ np.linalg.solve(across[held] + _TOLERANCE * np.eye(len(held)), across.T)


def _whitening(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = values - values.mean(0)
    return values.mean(0), whitener(centred.T @ centred / len(values), _TOLERANCE)


def is_binary_or_continuous(values: np.ndarray) -> bool:
    """Whether a column's features are binary or continuous. Text of three levels is neither, nor a number often 0."""
    counts = np.unique(values, axis=0, return_counts=True)[1]
    return len(counts) <= 2 or (len(counts) > values.shape[1] + 1 and counts.max() < _MAX_POINT_MASS * len(values))


class Equation:
    """One column's features given a design: logistic if they take few values, and otherwise linear plus a residual."""

    def __init__(self, values: np.ndarray, design: np.ndarray) -> None:
        self._levels, classes = np.unique(values, axis=0, return_inverse=True)
        self._discrete = 1 < len(self._levels) <= max(_MAX_DISCRETE_VALUES, values.shape[1] + 1)
        if self._discrete:
            self._coefficients = fit_logistic(design, classes.ravel(), np.ones(len(design)), len(self._levels), _RIDGE)
            self._residuals = values - logistic_probabilities(self._coefficients, design) @ self._levels
        else:
            self._coefficients = np.linalg.lstsq(_with_constant(design), values, rcond=_TOLERANCE)[0]
            self._residuals = values - _with_constant(design) @ self._coefficients

    def drawn(self, design: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws values for a design that holds several copies of `rows`. All copies of a row share their noise."""
        copies = (len(design) // len(rows), 1)
        predicted = _with_constant(design) @ self._coefficients
        if not self._discrete:
            return predicted + np.tile(self._residuals[rows], copies)
        gumbel_noise = np.tile(rng.gumbel(size=(len(rows), len(self._levels))), copies)
        return self._levels[(predicted + gumbel_noise).argmax(1)]

    def misfit(self, design: np.ndarray, groups: np.ndarray) -> float:
        """How far, beyond doubt, some group's residuals differ from all rows' in their slope on `design` or spread.

        `groups` is (rows, groups) of 0 and 1. The result is in units of a correlation, or of the residuals' variance.
        """
        counts = groups.sum(0)[:, None]
        worst = 0.0
        for residuals in self._residuals.T[self._residuals.std(0) > _TOLERANCE**0.5]:
            scaled = residuals[:, None] / residuals.std()
            products = scaled * (design if self._discrete else np.hstack([design, scaled]))
            products -= products.mean(0)
            variances = np.maximum(groups.T @ products**2 / counts, products.var(0))
            beyond = np.abs(groups.T @ products / counts) - _MISFIT_STANDARD_ERRORS * np.sqrt(variances / counts)
            worst = beyond.max(initial=worst)
        return float(worst)


def _with_constant(design: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(design)), design])
