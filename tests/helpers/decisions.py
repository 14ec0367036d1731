"""Invented people with scores, and ratios counted by pandas."""

import numpy as np
import pandas as pd
from scipy.special import expit


def borrowers(rows=6000, seed=0):
    """Group b has a higher risk than a, and c a lower one. `repaid` runs against `risk`."""
    rng = np.random.default_rng(seed)
    group, x = rng.choice(["a", "b", "c"], rows), rng.normal(size=(2, rows))
    x[0] += 0.6 * (group == "b") - 0.6 * (group == "c")
    risk = expit(x[0] + x[1])
    return pd.DataFrame({"g": group, "x": x[0], "z": x[1], "risk": risk, "repaid": (rng.random(rows) > risk) * 1})


def rates(selected, group):
    return pd.Series(np.asarray(selected)).groupby(np.asarray(group)).mean()


def ratio(selected, group, reference=None):
    found = rates(selected, group)
    return found.min() / (found.max() if reference is None else found[reference])


def confounded(rows=8000):
    """`cause` makes both the group and the score. `child` is an effect of the group, and `idle` of nothing."""
    rng = np.random.default_rng(0)
    cause, idle, noise = rng.normal(size=(3, rows))
    group = cause + rng.logistic(size=rows) > 0
    frame = pd.DataFrame({"g": group, "cause": cause, "idle": idle, "child": 0.2 * group + rng.normal(size=rows)})
    return frame, cause + noise
