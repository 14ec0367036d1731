"""The one estimator: each cell's mean of some values under an intervention, by augmented inverse propensity weighting.

A rate is the mean of an indicator. For values y, weights s that add up to 1 in the cell, weights t that add up to 1
over everyone, and the cell's outcome model f:

    mean = sum over the cell of s (y - f) + sum over everyone of t f

It is right if either the weights or the model is (Robins, Rotnitzky and Zhao, 1994). Here f is the cell's weighted
regression of y on a few functions B (`_basis.py`) of the outcome model's predictions. So one model serves every
threshold, and the mean is sum(c y), for corrected weights c that do not depend on y (Deville and Sarndal, 1992):

    c = s (1 + (B - sum(s B))' cov(B)^-1 (sum(t B) - sum(s B)))

Without an outcome model, or in a cell of under 40 effective rows, f is constant and this is the weighted mean.

A row's influence on a cell's mean is t (f - mean), plus c (y - f) / (1 - its leverage) if it is in the cell.
The covariance of the means is the sum, over people, of the outer product of a person's total influence.

Three faults give a mean a bias, which its bounds count as a further standard error:

- Some rows' predictions lie beyond all of the cell's, so f extrapolates to them. The bias is by how much f misses
  what those rows show in their own cells: |sum over them of t ((y - their cell's mean) - (f - this cell's mean))|.
- The weights leave an imbalance that the outcome model does not cover. A rate of one half may be off by all of it, and
  other values in proportion to their standard deviation.
- The cell has no overlap with much of the table. Its mean could then be anything.
"""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..weights import PropensityWeights, clustered_by_row, imbalances_of, observed_sizes, replaced
from ._basis import CellBasis, RegressionBasis
from ._outcome_model import OutcomeModel, fit_outcome_model
from ._pairs import MIN_EFFECTIVE_ROWS

_RIDGE = 0.5  # of the regression on B, in rows
# Under a set, a cell has no overlap with everyone if either of these holds.
_COLLAPSED = 0.2  # weighting leaves it under 40 effective rows, and under this share of those that it had
_UNREACHABLE = 0.1  # this share of the rows have causes that practically never occur in it
_CACHE_SIZE = 4  # outcome models that each `PropensityWeights` keeps


class Estimate(NamedTuple):
    """The means of some cells, under one adjustment set.

    Attributes:
        sizes: Kish's effective sizes, counting people. A cell without weight has a size of 0, and a mean of NaN.
        covariance: (cells, cells), from the influence function.
        bias: the scale of any bias, as the module describes it.
        influence: if asked for, the (buckets, cells) influence of each bucket of people. It is scaled so that each
            column's squares add up to the variance plus the squared bias.
    """

    means: np.ndarray
    sizes: np.ndarray
    covariance: np.ndarray
    bias: np.ndarray
    influence: np.ndarray | None = None

    def mixed(self, mix: np.ndarray) -> Estimate:
        """Averages the cells that have weight, by each line of the (lines, cells) `mix`."""
        mix = mix * (self.sizes > 0)
        totals = mix.sum(1)
        mix = mix / totals[:, None].clip(1e-300)
        means = np.where(totals > 0, mix @ np.nan_to_num(self.means), np.nan)
        sizes = (totals > 0) / (mix**2 @ (1 / self.sizes.clip(1e-300))).clip(1e-300)
        return Estimate(means, sizes, mix @ self.covariance @ mix.T, mix @ self.bias)

    def paired(self, cells: np.ndarray) -> np.ndarray:
        """Returns the fields of a `Paired` for these (2, ...) cells, stacked along a new first axis."""
        own = self.means, self.sizes, self.covariance.diagonal(), self.bias
        return np.stack([*(field[cells] for field in own), self.covariance[cells, cells[::-1]]])


