"""The model that ships, under the habits of people's training loops, beside the best fixed weight at the budget."""

import functools
import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from cifair_reg import (
    Budget,
    FairnessBudget,
    FairnessWarning,
    InterventionalFairnessLoss,
    PropensityWeights,
    decision_gap,
)

from .frontier import Point, Term, best_at
from .truth import kolmogorov_gap

KINDS = {
    "A gap": Budget(max_gap=0.05),
    "A cut-off": Budget(max_gap=0.05, threshold=0),
    "A ratio": Budget(min_ratio=0.8, top=0.3),
}
_WEIGHTS, _WEIGHTS_AT_A_CUT_OFF = (8, 16, 30, 80), (0.25, 0.5, 1, 3)


class People(NamedTuple):
    """Nothing causes the group. The rows are split into those to train on, to validate on, and new ones."""

    x: Tensor
    y: Tensor
    group: Tensor
    train: Tensor
    val: Tensor
    new: Tensor


def invented(seed: int, rows: int = 20_000, idle_columns: int = 6) -> People:
    """The group shifts three of the six columns that decide the outcome, and the model does not read it."""
    generator, sizes = torch.Generator().manual_seed(seed), [rows, min(rows // 2, 4000), 60_000]
    group = (torch.rand(sum(sizes), generator=generator) < 0.35).long()
    x = torch.randn(sum(sizes), 6 + idle_columns, generator=generator)
    x[:, :3] += group[:, None] * torch.tensor([1.1, 0.9, 0.5])
    merit = x[:, :5] @ torch.tensor([0.8, 0.5, 0.3, 1, 0.5]) + 0.7 * x[:, 4] * x[:, 5]
    y = merit + torch.randn(sum(sizes), generator=generator) > 0.5
    return People(x, y.float(), group, *torch.arange(sum(sizes)).split(sizes))


def posts(seed: int) -> People:
    """HateXplain: is a post toxic? The group is whether it is about race."""
    frame = pd.read_csv(Path(os.environ["CIFAIR_DATA"], "hatexplain", "posts.csv.gz"))
    words = [torch.tensor([*map(int, text.split())][:48]) for text in frame["words"]]
    order = torch.randperm(len(frame), generator=torch.Generator().manual_seed(seed))
    x, y = nn.utils.rnn.pad_sequence(words, batch_first=True), torch.tensor(frame["toxic"]).float()
    return People(x, y, torch.tensor(frame["about_race"]), *order.tensor_split([10_000, 13_000]))


def perceptron(columns: int, width: int = 64, dropout: float = 0) -> nn.Module:
    """With dropout, it has batch normalisation too."""
    layers: list[nn.Module] = []
    for inputs in (columns, width):
        layers.append(nn.Linear(inputs, width))
        layers += [nn.BatchNorm1d(width), nn.ReLU(), nn.Dropout(dropout)] if dropout else [nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(width, 1))


def bag_of_words(_: int) -> nn.Module:
    words = nn.EmbeddingBag(8001, 32, padding_idx=0)
    nn.init.normal_(words.weight, std=0.1)
    return nn.Sequential(words, nn.Linear(32, 64), nn.GELU(), nn.Linear(64, 1))


@dataclass(frozen=True)
class Habit:
    people: Callable[[int], People] = invented
    network: Callable[[int], nn.Module] = perceptron
    batch: int = 256
    epochs: int = 8
    rate: float = 2e-3
    falls: bool = True
    averaging: float | None = None
    reduction: str = "mean"


HABITS = {
    "A falling learning rate": Habit(),
    "A constant learning rate": Habit(falls=False),
    "Two epochs": Habit(epochs=2),
    "Dropout and batch normalisation": Habit(network=functools.partial(perceptron, dropout=0.5)),
    "Averaged weights": Habit(falls=False, averaging=0.99),
    "A network that learns its rows by heart": Habit(
        functools.partial(invented, rows=4000, idle_columns=40),
        functools.partial(perceptron, width=256),
        batch=128,
        epochs=25,
        rate=1e-3,
        falls=False,
    ),
    "Three epochs on text": Habit(posts, bag_of_words, batch=64, epochs=3, rate=3e-3),
    "Batches of 32": Habit(batch=32, epochs=3),
    "Batches of 16,384": Habit(functools.partial(invented, rows=163_840), batch=16_384, epochs=12, rate=1e-2),
    "A summed loss": Habit(reduction="sum"),
}


def _epochs(habit: Habit, people: People, term: Term, seed: int) -> Iterator[Callable[[Tensor], Tensor]]:
    """After each epoch, a function from rows to the scores of the model that would ship."""
    torch.manual_seed(seed)
    model = shipped = habit.network(people.x.shape[1])
    if habit.averaging:
        shipped = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(habit.averaging))
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    steps, total = itertools.count(), habit.epochs * math.ceil(len(people.train) / habit.batch)
    for _ in range(habit.epochs):
        model.train()
        for rows in people.train[torch.randperm(len(people.train))].split(habit.batch):
            optimizer.param_groups[0]["lr"] = habit.rate * (1 - habit.falls * next(steps) / total)
            out = model(people.x[rows])[:, 0]
            optimizer.zero_grad()
            loss = binary_cross_entropy_with_logits(out, people.y[rows], reduction=habit.reduction)
            (loss + term(out, rows)).backward()
            optimizer.step()
            if habit.averaging:
                shipped.update_parameters(model)
        shipped.eval()
        yield torch.no_grad()(lambda rows: shipped(people.x[rows])[:, 0])


def _counted(budget: Budget, people: People, scores: Tensor) -> Point:
    """The distance that the budget limits, and the AUC, on the new rows."""
    group, values = people.group[people.new].numpy(), scores.numpy()
    auc = roc_auc_score(people.y[people.new], values)
    if not budget.has_cut_off:
        return kolmogorov_gap([values[group == one, None] for one in (0, 1)]), auc
    cut = np.quantile(values, 1 - budget.top) if budget.top else budget.threshold
    lower, higher = sorted(float((values[group == one] >= cut).mean()) for one in (0, 1))
    return 1 - lower / higher if budget.is_ratio else higher - lower, auc


def _table(people: People) -> PropensityWeights:
    return PropensityWeights(torch.ones(len(people.group)), people.group)


def _fixed_term(habit: Habit, people: People, budget: Budget, weight: float) -> Term:
    """The plain loss, or at a cut-off the budget's own penalty. Its weight rises once the model has begun to learn."""
    plain = InterventionalFairnessLoss(_table(people), memory=2048, bandwidth="robust")
    fairness, calls = FairnessBudget(_table(people), budget=budget), itertools.count()
    steps, scale = habit.epochs * len(people.train) / habit.batch, habit.batch if habit.reduction == "sum" else 1

    def term(out: Tensor, rows: Tensor) -> Tensor:
        penalty = fairness.weight_and_penalty(out, rows)[1] if budget.has_cut_off else plain(out, rows)
        return scale * weight * float(np.interp(next(calls) / steps, (0.1, 0.4), (0, 1))) * penalty

    return term


def _fixed_weights(habit: Habit, people: People, budget: Budget, seed: int) -> Iterator[Point]:
    """For each weight, the model with the lowest validation loss, and the last."""
    for weight in _WEIGHTS_AT_A_CUT_OFF if budget.has_cut_off else _WEIGHTS:
        lowest = math.inf
        for scores_of in _epochs(habit, people, _fixed_term(habit, people, budget, weight), seed):
            loss = binary_cross_entropy_with_logits(scores_of(people.val), people.y[people.val])
            if loss < lowest:
                lowest, best = loss, scores_of(people.new)
        yield _counted(budget, people, best)
        yield _counted(budget, people, scores_of(people.new))


def chosen(habit: Habit, people: People, budget: Budget, seed: int) -> dict[str, float]:
    """The model that the objective ranks first, on the new rows."""
    table, lowest = _table(people), math.inf
    fairness = FairnessBudget(table, budget=budget)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", FairnessWarning)
        for scores_of in _epochs(habit, people, fairness, seed):
            scores = scores_of(people.val)
            fairness.observe(scores, people.val)
            objective = fairness.objective(binary_cross_entropy_with_logits(scores, people.y[people.val]))
            if objective < lowest:
                lowest, best = objective, scores_of(people.new)
        fairness.notify_if_unmet()
    distance, auc = _counted(budget, people, best)
    return {
        "distance": distance,
        "AUC": auc,
        "is near": distance <= budget.limit + (0.05 if budget.is_ratio else 0.025),
        "surely beyond": decision_gap(best, table, people.new, budget=budget).verdict() == "not met",
        "notice": any(issubclass(one.category, FairnessWarning) for one in notices),
    }


def beside_fixed_weights(name: str, seed: int) -> list[dict[str, object]]:
    """A line for each kind of budget. "behind" is NaN where no fixed weight reaches the budget."""
    habit, lines = HABITS[name], []
    people = habit.people(seed)
    for kind, budget in KINDS.items():
        found, grid = chosen(habit, people, budget, seed), list(_fixed_weights(habit, people, budget, seed))
        behind = best_at(budget.limit, grid) - found["AUC"] if min(grid)[0] <= budget.limit else math.nan
        lines.append({"kind": kind, "behind": behind, **found})
    return lines
