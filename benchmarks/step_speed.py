"""Whole training steps on Adult under a budget, beside the same steps with fairret's loss."""

import timeit
from collections.abc import Callable

import torch
from fairret.loss import NormLoss
from fairret.statistic import PositiveRate
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

from cifair_reg import Budget, FairnessBudget
from datamodules import Study

_ROWS_A_TURN = 8192


def _stepper(study: Study, term: Callable[[Tensor, Tensor], Tensor | int], batch: int) -> Callable[[], None]:
    """Each call trains on the next few thousand rows, so that the budget's checks count."""
    torch.manual_seed(0)
    x, y, train = study.encoded.inputs, study.encoded.labels.float()[:, None], torch.tensor(study.splits["train"])
    model = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    optimizer = torch.optim.AdamW(model.parameters(), 2e-3)

    def turn() -> None:
        for rows in train[torch.randperm(len(train))[:_ROWS_A_TURN]].split(batch):
            out = model(x[rows])
            optimizer.zero_grad()
            (binary_cross_entropy_with_logits(out, y[rows]) + term(out, rows)).backward()
            optimizer.step()

    return turn


def milliseconds(study: Study, batch: int, turns: int = 30) -> dict[str, float]:
    """The median time of a step. The terms take turns, so a busy spell of the machine hits them all."""
    fairret, groups = NormLoss(PositiveRate()), one_hot(study.table.group).float()
    budgets = {
        "At every threshold": FairnessBudget(study.table, 0.05),
        "At a cut-off": FairnessBudget(study.table, budget=Budget(min_ratio=0.8, top=0.2)),
    }
    terms = {"No term": lambda out, rows: 0, "fairret": lambda out, rows: fairret(out, groups[rows]), **budgets}
    lines = torch.from_numpy(study.propensity_model.transform(study.frame))
    budgets["Carried"] = FairnessBudget(study.propensity_model, 0.05)
    terms["At every threshold, by carried weights"] = lambda out, rows: budgets["Carried"](
        out, lines.index_select(0, rows)
    )
    steppers = [_stepper(study, term, batch) for term in terms.values()]
    times = torch.tensor([[timeit.timeit(turn, number=1) for turn in steppers] for _ in range(turns)])
    assert all(one.penalty_weight > 0 for one in budgets.values())
    return dict(zip(terms, (1000 * times.median(0).values * batch / _ROWS_A_TURN).tolist(), strict=True))
