"""The probability of each row's class given its parent columns.

Few distinct parent values: a smoothed frequency table, which assumes nothing. Otherwise: a multinomial logistic model
plus a small network for what that misses. Five copies train side by side, and each row is scored by the copy that did
not see it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional

_FOLDS = 5
_ROWS_PER_COMBINATION = 20  # per class, on average, for a frequency table
_MAX_FIT_ROWS = 40_000
_HIDDEN = 48
_STEPS, _STEPS_PER_CHECK, _PATIENCE, _BATCH = 1500, 50, 3, 256
_SMALLEST = 1e-6
_NEAR_ZERO = 0.01  # of a class's overall share


class Propensity(NamedTuple):
    """`own` is each row's probability of its own class. `unreachable` is, per class, the share of rows whose parent
    values practically never occur with that class."""

    own: np.ndarray
    unreachable: np.ndarray


class FitRows(NamedTuple):
    """The positions to learn from; each of all rows' sample weight and person; and the seed of the folds."""

    positions: np.ndarray
    sample_weight: np.ndarray
    people: np.ndarray
    seed: int


def propensity_of(probabilities: np.ndarray, classes: np.ndarray) -> Propensity:
    unreachable = (probabilities < _NEAR_ZERO * np.bincount(classes) / len(classes)).mean(0)
    return Propensity(probabilities[np.arange(len(classes)), classes].astype(float).clip(_SMALLEST), unreachable)


def is_tabulated(features: np.ndarray, classes: np.ndarray, rows: FitRows) -> bool:
    return _combinations(features, classes, rows) is not None


def fit_propensity(features: np.ndarray, classes: np.ndarray, rows: FitRows, estimator: Any) -> Propensity:
    """Scores all rows. A class that the rows to learn from lack gets its overall share."""
    fit_rows, weight = rows.positions, rows.sample_weight
    counts = np.bincount(classes[fit_rows], weight[fit_rows], minlength=classes.max() + 1)
    seen = np.flatnonzero(counts)
    labels = np.searchsorted(seen, classes).clip(max=len(seen) - 1)
    shares = counts[seen] / counts.sum()

    chunks: Iterator[tuple[np.ndarray, np.ndarray]]
    combinations = _combinations(features, classes, rows)
    if estimator is not None and features.size and len(seen) > 1:
        estimator = _fitted_clone(estimator, features[fit_rows], labels[fit_rows], weight[fit_rows])
        chunks = ((part, estimator.predict_proba(features[part])) for part in _chunks(len(labels)))
    elif combinations is None:
        chunks = _cross_fitted(features, labels, shares, rows)
    else:
        chunks = _tabulated(combinations, labels, fit_rows, shares, weight)

    own, unreachable = np.empty(len(classes)), np.zeros(len(counts))
    for part, probabilities in chunks:
        own[part] = probabilities[np.arange(len(part)), labels[part]]
        unreachable[seen] += (probabilities < _NEAR_ZERO * shares).sum(0) / len(classes)
    overall = np.bincount(classes) / len(classes)
    return Propensity(np.where(counts[classes] > 0, own.clip(_SMALLEST), overall[classes]), unreachable)


def _fitted_clone(estimator: Any, features: np.ndarray, labels: np.ndarray, weight: np.ndarray) -> Any:
    from sklearn.base import clone
    from sklearn.utils.validation import has_fit_parameter

    estimator, options = clone(estimator), {} if np.ptp(weight) == 0 else {"sample_weight": weight}
    if options and not has_fit_parameter(estimator, "sample_weight"):
        raise ValueError(f"{type(estimator).__name__} takes no sample weights. Choose another estimator, or none.")
    estimator.fit(features, labels, **options)
    return estimator


