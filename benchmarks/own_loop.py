"""`FairnessBudget` in a plain loop: one training a seed, with nothing tuned for the penalty."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LinearRegression
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from cifair_reg import FairnessBudget, decision_gap
from datamodules import SCM, Study
from datamodules.builtin import Adult, Synthetic

from .truth import interventions, kolmogorov_gap, unaffected_columns

EPOCHS = 10
Result = dict[str, float]


def train(
    predict: Callable[[Tensor], Tensor],
    task_loss: Callable[[Tensor, Tensor], Tensor],
    optimizer: torch.optim.Optimizer,
    fairness: FairnessBudget,
    rows: Tensor,
    batch_size: int,
    epochs: int = EPOCHS,
) -> None:
    """`predict` takes rows, and `task_loss` its outputs and those rows. The learning rate falls evenly to 0."""
    steps = epochs * math.ceil(len(rows) / batch_size)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / steps)
    for _ in range(epochs):
        for batch in rows[torch.randperm(len(rows))].split(batch_size):
            out = predict(batch)
            optimizer.zero_grad()
            (task_loss(out, batch) + fairness(out, batch)).backward()
            optimizer.step()
            schedule.step()


def on_table(study: Study, max_gap: float, batch_size: int, **options: Any) -> tuple[nn.Module, float]:
    """Two layers of 64 units on the study's plain weights, and the final penalty weight."""
    torch.manual_seed(study.seed)
    x, y = study.encoded.inputs, study.encoded.labels.float().view(-1, 1)
    model = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    optimizer = torch.optim.AdamW(model.parameters(), 2e-3)
    loss = mse_loss if study.encoded.task == "regression" else binary_cross_entropy_with_logits
    fairness, rows = FairnessBudget(study.table, max_gap=max_gap), torch.from_numpy(study.splits["train"])
    train(
        lambda rows: model(x[rows]),
        lambda out, rows: loss(out, y[rows]),
        optimizer,
        fairness,
        rows,
        batch_size,
        **options,
    )
    return model.requires_grad_(False), fairness.penalty_weight


def adult(seed: int, max_gap: float, batch_size: int) -> Result:
    model, weight = on_table(study := Adult(seed=seed), max_gap, batch_size)
    scores, test = model(study.encoded.inputs), study.splits["test"]
    auc = roc_auc_score(study.encoded.labels[test], scores[test])
    return {"AUC": auc, "gap": decision_gap(scores[test], study.table, test).value, "weight": weight}


def linear(seed: int, admissible: bool = False, cluster_size: int = 3, **options: Any) -> Result:
    """The Oracle is least squares on the columns that the sensitive ones do not reach."""
    scm = SCM.random(10, admissible=admissible, cluster_size=cluster_size, seed=seed)
    model, weight = on_table(study := Synthetic(scm=scm, seed=seed), 0.1, 64, **options)
    encode, target, fresh = study.encoded.encode, study.encoded.target, scm.sample(20_000, seed=10**6)
    allowed, known = (
        unaffected_columns(scm.dag, scm.sensitive, study.admissible),
        study.frame.iloc[study.splits["train"]],
    )
    predictions = {
        "RMSE": model(encode(fresh))[:, 0].numpy() * target.scale[0] + target.mean[0],
        "Oracle's RMSE": LinearRegression().fit(known[allowed], known["y"]).predict(fresh[allowed]),
    }
    gap = max(kolmogorov_gap([model(encode(one)).numpy() for one in stratum]) for stratum in interventions(scm, 10_000))
    errors = {name: float(np.sqrt(np.mean((values - fresh["y"]) ** 2))) for name, values in predictions.items()}
    return {"true gap": gap, **errors, "weight": weight}
