"""Causes of the intervened clusters that the independence tests miss, such as a U-shape, a product or many weak ones.

Given its parents, a cluster is independent of every cluster that it does not cause. This module tries to refute that
independence on held-out rows, with a generalised covariance test. For a 0/1 target T made from the cluster, and parents
P, it fits a function f of the other clusters to the residual T - E[T | P]: first by a search over simple shapes, and
then by boosted trees. It then tests whether

    mean((T - E[T | P]) * (f - E[f | P])) > 0.

Since f is residualised too, an imperfect model of the parents' effect is not taken for a new cause.

Two kinds of dependence are spread too thinly to be learned from half of the rows. They get score tests of the logistic
model of T given P, on one row of each person: a column with hundreds of levels, and many weak causes together.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from cifair_reg.columns import assign_folds, subsample, whitener
from cifair_reg.diagnostics import notify

from ._adjustment import AdjustmentMapping
from ._clusters import Clusters, cluster_by_column, ordered
from ._cpdag import ClusterCPDAG, arrows_of, columns_of, node_of
from ._features import MAX_LEVELS, Column
from ._knowledge import EdgeConstraints

_MIN_ROWS = 400  # a smaller table is not checked
_MAX_ROWS = 16_000  # a larger table is sampled
_Z_ANY_CAUSE = 4.0  # the held-out z-score that shows that some cause was missed
_Z_FURTHER_CAUSE = 3.0  # the z-score of permutation importance that names a cluster besides the most important one
_Z_LEVELS = 3.5  # the z-score that shows that a column's levels differ; its upper tail is heavier than a normal's
_JOINT_ALPHA = 0.01  # the level of the joint test, shared among a cluster's 0/1 targets
_MIN_EXPECTED_ROWS = 5  # of the rarer class, in a level that joins the joint test (Cochran's rule)
_MAX_DISCRETE_VALUES = 20  # a numeric column with more values is predicted as three ranges
_MIN_CLASS_ROWS = 20  # the training rows that a 0/1 target needs of each value
_VARIANCE_OFFSET = 10.0  # added to a z-score's variance, so that a shape that rests on a few rows does not win
_LEVELS_VARIANCE_OFFSET = 0.5  # likewise for the levels' z-score, where few pairs of rows share a level
_MAX_TARGETS = 6  # 0/1 targets predicted for one cluster
_MAX_CHECKS = 4  # conditioning sets of each kind in one round
_MAX_FOUND = 5  # causes added to one cluster


def with_missed_causes(
    frame: pd.DataFrame,
    cpdag: ClusterCPDAG,
    intervened: Sequence[str],
    sets_of: Callable[[ClusterCPDAG], list[AdjustmentMapping]],
    constraints: EdgeConstraints,
    ids: Any,
) -> ClusterCPDAG:
    """Adds an edge for each missed cause that knowledge allows. The edge is undirected, unless knowledge directs it.

    Clusters that matter only jointly become `guests`. An edge for each would double the sets for each.

    Args:
        intervened: the names of the sensitive and admissible clusters.
        sets_of: lists a graph's adjustment sets, which change with each added edge.
        ids: each row's person id, or None.
    """
    if len(frame) < _MIN_ROWS:
        return cpdag
    sample = _HoldoutSample(frame, cpdag.clusters, ids)
    for name in intervened:
        node = node_of(cpdag, name)
        effect = columns_of(cpdag, name)
        allowed = {other for other in cpdag.clusters if (other, name) not in constraints.forbidden}
        found: list[str] = []
        while len(found) < _MAX_FOUND:
            checks = _checks(cpdag, name, [one[effect] for one in sets_of(cpdag)], allowed, found)
            each = (sample.causes(effect, *check) for check in checks)
            new = next(filter(None, each), [])[: _MAX_FOUND - len(found)]
            if not new:
                break
            found += new
            arrows = {(cause, node) for cause in new if (name, cause) in constraints.forbidden}
            lines = [*cpdag.undirected, *((cause, node) for cause in new if (cause, node) not in arrows)]
            cpdag = dataclasses.replace(cpdag, directed=cpdag.directed | arrows, undirected=lines)  # type: ignore[arg-type]
        if found:
            notify("possible-cause-added", effect=effect, causes=found)
        checks = _checks(cpdag, name, [one[effect] for one in sets_of(cpdag)], allowed, found)
        weak = ordered({other for check in checks for other in sample.joint_causes(effect, *check)})
        if weak:
            notify("weak-causes-added", effect=effect, causes=weak)
            guests = (*cpdag.guests.get(name, ()), *(column for other in weak for column in cpdag.clusters[other]))
            cpdag = dataclasses.replace(cpdag, guests=cpdag.guests | {name: guests})
    return cpdag


def _checks(
    cpdag: ClusterCPDAG, name: str, listed: list[tuple[str, ...]], allowed: set[str], found: list[str]
) -> Iterator[tuple[list[set[str]], set[str]]]:
    """Yields the independences to test, each as (conditioning sets, candidate clusters).

    The graph calls the candidates independent of `name` given at least one of the conditioning sets. A missed cause
    shows under any set that calls it independent, so a set that would test no new candidate is passed over.

    Args:
        listed: the columns that each adjustment set gives `name` as its parents.
        allowed: the clusters that knowledge allows to cause `name`.
        found: the missed causes that have been added so far.
    """
    node = node_of(cpdag, name)
    arrows = arrows_of(cpdag)
    either = cpdag.to_networkx()  # an undirected edge points both ways
    owner = cluster_by_column(cpdag.clusters)
    neighbours = {*nx.all_neighbors(either, node), *(owner[column] for column in cpdag.earlier.get(name, ()))} - {node}
    untested = allowed - neighbours - nx.descendants(arrows, node) - {node}
    listed_clusters = ({owner[column] for column in columns} - {node} for columns in listed)
    parent_sets = [parents for parents in listed_clusters if parents >= set(found)]
    unrelated = [untested - nx.descendants(nx.restricted_view(either, parents, []), node) for parents in parent_sets]
    candidates = set(untested)
    conditioned: set[str] = set()
    for _ in range(_MAX_CHECKS):
        # Of equally useful sets the largest is taken, as a cause may act only together with a known one.
        usefulness = [
            (len(others & untested), len(parents)) for others, parents in zip(unrelated, parent_sets, strict=True)
        ]
        if not usefulness or max(usefulness)[0] == 0:
            break
        best = usefulness.index(max(usefulness))
        yield [parent_sets[best]], unrelated[best]
        untested = untested - unrelated[best]
        conditioned = conditioned | parent_sets[best]

    # Given its Markov blanket, the cluster is independent of all the rest.
    blanket = neighbours.union(*(either.pred[child] for child in either.succ[node])) - {node}
    unconditioned = neighbours - conditioned - set(arrows.succ[node])
    if (candidates if unconditioned else untested) - blanket:
        yield [blanket], candidates - blanket
    if not parent_sets:
        return
    # A cluster next to an effect of `node` causes that effect or is caused by it. So the cluster is independent of
    # `node` either given the parents alone, or given the rest of the blanket.
    for other in ordered(untested & blanket)[:_MAX_CHECKS]:
        partners = candidates - untested - blanket
        yield [max(parent_sets, key=len), blanket - {other}], {other} | partners


class _HoldoutSample:
    """A sample of the rows, split into a training and a held-out half. A person's rows stay in one half."""

    def __init__(self, frame: pd.DataFrame, clusters: Clusters, ids: Any) -> None:
        self._clusters = clusters
        self._rng = np.random.default_rng(0)
        person_ids = np.arange(len(frame)) if ids is None else pd.factorize(np.asarray(ids), use_na_sentinel=False)[0]
        chosen = subsample(len(frame), _MAX_ROWS, person_ids=person_ids).rows
        self._frame = sample = frame.iloc[chosen]
        self._person_ids = person_ids[chosen]
        self._column = functools.cache(lambda name: Column(sample[name]))
        self._held_out = assign_folds(self._person_ids, 2) == 1
        self._first_rows = np.unique(self._person_ids, return_index=True)[1]

    def _features(self, clusters: Iterable[str]) -> np.ndarray:
        columns = (self._column(column) for name in clusters for column in self._clusters[name])
        parts = [part(slice(None)) for one in columns for part in (one.main_features(), *one.extra_features(False))]
        return np.column_stack([np.empty((len(self._frame), 0)), *parts])

    def _targets(self, names: Sequence[str]) -> list[np.ndarray]:
        """The 0/1 targets that stand for these columns.

        Each indicates one of a column's commonest values, of which one is left out. For a number with many values, the
        targets indicate whether it exceeds its median, its 80th percentile and its 20th.
        """
        found: list[tuple[int, np.ndarray]] = []
        for name in names:
            codes = pd.factorize(self._frame[name], use_na_sentinel=False)[0]
            if codes.max() >= _MAX_DISCRETE_VALUES and self._column(name).codes is None:
                values = self._column(name).numbers(slice(None))
                found += enumerate(values > edge for edge in np.quantile(values, [0.5, 0.8, 0.2]))
                continue
            by_count = np.argsort(-np.bincount(codes), kind="stable")
            n_targets = min(max(len(by_count) - 1, 1), _MAX_TARGETS)
            found += enumerate(codes == code for code in by_count[:n_targets])
        train = ~self._held_out
        targets = [target for _, target in sorted(found, key=lambda pair: pair[0])]  # each column's first, then second
        usable = [target for target in targets if min(target[train].sum(), (~target[train]).sum()) >= _MIN_CLASS_ROWS]
        return [target.astype(float) for target in usable[:_MAX_TARGETS]]

    def causes(self, effect: Sequence[str], conditions: list[set[str]], candidates: set[str]) -> list[str]:
        """The `candidates` that predict the columns `effect` given each of the `conditions`, strongest first."""
        found = ordered(candidates)
        for given in conditions:
            check = effect, ordered(given), ordered(found)
            found = found and (self._with_unlike_levels(*check) or self._predictors(*check))
        return found

    def joint_causes(self, effect: Sequence[str], conditions: list[set[str]], candidates: set[str]) -> set[str]:
        """All the `candidates` if together they predict the columns `effect` given each of `conditions`, else none."""
        others = self._features(ordered(candidates))[self._first_rows]
        for parents in conditions:
            given = self._features(ordered(parents))[self._first_rows]
            p_values = [_joint_p_value(others, given, *fit) for fit in self._logistic_fits(effect, given)]
            if min(p_values, default=1) * max(len(p_values), 1) > _JOINT_ALPHA:
                return set()
        return candidates

    def _with_unlike_levels(self, effect: Sequence[str], parents: list[str], others: list[str]) -> list[str]:
        """Those of `others` with a column of more levels than get features, whose levels differ in `effect`."""
        columns = (
            (name, pd.factorize(self._frame[column].iloc[self._first_rows], use_na_sentinel=False)[0])
            for name in others
            for column in self._clusters[name]
            if self._column(column).codes is not None
        )
        wide = [(name, codes) for name, codes in columns if codes.max() >= MAX_LEVELS]
        fits = list(self._logistic_fits(effect, self._features(parents)[self._first_rows])) if wide else []
        return ordered({name for name, codes in wide for fit in fits if _levels_z_score(codes, *fit) > _Z_LEVELS})

    def _logistic_fits(self, effect: Sequence[str], given: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each target, its residuals and variances given these features, on one row of each person."""
        for target in (one[self._first_rows] for one in self._targets(effect)):
            if min(target.sum(), (1 - target).sum()) >= _MIN_CLASS_ROWS:
                probability = _predicted(given, target, np.full(len(target), True), is_binary=True)
                yield target - probability, probability * (1 - probability)

    def _predictors(self, effect: Sequence[str], parents: list[str], others: list[str]) -> list[str]:
        """The clusters among `others` that help to predict the columns `effect` beyond `parents`, strongest first.

        If the trees find a dependence, permutation importance on the held-out rows says which clusters carry it.
        """
        given = self._features(parents)
        blocks = [self._features([name]) for name in others]
        everything = np.column_stack([*blocks, given])
        test = self._held_out
        if everything.shape[1] == given.shape[1] or test.sum() < _MIN_ROWS / 4:
            return []
        owners = [name for name, block in zip(others, blocks, strict=True) for _ in range(block.shape[1])]
        ranks = _centred_ranks(everything)
        for target in self._targets(effect):
            residual = target - _predicted(given, target, ~test, is_binary=True)
            prediction, places = _best_shape(ranks, len(owners), residual, ~test)
            if self._adds_information(prediction, target, residual, given):
                return list(dict.fromkeys(owners[place] for place in places if place < len(owners)))
            trees = _trees(60).fit(everything[~test], residual[~test])
            prediction = trees.predict(everything)
            if not self._adds_information(prediction, target, residual, given):
                continue
            importances = {}
            for name in others:
                shuffled = everything[test]
                features = np.flatnonzero([owner == name for owner in owners])
                shuffled[:, features] = self._rng.permutation(shuffled[:, features])
                importances[name] = residual[test] * (prediction[test] - trees.predict(shuffled))
            first, *rest = sorted(importances, key=lambda name: -importances[name].mean())
            strong = (name for name in rest if importances[name].mean() > importances[first].mean() / 4)
            return [first, *(name for name in strong if self._z_score(importances[name]) > _Z_FURTHER_CAUSE)]
        return []

    def _adds_information(
        self, prediction: np.ndarray, target: np.ndarray, residual: np.ndarray, given: np.ndarray
    ) -> bool:
        """Whether, on the held-out rows, `prediction` says significantly more about `target` than `given` does.

        A cheap test with the logistic `residual` comes first. If that passes, both `target` and `prediction` are
        residualised on `given` with trees, and the mean product of the two residuals is tested.
        """
        test = self._held_out
        if self._z_score(residual[test] * (prediction[test] - prediction[test].mean())) < _Z_ANY_CAUSE - 1:
            return False
        residual = target - _predicted(given, target, ~test, is_binary=True, rounds=40)
        unexplained = prediction - _predicted(given, prediction, ~test, rounds=100)
        return self._z_score(residual[test] * unexplained[test]) > _Z_ANY_CAUSE

    def _z_score(self, terms: np.ndarray) -> float:
        """The z-score of the held-out rows' mean, with a standard error that is clustered by person."""
        sums = np.bincount(self._person_ids[self._held_out], terms - terms.mean())
        return float(terms.sum() / np.sqrt(np.square(sums).sum() + 1e-12))


def _joint_p_value(others: np.ndarray, given: np.ndarray, residual: np.ndarray, variance: np.ndarray) -> float:
    """Rao's score test that the features `others` all have slope 0 in a logistic regression that has `given`.

    With X the part of `others` that `given` does not explain, U = X' residual and I = X' diag(variance) X, the
    statistic U' I^-1 U is chi-squared with the rank of I as its degrees of freedom.
    """
    from scipy.special import chdtrc

    # A rare level, or a long tail, beside a rare group would be far from chi-squared.
    others = _centred_ranks(others[:, variance @ (others != np.median(others, axis=0)) >= _MIN_EXPECTED_ROWS])
    known = np.column_stack([np.ones(len(given)), given])
    weighted = known.T * variance
    others = others - known @ np.linalg.pinv(weighted @ known, hermitian=True) @ (weighted @ others)
    scores = residual @ others @ whitener((others.T * variance) @ others, tolerance=1e-3)
    return float(chdtrc(len(scores), scores @ scores)) if len(scores) else 1.0


def _levels_z_score(codes: np.ndarray, residual: np.ndarray, variance: np.ndarray) -> float:
    """The z-score of the correlation between the residuals of two rows that share a level.

    It sums residual_i * residual_j over such pairs, divided by the level's rows, so that a level of any size counts
    and no large one decides.
    """
    sums, squares, spreads, spread_squares = (
        np.bincount(codes, one) for one in (residual, residual**2, variance, variance**2)
    )
    counts = np.bincount(codes)
    null_variance = 2 * ((spreads**2 - spread_squares) / counts**2).sum()
    return float(((sums**2 - squares) / counts).sum() / np.sqrt(null_variance + _LEVELS_VARIANCE_OFFSET))


def _centred_ranks(features: np.ndarray) -> np.ndarray:
    """Each column's ranks, standardised to mean 0 and variance 1."""
    ranks = pd.DataFrame(features).rank(pct=True).to_numpy(np.float32)
    return (ranks - ranks.mean(0)) / ranks.std(0).clip(1e-9)


def _best_shape(
    ranks: np.ndarray, n_candidates: int, residual: np.ndarray, train: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """The simple function of the features that best follows `residual`, and the positions of the features it uses.

    It is a cosine of one of the first `n_candidates` features, or the product of one of them with any feature. Among
    many columns, trees need far more rows to find a weak cause of these common shapes.
    """
    features = ranks[train]
    weights = residual[train].astype(np.float32)[:, None]
    weighted = (features[:, :n_candidates] * weights).T
    product_scores = weighted @ features / np.sqrt(weighted**2 @ features**2 + _VARIANCE_OFFSET)
    first, second = map(int, np.unravel_index(np.abs(product_scores).argmax(), product_scores.shape))
    best_score = abs(product_scores[first, second])
    shape = ranks[:, first] * ranks[:, second]
    places = [first, second]

    uniform = ranks[:, :n_candidates] / 12**0.5 + 0.5  # standardised ranks, back between 0 and 1
    for frequency in range(2, 6):
        cosines = np.cos(uniform * np.pi * frequency)
        terms = (cosines[train] - cosines[train].mean(0)) * weights
        scores = np.abs(terms.sum(0)) / np.sqrt(np.square(terms).sum(0) + _VARIANCE_OFFSET)
        if scores.max() > best_score:
            best_score = scores.max()
            shape = cosines[:, scores.argmax()]
            places = [int(scores.argmax())]
    return shape * np.sign(np.cov(shape[train], residual[train])[0, 1]), places


def _trees(rounds: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor

    # An exclusive or shows in no single column, and is found only by splits that were not chosen from all columns.
    sizes = {"max_iter": rounds, "max_bins": 32, "max_leaf_nodes": 16, "min_samples_leaf": 30, "max_features": 0.3}
    return HistGradientBoostingRegressor(**sizes, early_stopping=False, random_state=0)


def _predicted(
    features: np.ndarray, target: np.ndarray, train: np.ndarray, *, is_binary: bool = False, rounds: int = 0
) -> np.ndarray:
    """Fits on the `train` rows and predicts all: a linear or logistic model, plus `rounds` of trees on its errors."""
    from sklearn.linear_model import LogisticRegression, Ridge

    if features.shape[1] == 0:
        return np.full(len(target), target[train].mean())
    model = (LogisticRegression(max_iter=500) if is_binary else Ridge()).fit(features[train], target[train])
    linear = model.predict_proba(features)[:, 1] if is_binary else model.predict(features)
    if not rounds:
        return linear
    trees = _trees(rounds).fit(features[train], (target - linear)[train])
    return linear + trees.predict(features)
