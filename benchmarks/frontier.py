"""One steered training, beside the best that a grid of fixed penalty weights reaches at the same gap."""

import functools
import itertools
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.preprocessing import quantile_transform
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from cifair_reg import FairnessBudget, InterventionalFairnessLoss, PropensityWeights
from datamodules.builtin import OULAD, Adult

from .commands import run_of
from .truth import kolmogorov_gap

WEIGHTS = (0, 0.4, 1, 2, 3.5, 6, 12, 30, 80)
BUDGETS = (0.05, 0.1, 0.15)
Term = Callable[[Tensor, Tensor], Tensor]
Point = tuple[float, float]  # a gap, and the AUC or R²


@dataclass(frozen=True)
class Problem:
    """The first `known` rows train, and the others judge. Nothing causes the groups."""

    x: Tensor
    y: Tensor
    group: Tensor
    known: int

    @property
    def table(self) -> PropensityWeights:
        return PropensityWeights(torch.ones(self.known), self.group[: self.known])

    @property
    def is_regression(self) -> bool:
        return len(self.y.unique()) > 2

    def judged(self, scores: np.ndarray) -> Point:
        group, y = self.group[self.known :].numpy(), self.y[self.known :]
        gap = kolmogorov_gap([scores[group == one, None] for one in np.unique(group)])
        return gap, (r2_score if self.is_regression else roc_auc_score)(y, scores)


def invented(seed: int, rate: float | None, shares: tuple[float, ...], signal: float) -> Problem:
    """The groups shift half of eight columns, and the model does not read them. Without a `rate`, a regression."""
    rng, rows = np.random.default_rng(seed), 120_000
    group = rng.choice(len(shares), rows, p=shares)
    x = rng.normal(size=(rows, 8))
    x[:, :4] += np.linspace(0, 1, len(shares))[group, None] * rng.uniform(0.4, 0.9, 4)
    merit = x @ rng.uniform(0.3, 1, 8) + np.tanh(x[:, 0] * x[:, 4])
    merit = signal * (merit - merit.mean()) / merit.std()
    if rate is None:
        y = (merit + rng.normal(size=rows)) / math.hypot(signal, 1)
    else:
        intercept = brentq(lambda shift: expit(merit + shift).mean() - rate, -30, 30)
        y = rng.random(rows) < expit(merit + intercept)
    return Problem(torch.tensor(x - x.mean(0)).float(), torch.tensor(y).float(), torch.tensor(group), 20_000)


def mortgages(seed: int) -> pd.DataFrame:
    """HMDA's Black and White borrowers, shuffled."""
    frame = pd.read_csv(Path(os.environ["CIFAIR_DATA"], "hmda", "hmda.csv.gz")).query("race in ['Black', 'White']")
    return frame.drop(columns="sex").sample(frac=1, random_state=seed).reset_index(drop=True)


def hmda(seed: int) -> Problem:
    frame = mortgages(seed)
    x, numbers = frame.drop(columns=["race", "high_priced"]), ["amount", "ltv", "intro", "value", "income", "dti"]
    x[numbers] = quantile_transform(x[numbers], output_distribution="normal", random_state=0).clip(-3, 3)
    y, black = (torch.tensor(column.to_numpy(int)) for column in (frame["high_priced"], frame["race"] == "Black"))
    return Problem(torch.tensor(x.to_numpy(float)).float(), y.float(), black, 30_000)


def usual_prices(seed: int) -> Problem:
    """Five of HMDA's columns, the race among them, and the outcome that nine loans in ten have."""
    whole = hmda(seed)
    numbers = whole.x[:, [2, 3, 6, 7]]  # amount, ltv, income and dti
    return Problem(torch.column_stack([numbers, whole.group]), 1 - whole.y, whole.group, whole.known)


def exams(seed: int) -> Problem:
    """Nine in ten pass. A group of 6% is far behind in two of five columns, and the model reads the group."""
    rng, rows = np.random.default_rng(seed), 112_000
    group = rng.random(rows) < 0.06
    x = rng.normal(size=(rows, 4)) - group[:, None] * [1.8, 1.1, 0, 0]
    merit = x @ [0.65, 0.4, 0.05, 0]
    intercept = brentq(lambda shift: expit(merit + shift).mean() - 0.9, -30, 30)
    y, x = rng.random(rows) < expit(merit + intercept), np.column_stack([(x - x.mean(0)) / x.std(0), group])
    return Problem(torch.tensor(x).float(), torch.tensor(y).float(), torch.tensor(group).long(), 12_000)


def public(seed: int, kind: type) -> Problem:
    study = kind(seed=seed, sensitive_inputs=False)
    order = np.concatenate([study.splits[name] for name in ("train", "val", "test")])
    group = torch.tensor(study.features.groupby(study.sensitive, observed=True).ngroup().to_numpy())
    encoded = study.encoded
    return Problem(encoded.inputs[order], encoded.labels[order].float(), group[order], len(study.splits["train"]))