class Paired(NamedTuple):
    """Pairs of an `Estimate`'s cells. Each field has the two cells along axis 0."""

    means: np.ndarray
    sizes: np.ndarray
    variances: np.ndarray
    bias: np.ndarray
    covariance: np.ndarray

    @property
    def spreads(self) -> np.ndarray:
        """The variances that confidence bounds rest on, which include the bias."""
        return self.variances + self.bias**2

    @property
    def correlation(self) -> np.ndarray:
        return (self.covariance[0] / np.sqrt(self.spreads.prod(0)).clip(1e-300)).clip(-1, 1)


@dataclass(frozen=True)
class Measurement:
    """The measured rows' weights, with any outcome model of their scores. It makes each set's `Estimator`.

    Attributes:
        inflation: the factor on each cell's variance for weights that were learned on other rows.
    """

    table: PropensityWeights
    model: OutcomeModel | None = None
    inflation: np.ndarray | float = 1.0

    @classmethod
    def of(
        cls, table: PropensityWeights, rows: Tensor, scores: Tensor, are_amounts: bool, outcomes: Tensor | None = None
    ) -> Measurement:
        """Takes these positions of the weights, and fits an outcome model to their scores if it has the columns."""
        part = clustered_by_row(table, rows).take(rows)
        if table.set_columns is None:
            return cls(part, None, _inflation(part))
        values, labels = scores.double().numpy(), None if outcomes is None else outcomes.double().numpy()
        key = b"".join(np.asarray(one).tobytes() for one in (values, rows, are_amounts, labels) if one is not None)
        # A report measures the same scores in several ways. This cache is neither pickled nor saved.
        cache, key = vars(table).setdefault("_measurements", {}), hashlib.sha256(key).digest()
        if key not in cache:
            if len(cache) == _CACHE_SIZE:
                del cache[next(iter(cache))]
            cache[key] = cls(*fit_outcome_model(part, values, are_amounts, labels), _inflation(part))
        found: Measurement = cache[key]
        return found

    @property
    def is_corrected(self) -> bool:
        """Whether the outcome model covers all that the weights may leave unbalanced."""
        return self.model is not None and self.model.is_thorough and self.table.is_correctable

    @cached_property
    def lacks_overlap(self) -> np.ndarray:
        """A (cells, sets) mask."""
        table, sizes = self.table, self.table.effective_sizes().flatten(0, 1)
        lacks = torch.zeros_like(sizes).bool() if table.unreachable is None else table.unreachable >= _UNREACHABLE
        if (sizes < MIN_EFFECTIVE_ROWS).any():
            lacks = lacks | (sizes < (_COLLAPSED * observed_sizes(table)).clamp_max(MIN_EFFECTIVE_ROWS))
        return (lacks & (sizes > 0)).numpy()

    def take(self, rows: np.ndarray, sets: list[int]) -> Measurement:
        table, model = self.table.take(rows), self.model
        names, imbalances = [table.set_names[one] for one in sets], imbalances_of(table)[sets].tolist()
        table = replaced(table, weights=table.weights[:, sets], set_names=names, imbalance_by_set=imbalances)
        table = replaced(table, unreachable=torch.from_numpy(1.0 * self.lacks_overlap[:, sets]))
        model = model and model._replace(places=model.places[rows], list_of_set=model.list_of_set[sets])
        return dataclasses.replace(self, table=table, model=model)

    def estimators(self, outputs: Sequence[int]) -> Iterator[Estimator]:
        """Yields each adjustment set's estimator. Sets that follow one another share their basis where they can."""
        basis = None
        for index in range(len(self.table.set_names)):
            estimator = Estimator(self, index, outputs, basis)
            basis = estimator.basis
            yield estimator

    def corrected_weights(self, outputs: Sequence[int]) -> np.ndarray:
        """Returns the (rows, sets) weights c, which add up to 1 in each cell. A few may be negative."""
        return np.column_stack([one.weights for one in self.estimators(outputs)])


