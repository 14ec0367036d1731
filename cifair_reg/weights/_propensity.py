"""The probability of each row's class given its parent columns, by the simplest model that balances those columns.

A class is a combination of one factor's intervened columns (`FactorModel`), or whether a row's group is on record
(`ResponseModel`). The models below are tried in order. The order is the same for every factor, and no factor's model
depends on another's:

1. With few distinct parent values, a smoothed frequency table, which assumes nothing.
2. A logistic model, and then the same with its weights calibrated. With few rows for its slopes it is cross-fitted
   instead: each row is scored by a copy that did not see it.
3. That model plus a network, cross-fitted.
4. The same with step functions among its inputs, since a sharp edge is what a network misses most.

If a parent is a wide column, the chosen model's weights are calibrated, which rakes them to its levels.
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

_ROWS_PER_COMBINATION = 20  # a frequency table needs so many people per class and parent value, on average
_MIN_PEOPLE_PER_COEFFICIENT = 15  # with fewer people for each coefficient, the logistic model is cross-fitted
_RIDGE = 0.5  # of the logistic model
_ROWS_TO_CALIBRATE = 300  # a smaller class is not calibrated
_ROWS_TO_RAKE = 40  # or a smaller class than this, if a parent is a wide column
_MAX_NETWORK_ROWS = 40_000
_TOLERATED_IMBALANCE = 0.005  # as a share of a class. Beyond it, the next model is tried.
_MIN_PROPENSITY = 1e-6
_NEAR_ZERO = 0.01  # a propensity below this multiple of the class's overall share counts as 0

_MAX_RESPONSE_FEATURES = 300
_LOW_RESPONSE_RATE = 0.02  # rows with a lower chance of having a group on record are poorly represented by the others


class FitRows(NamedTuple):
    """The rows that the models learn from.

    Attributes:
        positions: their positions among the rows in memory.
        sample_weight, person_ids: an entry for every row in memory, and not only for the `positions`.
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
        """Returns each row's propensity: its probability of the class that it is in."""
        observed = np.concatenate([np.empty(0), *(observed for _, _, observed in self.by_chunk(features, classes))])
        return observed if self.tilt is None else observed / self.tilt.factors(features, classes)

    def by_chunk(self, features: Features, classes: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yields each span of rows, its (rows, labels) probabilities, and its propensities before any tilt."""
        inputs = features.inputs(self.parents)
        for span in chunk_slices(len(classes), 2**14):
            labels, person_hashes = (
                self.label_of[classes[span]],
                None if features.person_hashes is None else features.person_hashes[span],
            )
            probabilities = self.classifier.probabilities(inputs[span], labels.clip(0), person_hashes)
            observed = probabilities[np.arange(len(labels)), labels].astype(float)
            yield span, probabilities, np.where(labels >= 0, observed, self.shares[classes[span]]).clip(_MIN_PROPENSITY)


class PropensityFit(NamedTuple):
    """A fitted model, with what it gives for the rows in memory.

    Attributes:
        propensities: each row's probability of the class that it is in.
        unreachable: for each class, the share of the rows whose parent values practically never occur in that class.
        learned_from: the positions of the rows that the model learned from.
        is_balanced: whether the model passed the balance check on the `FitRows`.
    """

    model: Propensity
    propensities: np.ndarray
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
        positions, weight = self.rows.positions, self.rows.sample_weight
        counts = np.bincount(self.classes[positions], weight[positions], minlength=len(self.overall))
        self._is_seen = counts > 0
        self._shares = counts[self._is_seen] / counts.sum()
        self._label_of = np.where(self._is_seen, self._is_seen.cumsum() - 1, -1)
        self._labels = self._label_of[self.classes].clip(0)

    def fitted(self, parents: Sequence[Any]) -> PropensityFit:
        found = self._simplest(sorted(parents, key=text_key))
        return self._calibrated(found) if self.features.levels(parents) and found.model.tilt is None else found

    def _simplest(self, parents: list[Any]) -> PropensityFit:
        """Tries the models in the order of the module's docstring, and returns the first that balances the parents.

        If none does, it returns the network with the higher likelihood.
        """
        inputs = self.features.inputs(parents)
        if len(self._shares) == 1:
            return self._applied(parents, FrequencyTable(np.empty(0, np.uint64), np.ones((1, 1))))
        if self.estimator is not None and inputs.size:
            return self._applied(parents, self._users_model(inputs))
        frequencies = self._frequency_table(inputs)
        if frequencies is not None:
            return self._applied(parents, frequencies)
        for logistic in self._logistic_fits(parents, inputs):
            if self._imbalance(parents, logistic) is None:
                return logistic._replace(is_balanced=True)
        smooth = self._network(parents, inputs, [])
        missed = self._imbalance(parents, smooth)
        if missed is None:
            return smooth._replace(is_balanced=True)
        stepped = self._network(parents, inputs, self._steps_of(missed.columns, parents, inputs))
        return max(smooth, stepped, key=lambda one: np.log(one.propensities[self.rows.positions]).sum())

    def _imbalance(self, parents: Sequence[Any], fitted: PropensityFit) -> Imbalance | None:
        return self.check.by_rules(parents, self.classes, fitted.propensities, LENIENT_LEVEL, _TOLERATED_IMBALANCE)

    def _applied(self, parents: list[Any], classifier: Classifier) -> PropensityFit:
        model = Propensity(parents, classifier, self._label_of, self.overall)
        propensities, unreachable = np.empty(len(self.classes)), np.zeros(len(self._is_seen))
        row_shares = self.rows.sample_weight / self.rows.sample_weight.sum()
        for span, probabilities, observed in model.by_chunk(self.features, self.classes):
            propensities[span] = observed
            unreachable[self._is_seen] += row_shares[span] @ (probabilities < _NEAR_ZERO * self._shares)
        return PropensityFit(model, propensities, unreachable, self.rows.positions)

    def _users_model(self, inputs: np.ndarray) -> UsersClassifier:
        from sklearn.base import clone
        from sklearn.utils.validation import has_fit_parameter

        positions, hashes = self.rows.positions, self.features.person_hashes
        inputs, labels, weight = inputs[positions], self._labels[positions], self.rows.sample_weight[positions]
        is_weighted, hashes = np.ptp(weight) > 0, None if hashes is None else hashes[positions]
        lacks_weights = is_weighted and not has_fit_parameter(self.estimator, "sample_weight")
        if lacks_weights or not hasattr(self.estimator, "predict_proba"):
            fault = "takes no sample weights" if lacks_weights else "gives no probabilities"
            raise ValueError(f"{type(self.estimator).__name__} {fault}. Choose another estimator, or none.")
        folds, fold_of = Folds.dealt(inputs, labels, self.rows.person_ids[positions], hashes, self.rows.seed)
        model = UsersClassifier([], folds, self._shares)
        for fold in range(FOLDS):
            rows = (fold_of != fold) | (np.bincount(labels) < FOLDS)[labels]  # every copy must see every class
            options = {"sample_weight": weight[rows] / weight.mean()} if is_weighted else {}
            model.copies.append(clone(self.estimator).fit(inputs[rows], labels[rows], **options))
        own, shares = model.probabilities(inputs, labels, hashes)[range(len(labels)), labels], self._shares[labels]
        mix = max(np.geomspace(1e-3, 1, 25), key=lambda mix: weight @ np.log((1 - mix) * own + mix * shares))
        return model._replace(mix=mix)

    def _frequency_table(self, inputs: np.ndarray) -> FrequencyTable | None:
        """Counts smoothed class frequencies for each distinct input, or returns None if there are too many such.

        Inputs that were not seen get the overall shares.
        """
        positions, weight = self.rows.positions, self.rows.sample_weight[self.rows.positions]
        keys, combination = np.unique(row_hashes(inputs[positions]), return_inverse=True)
        n_people = len(np.unique(self.rows.person_ids[positions]))
        if len(keys) > max(n_people // (_ROWS_PER_COMBINATION * len(self._shares)), 1):
            return None
        counts = np.tile(self._shares, (len(keys) + 1, 1))  # one imagined row, so that no probability is 0
        one_row = max(weight.min(), weight.mean() / 20)  # so whole weights act as repeated rows
        np.add.at(counts, (combination, self._labels[positions]), weight / one_row)
        return FrequencyTable(keys, counts / counts.sum(1, keepdims=True))

    def _logistic_fits(self, parents: list[Any], inputs: np.ndarray) -> Iterator[PropensityFit]:
        """Yields the logistic model and then its calibrated form; or, with few people, only a cross-fitted one."""
        positions, weight = self.rows.positions, self.rows.sample_weight
        count = len(self._shares)
        if (
            len(np.unique(self.rows.person_ids[positions]))
            < _MIN_PEOPLE_PER_COEFFICIENT * (inputs.shape[1] + 1) * count
        ):
            yield self._network(parents, inputs, [], is_linear=True)
            return
        coefficients = fit_logistic(inputs[positions], self._labels[positions], weight[positions], count, _RIDGE)
        simple = self._applied(parents, Logistic(coefficients))
        yield simple
        yield self._calibrated(simple)

    def _calibrated(self, simple: PropensityFit) -> PropensityFit:
        positions, weight, parents = self.rows.positions, self.rows.sample_weight, simple.model.parents
        least = _ROWS_TO_RAKE if self.features.levels(parents) else _ROWS_TO_CALIBRATE
        is_large = np.bincount(self.classes[positions], minlength=len(self._is_seen)) >= least
        calibration = Calibration(self.features, np.where(is_large[self.classes], self.classes, -1), weight, positions)
        base = weight / simple.propensities
        weights, _, tilt = calibration.tilted(base, parents)
        for class_ in calibration.collapsed(weights, base, 0 if self.features.levels(parents) else 1 / 4):
            del tilt.solutions[class_]  # weights that rest on a few rows would pass any check, by their noise
        propensities = simple.propensities / tilt.factors(self.features, self.classes)
        return simple._replace(model=simple.model._replace(tilt=tilt), propensities=propensities)

    def _steps_of(self, names: Sequence[Any], parents: list[Any], inputs: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """Chooses `CrossFitted.steps`: up to 15 quantiles of each numeric feature of the columns with these `names`."""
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
        """Fits a `CrossFitted` network to a bounded sample of the rows; if `is_linear`, only its logistic part."""
        positions, seed = self.rows.positions, self.rows.seed
        labels, person_ids = self._labels[positions], self.rows.person_ids[positions]
        if len(np.unique(person_ids)) < FOLDS**2:
            person_ids = np.arange(len(positions))
        kept, design_weights = subsample(
            len(positions), _MAX_NETWORK_ROWS, groups=labels, person_ids=person_ids, seed=seed + 2
        )
        rows = positions[kept]
        hashes = None if self.features.person_hashes is None else self.features.person_hashes[rows]
        folds, fold_of = Folds.dealt(inputs[rows], labels[kept], person_ids[kept], hashes, seed)
        rng = np.random.default_rng(seed)
        members = [rng.permutation(np.flatnonzero(fold_of == fold)) for fold in range(FOLDS)]
        # `Networks` needs folds of equal size, with row i in fold i % FOLDS.
        order = np.column_stack([in_fold[: min(map(len, members))] for in_fold in members]).ravel()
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
    """Tests the balance that these propensities give, and reports each factor's largest significant imbalance.

    Of the factors that were balanced in the rows that they learned from, only the one with the most parents is tested.
    """
    widest = max(models, key=lambda factor: len(factor[1]))
    found = []
    for factor, model in models.items():
        given = factor[1], model.class_of[cells], propensities[factor]
        if factor == widest or not model.is_balanced:
            each = (
                check.by_rules(*given, STRICT_LEVEL / len(models)),
                check.by_trees(*given) if factor == widest else None,
            )
            for size, columns, class_ in filter(None, each):
                found.append(Diagnostic("imbalance", who=f"[{model.class_names[class_]}]", size=size, columns=columns))
    return found


class ResponseModel(NamedTuple):
    """The response propensity: each row's chance of having a group on record, given its other columns.

    Rows with a group are weighted by one over that chance, so that they stand for all rows.

    Attributes:
        unrepresented: the share of the rows whose chance is so low that hardly any row with a group resembles them.
    """

    scales: Scales
    propensity: Propensity
    unrepresented: float

    @classmethod
    def fit(
        cls, others: pd.DataFrame, person_hashes: np.ndarray | None, known: np.ndarray, rows: FitRows
    ) -> ResponseModel:
        """Learns to predict the mask `known` from the `others`. Columns with the fewest features are taken first."""
        features = Features(others, rows.positions, person_hashes=person_hashes)
        usable = sorted((name for name, column in others.items() if is_usable(column)), key=text_key)
        widths = np.array(Encoder.fit(others[usable].iloc[rows.positions]).widths, int)
        by_width = np.argsort(widths, kind="stable")
        fitting = by_width[np.cumsum(widths[by_width]) <= _MAX_RESPONSE_FEATURES]
        check = BalanceCheck(features, rows.positions, rows.sample_weight, rows.person_ids)
        fitter = PropensityFitter(features, known.astype(int), np.ones(2), rows, check)
        fitted = fitter.fitted([usable[index] for index in fitting if widths[index]])
        chances = np.where(known, fitted.propensities, 1 - fitted.propensities)
        return cls(features.scales, fitted.model, np.average(chances < _LOW_RESPONSE_RATE, weights=rows.sample_weight))

    def factors(self, frame: pd.DataFrame, person_hashes: np.ndarray | None, known: np.ndarray) -> np.ndarray:
        """Returns each row's nonresponse weight: one over its chance of a group on record, or 0 if it has none."""
        chances = self.propensity.of(
            Features(frame, scales=self.scales, person_hashes=person_hashes), known.astype(int)
        )
        return known / chances.clip(_LOW_RESPONSE_RATE / 2)

    def notify(self, known: np.ndarray, lacking: Sequence[Any]) -> None:
        """Says how many rows lack a group, and what the weighting assumes. `known` is the mask over all rows."""
        rest = Diagnostic("unrepresented", share=self.unrepresented) if self.unrepresented >= 0.01 else None
        count = len(known) - np.count_nonzero(known)
        notify("rows-without-group", count=count, rows=len(known), columns=lacking, unrepresented=rest)
