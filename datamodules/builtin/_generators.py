"""Invented data whose causes are known: loan applicants, and the random causal models of Chikahara (2026)."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import expit

Functions = Literal["linear", "nonlinear", "unbounded"]

_FUNCTIONS: dict[str, list[Callable[[np.ndarray], np.ndarray]]] = {
    "linear": [np.positive],
    "nonlinear": [np.sin, np.cos, np.tanh],
    "unbounded": [lambda t: t + 0.05 * t * np.abs(t), lambda t: t + 0.01 * t**3, lambda t: t * expit(t)],
}
_SENSITIVE_BOOST = 5  # on the outcome, so that an accurate model is an unfair one


class SCM:
    """A causal model with known answers: it can be sampled under any intervention.

    Each column is a function of a weighted sum of its parents, plus standard normal noise; a binary column is 1 with
    the logistic probability of that function. Weights have a random sign and a size from 0.5 to 2. Each outcome has one
    parent in every cluster, and is standardised.

    Args:
        dag: over the feature columns.
        clusters: columns by cluster name. Cluster "A" is the sensitive one.
        binary: the names of the binary clusters, besides the sensitive and admissible ones.
        admissible: the names of the admissible clusters.
        outputs: the number of outcomes.
    """

    def __init__(
        self,
        dag: nx.DiGraph,
        clusters: Mapping[str, Sequence[str]],
        *,
        binary: Iterable[str] = (),
        admissible: Sequence[str] = (),
        functions: Functions = "linear",
        outputs: int = 1,
        seed: int = 0,
    ) -> None:
        if functions not in _FUNCTIONS or outputs < 1 or "A" not in clusters:
            raise ValueError(
                f"Expected functions among {', '.join(_FUNCTIONS)}, an outcome and a cluster 'A', "
                f"but got {functions!r}, {outputs} and {list(clusters)}."
            )
        rng = np.random.default_rng([seed, 1])
        self.dag = dag
        self.clusters = {name: list(columns) for name, columns in clusters.items()}
        self.sensitive = self.clusters["A"]
        self.admissible = [self.clusters[name] for name in admissible]
        self.targets = ["y"] if outputs == 1 else [f"y{k + 1}" for k in range(outputs)]
        self._binary = {column for name in ("A", *binary, *admissible) for column in self.clusters[name]}

        parents = {column: sorted(dag.pred[column]) for column in nx.lexicographical_topological_sort(dag)}
        parents |= {y: [str(rng.choice(columns)) for columns in self.clusters.values()] for y in self.targets}
        self._weights = {
            column: {cause: rng.choice([-1, 1]) * rng.uniform(0.5, 2) for cause in causes}
            for column, causes in parents.items()
        }
        for y, cause in itertools.product(self.targets, self.sensitive):
            if cause in self._weights[y]:
                self._weights[y][cause] *= _SENSITIVE_BOOST
        choices = _FUNCTIONS[functions]
        self._functions = {column: choices[rng.integers(len(choices))] for column in parents}
        outcomes = self._raw(20_000, {}, rng)[self.targets]
        self._mean, self._scale = outcomes.mean(), outcomes.std()

    @classmethod
    def random(
        cls,
        n_clusters: int = 5,
        *,
        cluster_size: int = 3,
        degree: float = 2.0,
        functions: Functions = "linear",
        outputs: int = 1,
        admissible: bool = False,
        cyclic: bool = False,
        seed: int = 0,
    ) -> SCM:
        """An Erdos-Renyi DAG with this expected `degree`, cut into consecutive clusters, which are therefore acyclic.

        `admissible` makes a child of the sensitive cluster admissible. `cyclic` swaps two columns so that two other
        clusters cause each other.
        """
        min_size = 2 if cyclic else 1
        if n_clusters < 3 or cluster_size < min_size or degree <= 0:
            raise ValueError(
                f"Expected at least 3 clusters of at least {min_size} columns and a positive degree, "
                f"but got {n_clusters}, {cluster_size} and {degree}."
            )
        rng = np.random.default_rng([seed, 0])
        size = n_clusters * cluster_size
        for _ in range(10_000):
            edges = np.argwhere(np.triu(rng.random((size, size)) < degree / (size - 1), 1))
            owner = np.arange(size) // cluster_size
            if cyclic:
                swapped = rng.choice(size, 2, replace=False)
                owner[swapped] = owner[swapped[::-1]]
            between = nx.DiGraph([(a, b) for a, b in owner[edges].tolist() if a != b])
            eligible = [c for c in sorted(between) if between.degree(c) >= 2 and (between.succ[c] or not admissible)]
            if eligible and cyclic == any(between.has_edge(b, a) for a, b in between.edges):
                break
        else:
            raise ValueError(f"No graph of degree {degree} had a cluster with two neighbours. Raise the degree.")

        sensitive = eligible[rng.integers(len(eligible))]
        names = {c: f"C{c + 1}" for c in range(n_clusters)} | {sensitive: "A"}
        if admissible:
            names[rng.choice(sorted(between.succ[sensitive]))] = "D"
        columns = [f"{names[c].lower()}_{(owner[:v] == c).sum() + 1}" for v, c in enumerate(owner)]
        dag = nx.DiGraph()
        dag.add_nodes_from(columns)
        dag.add_edges_from((columns[a], columns[b]) for a, b in edges)
        return cls(
            dag,
            {name: [columns[v] for v in np.flatnonzero(owner == c)] for c, name in names.items()},
            binary=[name for name in names.values() if rng.random() < 0.5],
            admissible=["D"] if admissible else [],
            functions=functions,
            outputs=outputs,
            seed=seed,
        )

    def sample(self, rows: int, *, do: Mapping[str, float] | None = None, seed: int = 0) -> pd.DataFrame:
        """Draws features and outcomes, with the columns in `do` set by force.

        One seed gives the same noise whatever `do` is, so the rows are the same people under each intervention.
        """
        unknown = set(do or {}) - set(self.dag)
        if unknown:
            raise ValueError(f"Cannot intervene on {sorted(unknown)}. The columns are {list(self.dag)}.")
        frame = self._raw(rows, do or {}, np.random.default_rng([seed, 2]))
        frame[self.targets] = (frame[self.targets] - self._mean) / self._scale
        return frame

    def _raw(self, rows: int, do: Mapping[str, float], rng: np.random.Generator) -> pd.DataFrame:
        """Draws every column in topological order, with the outcomes not yet standardised."""
        values: dict[str, np.ndarray] = {}
        for column, weights in self._weights.items():
            signal = np.zeros(rows)
            if weights:
                signal = self._functions[column](sum((w * values[cause] for cause, w in weights.items()), signal))
            if column in self._binary:
                values[column] = (rng.random(rows) < expit(signal)).astype(np.int64)
            else:
                values[column] = signal + rng.standard_normal(rows)
            if column in do:
                values[column] = np.full(rows, do[column])
        return pd.DataFrame({column: values[column] for column in (*self.dag, *self.targets)})


def loans(rows: int = 40_000, *, married: bool | None = None, seed: int = 0) -> pd.DataFrame:
    """Invented applicants, and whether they `repaid`. The sensitive column is `married`.

    Age and region make marriage likelier. Marriage raises `household_income` and the chance of `owns_home`, and nothing
    else. So married people also have more `years_employed`, but only because they are older.

    Args:
        married: set it by force for everyone. One seed gives the same people either way.

    Examples:
        >>> as_is, forced = loans(1000), loans(1000, married=True)
        >>> [as_is[name].equals(forced[name]) for name in ("years_employed", "household_income")]
        [True, False]
    """
    rng = np.random.default_rng([seed, 3])
    age = rng.integers(21, 66, rows)
    region = rng.choice(["city", "town", "country"], rows, p=[0.45, 0.35, 0.2])
    is_married = rng.random(rows) < expit(
        (age - 42) / 14 + 0.5 * (region == "town") + 0.9 * (region == "country") - 0.3
    )
    if married is not None:
        is_married = np.full(rows, married)
    years_employed = np.round((age - 18) * rng.beta(4, 3, rows), 1)
    income = 34_000 + 450 * years_employed + 13_000 * is_married + rng.normal(0, 8000, rows)
    owns_home = rng.random(rows) < expit((age - 48) / 12 + 1.1 * is_married)
    debt = rng.gamma(4, 2500, rows)
    late_payments = rng.poisson(0.8, rows)
    log_odds = (income - 50_000) / 12_000 + (years_employed - 14) / 14 + 0.4 * owns_home
    log_odds += 1.3 - (debt - 10_000) / 6000 - 0.7 * late_payments
    return pd.DataFrame(
        {
            "age": age,
            "region": region,
            "married": np.where(is_married, "yes", "no"),
            "years_employed": years_employed,
            "household_income": income.round(-1),
            "owns_home": np.where(owns_home, "yes", "no"),
            "debt": debt.round(-1),
            "late_payments": late_payments,
            "repaid": np.where(rng.random(rows) < expit(log_odds), "yes", "no"),
        }
    )
