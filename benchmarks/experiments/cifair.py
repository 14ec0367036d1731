"""C-IFair: our default, the published method, and the steps between them."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

import graphs
from cifair_cli.training import PAPER, PAPER_BATCH_SIZE, PUBLISHED_GRID, propensity_network
from cifair_reg import PropensityWeights, balance_weights, mellowmax, unfairness_per_set
from cifair_reg.penalty import size_factors

from .problem import Models, Problem
from .settings import study_for

WEIGHTS = (0, 2, 7, 25, 100)
PUBLISHED_WEIGHTS = (0, 2, 7, 20, 100)  # the grid's ends, and one beyond for the curve


def penalised(
    problem: Problem,
    table: PropensityWeights,
    weights: Sequence[float],
    *,
    batch_size: int | None = None,
    count_by_size: bool = True,
    temperature: float = 10.0,
    relative_temperature: bool = True,
    clip_quantile: float | None = None,
    **options: Any,
) -> Models:
    """With no options, this is `InterventionalFairnessLoss(table)`, taken apart so that each piece can be swapped."""
    sizes = table.effective_sizes()
    options |= {"n_strata": len(sizes), "n_groups": sizes.shape[1], "validate_args": False}
    options["group_factors"] = size_factors(sizes) if count_by_size else None

    def penalty(weight: float, _: nn.Module, outputs: Tensor, rows: Tensor) -> Tensor:
        own, group, stratum = table.weights[rows], table.group[rows], table.stratum[rows]
        if clip_quantile is not None:
            cells, totals = table.cells.index[rows], table.cells.sums(own, rows)
            own = own * cells.bincount()[cells, None] / totals[cells]
            own = own.minimum(own.quantile(clip_quantile, 0))
        return weight * mellowmax(
            unfairness_per_set(outputs, own, group, stratum, **options), temperature, relative=relative_temperature
        )

    return problem.sweep(
        lambda weight: problem.train(functools.partial(penalty, weight), batch_size=batch_size), weights
    )


def default(problem: Problem, weights: Sequence[float] = WEIGHTS, known_dag: bool = False) -> Models:
    """The penalty of `cifair fit`: with the robust bandwidth, and with simulated rows where there are any."""
    study = problem.study
    if known_dag:
        study = study_for(problem.setting, problem.seed, problem.protocol, graph=problem.dag)
    return problem.sweep(lambda weight: problem.train_with_fits_penalty(weight, study), weights)


def weights_only(problem: Problem, weights: Sequence[float] = WEIGHTS, **options: Any) -> Models:
    return penalised(problem, problem.study.fit_table, weights, **options)


def published(
    problem: Problem, weights: Sequence[float] | None = None, true_graph: bool = False, **options: Any
) -> Models:
    if weights is None:
        weights = (0, *PUBLISHED_GRID, 50, 100, 200) if problem.protocol.epochs else PUBLISHED_WEIGHTS
    options = {"batch_size": PAPER_BATCH_SIZE, "count_by_size": False, **PAPER.module["penalty_options"], **options}
    return penalised(problem, _published_table(problem, true_graph), weights, **options)


def published_with_one_bandwidth(problem: Problem, **options: Any) -> Models:
    """The paper does not say what its median is of. This reading takes it once, of the unpenalised predictions."""
    rows = problem.train_rows[:1000]
    median = float(torch.pdist(problem.unpenalised(problem.inputs[rows], rows)).median())
    return published(problem, bandwidth=median or 1.0, **options)


@functools.lru_cache(maxsize=1)
def _published_table(problem: Problem, true_graph: bool) -> PropensityWeights:
    network = propensity_network(problem.seed)
    if not problem.protocol.epochs:  # as many steps as two predictors get, at a faster rate
        epochs = math.ceil(2 * problem.protocol.steps * PAPER_BATCH_SIZE / len(problem.train_rows))
        network.set_params(max_iter=epochs, learning_rate_init=5e-3)
    return problem.table_for(_identified(problem, true_graph, method="paper")[1], estimator=network)


def _names(problem: Problem) -> tuple[Mapping[str, Sequence[str]], str, list[str]]:
    clusters = problem.scm.clusters if problem.scm else problem.study.cpdag.clusters
    owner = graphs.cluster_by_column(clusters)
    return clusters, owner[problem.sensitive[0]], list(dict.fromkeys(owner[column] for column in problem.admissible))


def _identified(problem: Problem, true_graph: bool = False, **options: Any) -> tuple[graphs.ClusterCPDAG, list[Any]]:
    source = problem.dag if true_graph else problem.frame.iloc[problem.train_rows]
    return graphs.identify(source, *_names(problem), **options)


def _weighted_by(problem: Problem, sets: Sequence[Any]) -> Models:
    table = _without_test_rows(problem, problem.table_for(sets))
    return penalised(problem, balance_weights(table, problem.frame, rows=problem.train_rows), WEIGHTS)


def _without_test_rows(problem: Problem, table: PropensityWeights) -> PropensityWeights:
    return table.reweighted(table.weights.index_fill(0, torch.from_numpy(problem.study.splits["test"]), 0))


def true_parents(problem: Problem) -> Models:
    """What the weights could reach if the graph were no problem: one set, and the right one."""
    return _weighted_by(problem, [problem.true_set])


def unbalanced(problem: Problem) -> Models:
    table = _without_test_rows(problem, problem.study.table)
    return penalised(problem, table.for_training(table.weights.any(1)), WEIGHTS)


def plain_weights(problem: Problem) -> Models:
    return penalised(problem, problem.study.table, WEIGHTS)


def other_graph(problem: Problem, **options: Any) -> Models:
    """The weights of the sets that `graphs.identify` gives with these options."""
    return _weighted_by(problem, _identified(problem, **options)[1])


def published_arcs(problem: Problem) -> Models:
    """The published orientation rules, with our test and with parent sets as they stand."""
    clusters, sensitive, admissible = _names(problem)
    found = graphs.discover(problem.frame.iloc[problem.train_rows], clusters, method="paper", test="linear")
    unmarked = graphs.ClusterCPDAG(found.clusters, found.directed, found.undirected, arcs=found.arcs)
    return _weighted_by(problem, graphs.adjustment_sets(unmarked, sensitive, admissible))


def joint_propensity(problem: Problem) -> Models:
    intervened = set(problem.sensitive + problem.admissible)
    unions = {
        tuple(sorted({c for parents in one.values() for c in parents} - intervened))
        for one in problem.study.adjustment_sets
    }
    return _weighted_by(problem, sorted(unions))
