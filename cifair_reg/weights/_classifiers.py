"""Fitted classifiers of the groups, as plain arrays that can be saved.

Each has `probabilities(inputs, labels, people)`, which gives (rows, classes) probabilities from encoded columns.
The result for a row depends on that row alone, so rows may come in any order and in any chunks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns import chunk_slices, uniform_hash
from ._logistic import logistic_probabilities
from ._network import FOLDS, network_probabilities


def row_hashes(inputs: np.ndarray) -> np.ndarray:
    """64 bits for each row of float32, which equal rows share."""
    draws = (uniform_hash(np.arange(inputs.shape[1])) * 2.0**63).astype(np.uint64)
    factors = (draws ^ (draws >> np.uint64(32))) | np.uint64(1)
    found = np.zeros(len(inputs), np.uint64)
    for span in chunk_slices(len(inputs), 2**13):
        bits = (inputs[span] + np.float32(0)).view(np.uint32).astype(np.uint64)
        found[span] = (bits ^ (bits >> np.uint64(23))) @ factors
    return found


class FrequencyTable(NamedTuple):
    """A line of probabilities for each hash of the inputs in `keys`, and a last one for any other inputs."""

    keys: np.ndarray
    lines: np.ndarray

    def probabilities(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        return self.lines[pd.Index(self.keys).get_indexer(row_hashes(inputs))]


class Logistic(NamedTuple):
    coefficients: np.ndarray

    def probabilities(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        return logistic_probabilities(self.coefficients, inputs)


class UsersClassifier(NamedTuple):
    estimator: Any

    def probabilities(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        return np.asarray(self.estimator.predict_proba(inputs))


class Folds(NamedTuple):
    """Tells a row's fold from a hash of its inputs, so that a training row is recognised without having been kept.

    Attributes:
        by_person: the hash is of the person's id, where a row has one. That is needed if a person's rows differ, since
            a model that saw the others would know the group.
        edges: (classes, folds - 1) quantiles of the hashes, which give each fold an equal part of each class.
        common: the hashes of inputs that five people or more share. Holding all of those out at once would leave their
            propensity unlearned. So they are spread over the folds, and scored by the mean of all copies.
    """

    by_person: bool
    edges: np.ndarray
    common: np.ndarray
    seed: int

    @classmethod
    def dealt(
        cls, inputs: np.ndarray, labels: np.ndarray, person_ids: np.ndarray, person_hashes: np.ndarray | None, seed: int
    ) -> tuple[Folds, np.ndarray]:
        """The rule for these training rows, and each one's fold. `hashes` are those of any ids."""
        keys = row_hashes(inputs)
        pairs = pd.DataFrame({"key": keys, "person": person_ids}).drop_duplicates()
        count = pairs["person"].nunique()
        by_person = person_hashes is not None and FOLDS**2 <= count < len(pairs)
        sharing = pairs["key"].value_counts()
        common = np.sort(sharing.index[(sharing >= FOLDS) & (not by_person)].to_numpy(np.uint64))
        folds = cls(by_person, np.ones((labels.max() + 1, FOLDS - 1)), common, seed)
        draws = folds._draws(keys, person_hashes)
        draws = np.where(draws < 0, uniform_hash(person_ids, seed), draws)
        for label in np.unique(labels):
            folds.edges[label] = np.quantile(draws[labels == label], np.arange(1, FOLDS) / FOLDS)
        return folds, (draws[:, None] > folds.edges[labels]).sum(1)

    def of(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        """Each row's fold, or -1 for `common` inputs."""
        draws = self._draws(row_hashes(inputs), person_hashes)
        return np.where(draws < 0, -1, (draws[:, None] > self.edges[labels]).sum(1))

    def _draws(self, keys: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        if self.by_person and person_hashes is not None:
            keys = np.where(person_hashes > 0, person_hashes, keys)
        return np.where(np.isin(keys, self.common), -1, uniform_hash(keys, self.seed))


class CrossFitted(NamedTuple):
    """Copies of a network, of which each row is scored by the one that did not, or would not, train on it.

    `steps` add inputs: for each (feature, edges), whether that feature is above each edge.
    """

    parameters: list[np.ndarray]
    folds: Folds
    steps: list[tuple[int, np.ndarray]]

    def probabilities(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        fold_of, inputs = self.folds.of(inputs, labels, person_hashes), with_steps(inputs, self.steps)
        found = np.zeros((len(inputs), self.parameters[0].shape[2]))
        for fold in range(FOLDS):
            rows = (fold_of == fold) | (fold_of < 0)
            found[rows] += network_probabilities(self.parameters, fold, inputs[rows])
        return found / found.sum(1, keepdims=True)


def with_steps(inputs: np.ndarray, steps: list[tuple[int, np.ndarray]]) -> np.ndarray:
    return np.hstack([inputs, *(np.greater.outer(inputs[:, place], edges) for place, edges in steps)], dtype=np.float32)


Classifier = FrequencyTable | Logistic | UsersClassifier | CrossFitted