def _inflation(table: PropensityWeights) -> np.ndarray | float:
    """Returns 1 + max(r - 2 f, 0) / m, for a cell's r measured rows, of which f are among the m that were learned from.

    Propensities from m other rows add at most a variance of 1 / m to 1 / r. On the rows that they were learned from,
    their error offsets the sampling error instead. For f it takes the least that is possible.
    """
    if table.unlearned is None:
        return 1.0
    measured, unlearned = table.cells.counts().numpy(), np.array(table.unlearned)
    fitted = 0 if table.fitted_counts is None else (measured + 1 / unlearned - table.fitted_counts).clip(0)
    return 1 + (measured - 2 * fitted).clip(0) * unlearned


class _Regression(NamedTuple):
    """A cell's regression on its part of B. For values y of the part's rows, the slopes are `projection @ y`."""

    cell: int
    part: CellBasis
    projection: np.ndarray
    weights: np.ndarray


class Estimator:
    """Estimates under the adjustment set of this `index`, with the outcome model's predictions of these `outputs`.

    Attributes:
        weights: each row's corrected weight c.
        basis: the functions B, if there is an outcome model. A given one is used if it serves this set too.
    """

    def __init__(
        self, measurement: Measurement, index: int, outputs: Sequence[int] = (0,), basis: RegressionBasis | None = None
    ) -> None:
        from scipy.sparse import csr_array

        self._measurement, table = measurement, measurement.table
        self._cells, self._count = table.cells.index.numpy(), len(table.cells)
        weights = table.weights[:, index].double().numpy()
        self._plain = weights / self._by_cell(weights).clip(1e-300)[self._cells]
        self.weights, self._leverage = self._plain.copy(), np.zeros(len(weights))
        self._imbalance = 0 if measurement.is_corrected else imbalances_of(table)[index]
        self._lacks_overlap, self._people = measurement.lacks_overlap[:, index], None
        if table.people is not None and len(table):
            self._people = csr_array((np.ones(len(table)), (table.people.numpy(), np.arange(len(table)))))
        self._regressions: list[_Regression] = []
        self.basis, model = None, measurement.model
        if model is not None and len(rows := np.flatnonzero((model.places >= 0) & (self._plain > 0))):
            if basis is None or not basis.serves(index, rows):
                basis = RegressionBasis(table, model, index, outputs, rows, self._people)
            self.basis = basis
            self._fit_regressions(basis)
        self._of_all = self._shares(1.0)

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._cells, values, self._count)

    def _by_person(self, terms: np.ndarray) -> Any:
        """Returns the sparse (people, cells) sums of the rows' terms."""
        from scipy.sparse import csr_array

        by_row = csr_array((terms, self._cells, np.arange(len(terms) + 1)), shape=(len(terms), self._count))
        return by_row if self._people is None else self._people @ by_row

    def _shares(self, among: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the factors that make each cell's `weights` add up to 1 `among` some rows, those, and their sizes."""
        totals = self._by_cell(self.weights * among)
        scale = among * ((totals > 0) / totals.clip(1e-300))[self._cells]
        shares = self.weights * scale
        squares = self._by_cell(shares**2) if self._people is None else self._by_person(shares).power(2).sum(0)
        return scale, shares, (squares > 0) / squares.clip(1e-300)

    def _fit_regressions(self, basis: RegressionBasis) -> None:
        """Corrects the `weights`. Where only a sample has predictions, its rows stand for all in the correction."""
        sizes = self._shares(1.0)[2]
        for cell in np.flatnonzero(sizes >= MIN_EFFECTIVE_ROWS).tolist():
            part = basis.of_cell(cell)
            shares = self._plain[part.rows] * part.design_weights
            shares /= shares.sum()
            imbalance = part.values @ shares
            centred = part.values - imbalance[:, None]
            weighted = centred * shares
            ridge = _RIDGE / sizes[cell] * np.eye(len(centred))
            projection = np.linalg.inv(weighted @ centred.T + ridge) @ weighted
            correction = -imbalance @ projection
            self.weights[part.rows] += correction
            self._leverage[part.rows] = np.einsum("kr,kr->r", centred, projection).clip(max=0.9)
            self._regressions.append(_Regression(cell, part, projection, shares + correction))

    def estimate(
        self, values: np.ndarray, among: np.ndarray | None = None, buckets: np.ndarray | None = None
    ) -> Estimate:
        """Estimates each cell's mean of the (rows,) amounts or booleans, `among` the rows of a mask if one is given.

        That is a ratio of two means, whose influence is that of the mean of among * (y - ratio) / mean(among).
        With each row's number among `buckets` of whole people, the result has its `influence`.
        """
        is_rate, values, cells = values.dtype == bool, values.astype(float), self._cells
        scale, shares, sizes = self._of_all if among is None else self._shares(among)
        means = self._by_cell(shares * values)
        centred = scale * (values - means[cells])

        terms, fitted, bias = self.weights * centred, np.zeros(len(values)), np.zeros(self._count)
        basis = self.basis if self._regressions else None
        slopes = np.zeros((len(basis.gram) if basis else 0, self._count))
        for cell, part, projection, weights in self._regressions:
            slopes[part.columns, cell] = own = projection @ centred[part.rows]
            fitted[part.rows] = predicted = own @ part.values
            terms[part.rows] -= weights * predicted
            bias[cell] = abs(part.beyond_weights @ centred[part.beyond] - part.beyond_sums @ own)
        if not is_rate:
            terms *= np.sqrt(sizes / (sizes - 1).clip(1e-6))[cells]  # Bessel's correction
        terms /= 1 - self._leverage
        if self._people is None:
            covariance = np.diag(self._by_cell(terms**2))
        else:
            by_person = self._by_person(terms)
            covariance = (by_person.T @ by_person).toarray()

        # By luck, a few heavy rows can lie close together. So a variance is at least what the fitted rates imply; or,
        # for the amounts of a small cell, what the spread within all cells does.
        if is_rate:
            rates = (means[cells] + (fitted if among is None else 0)).clip(0, 1)
            least = self._by_cell(shares**2 * rates * (1 - rates))
        else:
            pooled = np.square(centred - fitted)[shares != 0]
            least = pooled.sum() / max(len(pooled), 1) * ((sizes > 0) & (sizes < MIN_EFFECTIVE_ROWS)) / sizes.clip(1)
        covariance[np.diag_indices(self._count)] = np.maximum(covariance.diagonal(), least)
        if basis:
            crossed = basis.products_with(self._by_person(terms)) @ slopes
            covariance += crossed + crossed.T + slopes.T @ basis.gram @ slopes
        else:  # with an outcome model, the error of the weights counts only times that of the model
            covariance[np.diag_indices(self._count)] *= self._measurement.inflation

        if len(values) and (self._imbalance or self._lacks_overlap.any()):
            bias += 2 * self._imbalance * values.std() + self._lacks_overlap * np.ptp(values)
        means = np.where(sizes > 0, means.clip(values.min(initial=np.inf), values.max(initial=-np.inf)), np.nan)
        if buckets is None:
            return Estimate(means, sizes, covariance, bias)
        influence = np.zeros((buckets.max() + 1, self._count))
        np.add.at(influence, (buckets, cells), terms)
        if basis:
            np.add.at(influence, buckets[basis.rows], basis.everyone[:, None] * (basis.values @ slopes))
        influence *= np.sqrt((covariance.diagonal() + bias**2) / np.square(influence).sum(0).clip(1e-100))
        return Estimate(means, sizes, covariance, bias, influence)


def corrected_table(measurement: Measurement, table: PropensityWeights, rows: Tensor) -> PropensityWeights:
    """Gives these `rows` of the table the corrected weights, raised to 0, for work that needs a distribution."""
    if measurement.model is None:
        return table
    part, weights = measurement.table, table.weights.clone()
    totals = part.cells.sums(table.weights[rows].double())[part.cells.index]
    corrected = measurement.corrected_weights(range(measurement.model.predictions.shape[2]))
    weights[rows] = (torch.from_numpy(corrected).clamp_min(1e-9 / len(rows)) * totals).to(weights)
    return replaced(table, weights=weights * (table.weights > 0))
