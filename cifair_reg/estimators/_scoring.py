"""Fitting the user's estimator, and choosing the scores to fit its repair to.

A repair holds only if it is fitted to scores that are distributed, group by group, as the final model's are on new
rows. There are two sources, and each can mislead:

- the model's scores for its training rows, if it overfits them, as a forest does;
- out-of-fold scores of its clones, if those differ from it, as two shallow trees do.

The folds show how far off each source is, and the better one is taken. Rows that nothing was fitted to then judge it.
"""

from __future__ import annotations

import copy
import itertools
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, check_cv

from ..diagnostics import notify
from ..measures import is_coarse
from ..weights import person_numbers
from ._inner import holds_frozen, is_fitted, scores_of, trained

_HELD_OUT_SHARE = 0.15
_MIN_PEOPLE = 50  # with fewer, nobody is held out
_OVERFIT_RATIO = 0.9  # a model overfits if its training error is under this share of its held-out error
_MIN_GROUP_ROWS = 100  # the scores of smaller groups are not compared
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples, modulo 1, spread evenly over any run of consecutive people


class ScoredModel(NamedTuple):
    """The fitted estimator, with scores for every row of `X`. The repair is fitted on `train`, judged on `held_out`."""

    estimator: Any
    scores: np.ndarray
    train: np.ndarray
    held_out: np.ndarray
    is_unchecked: bool = False  # nothing has shown that the rows are new to a fitted estimator


class _Fold(NamedTuple):
    scores: np.ndarray
    train: np.ndarray
    test: np.ndarray


