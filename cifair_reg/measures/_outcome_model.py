"""The outcome model: what each adjustment set's columns predict of the scores, for each group, out of fold.

It is a sum of stages, each fitted to what the earlier ones leave, and each shrunk by the factor that held-out rows
favour: ridge regressions on the columns, and then on their splines and products; the same two for each group's own
departure from those; the means of a wide column's levels; and, where they are worth their time, boosted trees. All
learn from differences within cells alone, so that the effect of the group itself is left out.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..columns import SAMPLE_ROWS, subsample
from ..weights import (
    Calibration,
    Features,
    PropensityWeights,
    causes_in,
    columns_by_set,
    effective_size,
    joint_blocks,
    replaced,
)
from ._pairs import MIN_EFFECTIVE_ROWS
from ._predictions import ranked

_FOLDS = 3
_MAX_GROUPS = 8  # the largest groups get a model of their own, and the others share that of all rows
_MAX_FITTED_ROWS = 40_000
# Lists of columns * outputs * rows. With more, the sets share a model of their common columns.
_MAX_PREDICTIONS = 2**22
_MAX_THOROUGH = 16  # lists of columns * outputs. With more, there is no time for trees, or to look for instruments.
_TREES = {"max_iter": 40, "learning_rate": 0.2, "max_leaf_nodes": 12, "min_samples_leaf": 30, "max_bins": 64}
_MIN_ROWS_FOR_TREES = 1000
_BEARING_LEVEL = 0.01  # of the test that a column does not bear on the scores
_NOISY = 0.5  # weights that keep under this share of a group's effective size are searched for instruments


class OutcomeModel(NamedTuple):
    """Out-of-fold predictions for up to about `SAMPLE_ROWS` of the measured rows.

    Attributes:
        predictions: (sampled rows, lists of columns, outputs, models, k). The first of the k is of the normal score.
        places: each measured row's place among the sampled ones, or -1.
        design_weights: how many measured rows each sampled row stands for.
        list_of_set, model_of_cell: which predictions each adjustment set and each cell uses.
        is_thorough: whether the model had all its columns and stages, so that it may be trusted with an imbalance.
    """

    predictions: np.ndarray
    places: np.ndarray
    design_weights: np.ndarray
    list_of_set: np.ndarray
    model_of_cell: np.ndarray
    is_thorough: bool


def target_weights(table: PropensityWeights) -> np.ndarray:
    """Returns each row's weight in the population that every cell is made to stand for, if it has any weight."""
    given = table.sample_weight if table.target_weight is None else table.target_weight
    return np.ones(len(table)) if given is None else given.double().numpy()


