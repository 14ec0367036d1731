"""Budgets at a cut-off beside a plain Lagrangian, from humancompatible-train; and a short training in large batches."""

import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import quantile_transform
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as log_loss

from cifair_reg import Budget, FairnessBudget, PropensityWeights
from datamodules.builtin import Adult

from .frontier import Term
from .habits import People

LIMIT = 0.05
DUAL_STEPS = (0.01, 0.03, 0.1, 0.3)
CUT_OFFS = {"Adult": {"threshold": 0.0, "top": 0.2}, "HMDA": {"threshold": -1.7, "top": 0.3}}


@functools.cache
def _columns(table: str) -> tuple[Tensor, Tensor, Tensor]:
    if table == "Adult":
        study = Adult(sensitive_inputs=False)
        return (
            study.encoded.inputs,
            study.encoded.labels.float().flatten(),
            torch.tensor(pd.factorize(study.frame["sex"])[0]),
        )
    frame = pd.read_csv(Path(os.environ["CIFAIR_DATA"], "hmda", "hmda.csv.gz")).query("race in ['Black', 'White']")
    x = quantile_transform(
        frame.drop(columns=["race", "sex", "high_priced"]), output_distribution="normal", random_state=0
    )
    y, group = (torch.tensor(column.to_numpy()) for column in (frame["high_priced"], frame["race"] == "Black"))
    return torch.tensor(x).float().clamp(-3, 3), y.float(), group.long()


def _people(table: str, seed: int) -> People:
    """Seven rows in ten to train on, and the others new. The model does not read the group."""
    x, y, group = _columns(table)
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    return People(x, y, group, *order.tensor_split([len(x) * 7 // 10] * 2))


def _lagrangian(people: People, budget: Budget, dual_step: float) -> Term:
    """Two constraints, on the batch's difference in selection rates. A sigmoid gives them their gradient."""
    from humancompatible.train.dual_optim import ALM

    share = people.group[people.train].float().mean()
    contrast, duals = people.group / share - (1 - people.group) / (1 - share), ALM(2, dual_step, is_ineq=True)

    def term(out: Tensor, rows: Tensor) -> Tensor:
        cut = budget.threshold if budget.top is None else out.quantile(1 - budget.top)
        soft = (3 * (out - cut)).sigmoid()
        gap = ((soft + ((out > cut).float() - soft).detach()) * contrast[rows]).mean()
        return duals.forward_update(0 * gap, torch.stack([gap, -gap]) - budget.limit)

    return term


def trained(
    table: str, cut_off: str, method: str | float, seed: int, batch: int = 512, steps: int = 1000, limit: float = LIMIT
) -> dict[str, float]:
    """The last model, on the new rows. The `method` is "none", "budget", "free" of the share, or a dual step."""
    people, budget = _people(table, seed), Budget(max_gap=limit, **{cut_off: CUT_OFFS[table][cut_off]})
    weights = PropensityWeights(torch.ones(len(people.x)).index_fill(0, people.new, 0), people.group)
    if isinstance(method, str):
        term: Term = FairnessBudget(weights, budget=budget, keep_share=method != "free")
    else:
        term = _lagrangian(people, budget, method)
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(people.x.shape[1], 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1))
    optimizer, epochs = torch.optim.AdamW(model.parameters(), fused=True), steps * batch // len(people.train) + 1
    order = torch.cat([people.train[torch.randperm(len(people.train))] for _ in range(epochs)])
    for step, rows in enumerate(order.split(batch)[:steps]):
        optimizer.param_groups[0]["lr"] = 2e-3 * (1 - step / steps)
        out = model(people.x[rows])[:, 0]
        optimizer.zero_grad()
        (log_loss(out, people.y[rows]) + (0 if method == "none" else term(out, rows))).backward()
        optimizer.step()
    out, y, group = model(people.x[people.new])[:, 0].detach(), people.y[people.new], people.group[people.new]
    selected = (out > (budget.threshold if budget.top is None else out.quantile(1 - budget.top))).float()
    gap = float(np.ptp([selected[group == one].mean() for one in (0, 1)]))
    return {
        "Log loss": float(log_loss(out, y)),
        "AUC": roc_auc_score(y, out),
        "Gap": gap,
        "Selected": float(selected.mean()),
    }
