"""A world whose causes are known, as separate frames: age causes the group, and the group moves the income."""

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from scipy.stats import ks_2samp

FEATURES = ["age", "income", "savings"]


def month(rows, seed=0, do=None):
    rng = np.random.default_rng(seed)
    age, income, savings, other = rng.normal(size=(4, rows))
    married = rng.random(rows) < expit(age)
    married = married if do is None else np.full(rows, do)
    income = income + 1.2 * married
    repaid = rng.random(rows) < expit(income + savings + age / 2 - 0.6)
    columns = {"married": np.where(married, "yes", "no"), "age": age, "income": income, "savings": savings}
    columns |= {
        "town": rng.choice(["a", "b", "c"], rows),
        "hours": other + 0.4 * married,
        "w": rng.integers(1, 4, rows),
    }
    return pd.DataFrame(columns).assign(repaid=repaid.astype(np.float32))


def inputs(frame):
    return torch.tensor(frame[FEATURES].to_numpy(), dtype=torch.float32)


def labels(frame):
    return torch.tensor(frame["repaid"].to_numpy())


FORCED = [inputs(month(50_000, 99, do)) for do in (False, True)]


@torch.no_grad()
def true_gap(model):
    """The largest difference in selection rate when everyone is put in each group in turn."""
    return ks_2samp(*(model(x).flatten() for x in FORCED), method="asymp").statistic