def _chunks(n_rows: int) -> list[np.ndarray]:
    return np.array_split(np.arange(n_rows), n_rows // 32_768 + 1)


def _combinations(features: np.ndarray, classes: np.ndarray, rows: FitRows) -> np.ndarray | None:
    """An id per distinct row, or None if there are too many for a frequency table."""
    people, seen = (int(np.count_nonzero(np.bincount(values[rows.positions]))) for values in (rows.people, classes))
    limit = max(people // (_ROWS_PER_COMBINATION * seen), 1)
    ids = np.zeros(len(features), dtype=np.int64)
    for column in features.T:
        values, codes = np.unique(column, return_inverse=True)
        distinct, ids = np.unique(ids * len(values) + codes, return_inverse=True)
        if len(distinct) > limit:
            return None
    return ids


def _tabulated(
    combinations: np.ndarray, labels: np.ndarray, fit_rows: np.ndarray, shares: np.ndarray, weight: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    counts = np.tile(shares, (combinations.max() + 1, 1))  # one imagined row, so that no probability is 0
    one_row = max(weight[fit_rows].min(), weight[fit_rows].mean() / 20)  # so whole weights act as repeated rows
    np.add.at(counts, (combinations[fit_rows], labels[fit_rows]), weight[fit_rows] / one_row)
    probabilities = counts / counts.sum(1, keepdims=True)
    for rows in _chunks(len(labels)):
        yield rows, probabilities[combinations[rows]]


def _cross_fitted(
    features: np.ndarray, labels: np.ndarray, shares: np.ndarray, fit_rows: FitRows
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    rng, weight = np.random.default_rng(fit_rows.seed), fit_rows.sample_weight
    sample = rng.permutation(fit_rows.positions)[:_MAX_FIT_ROWS]
    sample = sample[np.argsort(labels[sample], kind="stable")]  # dealt out in turn, so every fold holds every class
    fold_of = np.full(len(labels), -1)
    fold_of[sample] = np.arange(len(sample)) % _FOLDS
    if _FOLDS**2 <= len(np.unique(people := fit_rows.people[sample])) < len(sample):
        # A model that saw a person's other rows would know the group. So people are dealt out, and folds cut level.
        turns = pd.factorize(people)[0] % _FOLDS
        fold_of[sample], members = turns, [sample[turns == fold] for fold in range(_FOLDS)]
        sample = np.column_stack([rng.permutation(one)[: min(map(len, members))] for one in members]).ravel()

    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        counted = torch.from_numpy(weight[sample] / weight[sample].mean()).float()
        folds = _Folds(torch.from_numpy(features[sample]), torch.from_numpy(labels[sample]), counted, shares, rng)
        folds.fit()
    for rows in _chunks(len(labels)):
        each = folds.probabilities(torch.from_numpy(features[rows]))
        own_fold = each[fold_of[rows], np.arange(len(rows))]
        yield rows, np.where(fold_of[rows, None] >= 0, own_fold, each.mean(0))


class _Folds:
    """One model per fold, as batched tensors with the fold first. Row i is held out of fold i % _FOLDS."""

    def __init__(
        self, inputs: Tensor, labels: Tensor, weight: Tensor, shares: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.inputs, self.labels, self.weight, self.rng = inputs, labels, weight, rng
        self.prior = torch.from_numpy(np.log(shares)).float()
        width, n_classes = inputs.shape[1], len(shares)
        self.linear = [self._drawn(0, width, n_classes), self._drawn(0, 1, n_classes)]
        energy = max(float(inputs.square().sum(1).mean()), 1e-6)
        self.network = [
            self._drawn(2 / energy**0.5, width, _HIDDEN),
            self._drawn(1.5, 1, _HIDDEN),
            self._drawn(0, _HIDDEN, n_classes),
        ]
        self.trust = 1.0

    def _drawn(self, scale: float, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.normal(0, scale, (_FOLDS, *shape))).float().requires_grad_()

    def _logits(self, inputs: Tensor) -> Tensor:
        """(folds, rows, classes), relative to the classes' overall shares."""
        logits = torch.baddbmm(self.linear[1], inputs, self.linear[0])
        first, bias, last = self.network
        return torch.baddbmm(logits, functional.silu(torch.baddbmm(bias, inputs, first)), last)

    def _losses(self, logits: Tensor, rows: Tensor) -> Tensor:
        own = (logits + self.prior).mT.contiguous().log_softmax(1).gather(1, self.labels[rows][:, None])
        return -own * self.weight[rows][:, None]

    @torch.no_grad()
    def probabilities(self, inputs: Tensor) -> np.ndarray:
        return (self.trust * self._logits(inputs.expand(_FOLDS, -1, -1)) + self.prior).float().softmax(2).numpy()

    def fit(self) -> None:
        count = len(self.labels) // _FOLDS
        if count < 2:
            return
        held_out = torch.arange(count * _FOLDS).view(count, _FOLDS).T
        training = torch.stack([torch.cat([held_out[:k], held_out[k + 1 :]]).flatten() for k in range(_FOLDS)])
        self._fit_linear(training)
        self._fit_network(training, held_out)
        # Where the parents say little and rows are few, held-out rows favour shrinking towards the overall shares.
        with torch.no_grad():
            logits = self._logits(self.inputs[held_out])
            self.trust = min(np.linspace(0, 1.1, 23), key=lambda t: float(self._losses(t * logits, held_out).mean()))

    def _fit_linear(self, training: Tensor) -> None:
        # All folds read one copy of the rows, through a mask, and rows come last so that the softmax vectorises.
        inputs, labels = self.inputs.T.contiguous(), self.labels.expand(_FOLDS, 1, -1)
        mask = torch.zeros(_FOLDS, len(self.labels)).scatter_(1, training, 1)[:, None] * self.weight
        optimiser = torch.optim.LBFGS(self.linear, max_iter=60, history_size=10, line_search_fn="strong_wolfe")

        def objective() -> Tensor:
            optimiser.zero_grad()
            ridge = 0.1 * sum(parameter.square().sum() for parameter in self.linear)
            slopes, intercepts = self.linear
            logits = (slopes.mT.flatten(0, 1) @ inputs).unflatten(0, (_FOLDS, -1)) + (intercepts + self.prior).mT
            loss = (ridge - (logits.log_softmax(1).gather(1, labels) * mask).sum()) / training.shape[1]
            loss.backward()
            return loss.detach()

        optimiser.step(objective)

    def _fit_network(self, training: Tensor, held_out: Tensor) -> None:
        """Keeps the running average of the parameters that does best on held-out rows: at worst, the linear model."""
        parameters = self.linear + self.network
        optimiser = torch.optim.Adam(parameters, lr=0.02, fused=True)
        inputs = self.inputs[held_out]
        average = [parameter.detach().clone() for parameter in parameters]

        @torch.no_grad()
        def held_out_loss(values: list[Tensor]) -> float:
            self.linear, self.network = values[:2], values[2:]
            return float(self._losses(self._logits(inputs), held_out).sum())

        # The network must beat the linear model by more than luck would.
        best, best_loss, waited = [value.clone() for value in average], held_out_loss(average) - 3, 0
        for _ in range(_STEPS // _STEPS_PER_CHECK):
            self.linear, self.network = parameters[:2], parameters[2:]
            for draw in torch.from_numpy(self.rng.integers(training.shape[1], size=(_STEPS_PER_CHECK, _BATCH))):
                rows = training[:, draw]
                optimiser.zero_grad()
                self._losses(self._logits(self.inputs[rows]), rows).mean().backward()
                optimiser.step()
                for mean, parameter in zip(average, parameters, strict=True):
                    mean.lerp_(parameter.detach(), 0.04)
            loss = held_out_loss(average)
            waited = 0 if loss < best_loss - 1 else waited + 1
            if loss < best_loss:
                best, best_loss = [value.clone() for value in average], loss
            if waited >= _PATIENCE:
                break
        self.linear, self.network = best[:2], best[2:]
