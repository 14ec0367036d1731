"""The probability of each row's class given its parent columns, by the simplest model that balances those columns.

The models below are tried in order. The order is the same for every factor, and no factor's model depends on another's:

1. With few distinct parent values, a smoothed frequency table, which assumes nothing.
2. A logistic model, and then the same with its weights calibrated. With few rows for its slopes it is cross-fitted
   instead: each row is scored by a copy that did not see it.
3. That model plus a network, cross-fitted.
4. The same with steps among its inputs, since a sharp edge is what a network misses most.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..columns import Encoder, chunk_slices, is_usable, subsample, text_key
from ..diagnostics import Diagnostic, notify
from ._balance_check import LENIENT_LEVEL, STRICT_LEVEL, BalanceCheck, Imbalance
from ._calibration import Calibration, Tilt
from ._classifiers import (
    FOLDS,
    Classifier,
    CrossFitted,
    Folds,
    FrequencyTable,
    Logistic,
    Networks,
    UsersClassifier,
    fit_logistic,
    row_hashes,
    with_steps,
)
from ._features import Features, Scales
from ._sets import Factor

_ROWS_PER_COMBINATION = 20  # per class, on average, for a frequency table
_MIN_PEOPLE_PER_COEFFICIENT = 15  # with fewer people for each coefficient, the logistic model is cross-fitted
_RIDGE = 0.5  # of the logistic model
_ROWS_TO_CALIBRATE = 300  # in a class
_MAX_NETWORK_ROWS = 40_000
_TOLERATED_IMBALANCE = 0.005  # as a share of a class. Beyond it, the next model is tried.
_MIN_PROPENSITY = 1e-6
_NEAR_ZERO = 0.01  # of a class's overall share

_MAX_FEATURES = 300
_LOW_RESPONSE_RATE = 0.02  # rows with a lower chance of having a group on record are poorly represented by the others


class FitRows(NamedTuple):
    """The rows that the models learn from.

    Attributes:
        positions: their positions among the rows in memory.
        sample_weight, people: for every row in memory, how much it counts and its person.
        seed: for samples, folds and a network's start.
    """

    positions: np.ndarray
    sample_weight: np.ndarray
    person_ids: np.ndarray
    seed: int


class Propensity(NamedTuple):
    """A fitted model of P(class | parents).

    Attributes:
        label_of: each class's column among the classifier's probabilities, or -1 if it had no rows to learn from.
        shares: each class's share of all rows, which is the propensity of a class without a column.
        tilt: any calibration of the weights. The propensities are divided by it.
    """

    parents: list[Any]
    classifier: Classifier
    label_of: np.ndarray
    shares: np.ndarray
    tilt: Tilt | None = None

    def of(self, features: Features, classes: np.ndarray) -> np.ndarray:
        """Each row's probability of its own class."""
        own = np.concatenate([np.empty(0), *(own for _, _, own in self.by_chunk(features, classes))])
        return own if self.tilt is None else own / self.tilt.factors(features, classes)

    def by_chunk(self, features: Features, classes: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Each span of rows, with the classifier's probabilities of all classes, and those of the rows' own."""
        inputs = features.inputs(self.parents)
        for span in chunk_slices(len(classes), 2**14):
            labels, person_hashes = (
                self.label_of[classes[span]],
                None if features.person_hashes is None else features.person_hashes[span],
            )
            probabilities = self.classifier.probabilities(inputs[span], labels.clip(0), person_hashes)
            own = probabilities[np.arange(len(labels)), labels].astype(float)
            yield span, probabilities, np.where(labels >= 0, own, self.shares[classes[span]]).clip(_MIN_PROPENSITY)


class PropensityFit(NamedTuple):
    """A model, with what it gives for the rows in memory.

    Attributes:
        of_own_class: each row's propensity.
        unreachable: for each class, the share of the rows whose parent values practically never occur with it.
        learned_from: the positions of the rows that it learned from.
        is_balanced: whether its columns were found balanced in the rows that it was offered.
    """

    model: Propensity
    of_own_class: np.ndarray
    unreachable: np.ndarray
    learned_from: np.ndarray
    is_balanced: bool = False


@dataclass
class PropensityFitter:
    """Fits the propensity of `classes` given any parents. `overall` has each class's share of all rows."""

    features: Features
    classes: np.ndarray
    overall: np.ndarray
    rows: FitRows
    check: BalanceCheck
    estimator: Any = None

    def __post_init__(self) -> None:
        fitted, weight = self.rows.positions, self.rows.sample_weight
        counts = np.bincount(self.classes[fitted], weight[fitted], minlength=len(self.overall))
        self._is_seen = counts > 0
        self._shares = counts[self._is_seen] / counts.sum()
        self._label_of = np.where(self._is_seen, self._is_seen.cumsum() - 1, -1)
        self._labels = self._label_of[self.classes].clip(0)

    def fitted(self, parents: Sequence[Any]) -> PropensityFit:
        parents = sorted(parents, key=text_key)
        inputs = self.features.inputs(parents)
        if len(self._shares) == 1:
            return self._applied(parents, FrequencyTable(np.empty(0, np.uint64), np.ones((1, 1))))
        if self.estimator is not None and inputs.size:
            return self._applied(parents, self._users_model(inputs))
        table = self._frequency_table(inputs)
        if table is not None:
            return self._applied(parents, table)
        for logistic in self._logistic_fits(parents, inputs):
            if self._imbalance(parents, logistic) is None:
                return logistic._replace(is_balanced=True)
        smooth = self._network(parents, inputs, [])
        missed = self._imbalance(parents, smooth)
        if missed is None:
            return smooth._replace(is_balanced=True)
        stepped = self._network(parents, inputs, self._steps_of(missed.columns, parents, inputs))
        return max(smooth, stepped, key=lambda one: np.log(one.of_own_class[self.rows.positions]).sum())

    def _imbalance(self, parents: Sequence[Any], fitted: PropensityFit) -> Imbalance | None:
        return self.check.by_rules(parents, self.classes, fitted.of_own_class, LENIENT_LEVEL, _TOLERATED_IMBALANCE)

    def _applied(self, parents: list[Any], classifier: Classifier) -> PropensityFit:
        model = Propensity(parents, classifier, self._label_of, self.overall)
        own, unreachable = np.empty(len(self.classes)), np.zeros(len(self._is_seen))
        row_shares = self.rows.sample_weight / self.rows.sample_weight.sum()
        for span, probabilities, of_own_class in model.by_chunk(self.features, self.classes):
            own[span] = of_own_class
            unreachable[self._is_seen] += row_shares[span] @ (probabilities < _NEAR_ZERO * self._shares)
        return PropensityFit(model, own, unreachable, self.rows.positions)

    def _users_model(self, inputs: np.ndarray) -> UsersClassifier:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        fitted = self.rows.positions
        estimator = clone(self.estimator)
        weight = self.rows.sample_weight[fitted]
        options = {} if np.ptp(weight) == 0 else {"sample_weight": weight / weight.mean()}
        if options and not has_fit_parameter(estimator, "sample_weight"):
            raise ValueError(f"{type(estimator).__name__} takes no sample weights. Choose another estimator, or none.")
        estimator.fit(inputs[fitted], self._labels[fitted], **options)
        return UsersClassifier(estimator)

    def _frequency_table(self, inputs: np.ndarray) -> FrequencyTable | None:
        """Smoothed class frequencies by input, or None if too many inputs differ. New ones get the overall shares."""
        fitted, weight = self.rows.positions, self.rows.sample_weight[self.rows.positions]
        keys, combination = np.unique(row_hashes(inputs[fitted]), return_inverse=True)
        n_people = len(np.unique(self.rows.person_ids[fitted]))
        if len(keys) > max(n_people // (_ROWS_PER_COMBINATION * len(self._shares)), 1):
            return None
        counts = np.tile(self._shares, (len(keys) + 1, 1))  # one imagined row, so that no probability is 0
        one_row = max(weight.min(), weight.mean() / 20)  # so whole weights act as repeated rows
        np.add.at(counts, (combination, self._labels[fitted]), weight / one_row)
        return FrequencyTable(keys, counts / counts.sum(1, keepdims=True))

    def _logistic_fits(self, parents: list[Any], inputs: np.ndarray) -> Iterator[PropensityFit]:
        """The logistic model and then its calibrated form; or, with few people, only a cross-fitted one."""
        fitted, weight = self.rows.positions, self.rows.sample_weight
        count = len(self._shares)
        if len(np.unique(self.rows.person_ids[fitted])) < _MIN_PEOPLE_PER_COEFFICIENT * (inputs.shape[1] + 1) * count:
            yield self._network(parents, inputs, [], is_linear=True)
            return
        coefficients = fit_logistic(inputs[fitted], self._labels[fitted], weight[fitted], count, _RIDGE)
        simple = self._applied(parents, Logistic(coefficients))
        yield simple

        is_large = np.bincount(self.classes[fitted], minlength=len(self._is_seen)) >= _ROWS_TO_CALIBRATE
        calibration = Calibration(self.features, np.where(is_large[self.classes], self.classes, -1), weight, fitted)
        base = weight / simple.of_own_class
        weights, _, tilt = calibration.tilted(base, parents)
        for class_ in calibration.collapsed(weights, base, 1 / 4):
            del tilt.solutions[class_]  # weights that rest on a few rows would pass any check, by their noise
        own = simple.of_own_class / tilt.factors(self.features, self.classes)
        yield simple._replace(model=simple.model._replace(tilt=tilt), of_own_class=own)

    def _steps_of(self, names: Sequence[Any], parents: list[Any], inputs: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The place among the inputs, and 15 quantiles, of each number among the columns with these names."""
        owners = [name for name in parents for _ in range(self.features.encoded(name).shape[1])]
        steps = [
            (place, np.unique(np.quantile(inputs[self.rows.positions, place], np.arange(1, 16) / 16)))
            for place, name in enumerate(owners)
            if name in names
        ]
        return [(place, edges) for place, edges in steps if len(edges) > 2]

    def _network(
        self, parents: list[Any], inputs: np.ndarray, steps: list[tuple[int, np.ndarray]], is_linear: bool = False
    ) -> PropensityFit:
        fitted, seed = self.rows.positions, self.rows.seed
        labels, person_ids = self._labels[fitted], self.rows.person_ids[fitted]
        if len(np.unique(person_ids)) < FOLDS**2:
            person_ids = np.arange(len(fitted))
        kept, design_weights = subsample(
            len(fitted), _MAX_NETWORK_ROWS, groups=labels, people=person_ids, seed=seed + 2
        )
        rows = fitted[kept]
        hashes = None if self.features.person_hashes is None else self.features.person_hashes[rows]
        folds, fold_of = Folds.dealt(inputs[rows], labels[kept], person_ids[kept], hashes, seed)
        rng = np.random.default_rng(seed)
        members = [rng.permutation(np.flatnonzero(fold_of == fold)) for fold in range(FOLDS)]
        order = np.column_stack([own[: min(map(len, members))] for own in members]).ravel()
        sample = rows[order]
        weight = self.rows.sample_weight[sample] * design_weights[order]

        with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            scaled_weight = torch.from_numpy(weight * len(weight) / max(weight.sum(), 1e-300)).float()
            given = (
                torch.from_numpy(with_steps(inputs[sample], steps)),
                torch.from_numpy(self._labels[sample]),
                scaled_weight,
            )
            parameters = Networks(*given, self._shares, rng).fit(is_linear)
        return self._applied(parents, CrossFitted(parameters, folds, steps))._replace(learned_from=rows)


class FactorModel(NamedTuple):
    """The model of one factor. Its classes are the combinations of the factor's intervened columns.

    Attributes:
        class_of: each cell's class.
        unreachable, is_balanced: as in `PropensityFit`.
    """

    propensity: Propensity
    class_of: np.ndarray
    class_names: list[str]
    unreachable: np.ndarray
    is_balanced: bool


def factor_imbalances(
    models: dict[Factor, FactorModel], propensities: dict[Factor, np.ndarray], cells: np.ndarray, check: BalanceCheck
) -> list[Diagnostic]:
    """The largest significant imbalance that these propensities leave, if there is one.

    Of the factors that were balanced in the rows that they learned from, only the widest is checked.
    """
    widest = max(models, key=lambda factor: len(factor[1]))
    found: list[tuple[Imbalance | None, FactorModel]] = []
    for factor, model in models.items():
        given = factor[1], model.class_of[cells], propensities[factor]
        if factor == widest or not model.is_balanced:
            found.append((check.by_rules(*given, STRICT_LEVEL / len(models)), model))
        if factor == widest:
            found.append((check.by_trees(*given), model))
    significant = [(one, model) for one, model in found if one is not None]
    if not significant:
        return []
    worst, model = max(significant, key=lambda pair: pair[0].size)
    return [Diagnostic("imbalance", who=f"[{model.class_names[worst.class_]}]", size=worst.size, columns=worst.columns)]


class ResponseModel(NamedTuple):
    """The response propensity: each row's chance of having a group on record, given its other columns.

    Attributes:
        unrepresented: the share of the rows that are like hardly anyone with a group on record.
    """

    scales: Scales
    propensity: Propensity
    unrepresented: float

    @classmethod
    def fit(
        cls, others: pd.DataFrame, person_hashes: np.ndarray | None, known: np.ndarray, rows: FitRows
    ) -> ResponseModel:
        """Learns from the narrowest of the `others`. `people` are as in `Features`."""
        features = Features(others, rows.positions, person_hashes=person_hashes)
        usable = sorted((name for name, column in others.items() if is_usable(column)), key=text_key)
        widths = np.array(Encoder.fit(others[usable].iloc[rows.positions]).widths, int)
        by_width = np.argsort(widths, kind="stable")
        fitting = by_width[np.cumsum(widths[by_width]) <= _MAX_FEATURES]
        check = BalanceCheck(features, rows.positions, rows.sample_weight, rows.person_ids)
        fitter = PropensityFitter(features, known.astype(int), np.ones(2), rows, check)
        fitted = fitter.fitted([usable[index] for index in fitting if widths[index]])
        chances = np.where(known, fitted.of_own_class, 1 - fitted.of_own_class)
        return cls(features.scales, fitted.model, np.average(chances < _LOW_RESPONSE_RATE, weights=rows.sample_weight))

    def factors(self, frame: pd.DataFrame, person_hashes: np.ndarray | None, known: np.ndarray) -> np.ndarray:
        """What the sample weights of any rows are multiplied by: one over that chance, or 0 without a group."""
        chances = self.propensity.of(
            Features(frame, scales=self.scales, person_hashes=person_hashes), known.astype(int)
        )
        return known / chances.clip(_LOW_RESPONSE_RATE / 2)

    def notify(self, known: np.ndarray, lacking: Sequence[Any]) -> None:
        """Says how many rows lack a group, and what the weighting assumes. `known` is the mask over all rows."""
        rest = Diagnostic("unrepresented", share=self.unrepresented) if self.unrepresented >= 0.01 else None
        count = len(known) - np.count_nonzero(known)
        notify("rows-without-group", count=count, rows=len(known), columns=lacking, unrepresented=rest)