def fit_outcome_model(
    table: PropensityWeights, scores: np.ndarray, are_amounts: bool, outcomes: np.ndarray | None
) -> tuple[PropensityWeights, OutcomeModel | None]:
    """Fits a model to all rows' (rows, outputs) scores. Also returns the weights, `_without_instruments`.

    It predicts each normal score z, and beside it the amount, or else z^2, since a cause that moves only the scores'
    spread moves a selection rate too. For rates by outcome, it also predicts the `outcomes` y, and y z.
    """
    from scipy.special import ndtri

    lists = [tuple(sorted(names, key=str)) for names in columns_by_set(table)]
    if table.set_columns is None or not any(lists):
        return table, None
    person_ids, cells = None if table.people is None else table.people.numpy(), table.cells.index.numpy()
    has_weight = table.weights.any(1).numpy()
    rows, design_weights = subsample(len(table), SAMPLE_ROWS, groups=cells, person_ids=person_ids, among=has_weight)
    is_thorough = len(set(lists)) * scores.shape[1] <= _MAX_THOROUGH
    if not is_thorough and len(set(lists)) * scores.shape[1] * len(rows) > _MAX_PREDICTIONS:
        lists = [tuple(name for name in lists[0] if all(name in names for names in lists))] * len(lists)
    if len(rows) < 2 * MIN_EFFECTIVE_ROWS or not any(lists):
        return table, None

    z = ndtri(ranked(scores[rows]) / (len(rows) + 1))
    parts = [z, scores[rows] if are_amounts else z**2]
    if outcomes is not None:
        parts += [outcomes[rows, None] + 0 * z, outcomes[rows, None] * z]
    targets = np.stack(parts, 2)
    targets = (targets - targets.mean(0)) / targets.std(0).clip(1e-9 * np.abs(targets).max(0) + 1e-300)
    distinct = list(dict.fromkeys(lists))
    fitter = _Fitter(table, rows, distinct, targets.reshape(len(rows), -1))
    # Trees cost most of the time. They pay where the weights leave an imbalance, and narrow the interval of a mean.
    has_trees = is_thorough and (table.is_correctable or (are_amounts and len(rows) >= _MIN_ROWS_FOR_TREES))
    by_trees = [output * len(parts) + are_amounts for output in range(scores.shape[1] * has_trees)]

    predictions = np.zeros((len(rows), len(distinct), scores.shape[1], len(fitter.members), len(parts) + 1), np.float32)
    list_of_set = np.array([distinct.index(names) for names in lists])
    for place, names in enumerate(distinct):
        found = fitter.predicted(names, by_trees)
        predictions[:, place, ..., :-1] = found.reshape(len(rows), -1, *targets.shape[1:]).swapaxes(1, 2)
        if is_thorough and len(rows) == has_weight.sum() and table.cells.n_strata == 1:
            sets = np.flatnonzero(list_of_set == place)
            table, directions = _without_instruments(table, rows, fitter, names, sets)
            predictions[:, place, ..., -1] = directions[:, None]
    places = np.full(len(table), -1)
    places[rows] = np.arange(len(rows))
    return table, OutcomeModel(predictions, places, design_weights, list_of_set, fitter.model_of_cell, is_thorough)


