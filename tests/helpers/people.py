"""A small problem to train on, and fresh rows to judge by."""

import copy

import numpy as np
import torch
from scipy.stats import ks_2samp
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.nn import functional

from cifair_reg import Budget, PropensityWeights


def people(rows=8000, seed=0, noise=0):
    """The group, which the model reads, moves `moved` and the outcome."""
    generator = torch.Generator().manual_seed(seed)
    group = (torch.rand(rows, generator=generator) < 0.35).long()
    free, moved, luck = torch.randn(3, rows, generator=generator)
    moved = moved + 1.5 * group
    x = torch.cat([torch.stack([free, moved, group], 1), torch.randn(rows, noise, generator=generator)], 1)
    return x, (free + moved + luck - 0.5)[:, None], group


X, Y, GROUP = people()


TABLE = PropensityWeights(torch.ones(len(X)), GROUP)


FRESH = people(40_000, 1)


def binary(out, y):
    return functional.binary_cross_entropy_with_logits(out, (y > 0).float())


def trained(
    fairness, batch=64, epochs=4, task=binary, outputs=1, accumulate=1, rate=0.01, view=lambda out: out, rank=None
):
    """The last model, or the epoch's that `rank` puts first; and the weight at each step."""
    torch.manual_seed(0)
    model, weights = nn.Sequential(nn.Linear(3, 16), nn.SiLU(), nn.Linear(16, outputs)), []
    optimizer = torch.optim.Adam(model.parameters(), rate)
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(X)).split(batch)]
    ranked = {}
    for step, rows in enumerate(batches):
        out = view(model(X[rows]))
        ((task(out, Y[rows]) + fairness(out, rows)) / accumulate).backward()
        weights.append(getattr(fairness, "penalty_weight", 0))
        if (step + 1) % accumulate == 0:
            optimizer.param_groups[0]["lr"] = rate * (1 - step / len(batches))
            optimizer.step()
            optimizer.zero_grad()
        if rank and (step + 1) % (len(batches) // epochs) == 0:
            ranked[rank(model)] = copy.deepcopy(model)
    return (ranked[min(ranked)] if rank else model).requires_grad_(False), np.array(weights)


def gap_of(scores):
    return max(ks_2samp(one[FRESH[2] == 0], one[FRESH[2] == 1], method="asymp").statistic for one in scores.T)


def auc_of(scores):
    return roc_auc_score(FRESH[1] > 0, scores)


FAIR_AUC = auc_of(FRESH[0][:, 0] + FRESH[0][:, 1] - 1.5 * FRESH[2])  # with the group's effect taken out


def fed(fairness, scores, rows=range(6000), epochs=1):
    """Training calls for a model that never changes."""
    for batch in torch.tensor(list(rows) * epochs).split(100):
        fairness(scores[batch].requires_grad_(), batch)
    return fairness


KINDS = [
    Budget(max_gap=0.06, threshold=0.5),
    Budget(min_ratio=0.8, top=0.2),
    Budget(max_gap=0.06, threshold=0.5, equal="opportunity"),
    Budget(max_gap=0.1, equal="odds"),
]


def counted(budget, scores, group, outcome):
    """The distance between two groups that a budget limits, by counting."""
    scores, group, outcome = (np.asarray(values).ravel() for values in (scores, group, outcome))
    parts = {"selection": [outcome == outcome], "opportunity": [outcome == 1], "odds": [outcome == 0, outcome == 1]}
    pairs = [[scores[part & (group == one)] for one in (0, 1)] for part in parts[budget.equal]]
    if not budget.has_cut_off:
        return max(ks_2samp(*pair, method="asymp").statistic for pair in pairs)
    cut = np.quantile(scores, 1 - budget.top) if budget.top else budget.threshold
    rates = np.sort([[(own >= cut).mean() for own in pair] for pair in pairs])
    return float((1 - rates[:, 0] / rates[:, 1] if budget.is_ratio else rates[:, 1] - rates[:, 0]).max())