@dataclass
class CrossFitter:
    """Fits the estimator and its clones, and chooses between the final model's scores and their out-of-fold ones.

    Attributes:
        outcomes: each row's class, numbered by meaning and not by name.
        group: each row's group number.
        person_ids: each row's person id, or None.
        parameters: for the estimator's `fit`.
    """

    estimator: Any
    X: Any
    y: np.ndarray
    outcomes: np.ndarray
    classes: np.ndarray | None
    group: np.ndarray
    person_ids: Any
    parameters: dict[str, Any]
    seed: int

    def fit_and_score(self, cv: Any) -> ScoredModel:
        train, held_out = self._split()
        if is_fitted(self.estimator):
            return self._score_prefit(copy.deepcopy(self.estimator), cv, train, held_out)
        if holds_frozen(self.estimator):  # only the wrapper is fitted, and the model within may have seen these rows
            wrapper = trained(self.estimator, self.X, self.y, train, self.parameters, unfreeze=False)
            return self._score_prefit(wrapper, cv, train, held_out)
        if isinstance(cv, str) and cv == "prefit":
            raise ValueError("With cv='prefit' the estimator must be fitted. Cloning, as GridSearchCV does, undoes it.")
        model = trained(self.estimator, self.X, self.y, train, self.parameters)
        final_scores = scores_of(model, self.X, self.classes)
        folds = list(self._folds(cv, train))
        scores = self._best_scores(final_scores, folds, train)
        scores[held_out] = final_scores[held_out]
        return ScoredModel(model, scores, train, held_out)

    def _score_prefit(self, model: Any, cv: Any, train: np.ndarray, held_out: np.ndarray) -> ScoredModel:
        """Scores the rows with a fitted model, after a test of whether it has trained on them.

        It is taken to have done so if a clone overfits, and the model's error is nearer to the clone's training error
        than to its held-out one. The clones' out-of-fold scores may then stand in for the model's.
        """
        if self.classes is not None and not np.array_equal(np.sort(self.classes), model.classes_):
            raise ValueError(f"The estimator knows the classes {model.classes_}, but y holds {self.classes}.")
        everyone = np.arange(len(self.y))
        final_scores = scores_of(model, self.X, self.classes)
        if isinstance(cv, str) and cv == "prefit":
            return ScoredModel(model, final_scores, train, held_out, is_unchecked=True)
        folds = self._folds(cv, everyone)
        try:
            first = next(folds)
        except Exception as error:  # such as a model that stops early, and needs its validation rows
            notify("clone-failed", error=error)
            return ScoredModel(model, final_scores, train, held_out, is_unchecked=True)
        seen, unseen = (self._error(first.scores, rows) for rows in (first.train, first.test))
        if seen > _OVERFIT_RATIO * unseen or self._error(final_scores, everyone) > (seen + unseen) / 2:
            return ScoredModel(model, final_scores, train, held_out)
        notify("estimator-saw-these-rows")
        return ScoredModel(model, self._best_scores(final_scores, [first, *folds], everyone), train, held_out)

    def _best_scores(self, final_scores: np.ndarray, folds: list[_Fold], rows: np.ndarray) -> np.ndarray:
        """Returns the final model's scores or the out-of-fold ones, whichever the folds show to be less far off.

        The yardstick is the scores of clones for rows that they trained on. Their distance from the out-of-fold scores
        is the overfitting, and that from the final model's scores is the clones' mismatch.
        """
        rescaled = [self._rescaled(fold.scores, fold.train, final_scores) for fold in folds]
        out_of_fold, in_fold = np.full_like(final_scores, np.nan), final_scores.copy()
        for index, fold in enumerate(folds):
            out_of_fold[fold.test] = rescaled[index][fold.test]
            in_fold[fold.test] = rescaled[index - 1][fold.test]  # by a clone that trained on these rows
        if np.isnan(out_of_fold[rows]).any():
            raise ValueError("Expected cv to hold out every row once, as KFold does, and scores without NaN.")
        overfitting = self._distance(in_fold, out_of_fold, rows)
        clone_mismatch = self._distance(in_fold, final_scores, rows)
        return final_scores.copy() if overfitting <= clone_mismatch else out_of_fold

    def _rescaled(self, scores: np.ndarray, rows: np.ndarray, final_scores: np.ndarray) -> np.ndarray:
        """Maps a clone's `scores` to the final model's scale, by matching quantiles in the `rows` that both trained on.

        A model with more rows or rounds is bolder, and maps made for the clones would then be off in its tails.
        """
        if self.classes is not None and len(self.classes) > 2:
            return scores
        moved = []
        for values, theirs, ours in zip(
            scores.T, np.sort(scores[rows], 0).T, np.sort(final_scores[rows], 0).T, strict=True
        ):
            if is_coarse(theirs):  # coarse scores share no scale with another model's
                moved.append(values)
                continue
            distinct, first, counts = np.unique(theirs, return_index=True, return_counts=True)
            shifted = values + np.interp(values, distinct, ours[first + counts // 2] - distinct)
            moved.append(shifted if self.classes is None else shifted.clip(0, 1))
        return np.column_stack(moved)

    def _distance(self, first: np.ndarray, second: np.ndarray, rows: np.ndarray) -> float:
        """Returns the Kolmogorov-Smirnov distance between two scorings, in the group and output where it is largest."""
        sizeable = np.flatnonzero(np.bincount(self.group[rows]) >= _MIN_GROUP_ROWS)
        by_group = [rows[self.group[rows] == one] for one in sizeable] or [rows]
        found = 0.0
        for members, output in itertools.product(by_group, range(first.shape[1])):
            one, other = np.sort(first[members, output]), np.sort(second[members, output])
            both = np.concatenate([one, other])
            differences = one.searchsorted(both, "right") - other.searchsorted(both, "right")
            found = max(found, np.abs(differences).max() / len(one))
        return found

    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the training rows and the held-out ones.

        It holds out whole people, evenly over the groups and classes, but never the first person of a class.
        """
        person_ids = (
            np.arange(len(self.y)) if self.person_ids is None else person_numbers(self.person_ids, len(self.y)).numpy()
        )
        first = np.unique(person_ids, return_index=True)[1]
        if len(first) < _MIN_PEOPLE:
            return np.arange(len(self.y)), np.arange(len(self.y))
        classes = np.zeros(len(self.y)) if self.classes is None else self.outcomes
        order = np.lexsort([np.random.default_rng(self.seed).random(len(first)), self.group[first], classes[first]])
        is_held = np.empty(len(first), bool)
        is_held[order] = np.arange(len(first)) * _GOLDEN_RATIO % 1 >= 1 - _HELD_OUT_SHARE
        is_held[person_ids[np.unique(classes, return_index=True)[1]]] = False
        return np.flatnonzero(~is_held[person_ids]), np.flatnonzero(is_held[person_ids])

    def _folds(self, cv: Any, rows: np.ndarray) -> Iterator[_Fold]:
        """Yields each fold with its clone's scores.

        The splitter sees all of `X`, as its user expects, and each fold is then cut to `rows`.
        """
        for parts in self._splitter(cv).split(self.X, self.y, self.person_ids):
            train, test = (np.intersect1d(part, rows) for part in parts)
            if len(test):
                model = trained(self.estimator, self.X, self.y, train, self.parameters)
                yield _Fold(scores_of(model, self.X, self.classes), train, test)

    def _splitter(self, cv: Any) -> Any:
        if not isinstance(cv, numbers.Integral):
            return check_cv(cv, self.y, classifier=self.classes is not None)
        if self.person_ids is not None:
            return GroupKFold(cv)
        stratifies = self.classes is not None and np.unique(self.y, return_counts=True)[1].min() >= int(cv)
        kind = StratifiedKFold if stratifies else KFold
        return kind(min(int(cv), len(self.y)), shuffle=True, random_state=self.seed)

    def _error(self, scores: np.ndarray, rows: np.ndarray) -> float:
        """Returns the mean squared error in these rows, which for a classifier is the Brier score."""
        truth = self.y.reshape(len(self.y), -1) if self.classes is None else np.equal.outer(self.y, self.classes)
        return float(np.square(scores - truth[:, -scores.shape[1] :])[rows].mean())


class Scorer:
    """What the pickles of the earliest releases hold in place of `Columns`. It is only ever unpickled."""

    columns: list[Any]
