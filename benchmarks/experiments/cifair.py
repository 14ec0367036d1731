"""C-IFair: our default, and the published method."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

import graphs
from cifair_cli.training import PAPER, PAPER_BATCH_SIZE, PUBLISHED_GRID, propensity_network
from cifair_reg import PropensityWeights, mellowmax, unfairness_per_set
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
    **options: Any,
) -> Models:
    """With no options, this is `InterventionalFairnessLoss(table)`, taken apart so that each piece can be swapped."""
    sizes = table.effective_sizes()
    options |= {"n_strata": len(sizes), "n_groups": sizes.shape[1], "validate_args": False}
    options["group_factors"] = size_factors(sizes) if count_by_size else None

    def penalty(weight: float, _: nn.Module, outputs: Tensor, rows: Tensor) -> Tensor:
        own, group, stratum = table.weights[rows], table.group[rows], table.stratum[rows]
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


def published(problem: Problem, weights: Sequence[float] | None = None, **options: Any) -> Models:
    if weights is None:
        weights = (0, *PUBLISHED_GRID, 50, 100, 200) if problem.protocol.epochs else PUBLISHED_WEIGHTS
    options = {"batch_size": PAPER_BATCH_SIZE, "count_by_size": False, **PAPER.module["penalty_options"], **options}
    return penalised(problem, _published_table(problem), weights, **options)


def published_with_one_bandwidth(problem: Problem, **options: Any) -> Models:
    """The paper does not say what its median is of. This reading takes it once, of the unpenalised predictions."""
    rows = problem.train_rows[:1000]
    median = float(torch.pdist(problem.unpenalised(problem.inputs[rows], rows)).median())
    return published(problem, bandwidth=median or 1.0, **options)


@functools.lru_cache(maxsize=1)
def _published_table(problem: Problem) -> PropensityWeights:
    network = propensity_network(problem.seed)
    if not problem.protocol.epochs:  # as many steps as two predictors get, at a faster rate
        epochs = math.ceil(2 * problem.protocol.steps * PAPER_BATCH_SIZE / len(problem.train_rows))
        network.set_params(max_iter=epochs, learning_rate_init=5e-3)
    clusters = problem.scm.clusters if problem.scm else problem.study.cpdag.clusters
    sensitive = graphs.cluster_by_column(clusters)[problem.sensitive[0]]
    _, sets = graphs.identify(problem.frame.iloc[problem.train_rows], clusters, sensitive, method="paper")
    return problem.table_for(sets, estimator=network)
