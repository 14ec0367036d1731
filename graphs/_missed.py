"""Causes of the intervened clusters that no correlation shows: a U-shape, a band, a product, an either-or.

Given its parents, a cluster is independent of all that it does not cause. A search over simple shapes, and then
boosted trees, try to refute that on held-out rows. They predict what the parents leave unexplained, and their
prediction counts only as far as the parents could not have made it too, so an imperfect model of the parents' effect is
not taken for a new cause.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ._adjustment import AdjustmentSet
from ._blocks import Column
from ._clusters import cluster_by_column, ordered
from ._cpdag import ClusterCPDAG
from ._errors import joined, notify
from ._knowledge import Constraints
from ._parts import node_of

_MIN_ROWS, _MAX_ROWS = 400, 16_000
_SURE, _SURE_OF_WHICH = 4.0, 3.0  # standard errors
_MANY_VALUES = 20
_STEADYING = 10.0  # keeps a rule that rests on a few rows from winning
_MAX_TARGETS, _MAX_CHECKS, _MAX_FOUND = 6, 4, 5  # for one cluster


def with_missed_causes(
    frame: pd.DataFrame,
    cpdag: ClusterCPDAG,
    intervened: Sequence[str],
    sets_of: Callable[[ClusterCPDAG], list[AdjustmentSet]],
    constraints: Constraints,
    ids: Any,
) -> ClusterCPDAG:
    """The graph with an edge for each missed cause that knowledge allows: undirected, unless knowledge directs it."""
    if len(frame) < _MIN_ROWS:
        return cpdag
    rows = _Rows(frame, ids)
    for name in intervened:
        node, own = node_of(cpdag, name), cpdag.merged.get(name) or cpdag.clusters[name]
        allowed = {other for other in cpdag.clusters if (other, name) not in constraints.forbidden}
        found: list[str] = []
        while len(found) < _MAX_FOUND:
            checks = _checks(cpdag, node, [one[own] for one in sets_of(cpdag)], allowed, found)
            each = (_confirmed(rows, cpdag, own, *check) for check in checks)
            new = next(filter(None, each), [])[: _MAX_FOUND - len(found)]
            if not new:
                break
            found += new
            arrows = {(cause, node) for cause in new if (name, cause) in constraints.forbidden}
            lines = [*cpdag.undirected, *((cause, node) for cause in new if (cause, node) not in arrows)]
            cpdag = dataclasses.replace(cpdag, directed=cpdag.directed | arrows, undirected=lines)  # type: ignore[arg-type]
        if found:
            notify(
                f"The independence tests saw no link, but a flexible model predicts {joined(own)} from "
                f"{joined(found)} on "
                "held-out rows. The adjustment sets now cover that as a possible cause. If it is none, say so with "
                "`Knowledge(forbidden=...)`."
            )
    return cpdag


def _columns(cpdag: ClusterCPDAG, names: Iterable[str]) -> dict[str, tuple[str, ...]]:
    return {name: cpdag.clusters[name] for name in ordered(names)}


def _confirmed(
    rows: _Rows, cpdag: ClusterCPDAG, own: Sequence[str], conditions: list[set[str]], others: set[str]
) -> list[str]:
    """Those of `others` that predict `own` given each of the `conditions`."""
    found = ordered(others)
    for given in conditions:
        found = found and rows.causes(own, _columns(cpdag, given), _columns(cpdag, found))
    return found


def _checks(
    cpdag: ClusterCPDAG, node: str, listed: list[tuple[str, ...]], allowed: set[str], found: list[str]
) -> Iterator[tuple[list[set[str]], set[str]]]:
    """Sets of clusters to condition on, and the clusters that the graph calls unrelated given at least one of those.

    A missed cause shows under any set that calls it unrelated, so a set that would test nothing new is passed over.
    """
    arrows = nx.DiGraph(list(cpdag.directed))
    arrows.add_nodes_from(cpdag.clusters)
    either = nx.compose(arrows, nx.Graph(list(cpdag.undirected)).to_directed())
    neighbours, owner = set(nx.all_neighbors(either, node)), cluster_by_column(cpdag.clusters)
    untested = allowed - neighbours - nx.descendants(arrows, node) - {node}
    listed_clusters = ({owner[column] for column in columns} - {node} for columns in listed)
    parent_sets = [parents for parents in listed_clusters if parents >= set(found)]
    unrelated = [untested - nx.descendants(nx.restricted_view(either, parents, []), node) for parents in parent_sets]
    candidates, conditioned = set(untested), set[str]()
    for _ in range(_MAX_CHECKS):
        # Of equally useful sets the largest is taken, as a cause may act only together with a known one.
        worth = [(len(own & untested), len(parents)) for own, parents in zip(unrelated, parent_sets, strict=True)]
        if not worth or max(worth)[0] == 0:
            break
        best = worth.index(max(worth))
        yield [parent_sets[best]], unrelated[best]
        untested, conditioned = untested - unrelated[best], conditioned | parent_sets[best]

    # All else must say nothing given all that borders on the cluster.
    blanket = neighbours.union(*(either.pred[child] for child in either.succ[node])) - {node}
    unconditioned = neighbours - conditioned - set(arrows.succ[node])
    if (candidates if unconditioned else untested) - blanket:
        yield [blanket], candidates - blanket
    # A cluster beside one of its effects is that effect's cause or effect: unrelated either without it, or given it.
    for other in ordered(untested & blanket)[:_MAX_CHECKS] if parent_sets else ():
        partners = candidates - untested - blanket
        yield [max(parent_sets, key=len), blanket - {other}], {other} | partners


class _Rows:
    """A sample of the rows in two halves, with each person in one."""

    def __init__(self, frame: pd.DataFrame, ids: Any) -> None:
        self._rng = np.random.default_rng(0)
        people = np.arange(len(frame)) if ids is None else pd.factorize(np.asarray(ids), use_na_sentinel=False)[0]
        people = self._rng.permutation(people.max() + 1)[people]
        chosen = np.argsort(people, kind="stable")[:_MAX_ROWS]
        self._frame, self._people, self._coded = frame.iloc[chosen], people[chosen], dict[str, Column]()
        self._held_out = self._people % 2 == 1

    def _column(self, name: str) -> Column:
        if name not in self._coded:
            self._coded[name] = Column(self._frame[name])
        return self._coded[name]

    def _matrix(self, names: Iterable[str]) -> np.ndarray:
        columns = map(self._column, names)
        parts = [part(slice(None)) for one in columns for part in (one.main_features(), *one.extra_features(False))]
        return np.column_stack([np.empty((len(self._frame), 0)), *parts])

    def _targets(self, names: Sequence[str]) -> list[np.ndarray]:
        """Indicators of the commonest values, but one of each column. A number with many has three ranges instead."""
        found: list[tuple[int, np.ndarray]] = []
        for name in names:
            codes = pd.factorize(self._frame[name], use_na_sentinel=False)[0]
            if codes.max() >= _MANY_VALUES and self._column(name).codes is None:
                values = self._column(name).numbers(slice(None))
                found += enumerate(values > edge for edge in np.quantile(values, [0.5, 0.8, 0.2]))
                continue
            common = np.argsort(-np.bincount(codes), kind="stable")
            found += [
                (rank, codes == code) for rank, code in enumerate(common[: max(len(common) - 1, 1)][:_MAX_TARGETS])
            ]
        usable = [one for _, one in sorted(found, key=lambda pair: pair[0]) if one[~self._held_out].sum() >= 20]
        return [one.astype(float) for one in usable if (~one[~self._held_out]).sum() >= 20][:_MAX_TARGETS]

    def causes(
        self, own: Sequence[str], parents: dict[str, tuple[str, ...]], others: dict[str, tuple[str, ...]]
    ) -> list[str]:
        """Those of `others` that help to predict `own` beyond `parents`, strongest first."""
        given = self._matrix(column for columns in parents.values() for column in columns)
        blocks = [self._matrix(columns) for columns in others.values()]
        everything, test = np.column_stack([*blocks, given]), self._held_out
        if everything.shape[1] == given.shape[1] or test.sum() < _MIN_ROWS / 4:
            return []
        owners = [name for name, block in zip(others, blocks, strict=True) for _ in range(block.shape[1])]
        ranks = _centred_ranks(everything)
        for target in self._targets(own):
            left = target - _predicted(given, target, ~test, is_share=True)
            guess, places = _best_rule(ranks, len(owners), left, ~test)
            if self._is_new(guess, target, left, given):
                return list(dict.fromkeys(owners[place] for place in places if place < len(owners)))
            trees = _trees(60).fit(everything[~test], left[~test])
            guess = trees.predict(everything)
            if not self._is_new(guess, target, left, given):
                continue
            losses = {}
            for name in others:
                shuffled, own_places = everything[test], np.flatnonzero([owner == name for owner in owners])
                shuffled[:, own_places] = self._rng.permutation(shuffled[:, own_places])
                losses[name] = left[test] * (guess[test] - trees.predict(shuffled))
            first, *rest = sorted(losses, key=lambda name: -losses[name].mean())
            strong = (name for name in rest if losses[name].mean() > losses[first].mean() / 4)
            return [first, *(name for name in strong if self._z(losses[name]) > _SURE_OF_WHICH)]
        return []

    def _is_new(self, guess: np.ndarray, target: np.ndarray, left: np.ndarray, given: np.ndarray) -> bool:
        """Whether, on the held-out rows, `guess` surely says more about `target` than `given` does."""
        test = self._held_out
        if self._z(left[test] * (guess[test] - guess[test].mean())) < _SURE - 1:
            return False
        left = target - _predicted(given, target, ~test, is_share=True, rounds=40)
        return self._z(left[test] * (guess - _predicted(given, guess, ~test, rounds=100))[test]) > _SURE

    def _z(self, terms: np.ndarray) -> float:
        """The held-out rows' mean over its standard error."""
        sums = np.bincount(self._people[self._held_out], terms - terms.mean())
        return float(terms.sum() / np.sqrt(np.square(sums).sum() + 1e-12))


