"""Random graphs with known answers, and a judge of adjustment sets that shares no code with `graphs`."""

import itertools
from collections.abc import Mapping, Sequence

import networkx as nx
import numpy as np
import pandas as pd

from datamodules import SCM

Clusters = dict[str, list[str]]


def random_clustered_dag(seed: int, degree: float, sizes: tuple[int, int] = (1, 4)) -> tuple[nx.DiGraph, Clusters]:
    """5 to 8 acyclic clusters, whose names say nothing of the causal order."""
    rng = np.random.default_rng(seed)
    names = [f"K{k}" for k in rng.permutation(rng.integers(5, 9))]
    clusters = {name: [f"{name}v{i}" for i in range(rng.integers(sizes[0], sizes[1] + 1))] for name in names}
    return _erdos_renyi([column for members in clusters.values() for column in members], degree, rng), clusters


def _erdos_renyi(columns: list[str], degree: float, rng: np.random.Generator) -> nx.DiGraph:
    dag = nx.DiGraph()
    dag.add_nodes_from(columns)
    dag.add_edges_from(
        pair for pair in itertools.combinations(columns, 2) if rng.random() < degree / (len(columns) - 1)
    )
    return dag


def categorical_network(seed: int, rows: int) -> tuple[pd.DataFrame, nx.DiGraph, Clusters]:
    """20 to 40 text columns of 2 to 4 levels, two a cluster, with a flat Dirichlet draw for each row of each table."""
    rng = np.random.default_rng(seed)
    clusters = {f"K{k}": [f"K{k}v0", f"K{k}v1"] for k in rng.permutation(rng.integers(10, 21))}
    dag = _erdos_renyi([column for members in clusters.values() for column in members], 2, rng)
    levels = {column: rng.integers(2, 5) for column in dag}
    codes: dict[str, np.ndarray] = {}
    for column in dag:
        state, states = np.zeros(rows, dtype=int), 1
        for parent in dag.pred[column]:
            state, states = state * levels[parent] + codes[parent], states * levels[parent]
        cumulative = rng.dirichlet(np.ones(levels[column]), states).cumsum(1)[:, :-1]
        codes[column] = (rng.random((rows, 1)) > cumulative[state]).sum(1)
    return pd.DataFrame({column: np.array(list("pqrs"))[code] for column, code in codes.items()}), dag, clusters


def cluster_edges(dag: nx.DiGraph, clusters: Mapping[str, Sequence[str]]) -> set[tuple[str, str]]:
    owner = {column: name for name, members in clusters.items() for column in members}
    return {(owner[a], owner[b]) for a, b in dag.edges if owner[a] != owner[b]}


def is_valid(dag: nx.DiGraph, adjustment_set: Mapping[tuple[str, ...], tuple[str, ...]]) -> bool:
    """Whether the weights give the interventional distribution of all columns, and so of any prediction.

    They do if each propensity equals the true mechanism: the set holds no descendant of the intervened columns, and
    d-separates them from every parent that it leaves out.
    """
    for columns, given in adjustment_set.items():
        own = set(columns)
        parents = {parent for column in own for parent in dag.pred[column]} - own
        if set(given) & {below for column in own for below in nx.descendants(dag, column)}:
            return False
        if parents - set(given) and not nx.is_d_separator(dag, own, parents - set(given), set(given)):
            return False
    return True


def kolmogorov_gap(samples: Sequence[np.ndarray]) -> float:
    """The decision gap between samples of (rows, outputs) scores, drawn under each intervention."""
    pooled = np.concatenate(samples)
    gaps = []
    for output in range(pooled.shape[1]):
        rates = [np.sort(one[:, output]).searchsorted(pooled[:, output], "right") / len(one) for one in samples]
        gaps.append(np.ptp(rates, axis=0).max())
    return float(max(gaps))


def interventions(scm: SCM, rows: int, seed: int = 12345) -> list[list[pd.DataFrame]]:
    """Samples by stratum and group. They share their noise, so a fair model's gap is near 0 even for few rows."""
    admissible = [column for cluster in scm.admissible for column in cluster]
    return [
        [
            scm.sample(rows, do=dict(zip(scm.sensitive + admissible, group + stratum, strict=True)), seed=seed)
            for group in itertools.product((0, 1), repeat=len(scm.sensitive))
        ]
        for stratum in itertools.product((0, 1), repeat=len(admissible))
    ]


def unaffected_columns(dag: nx.DiGraph, sensitive: Sequence[str], admissible: Sequence[str] = ()) -> list[str]:
    """What the Oracle may read: the columns that the sensitive ones do not reach once the admissible ones are fixed."""
    cut = nx.restricted_view(dag, [], [(cause, effect) for cause, effect in dag.edges if effect in admissible])
    reached = set(sensitive).union(*(nx.descendants(cut, column) for column in sensitive))
    return [column for column in dag if column not in reached]


def uneven_groups(rows: int, seed: int) -> pd.DataFrame:
    """A lending table with two large groups and two that hold under half a percent of the rows each."""
    rng = np.random.default_rng(seed)
    group = rng.choice(4, rows, p=[0.55, 0.443, 0.004, 0.003])
    shift = np.array([0.6, -0.6, 0.3, -0.8])[group]
    income, tenure = shift + rng.normal(size=rows), 0.5 * shift + rng.normal(size=rows)
    debt, noise = rng.normal(size=rows) - 0.3 * income, rng.normal(size=(rows, 4))
    region = rng.choice(["north", "south", "east", "west"], rows)
    odds = 0.7 * income + 0.4 * np.tanh(2 * tenure) - 0.5 * debt + 0.3 * (region == "east")
    return pd.DataFrame(
        {
            "group": np.array(["a", "b", "c", "d"])[group],
            "income": income,
            "tenure": tenure,
            "debt": debt,
            "region": region,
            **{f"noise{k}": noise[:, k] for k in range(4)},
            "repaid": (rng.random(rows) < 1 / (1 + np.exp(-odds))).astype(int),
        }
    )


def reranked(
    scores: np.ndarray, groups: np.ndarray, known_scores: np.ndarray, known_groups: np.ndarray, share: float = 1.0
) -> np.ndarray:
    """Each score, moved this `share` of the way to the groups' mean known score at its quantile in its own group."""
    levels, moved = np.linspace(0, 1, 501), scores.copy()
    quantiles = {group: np.quantile(known_scores[known_groups == group], levels) for group in np.unique(known_groups)}
    shared = sum(values * (known_groups == group).mean() for group, values in quantiles.items())
    for group, values in quantiles.items():
        own = groups == group
        moved[own] += share * (np.interp(scores[own], values, shared) - scores[own])
    return moved