def _invented(rate: float | None, shares: tuple[float, ...], signal: float) -> Callable[[int], Problem]:
    return functools.partial(invented, rate=rate, shares=shares, signal=signal)


TABLES: dict[str, Callable[[int], Problem]] = {
    "HMDA": hmda,
    "HMDA, five columns with the race, outcome 90%": usual_prices,
    "Adult": functools.partial(public, kind=Adult),
    "OULAD": functools.partial(public, kind=OULAD),
    "Outcome 2%, group 10%, strong": _invented(0.02, (0.9, 0.1), 2),
    "Outcome 2%, group 50%, weak": _invented(0.02, (0.5, 0.5), 0.8),
    "Outcome 10%, group 3%, strong": _invented(0.1, (0.97, 0.03), 2),
    "Outcome 10%, group 10% of three, weak": _invented(0.1, (0.6, 0.3, 0.1), 0.8),
    "Outcome 50%, group 3%, weak": _invented(0.5, (0.97, 0.03), 0.8),
    "Outcome 50%, group 50%, strong": _invented(0.5, (0.5, 0.5), 3),
    "Outcome 90%, five columns with the group of 6%": exams,
    "Regression, group 10%, weak": _invented(None, (0.9, 0.1), 0.5),
    "Regression, group 30%, strong": _invented(None, (0.7, 0.3), 2),
}


def trained(problem: Problem, term: Term, seed: int, batch: int = 256, epochs: int = 12, falls: bool = True) -> Point:
    torch.manual_seed(seed)
    x, y, loss = problem.x, problem.y, mse_loss if problem.is_regression else binary_cross_entropy_with_logits
    model = nn.Sequential(nn.Linear(x.shape[1], 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1))
    optimizer = torch.optim.AdamW(model.parameters(), fused=True)
    batches = [rows for _ in range(epochs) for rows in torch.randperm(problem.known).split(batch)]
    for step, rows in enumerate(batches):
        optimizer.param_groups[0]["lr"] = 2e-3 * (1 - falls * step / len(batches))
        out = model(x[rows])[:, 0]
        optimizer.zero_grad()
        (loss(out, y[rows]) + term(out, rows)).backward()
        optimizer.step()
    return problem.judged(model(x[problem.known :])[:, 0].detach().numpy())


def fixed(problem: Problem, weight: float) -> Term:
    """It rises from 0 between steps 50 and 250, since a penalty on an untrained model keeps it from learning."""
    loss, steps = InterventionalFairnessLoss(problem.table, memory=2048, bandwidth="robust"), itertools.count(-50)
    return lambda out, rows: weight * min(max(next(steps) / 200, 0), 1) * loss(out, rows)


def best_at(gap: float, grid: list[Point]) -> float:
    """The best of the grid within this gap, or on a line between two of its points. Below them all, the nearest."""
    gap = max(gap, min(grid)[0])
    within, beyond = [one for one in grid if one[0] <= gap], [one for one in grid if one[0] > gap]
    between = (np.interp(gap, *zip(low, high, strict=True)) for low in within for high in beyond)
    return float(max([*(accuracy for _, accuracy in within), *between]))


def _line(budget: float, point: Point, grid: list[Point], is_measurable: bool) -> dict[str, float]:
    """A budget that the unpenalised model keeps cannot be missed from below."""
    gap, accuracy = point
    miss = abs(gap - min(budget, grid[0][0])) if is_measurable else math.nan
    return {"budget": budget, "gap": gap, "accuracy": accuracy, "loss": best_at(gap, grid) - accuracy, "miss": miss}


def steered(table: str, seed: int) -> list[dict[str, float]]:
    """A line for each budget. One is measurable unless the training gives a notice that it is not."""
    problem, lines = TABLES[table](seed), []
    grid = [trained(problem, fixed(problem, weight), seed) for weight in WEIGHTS]
    for budget in BUDGETS:
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always")
            point = trained(problem, FairnessBudget(problem.table, budget), seed)
        is_measurable = not any(getattr(one.message, "code", "") == "budget-unmeasurable" for one in notices)
        lines.append(_line(budget, point, grid, is_measurable))
    return lines


def by_the_command(seed: int) -> list[dict[str, float]]:
    """`fit --hide-sensitive` on HMDA, on the same rows as the loop, beside its own fixed weights."""
    known, new = (mortgages(seed).iloc[rows] for rows in (slice(30_000), slice(30_000, None)))
    options = {"target": "high_priced", "sensitive": "race", "exogenous": "race", "hide_sensitive": True, "seed": seed}

    def point(**stated: float) -> Point:
        scores = run_of("fit", known, **options, test_fraction=0.02, **stated).predict(new).to_numpy()
        gap = kolmogorov_gap([scores[new["race"] == race] for race in ("Black", "White")])
        return gap, roc_auc_score(new["high_priced"], scores)

    grid = [point(penalty_weight=weight) for weight in (0, 2, 4, 10)]
    return [_line(budget, point(max_gap=budget), grid, True) for budget in BUDGETS[:2]]
