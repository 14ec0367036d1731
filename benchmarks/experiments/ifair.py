"""The baselines with a graph over single columns: epsilon-IFair (Zuo et al., 2024), l-IFair (Li et al., 2024)."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from causallearn.search.ConstraintBased.PC import pc
from causallearn.search.ScoreBased.GES import ges
from sklearn.linear_model import LinearRegression, LogisticRegression
from torch import Tensor, nn

from cifair_reg import unfairness_per_set

from .problem import Models, Problem

_MAX_CLIQUES = 32


def _column_graph(problem: Problem, learn: Callable[[np.ndarray], Any]) -> nx.DiGraph:
    """A CPDAG with an undirected edge as two arrows."""
    codes = problem.codes.iloc[problem.train_rows].astype(float)
    columns = [column for column in problem.columns if codes[column].nunique() > 1]
    general = learn(codes[columns].to_numpy())
    graph = nx.DiGraph([(columns[i], columns[j]) for i, j in np.argwhere(general.graph == -1)])
    graph.add_nodes_from(problem.columns)
    return graph


def _design(problem: Problem, codes: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """Regressors: numbers standardised, text levels as indicators, and zeros so that there is always one."""
    parts = [np.zeros((len(codes), 1))]
    for name in columns:
        known, values = problem.codes[name], codes[[name]].to_numpy()
        is_text = problem.frame[name].dtype.kind not in "if"
        parts.append(values == np.unique(known) if is_text else (values - known.mean()) / (known.std() or 1))
    return np.hstack(parts)


def sampled_interventions(problem: Problem, graph: nx.DiGraph, rows: int) -> tuple[pd.DataFrame, int]:
    """`rows` draws under each value of the intervened columns, admissible ones varying slowest, and how many values.

    Buckets, the undirected components, are drawn in causal order. Within one, each column is linear-Gaussian or
    logistic in the bucket's parents and its earlier columns. The method assumes no undirected edge at an intervened
    column; where there is one, we direct it away from that column.
    """
    intervened, train = problem.admissible + problem.sensitive, problem.codes.iloc[problem.train_rows]
    graph = nx.restricted_view(graph, [], [(a, b) for a, b in graph.edges if b in intervened])
    buckets, rng = nx.condensation(graph), np.random.default_rng(problem.seed)
    values = list(itertools.product(*(np.unique(problem.codes[name]) for name in intervened)))
    drawn = pd.DataFrame(np.repeat(values, rows, axis=0), columns=intervened)
    for bucket in nx.topological_sort(buckets):
        members = sorted(buckets.nodes[bucket]["members"] - set(intervened))
        given = sorted({parent for member in members for parent in graph.pred[member]} - set(members))
        for name in members:
            known, new = _design(problem, train, given), _design(problem, drawn, given)
            # All interventions share their noise, so that a fair model pays little for sampling.
            if problem.frame[name].dtype.kind in "if" and train[name].nunique() != 2:
                model = LinearRegression().fit(known, train[name])
                spread = np.std(train[name] - model.predict(known))
                drawn[name] = model.predict(new) + spread * np.tile(rng.normal(size=rows), len(values))
            else:
                model = LogisticRegression(max_iter=60).fit(known, train[name])
                luck = np.tile(rng.random(rows), len(values))[:, None]
                drawn[name] = model.classes_[(luck > model.predict_proba(new).cumsum(1)[:, :-1]).sum(1)]
            given = [*given, name]
    for name, column in problem.frame.items():
        if not column.equals(problem.codes[name]):
            drawn[name] = drawn[name].map(column.groupby(problem.codes[name]).first())
    return drawn, len(values)


def epsilon_ifair(problem: Problem) -> Models:
    """The plug-in MMD, averaged over pairs of groups, with the sum of six kernels taken through Fourier features."""
    rows = 2000
    graph = _column_graph(problem, lambda data: ges(data)["G"])
    drawn, cells = sampled_interventions(problem, graph, rows)
    inputs, n_groups = problem.encode(drawn).view(cells, rows, -1), 2 ** len(problem.sensitive)
    each = problem.batch_size // cells
    cell = torch.arange(cells).repeat_interleave(each)
    batch = torch.ones(len(cell), 1), cell % n_groups, cell // n_groups
    options: dict[str, Any] = {"n_groups": n_groups, "n_strata": cells // n_groups, "bandwidth": 1.0, "debias": False}

    def penalty(weight: float, network: nn.Module, *_: Tensor) -> Tensor:
        outputs = network(inputs[:, torch.randint(rows, (each,))].flatten(0, 1))
        outputs = outputs if problem.regression else outputs.sigmoid()
        return weight * 6 * 2 / (n_groups - 1) * unfairness_per_set(outputs, *batch, n_features=48, **options)[0]

    weights = (0, 0.5, 5, 20, 60, 100) if problem.protocol.epochs else (0, 0.5, 5, 20, 100)
    return problem.sweep(lambda weight: problem.train(functools.partial(penalty, weight)), weights)


def _candidate_sets(graph: nx.DiGraph, column: str) -> list[list[str]]:
    siblings = [other for other in graph.pred[column] if graph.has_edge(column, other)]
    parents = [other for other in graph.pred[column] if other not in siblings]
    cliques = itertools.islice(nx.enumerate_all_cliques(graph.subgraph(siblings).to_undirected()), _MAX_CLIQUES)
    return [parents + clique for clique in ([], *cliques)]


def l_ifair(problem: Problem) -> Models:
    """The method is for one binary column. We apply it to each sensitive column, and take the worst of all sets.

    Beside the two published settings of (task, fit, excess, tolerance) is a weaker one, to trace a curve.
    """
    graph = _column_graph(problem, lambda data: pc(data, 0.01, show_progress=False).G)
    signs = []
    for column in problem.sensitive:
        treated = problem.codes[column].to_numpy()
        for given in _candidate_sets(graph, column):
            design, rows = _design(problem, problem.codes, given), problem.train_rows.numpy()
            chance = LogisticRegression(max_iter=60).fit(design[rows], treated[rows]).predict_proba(design)[:, 1]
            signs.append(treated / chance.clip(0.2, 0.8) - (1 - treated) / (1 - chance.clip(0.2, 0.8)))
    sign = torch.tensor(np.column_stack(signs)).float()
    others = problem.inputs[:, problem.features_of(set(problem.columns) - set(problem.sensitive))]

    def penalty(setting: tuple[float, ...], head: nn.Module, _: nn.Module, outputs: Tensor, rows: Tensor) -> Tensor:
        task, fit, excess, tolerance = setting
        pseudo_outcome, effect = sign[rows] * (outputs if problem.regression else outputs.sigmoid()), head(others[rows])
        beyond = (effect.abs() - tolerance).relu().mean(0).amax() * 256  # the published sum is over 256 rows
        return (fit * (effect - pseudo_outcome).square().mean() + excess * beyond) / task

    for setting in ((60, 1, 0.2, 0.03), (15, 1, 0.2, 0.03), (1, 1, 10, 0.2)):
        torch.manual_seed(problem.seed)
        head = nn.Linear(others.shape[1], sign.shape[1])
        yield setting, problem.train(functools.partial(penalty, setting, head), extra=head)
