"""The probability of each row's class given its parent columns, by the simplest model that balances those columns.

The models below are tried in order. The order is the same for every factor, and no factor's model depends on another's:

1. With few distinct parent values, a smoothed frequency table, which assumes nothing.
2. A logistic model, and then the same with its weights calibrated. With few rows for its slopes it is cross-fitted
   instead: each row is scored by a copy that did not see it.
3. That model plus a network, cross-fitted.
4. The same with steps among its inputs, since a sharp edge is what a network misses most.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ..columns import assign_folds, chunk_slices, subsample, text_key
from ._balance_check import LENIENT_LEVEL, BalanceCheck, Imbalance
from ._calibration import Calibration
from ._features import Features
from ._logistic import fit_logistic, logistic_probabilities
from ._network import FOLDS, Networks

_ROWS_PER_COMBINATION = 20  # per class, on average, for a frequency table
_MIN_PEOPLE_PER_COEFFICIENT = 15  # with fewer people for each coefficient, the logistic model is cross-fitted
_RIDGE = 0.5  # of the logistic model
_ROWS_TO_CALIBRATE = 300  # in a class
_MAX_NETWORK_ROWS = 40_000
_TOLERATED_IMBALANCE = 0.005  # as a share of a class. Beyond it, the next model is tried.
_MIN_PROPENSITY = 1e-6
_NEAR_ZERO = 0.01  # of a class's overall share

Model = Callable[[np.ndarray], np.ndarray]  # from encoded parents to (rows, classes) probabilities


class FitRows(NamedTuple):
    """The rows that the models learn from.

    Attributes:
        positions: their positions among the rows in memory.
        sample_weight, people: for every row in memory, how much it counts and its person.
        seed: for samples, folds and a network's start.
    """

    positions: np.ndarray
    sample_weight: np.ndarray
    people: np.ndarray
    seed: int


class Propensity(NamedTuple):
    """A fitted model.

    Attributes:
        of_own_class: for each row in memory, the probability of its own class.
        unreachable: for each class, the share of the rows whose parent values practically never occur with it.
        predict: `of_own_class` for other rows, from their features and classes.
        is_balanced: whether its columns were found balanced in the rows that it learned from.
        learned_from: the positions of those rows, if it did not take all that it was offered.
    """

    of_own_class: np.ndarray
    unreachable: np.ndarray
    predict: Callable[[Features, np.ndarray], np.ndarray]
    is_balanced: bool = False
    learned_from: np.ndarray | None = None


@dataclass
class PropensityFitter:
    """Fits the propensity of `classes` given any parents. A class without fitted rows gets its overall share."""

    features: Features
    classes: np.ndarray
    rows: FitRows
    check: BalanceCheck
    estimator: Any = None

    def __post_init__(self) -> None:
        fitted, weight = self.rows.positions, self.rows.sample_weight
        counts = np.bincount(self.classes[fitted], weight[fitted], minlength=self.classes.max() + 1)
        self._is_seen = counts > 0
        self._shares = counts[self._is_seen] / counts.sum()
        self._label_of = (self._is_seen.cumsum() - 1).clip(0)
        self._labels = self._label_of[self.classes]
        self._overall = (np.bincount(self.classes) / len(self.classes)).clip(_MIN_PROPENSITY)

    def fitted(self, parents: Sequence[Any]) -> Propensity:
        parents = sorted(parents, key=text_key)
        inputs = self.features.inputs(parents)
        if self.estimator is not None and inputs.size and len(self._shares) > 1:
            return self._propensity(parents, self._users_model(inputs), inputs)
        table = self._frequency_table(inputs)
        if table is not None:
            return self._propensity(parents, table, inputs)
        for logistic in self._logistic_fits(parents, inputs):
            if self._imbalance(parents, logistic) is None:
                return logistic._replace(is_balanced=True)
        smooth = self._network(parents, inputs)
        missed = self._imbalance(parents, smooth)
        if missed is None:
            return smooth._replace(is_balanced=True)
        stepped = self._network(parents, inputs, self._steps_of(missed.columns))
        return max(smooth, stepped, key=lambda one: np.log(one.of_own_class[self.rows.positions]).sum())

    def _imbalance(self, parents: Sequence[Any], propensity: Propensity) -> Imbalance | None:
        return self.check.by_rules(parents, self.classes, propensity.of_own_class, LENIENT_LEVEL, _TOLERATED_IMBALANCE)

    def _propensity(self, parents: Sequence[Any], model: Model, inputs: np.ndarray) -> Propensity:
        def predict(features: Features, classes: np.ndarray) -> np.ndarray:
            return self._of_own_class(model(features.inputs(parents)), classes)

        return Propensity(*self._in_memory(lambda span: model(inputs[span])), predict)

    def _in_memory(self, probabilities_of: Callable[[slice], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """`Propensity.of_own_class` and `Propensity.unreachable`, from the probabilities of the rows in memory."""
        own = np.empty(len(self.classes))
        unreachable = np.zeros(len(self._is_seen))
        counted = self.rows.sample_weight / self.rows.sample_weight.sum()
        for span in chunk_slices(len(own), 2**15):
            probabilities = probabilities_of(span)
            own[span] = self._of_own_class(probabilities, self.classes[span])
            unreachable[self._is_seen] += counted[span] @ (probabilities < _NEAR_ZERO * self._shares)
        return own, unreachable

    def _of_own_class(self, probabilities: np.ndarray, classes: np.ndarray) -> np.ndarray:
        own = probabilities[np.arange(len(classes)), self._label_of[classes]].astype(float).clip(_MIN_PROPENSITY)
        return np.where(self._is_seen[classes], own, self._overall[classes])

    def _users_model(self, inputs: np.ndarray) -> Model:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        fitted = self.rows.positions
        estimator = clone(self.estimator)
        weight = self.rows.sample_weight[fitted]
        options = {} if np.ptp(weight) == 0 else {"sample_weight": weight / weight.mean()}
        if options and not has_fit_parameter(estimator, "sample_weight"):
            raise ValueError(f"{type(estimator).__name__} takes no sample weights. Choose another estimator, or none.")
        estimator.fit(inputs[fitted], self._labels[fitted], **options)
        return lambda others: np.asarray(estimator.predict_proba(others))

    def _frequency_table(self, inputs: np.ndarray) -> Model | None:
        """Smoothed class frequencies by input, or None if too many inputs differ. New ones get the overall shares."""
        fitted, weight = self.rows.positions, self.rows.sample_weight[self.rows.positions]
        keys, combination = np.unique(_hashed(inputs[fitted]), return_inverse=True)
        people = len(np.unique(self.rows.people[fitted]))
        if len(keys) > max(people // (_ROWS_PER_COMBINATION * len(self._shares)), 1) and len(self._shares) > 1:
            return None
        counts = np.tile(self._shares, (len(keys) + 1, 1))  # one imagined row, so that no probability is 0
        one_row = max(weight.min(), weight.mean() / 20)  # so whole weights act as repeated rows
        np.add.at(counts, (combination, self._labels[fitted]), weight / one_row)
        probabilities = counts / counts.sum(1, keepdims=True)

        def model(others: np.ndarray) -> np.ndarray:
            own = _hashed(others)
            places = np.searchsorted(keys, own).clip(max=len(keys) - 1)
            return probabilities[np.where(keys[places] == own, places, -1)]

        return model

    def _logistic_fits(self, parents: Sequence[Any], inputs: np.ndarray) -> Iterator[Propensity]:
        """The logistic model and then its calibrated form; or, with few people, only a cross-fitted one."""
        fitted, weight = self.rows.positions, self.rows.sample_weight
        count = len(self._shares)
        if len(np.unique(self.rows.people[fitted])) < _MIN_PEOPLE_PER_COEFFICIENT * (inputs.shape[1] + 1) * count:
            yield self._network(parents, inputs, is_linear=True)
            return
        coefficients = fit_logistic(inputs[fitted], self._labels[fitted], weight[fitted], count, _RIDGE)
        simple = self._propensity(parents, lambda others: logistic_probabilities(coefficients, others), inputs)
        yield simple

        is_large = np.bincount(self.classes[fitted], minlength=len(self._is_seen)) >= _ROWS_TO_CALIBRATE
        calibration = Calibration(self.features, np.where(is_large[self.classes], self.classes, -1), weight, fitted)
        tilted = calibration.tilted(weight / simple.of_own_class, parents)
        # Weights that rest on a few rows would pass any check, by their noise.
        before, after = (self._effective_sizes(own) for own in (weight / simple.of_own_class, tilted.weights))
        tilt = tilted.tilt.without(np.flatnonzero(after < before / 4))

        def predict(features: Features, classes: np.ndarray) -> np.ndarray:
            return simple.predict(features, classes) / tilt.factors(features, classes)

        yield Propensity(simple.of_own_class / tilt.factors(self.features, self.classes), simple.unreachable, predict)

    def _effective_sizes(self, weights: np.ndarray) -> np.ndarray:
        classes, weights = self.classes[self.rows.positions], weights[self.rows.positions]
        return np.bincount(classes, weights) ** 2 / np.bincount(classes, weights**2).clip(1e-300)

    def _steps_of(self, names: Sequence[Any]) -> Callable[[Features], list[np.ndarray]]:
        """For each number among these columns, whether it is above each of 15 quantiles."""
        learned = self.features.inputs(names)[self.rows.positions]
        edges = [np.unique(np.quantile(column, np.arange(1, 16) / 16)) for column in learned.T]

        def steps(features: Features) -> list[np.ndarray]:
            each = zip(features.inputs(names).T, edges, strict=True)
            return [np.greater.outer(column, own) for column, own in each if len(own) > 2]

        return steps

    def _network(
        self,
        parents: Sequence[Any],
        inputs: np.ndarray,
        more: Callable[[Features], list[np.ndarray]] = lambda _: [],
        is_linear: bool = False,
    ) -> Propensity:
        inputs = np.hstack([inputs, *more(self.features)], dtype=np.float32)
        networks, fold_of = self._cross_fitted(inputs, is_linear)

        def out_of_fold(span: slice) -> np.ndarray:
            each, folds = networks.probabilities(torch.from_numpy(inputs[span])), fold_of[span]
            return np.where(folds[:, None] >= 0, each[folds, np.arange(len(folds))], each.mean(0))

        def predict(features: Features, classes: np.ndarray) -> np.ndarray:
            others = torch.from_numpy(np.hstack([features.inputs(parents), *more(features)], dtype=np.float32))
            probabilities = np.vstack([networks.probabilities(one).mean(0) for one in others.split(2**12)])
            return self._of_own_class(probabilities, classes)

        return Propensity(*self._in_memory(out_of_fold), predict, learned_from=np.flatnonzero(fold_of >= 0))

    def _cross_fitted(self, inputs: np.ndarray, is_linear: bool) -> tuple[Networks, np.ndarray]:
        """The trained networks, and each row's fold, which is -1 if no copy has seen it."""
        fitted, seed = self.rows.positions, self.rows.seed
        labels, people = self._labels[fitted], self.rows.people[fitted]
        if len(np.unique(people)) < FOLDS**2:
            people = np.arange(len(fitted))
        kept, design_weights = subsample(len(fitted), _MAX_NETWORK_ROWS, groups=labels, people=people, seed=seed + 2)
        # A model that saw a person's other rows would know the group, so people are dealt out.
        folds = assign_folds(people[kept], FOLDS, kinds=labels[kept], seed=seed)
        fold_of = np.full(len(inputs), -1)
        fold_of[fitted[kept]] = folds
        rng = np.random.default_rng(seed)
        members = [rng.permutation(np.flatnonzero(folds == fold)) for fold in range(FOLDS)]
        order = np.column_stack([own[: min(map(len, members))] for own in members]).ravel()
        sample = fitted[kept[order]]
        weight = self.rows.sample_weight[sample] * design_weights[order]

        with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            counted = torch.from_numpy(weight * len(weight) / max(weight.sum(), 1e-300)).float()
            given = torch.from_numpy(inputs[sample]), torch.from_numpy(self._labels[sample]), counted
            networks = Networks(*given, self._shares, rng)
            networks.fit(is_linear)
        return networks, fold_of


def _hashed(inputs: np.ndarray) -> np.ndarray:
    """64 bits for each row of float32, which equal rows share."""
    draws = np.random.default_rng(0).integers(2**63, size=inputs.shape[1], dtype=np.uint64)
    factors = draws * np.uint64(2) + np.uint64(1)
    found = np.zeros(len(inputs), np.uint64)
    for span in chunk_slices(len(inputs), 2**13):
        bits = (inputs[span] + np.float32(0)).view(np.uint32).astype(np.uint64)
        found[span] = (bits ^ (bits >> np.uint64(23))) @ factors
    return found
