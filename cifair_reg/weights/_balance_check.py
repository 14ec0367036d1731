"""A test of covariate balance: once weighted, each class must look like all rows in the columns adjusted for.

A class is compared with all rows in the share that simple rules select: one column above a quantile or between two, or
a pair of columns together. Boosted trees, tested on held-out rows, look for any other rule.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ..columns import assign_folds, subsample
from ._features import Features

_MAX_ROWS = 30_000
_MAX_PAIRED = 16  # only this many columns are also checked in pairs
_MIN_ROWS_FOR_TREES = 1000  # half to fit the trees, and half to test their rule
_MAX_CLASSES_FOR_TREES = 4  # the largest classes each get a rule from the trees
# Significance levels for all rules together, by Bonferroni's correction.
STRICT_LEVEL = 0.002  # to report an imbalance
LENIENT_LEVEL = 0.2  # to try a more flexible propensity model
_MIN_IMBALANCE = 0.015  # between a class's share and that of all rows. Two classes differ by about twice that.


class Imbalance(NamedTuple):
    """A rule on these `columns` selects a share of one class that differs by `size` from its share of all rows."""

    size: float
    columns: tuple[Any, ...]
    class_: int


class BalanceCheck:
    """Tests the balance of any number of propensity models, on one bounded sample of `rows`.

    All arrays, here and in the methods, have an entry for every row in memory, and not only for `rows`. A row's weight
    is its `target_weight`, which is its weight in the population that the classes must resemble, over its propensity.
    """

    def __init__(
        self,
        features: Features,
        rows: np.ndarray,
        target_weight: np.ndarray,
        person_ids: np.ndarray,
        uses_trees: bool = True,
    ) -> None:
        self._uses_trees = uses_trees
        # The rows in memory were sampled by their small hashes, so sampling among them needs another seed.
        self._rows = rows[subsample(len(rows), _MAX_ROWS, person_ids=person_ids[rows], seed=1_000).rows]
        self._features = features
        self._target_weight = target_weight[self._rows]
        self._person_ids = np.unique(person_ids[self._rows], return_inverse=True)[1]
        self._rules: dict[tuple[Any, ...], np.ndarray] = {}

    def _rules_of(self, names: tuple[Any, ...]) -> np.ndarray:
        """Returns a (rows, rules) mask of the selected rows. A column's first rule splits the rows most evenly."""
        if names not in self._rules:
            if len(names) == 2:
                one, other = (self._rules_of((name,))[:, :1] for name in names)
                rules = np.hstack([one ^ other, one & other])
            else:
                encoded = self._features.encoded(names[0])[self._rows]
                rules = np.column_stack([rule for feature in encoded.T for rule in _cuts(feature)])
                rules = rules[:, np.argsort(np.abs(rules.mean(0) - 0.5).round(1), kind="stable")]
            self._rules[names] = rules
        return self._rules[names]

    def by_rules(
        self,
        parents: Sequence[Any],
        classes: np.ndarray,
        propensity: np.ndarray,
        level: float,
        min_size: float = _MIN_IMBALANCE,
    ) -> Imbalance | None:
        """Finds the largest imbalance in the simple rules that exceeds `min_size` and is significant at `level`."""
        usable = [name for name in parents if self._features.encoded(name).shape[1]]
        column_sets = [*((name,) for name in usable), *itertools.combinations(usable[:_MAX_PAIRED], 2)]
        if not column_sets:
            return None
        masks = [self._rules_of(names) for names in column_sets]
        rule_columns = [names for names, mask in zip(column_sets, masks, strict=True) for _ in range(mask.shape[1])]
        return self._largest(
            np.hstack(masks), rule_columns, classes[self._rows], propensity[self._rows], slice(None), level, min_size
        )

    def by_trees(self, parents: Sequence[Any], classes: np.ndarray, propensity: np.ndarray) -> Imbalance | None:
        """Finds the largest imbalance in rules that boosted trees learn on half the people, tested on the others."""
        classes, propensity = classes[self._rows], propensity[self._rows]
        train = assign_folds(self._person_ids, 2) == 0
        features = self._features.inputs(parents)[self._rows]
        if not self._uses_trees or min(train.sum(), (~train).sum()) < _MIN_ROWS_FOR_TREES / 2 or features.shape[1] < 2:
            return None
        from sklearn.ensemble import HistGradientBoostingRegressor

        sizes = {"max_iter": 30, "max_bins": 32, "max_leaf_nodes": 16, "min_samples_leaf": 30, "max_features": 0.5}
        trees = HistGradientBoostingRegressor(**sizes, early_stopping=False, random_state=0)
        n_rules = min(_MAX_CLASSES_FOR_TREES, max(classes.max(), 1))
        rules = []
        for class_ in np.argsort(-np.bincount(classes))[:n_rules]:
            is_member = classes == class_
            weighted = is_member / propensity.clip(is_member.mean() / 10)  # balanced, its mean is 1 everywhere
            guess = trees.fit(features[train], weighted[train], self._target_weight[train]).predict(features[~train])
            rules.append(guess > np.median(guess))
        columns = [tuple(parents)] * len(rules)
        return self._largest(np.column_stack(rules), columns, classes, propensity, ~train, STRICT_LEVEL, _MIN_IMBALANCE)

    def _largest(
        self,
        rules: np.ndarray,
        rule_columns: list[Any],
        classes: np.ndarray,
        propensity: np.ndarray,
        rows: Any,
        level: float,
        min_size: float,
    ) -> Imbalance | None:
        """Tests each class against each of the (rows, rules), and returns the largest significant imbalance, if any.

        The test is a two-sided z-test with Bonferroni's correction. Its standard error is that of a share of one half,
        1 / (2 sqrt(n)), where n is the class's effective size, clustered by person.
        """
        from scipy.sparse import csr_array

        target_weight, classes, person_ids = self._target_weight[rows], classes[rows], self._person_ids[rows]
        weights = target_weight / propensity[rows]
        shares = weights / np.bincount(classes, weights).clip(1e-300)[classes]
        by_class = csr_array((shares.astype(np.float32), (classes, np.arange(len(classes)))))
        values = rules.astype(np.float32)
        differences = np.abs(by_class @ values - (target_weight / target_weight.sum()).astype(np.float32) @ values)
        errors = np.sqrt(csr_array((shares, (classes, person_ids))).power(2).sum(1)).reshape(-1, 1) / 2
        critical_z = -NormalDist().inv_cdf(level / 2 / differences.size)
        differences *= (errors > 0) & (differences > critical_z * errors)
        class_, rule = np.unravel_index(differences.argmax(), differences.shape)
        largest = differences.max()
        return Imbalance(float(largest), rule_columns[rule], int(class_)) if largest > min_size else None


def _cuts(feature: np.ndarray) -> list[np.ndarray]:
    """Lists the masks of the rules on one feature: its higher value if it has two, or else ranges of quantiles."""
    if ((feature == feature.min()) | (feature == feature.max())).all():
        return [feature > feature.min()]
    tenth, low, lower, middle, upper, high, ninth = np.quantile(feature, [0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9])
    above = [feature > cut for cut in (middle, tenth, low, high, ninth)]
    ranges = (low, high), (lower, upper), (low, middle), (middle, high)
    return above + [(feature > start) & (feature <= end) for start, end in ranges]