class _Fitter:
    """Fits the (rows, t) standardised `targets` to any of the `lists` of columns, from one set of Gram matrices.

    Attributes:
        members: for each model, a mask of its rows. The last model is of the rows that are in no large group.
    """

    def __init__(
        self, table: PropensityWeights, rows: np.ndarray, lists: Sequence[tuple[Any, ...]], targets: np.ndarray
    ) -> None:
        assert table.set_columns is not None
        names = sorted(set(itertools.chain(*lists)), key=str)
        self.features = Features(table.set_columns.read(rows, names), np.arange(len(rows)))
        self.cells, n_groups = table.cells.index.numpy()[rows], table.cells.n_groups
        sizes = np.bincount(self.cells % n_groups, minlength=n_groups)
        large = np.flatnonzero(sizes >= max(MIN_EFFECTIVE_ROWS, np.sort(sizes)[-_MAX_GROUPS:][0]))
        self.model_of_cell = np.where(np.isin(range(n_groups), large), large.searchsorted(range(n_groups)), len(large))
        self.model_of_cell = np.tile(self.model_of_cell, table.cells.n_strata)
        self._model = self.model_of_cell[self.cells]
        self.members = [self._model == model for model in range(len(large) + 1)]

        # A column's encoding is its linear part. Only a number has splines beside that.
        blocks = {(name,): self.features.encoded(name) for name in names}
        curved = [block for one in lists for block in joint_blocks(one)]
        curved = [
            block for block in dict.fromkeys(curved) if len(block) == 2 or block[0] in self.features.scales.ranges
        ]
        parts = [*blocks.values(), *map(self.features.of, curved)]
        self._blocks, widths = [*blocks, *curved], [part.shape[1] for part in parts]
        self._block_of = np.repeat(np.arange(len(parts)), widths)
        self._is_linear = self._block_of < len(blocks)
        self.matrix = np.hstack(parts)
        self.matrix -= self.matrix.mean(0)
        self._targets = self._within_cells(targets)

        # Folds go by the rows' values, so that neither their order nor the scores' sign matters.
        inputs = self.features.inputs(names).astype(float)
        content = (inputs @ np.cos(np.arange(inputs.shape[1]))).round(6)
        keys = [table.weights[rows, 0].numpy(), *self.features.levels(names).values(), self.cells, content]
        rank = np.lexsort([*(targets * np.sign(np.cos(content + self.cells) @ targets)).round(9).T, *keys]).argsort()
        if table.people is not None:
            rank = pd.factorize(pd.Series(rank).groupby(table.people.numpy()[rows]).transform("min"), sort=True)[0]
        self._fold, self._is_fitted = rank % _FOLDS, rank // _FOLDS % (len(rows) // _MAX_FITTED_ROWS + 1) == 0
        both = np.hstack([self._within_cells(self.matrix), self._targets])
        parts = [both[members & (self._fold == fold)] for fold in range(_FOLDS) for members in self.members]
        self._grams = np.array([part.T @ part for part in parts]).reshape(_FOLDS, -1, both.shape[1], both.shape[1])

    def _within_cells(self, values: np.ndarray) -> np.ndarray:
        return values - pd.DataFrame(values).groupby(self.cells).transform("mean").to_numpy(float)

    def _places(self, names: Sequence[Any]) -> np.ndarray:
        """Returns the positions, in `matrix`, of the features that are made of these columns alone."""
        return np.flatnonzero(np.array([set(block) <= set(names) for block in self._blocks], bool)[self._block_of])

    def linear(self, names: Sequence[Any]) -> np.ndarray:
        places = self._places(names)
        return self.matrix[:, places[self._is_linear[places]]]

    def predicted(self, names: Sequence[Any], by_trees: list[int]) -> np.ndarray:
        """Returns (rows, models, t) out-of-fold predictions. Trees are fitted to the targets at these places."""
        stages = None
        for fold in np.unique(self._fold).tolist():
            held_out, found = self._fold == fold, np.stack(list(self._stages(names, fold, by_trees)), 1)
            stages = found if stages is None else np.where(held_out.reshape(-1, 1, 1, 1), found, stages)
        assert stages is not None
        own = stages[np.arange(len(stages)), :, self._model]
        own = self._within_cells(own.reshape(len(own), -1)).reshape(len(own), -1, own.shape[-1]).T  # (t, stages, rows)
        grams, moments = own @ own.swapaxes(1, 2) + np.eye(own.shape[1]), own @ self._targets.T[..., None]
        shrinkage = np.linalg.solve(grams, moments)[..., 0].clip(0, 2)
        return np.einsum("rsmt,ts->rmt", stages, shrinkage.astype(np.float32))

    def _stages(self, names: Sequence[Any], fold: int, by_trees: list[int]) -> Iterator[np.ndarray]:
        """Yields each stage's (rows, models, t) predictions, as fitted to the rows outside this fold."""
        places, width, count = self._places(names), self.matrix.shape[1], len(self.members)
        grams = (self._grams.sum(0) - self._grams[fold])[:, places]
        grams, moments, features = grams[:, :, places], grams[:, :, width:], self.matrix[:, places]
        linear, left = int(self._is_linear[places].sum()), self._targets
        for is_shared, used in itertools.product((True, False), (linear, len(places))):
            gram, moment = (one.sum(0, keepdims=True) if is_shared else one for one in (grams, moments))
            slopes = np.zeros_like(moments)
            slopes[:, :used] = np.linalg.solve(gram[:, :used, :used] + used / 2 * np.eye(used), moment[:, :used])
            slopes[-1] *= is_shared
            moments = moments - grams @ slopes
            found = (features @ np.hstack(slopes).astype(np.float32)).reshape(len(features), count, -1)
            left = left - found[np.arange(len(left)), self._model]
            yield found

        train = self._fold != fold
        for levels in self.features.levels(names).values():
            guess, sizes = np.zeros_like(left), np.bincount(levels, train) + 1  # an imagined row shrinks each mean
            for _ in range(4):  # levels and cells go together, so their means are fitted in turn
                rest = (self._within_cells(left - guess) + guess) * train[:, None]
                guess = np.column_stack([(np.bincount(levels, column) / sizes)[levels] for column in rest.T])
            left = left - guess
            yield guess[:, None].repeat(count, 1).astype(np.float32)
        if by_trees and linear and (train := train & self._is_fitted).any():
            from sklearn.ensemble import HistGradientBoostingRegressor

            found, left = np.zeros((len(left), count, left.shape[1]), np.float32), self._within_cells(left)
            for place in by_trees:
                trees = HistGradientBoostingRegressor(**_TREES, early_stopping=False, random_state=0)
                trees.fit(features[train, :linear], left[train, place])
                found[self._fold == fold, :, place] = trees.predict(features[self._fold == fold, :linear])[:, None]
            yield found

    def bearing(self, names: Sequence[Any]) -> list[Any]:
        """Lists the columns that bear on some target given the others, by Wald's test in each large group.

        A wide column always counts as bearing.
        """
        from scipy.special import chdtrc

        places, width = self._places(names), self.matrix.shape[1]
        blocks = [np.flatnonzero([name in self._blocks[one] for one in self._block_of[places]]) for name in names]
        statistics = np.zeros((len(names), self._targets.shape[1]))
        for gram, members in zip(self._grams.sum(0), self.members[:-1], strict=False):
            inverse, moments = np.linalg.inv(gram[np.ix_(places, places)] + np.eye(len(places))), gram[places, width:]
            slopes = inverse @ moments
            variances = (gram.diagonal()[width:] - (slopes * moments).sum(0)) / max(members.sum() - len(places), 1)
            for found, own in zip(statistics, blocks, strict=True):
                found += (slopes[own] * np.linalg.solve(inverse[np.ix_(own, own)], slopes[own])).sum(0) / variances
        degrees = np.array([[len(own) * (len(self.members) - 1)] for own in blocks])
        bears = ~(chdtrc(degrees, statistics) > _BEARING_LEVEL / statistics.shape[1]).all(1)
        return [name for name, one in zip(names, bears, strict=True) if one or self.features.levels([name])]


