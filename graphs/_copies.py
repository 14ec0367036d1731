"""Columns that other clusters determine. Given its copy, a column looks independent of everything."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import networkx as nx
import numpy as np

from cifair_reg.columns import RANK_TOLERANCE
from cifair_reg.diagnostics import notify

from ._blocks import Moments
from ._clusters import Clusters, ordered


class Merger(NamedTuple):
    names: dict[str, str]  # each cluster's name once copies are merged
    copies: frozenset[str]  # the columns that other clusters determine


def merge_copies(moments: Moments, clusters: Clusters) -> Merger:
    """Merges clusters that hold copies or linear combinations of one another's columns, with a notice for each."""
    own = {
        name: np.concatenate([moments.of_column[column] for column in members]) for name, members in clusters.items()
    }
    # With few rows, columns span each other by chance, and only a pair of clusters can be judged.
    enough_rows = 2 * sum(map(len, own.values())) < moments.n_rows
    candidates = [list(clusters)] if enough_rows else [list(pair) for pair in itertools.combinations(clusters, 2)]
    links = nx.Graph()
    copies = set()
    for names in candidates:
        for column, tied in _determined(moments, clusters, {name: own[name] for name in names}).items():
            copies.add(column)
            nx.add_path(links, tied)

    merged = {name: name for name in clusters}
    for component in sorted(map(ordered, nx.connected_components(links)), key=str):
        # A name that the user chose outlives one that is only a column's.
        kept = next((name for name in component if clusters[name] != (name,)), component[0])
        merged |= dict.fromkeys(component, kept)
        tied = [column for name in component for column in clusters[name] if column in copies]
        notify("clusters-merged", clusters=component, kept=kept, columns=tied)
    return Merger(merged, frozenset(copies))


def _determined(moments: Moments, clusters: Clusters, own: dict[str, np.ndarray]) -> dict[str, list[str]]:
    """For each column that is a linear function of other clusters, the clusters in that relation."""
    if not moments.are_collinear(own):
        return {}
    features = np.concatenate(list(own.values()))
    correlation = moments.correlation
    found = {}
    owners = np.repeat(np.arange(len(own)), [len(one) for one in own.values()])
    for index, name in enumerate(own):
        others = features[owners != index]
        inverse = np.linalg.pinv(correlation[np.ix_(others, others)], rcond=RANK_TOLERANCE, hermitian=True)
        for column in clusters[name]:
            target = moments.of_column[column]
            slopes = inverse @ correlation[np.ix_(others, target)]
            residual_variance = np.diag(
                correlation[np.ix_(target, target)] - correlation[np.ix_(target, others)] @ slopes
            )
            used = set(owners[owners != index][(np.abs(slopes) > 1e-4).any(1)])
            if used and residual_variance.max() < 10 * RANK_TOLERANCE:
                found[column] = [name, *(other for i, other in enumerate(own) if i in used)]
    return found
