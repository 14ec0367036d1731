"""Linear and logistic equations for the columns of a table, and a check of whether they suit every group."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from cifair_reg.columns import wilks_test
from cifair_reg.weights import fit_logistic, logistic_probabilities

_TOLERANCE = 1e-6
_PREDICTS = 2.3  # a normal score: the 1% level
_FEW_VALUES = 6
_SPIKE = 0.1  # a share of the rows at one value
_MISFIT_ERRORS = 4
_RIDGE = 0.1


class Regressors:
    """Named blocks of features, each whitened, and how the blocks depend on each other."""

    def __init__(self, blocks: Mapping[Hashable, np.ndarray]) -> None:
        self._whitening = {name: _whitening(values) for name, values in blocks.items()}
        ends = np.cumsum([matrix.shape[1] for _, matrix in self._whitening.values()])
        self._places = dict(zip(blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        everything = self.design(blocks, list(blocks))
        self._n_rows, self._covariance = len(everything), everything.T @ everything / len(everything)

    def design(self, blocks: Mapping[Hashable, np.ndarray], names: Sequence[Hashable]) -> np.ndarray:
        """The whitened features of these blocks, for any rows."""
        parts = [(blocks[name] - self._whitening[name][0]) @ self._whitening[name][1] for name in names]
        return np.hstack([next(iter(blocks.values()))[:, :0], *parts])

    def dependence(self, some: Sequence[Hashable], others: Sequence[Hashable], given: Sequence[Hashable]) -> np.ndarray:
        """(some, others) scores of Wilks' test between two blocks: about standard normal if they are independent."""
        if len(some) > len(others):
            return self.dependence(others, some, given).T
        held = np.array([place for name in given for place in self._places[name]], dtype=int)
        left = _without(self._covariance, held)
        varies = left.diagonal() > 100 * _TOLERANCE  # the other features are determined by those given
        left = left * np.outer(varies, varies) + _TOLERANCE * np.eye(len(left))
        blocks = [self._places[name] for name in others]
        ranks, scores = [len(block) for block in blocks], np.empty((len(some), len(others)))
        for index, own in enumerate(self._places[name] for name in some):
            statistics, free = wilks_test(
                left, _without(left, own), blocks, ranks, len(own), self._n_rows - 1 - len(held)
            )
            # Wilson and Hilferty's cube root makes the statistic normal, and cannot underflow like a p-value.
            scores[index] = (np.cbrt(statistics / free) - 1 + 2 / (9 * free)) / np.sqrt(2 / (9 * free))
        return scores

    def predictors_of(self, name: Hashable, candidates: Sequence[Hashable]) -> list[Hashable]:
        """Forward selection. Each needless predictor would add its own noise to the simulated effects."""
        chosen: list[Hashable] = []
        while rest := [other for other in candidates if other not in chosen]:
            scores = self.dependence([name], rest, chosen)[0]
            if scores.max() < _PREDICTS:
                break
            chosen.append(rest[scores.argmax()])
        return chosen


def _without(covariance: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The covariance that is left once the features at these positions are regressed out."""
    across = covariance[:, held]
    return covariance - across @ np.linalg.solve(across[held] + _TOLERANCE * np.eye(len(held)), across.T)


def _whitening(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = values - values.mean(0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(values))
    return values.mean(0), axes[:, variances > _TOLERANCE] / np.sqrt(variances[variances > _TOLERANCE])


def is_binary_or_continuous(values: np.ndarray) -> bool:
    """Of one column's features. Text of three levels is neither, and nor is a number that is often exactly 0."""
    counts = np.unique(values, axis=0, return_counts=True)[1]
    return len(counts) <= 2 or (len(counts) > values.shape[1] + 1 and counts.max() < _SPIKE * len(values))


class Equation:
    """One column's features given a design: logistic if they take few values, and otherwise linear plus a residual."""

    def __init__(self, values: np.ndarray, design: np.ndarray) -> None:
        self._levels, classes = np.unique(values, axis=0, return_inverse=True)
        self._discrete = 1 < len(self._levels) <= max(_FEW_VALUES, values.shape[1] + 1)
        if self._discrete:
            self._coefficients = fit_logistic(design, classes.ravel(), np.ones(len(design)), len(self._levels), _RIDGE)
            self._residuals = values - logistic_probabilities(self._coefficients, design) @ self._levels
        else:
            self._coefficients = np.linalg.lstsq(_with_constant(design), values, rcond=_TOLERANCE)[0]
            self._residuals = values - _with_constant(design) @ self._coefficients

    def drawn(self, design: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Values for a design that holds several copies of `rows`. All copies of a row share their noise."""
        copies, predicted = (len(design) // len(rows), 1), _with_constant(design) @ self._coefficients
        if not self._discrete:
            return predicted + np.tile(self._residuals[rows], copies)
        luck = np.tile(rng.gumbel(size=(len(rows), len(self._levels))), copies)
        return self._levels[(predicted + luck).argmax(1)]

    def misfit(self, design: np.ndarray, groups: np.ndarray) -> float:
        """How far, beyond doubt, some group's residuals differ from all rows' in their slope on `design` or spread.

        `groups` is (rows, groups) of 0 and 1. The result is in units of a correlation, or of the residuals' variance.
        """
        counts, worst = groups.sum(0)[:, None], 0.0
        for residuals in self._residuals.T[self._residuals.std(0) > _TOLERANCE**0.5]:
            scaled = residuals[:, None] / residuals.std()
            products = scaled * (design if self._discrete else np.hstack([design, scaled]))
            products -= products.mean(0)
            variances = np.maximum(groups.T @ products**2 / counts, products.var(0))
            beyond = np.abs(groups.T @ products / counts) - _MISFIT_ERRORS * np.sqrt(variances / counts)
            worst = beyond.max(initial=worst)
        return float(worst)


def _with_constant(design: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(design)), design])