def _without_instruments(
    table: PropensityWeights, rows: np.ndarray, fitter: _Fitter, names: tuple[Any, ...], sets: np.ndarray
) -> tuple[PropensityWeights, np.ndarray]:
    """Takes the instruments out of these sets' weights: columns that move the groups, but do not bear on the scores.

    Weighting by them only adds noise. So where it more than halves a large group's effective size, its weights are
    calibrated anew on the other columns. A test can miss a slight effect, so the instruments are still adjusted for by
    regression, which costs far less. Beside the weights it returns the (rows, models) regressors for that: the
    direction, among all linear features, in which each group differs from everyone.
    """
    assert table.adjustment_sets is not None
    covered, large = {*names, *table.sensitive, *table.admissible}, fitter.members[:-1]
    sets = sets[[set(causes_in([table.adjustment_sets[one]])) <= covered for one in sets]]
    target, directions = target_weights(table)[rows], np.zeros((len(rows), len(fitter.members)))

    def sizes(weights: np.ndarray) -> np.ndarray:
        return np.array([effective_size(weights[members]) for members in large])

    before = sizes(table.weights[rows, sets[0]].double().numpy()) if len(sets) else sizes(target)
    if (before >= _NOISY * sizes(target)).all() or len(bearing := fitter.bearing(names)) == len(names):
        return table, directions
    calibration = Calibration(fitter.features, fitter.cells, target, np.arange(len(rows)))
    found = calibration.tilted(target, bearing).weights
    gains = _NOISY * sizes(found) > np.maximum(before, sizes(calibration.tilted(target, names).weights))
    weights, linear = table.weights.numpy().copy(), fitter.linear(names).astype(float)
    for model, members in itertools.compress(enumerate(large), gains):
        weights[np.ix_(rows[members], sets)] = found[members, None]
        spread = np.cov(linear[members].T, aweights=found[members]) + np.eye(linear.shape[1]) / members.sum()
        apart = np.average(linear, 0, target) - np.average(linear[members], 0, found[members])
        directions[:, model] = linear @ np.linalg.solve(spread, apart)
    directions /= directions.std(0).clip(1e-12)
    return replaced(table, weights=torch.from_numpy(weights)), directions
