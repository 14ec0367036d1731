"""Invented tables."""

import numpy as np
import pandas as pd
from scipy.special import expit


def tensors(data):
    return data.study.encoded.inputs, data.study.encoded.labels


def applicants(rows=600, seed=0):
    """Sex moves income, and income and debt decide."""
    rng = np.random.default_rng(seed)
    male = rng.random(rows) < 0.5
    income = (3000 + 900 * male + rng.normal(0, 700, rows)).round(2)
    debt = rng.integers(0, 40, rows)
    return pd.DataFrame(
        {
            "sex": np.where(male, "male", "female"),
            "income": income,
            "debt": debt,
            "city": rng.choice(["Zürich", "Genève", "Basel"], rows),
            "owner": np.where(rng.random(rows) < 0.4, "yes", "no"),
            "approved": np.where((income - 3450) / 500 - (debt - 20) / 8 + rng.logistic(size=rows) > 0, "yes", "no"),
        }
    )


def scored(rows, seed=0):
    """With each applicant's true chance of approval as `score`."""
    frame = applicants(rows, seed)
    return frame.assign(score=expit((frame["income"] - 3450) / 500 - (frame["debt"] - 20) / 8))
