"""Random batches for the penalty."""

import torch

from cifair_reg import PropensityWeights


def problem(rows=300, sets=3, groups=4, strata=1, outputs=1, shift=0.5, seed=0):
    torch.manual_seed(seed)
    group, stratum = torch.randperm(rows) % groups, torch.randint(strata, (rows,))
    table = PropensityWeights(torch.randn(rows, sets).mul(0.4).exp(), group, stratum)
    return torch.randn(rows, outputs) + shift * group[:, None], table, torch.arange(rows)


def value_and_gradient(loss, y, rows):
    y = y.detach().requires_grad_()
    value = loss(y, rows)
    return value.detach(), torch.autograd.grad(value, y)[0]
