"""Invented loan applicants, whose causes are known."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import graphs

from ..study import Study
from ._defaults import overridden


def loans(rows: int = 40_000, *, married: bool | None = None, seed: int = 0) -> pd.DataFrame:
    """Invented applicants, and whether they `repaid`. The sensitive column is `married`.

    Age and region make marriage likelier. Marriage raises `household_income` and the chance of `owns_home`, and nothing
    else. So married people also have more `years_employed`, but only because they are older.

    Args:
        married: set it by force for everyone. One seed gives the same people either way.

    Examples:
        >>> as_is, forced = loans(1000), loans(1000, married=True)
        >>> [as_is[name].equals(forced[name]) for name in ("years_employed", "household_income")]
        [True, False]
    """
    rng = np.random.default_rng([seed, 3])
    age = rng.integers(21, 66, rows)
    region = rng.choice(["city", "town", "country"], rows, p=[0.45, 0.35, 0.2])
    is_married = rng.random(rows) < expit(
        (age - 42) / 14 + 0.5 * (region == "town") + 0.9 * (region == "country") - 0.3
    )
    if married is not None:
        is_married = np.full(rows, married)
    years_employed = np.round((age - 18) * rng.beta(4, 3, rows), 1)
    income = 34_000 + 450 * years_employed + 13_000 * is_married + rng.normal(0, 8000, rows)
    owns_home = rng.random(rows) < expit((age - 48) / 12 + 1.1 * is_married)
    debt = rng.gamma(4, 2500, rows)
    late_payments = rng.poisson(0.8, rows)
    log_odds = (income - 50_000) / 12_000 + (years_employed - 14) / 14 + 0.4 * owns_home
    log_odds += 1.3 - (debt - 10_000) / 6000 - 0.7 * late_payments
    return pd.DataFrame(
        {
            "age": age,
            "region": region,
            "married": np.where(is_married, "yes", "no"),
            "years_employed": years_employed,
            "household_income": income.round(-1),
            "owns_home": np.where(owns_home, "yes", "no"),
            "debt": debt.round(-1),
            "late_payments": late_payments,
            "repaid": np.where(rng.random(rows) < expit(log_odds), "yes", "no"),
        }
    )


class Loans(Study):
    """`loans` as a study. It knows what anyone would: age and region come before marriage, and the rest after."""

    def __init__(self, *, rows: int = 40_000, seed: int = 0, **options: Any) -> None:
        options = overridden({"target": "repaid", "sensitive": ["married"]}, options)
        frame = loans(rows, seed=seed)
        super().__init__(frame, seed=seed, **options)
        if "knowledge" not in options:
            features = [name for name in frame if name in self.roles.features]
            tiers = [[name for name in features if name in tier] for tier in (("age", "region"), ("married",))]
            later = [name for name in features if not any(name in tier for tier in tiers)]
            has_clusters = bool(self.roles.clusters.keys() - features)  # a tier cannot hold part of a cluster
            self._knowledge = None if has_clusters else graphs.Knowledge(tiers=[*tiers, later])

    def interventions(self) -> list[list[pd.DataFrame]] | None:
        if self.sensitive != ["married"] or self.admissible:
            return None
        return [[loans(100_000, married=married, seed=self.seed + 1) for married in (False, True)]]