def _centred_ranks(features: np.ndarray) -> np.ndarray:
    ranks = pd.DataFrame(features).rank(pct=True).to_numpy(np.float32)
    return (ranks - ranks.mean(0)) / ranks.std(0).clip(1e-9)


def _best_rule(ranks: np.ndarray, n_own: int, left: np.ndarray, train: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The wave in one of the first `n_own` features, or its product with any other, that best follows `left`.

    Among many columns, trees need far more rows to find a weak cause of these common shapes.
    """
    own, weights = ranks[train], left[train].astype(np.float32)[:, None]
    products = (own[:, :n_own] * weights).T @ own / np.sqrt((own[:, :n_own] * weights).T ** 2 @ own**2 + _STEADYING)
    first, second = map(int, np.unravel_index(np.abs(products).argmax(), products.shape))
    best, rule, places = abs(products[first, second]), ranks[:, first] * ranks[:, second], [first, second]
    for waves in range(2, 6):
        values = np.cos((ranks[:, :n_own] / 12**0.5 + 0.5) * np.pi * waves)
        terms = (values[train] - values[train].mean(0)) * weights
        scores = np.abs(terms.sum(0)) / np.sqrt(np.square(terms).sum(0) + _STEADYING)
        if scores.max() > best:
            best, rule, places = scores.max(), values[:, scores.argmax()], [int(scores.argmax())]
    return rule * np.sign(np.cov(rule[train], left[train])[0, 1]), places


def _trees(rounds: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor

    # An either-or shows in no single column, and is found only by splits that were not chosen from all columns.
    sizes = {"max_iter": rounds, "max_bins": 32, "max_leaf_nodes": 16, "min_samples_leaf": 30, "max_features": 0.3}
    return HistGradientBoostingRegressor(**sizes, early_stopping=False, random_state=0)


def _predicted(
    features: np.ndarray, target: np.ndarray, train: np.ndarray, *, is_share: bool = False, rounds: int = 0
) -> np.ndarray:
    """For all rows, by a linear or logistic model, and then so many rounds of trees."""
    from sklearn.linear_model import LogisticRegression, Ridge

    if features.shape[1] == 0:
        return np.full(len(target), target[train].mean())
    model = (LogisticRegression(max_iter=500) if is_share else Ridge()).fit(features[train], target[train])
    linear = model.predict_proba(features)[:, 1] if is_share else model.predict(features)
    return linear + (_trees(rounds).fit(features[train], (target - linear)[train]).predict(features) if rounds else 0)
