"""Gaps in money beside least squares: on the census's government staff, and on invented pay whose true gap is known."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import cifair_cli
from cifair_reg import Budget, decision_gap, fit_weights

from .commands import run_of

BUDGET = 0.05
LIKE = ["age", "education", "hours", "job_family", "region"]
_ROLES: dict[str, Any] = {"prediction": "salary", "sensitive": "sex", "exogenous": "sex", "admissible": LIKE}
_MERITS = ["years", "hours", "grade", "field"]


def staff() -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["CIFAIR_DATA"]) / "census" / "census.csv.gz")[["sex", *LIKE, "salary"]]


def least_squares(pay: pd.Series, is_man: pd.Series, controls: pd.DataFrame) -> tuple[float, float]:
    """By how much men are ahead, and the half width of a 95% interval that allows for unequal variances."""
    design = np.column_stack([is_man, np.ones(len(pay)), pd.get_dummies(controls, drop_first=True)]).astype(float)
    inverse = np.linalg.pinv(design)
    residuals = pay.to_numpy() - design @ (inverse @ pay)
    return float(inverse[0] @ pay), 1.96 * float(np.linalg.norm(inverse[0] * residuals))


def audited(seed: int, rows: int) -> dict[str, Any]:
    """The samples of different seeds share no row."""
    frame = staff()[seed * rows : (seed + 1) * rows]
    found = cifair_cli.audit(frame, max_mean_gap=BUDGET, **_ROLES)
    controls = frame[LIKE].astype(dict.fromkeys(["education", "job_family", "region"], str))
    theirs, their_reach = least_squares(frame["salary"], frame["sex"] == "male", controls)
    return {
        "ours": found["mean_difference"],
        "our reach": (found["mean_difference_high"] - found["mean_difference_low"]) / 2,
        "theirs": theirs,
        "their reach": their_reach,
        "not met": found["verdict"] == "not met",
    }


def raised(seed: int, level_up: bool) -> dict[str, float]:
    """A repair of one half of the staff, applied to the other half."""
    shuffled = staff().sample(frac=1, random_state=seed)
    frame, new = shuffled[:10_000], shuffled[10_000:]
    run = run_of("repair", frame, max_mean_gap=BUDGET, level_up=level_up, seed=seed, **_ROLES)
    after = run.predict(new)["prediction"].to_numpy()
    found = cifair_cli.audit(new.assign(salary=after), max_mean_gap=BUDGET, **_ROLES)
    return {
        "gap": found["mean_gap"],
        "low": found["mean_gap_low"],
        "earn less": float((after < new["salary"]).mean()),
        "payroll": after.sum() / new["salary"].sum() - 1,
    }


def raises_by_race() -> str:
    """The whole payroll, with its other columns, against White staff."""
    frame = pd.read_csv(Path(os.environ["CIFAIR_DATA"]) / "census" / "census.csv.gz")
    roles = {"prediction": "salary", "sensitive": "race", "exogenous": "race", "admissible": [LIKE]}
    found = run_of("repair", frame, max_mean_gap=BUDGET, reference="white", level_up=True, **roles).summary
    raised = sum(line["better"] > 0 for line in found["changes"]["by_group"])
    return (
        f"By race, levelling up the whole payroll costs {found['changes']['gained']:,.0f}, goes to {raised} of "
        f"{len(found['groups'])} groups, and leaves a gap of {found['test']['mean_gap']:.2%} among those that "
        "can be measured."
    )


def invented_pay(rows: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Also how much less each would earn as a woman than as a man."""
    rng = np.random.default_rng(seed)
    is_man = rng.random(rows) < 0.55
    years = rng.gamma(3, 3.5 + 1.0 * is_man).clip(0, 45)
    hours = rng.normal(38 + 3 * is_man, 6).clip(15, 70)
    grade = rng.binomial(5, expit(0.05 * years - 0.9 + 0.3 * is_man))
    field = np.where(rng.random(rows) < 0.25 + 0.25 * is_man, "technical", rng.choice(["care", "office"], rows))
    merit = 0.5 * np.tanh(years / 10) + 0.03 * grade**2 + 0.012 * hours * (field == "technical") + 0.3 * (hours > 48)
    as_man = 30_000 * np.exp(merit + rng.normal(0, 0.25, rows))
    shortfall = as_man * (0.02 + 0.03 * grade)
    frame = pd.DataFrame({"man": is_man, "years": years, "hours": hours, "grade": grade, "field": field})
    return frame.assign(pay=as_man - shortfall * ~is_man), shortfall


@functools.cache
def _true_gap() -> float:
    return float(invented_pay(1_000_000, 10**6)[1].mean())


def covered(seed: int, rows: int) -> dict[str, float]:
    truth = _true_gap()
    frame, _ = invented_pay(rows, seed)
    table = fit_weights(frame.drop(columns="pay"), [{"man": [], tuple(_MERITS): ["man"]}], "man", _MERITS, pooled=True)
    ours = decision_gap(frame["pay"], table, budget=Budget(max_mean_gap=BUDGET, reference=True)).worst.amounts
    assert ours is not None
    theirs, reach = least_squares(frame["pay"], frame["man"], frame[_MERITS])
    return {
        "truth": truth,
        "our error": ours.first - ours.second - truth,
        "our reach": (ours.high - ours.low) / 2,
        "we hold it": ours.low <= truth <= ours.high,
        "their error": theirs - truth,
        "their reach": reach,
        "they hold it": abs(theirs - truth) <= reach,
    }
