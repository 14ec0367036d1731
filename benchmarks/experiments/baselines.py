"""The baselines that choose columns, and the two that a user would reach for instead."""

from __future__ import annotations

import functools

import networkx as nx
import torch
from torch import Tensor, nn

from ..truth import reranked, unaffected_columns
from .problem import Models, Predictor, Problem


def full(problem: Problem) -> Models:
    yield "", problem.unpenalised


def unaware(problem: Problem) -> Models:
    yield "", problem.train(columns=set(problem.columns) - set(problem.sensitive))


def no_descendants(problem: Problem) -> Models:
    """Leaves out the sensitive cluster and its definite descendants in our default's graph."""
    cpdag = problem.study.cpdag
    arrows = nx.DiGraph(list(cpdag.directed))
    start = next(name for name, columns in cpdag.clusters.items() if problem.sensitive[0] in columns)
    arrows.add_node(start)
    reached = {start} | nx.descendants(arrows, start)
    yield (
        "",
        problem.train(columns=[c for name, columns in cpdag.clusters.items() if name not in reached for c in columns]),
    )


def oracle(problem: Problem) -> Models:
    yield "", problem.train(columns=unaffected_columns(problem.dag, problem.sensitive, problem.admissible))


def fairret(problem: Problem) -> Models:
    """Equal mean sigmoid in each observed group. A regressor's standardised outputs are passed as logits."""
    from fairret.loss import NormLoss
    from fairret.statistic import PositiveRate

    loss, members = NormLoss(PositiveRate()), nn.functional.one_hot(problem.groups).float()

    def penalty(weight: float, _: nn.Module, outputs: Tensor, rows: Tensor) -> Tensor:
        own = members[rows]
        return weight * loss(outputs, own[:, own.any(0)])

    return problem.sweep(lambda weight: problem.train(functools.partial(penalty, weight)), (0, 0.03, 0.2, 1, 5))


def reranking(problem: Problem) -> Models:
    """Moves each unpenalised score towards the groups' mean score at its quantile within its own observed group."""
    model, rows = problem.unpenalised, problem.train_rows
    known, groups = model(problem.inputs[rows], rows)[:, 0].numpy(), problem.groups[rows].numpy()

    def moved(share: float) -> Predictor:
        def predict(inputs: Tensor, members: Tensor) -> Tensor:
            return torch.from_numpy(reranked(model(inputs, members).numpy(), members.numpy(), known, groups, share))

        return predict

    return problem.sweep(moved, (0, 0.4, 0.7, 0.85, 1))
