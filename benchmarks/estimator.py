"""The intervals of means and of rates beside DoubleML's interactive regression model, where the truth is known."""

import functools
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from cifair_reg import Budget, PropensityModel, decision_gap

LINES = (
    "A wrong propensity model",
    "A wrong outcome model",
    "Effects that differ by group",
    "Held-out rows",
    "Repeated people",
    "Skewed amounts, 1,000 rows",
    "Mostly zeros",
)
LIMIT = 0.02
_CAUSES = ["x0", "x1", "x2", "x3"]


def drawn(line: str, rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Causes, groups and people; and the (2, rows) amounts that each would get in either group. Group 0 gets more."""
    rng = np.random.default_rng(seed)
    person = np.arange(rows) // (5 if line == "Repeated people" else 1)
    x, own, draw = rng.normal(size=(rows, 4))[person], rng.normal(size=rows)[person], rng.random(rows)[person]
    logit, signal = 0.6 * x[:, 0] - 0.4 * x[:, 1] - 0.6, x[:, 0] + 0.5 * x[:, 1] + np.abs(x[:, 2])
    noise = (own + rng.normal(size=rows)) / 2**0.5
    if line == "A wrong propensity model":
        logit = logit + 0.5 * np.abs(x[:, 2]) - 0.4
    if line == "A wrong outcome model":
        signal = signal + np.sin(3 * x[:, 0] * x[:, 1]) + np.sign(x[:, 0] * x[:, 1] * x[:, 3])
    amounts = 100 + 10 * (signal + noise) - np.array([[0], [8]])
    if line == "Effects that differ by group":
        amounts[1] -= 15 * x[:, 0]
    if line == "Skewed amounts, 1,000 rows":
        amounts = np.exp(4 + 0.3 * signal + 1.2 * noise - np.array([[0], [0.6]]))
    if line == "Mostly zeros":
        amounts = (rng.random(rows) < expit(0.4 * signal - np.array([[2.6], [3.6]]))) * np.exp(7 + 1.2 * noise)
    return pd.DataFrame(x, columns=_CAUSES).assign(group=1 * (draw < expit(logit)), person=person), amounts


@functools.cache
def _truth(line: str, at_cut_off: bool) -> tuple[float, float]:
    """The cut-off, which selects a third or else all who get anything; and the true difference."""
    amounts = drawn(line, 2_000_000, 10**6)[1]
    cut = max(float(np.quantile(amounts, 2 / 3)), 1e-6)
    return cut, float(-np.diff((amounts >= cut if at_cut_off else amounts).mean(1))[0])


def compared(line: str, at_cut_off: bool, seed: int) -> dict[str, float]:
    """Both methods get the same rows, ids and kind of propensity model. Each error is over the true difference."""
    frame, amounts = drawn(line, 1000 if "1,000" in line else 3000, seed)
    scores, (cut, truth) = amounts[frame["group"], frame.index], _truth(line, at_cut_off)
    budget = Budget(max_gap=LIMIT, threshold=cut) if at_cut_off else Budget(max_mean_gap=LIMIT)
    options: dict[str, Any] = {"ids": "person"} if line == "Repeated people" else {}
    if line == "A wrong propensity model":
        options["estimator"] = LogisticRegression()

    start = time.perf_counter()
    learned_from = drawn(line, 1000, 10**5 + seed)[0] if line == "Held-out rows" else frame
    table = PropensityModel([_CAUSES], "group", **options).fit(learned_from).weigh(frame)
    pair = decision_gap(scores, table, budget=budget).worst
    seconds = time.perf_counter() - start
    assert pair is not None
    ours = np.array(
        [pair.value, pair.low, pair.high] if pair.amounts is None else [pair.amounts.difference, *pair.amounts[2:]]
    )
    ours = ours if pair.groups == (0, 1) else -ours[[0, 2, 1]]

    start = time.perf_counter()
    theirs = _doubleml(frame.assign(y=1.0 * (scores >= cut) if at_cut_off else scores), at_cut_off, "ids" in options)
    found = {"our seconds": seconds, "their seconds": time.perf_counter() - start}
    for who, (value, low, high) in (("our", ours), ("their", theirs)):
        found |= {f"{who} error": value / truth - 1, f"{who} width": high - low, f"{who} cover": low <= truth <= high}
    return found | {"fair not met": decision_gap(amounts[0], table, budget=budget).verdict() == "not met"}


def _doubleml(frame: pd.DataFrame, is_binary: bool, has_ids: bool) -> np.ndarray:
    """Five folds, a logistic propensity, and outcome models on splines of each cause."""
    from doubleml import DoubleMLData, DoubleMLIRM

    np.random.seed(0)  # noqa: NPY002 (it draws its folds from the global generator)
    outcome = make_pipeline(
        SplineTransformer(), LogisticRegression() if is_binary else RidgeCV(np.geomspace(0.1, 1e3, 9))
    )
    data = DoubleMLData(frame, "y", "group", _CAUSES, cluster_cols="person" if has_ids else None)
    fitted = DoubleMLIRM(data, outcome, LogisticRegression()).fit()
    return -np.array([fitted.coef[0], *fitted.confint().to_numpy()[0, ::-1]])
