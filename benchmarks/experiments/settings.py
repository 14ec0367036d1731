"""The data sets, by name, and how long to train on them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cifair_cli.training import DEFAULT, PAPER, Settings
from datamodules import SCM, Study
from datamodules.builtin import OULAD, Adult, German, Synthetic


@dataclass(frozen=True)
class Protocol:
    """One backbone and one budget for every method."""

    name: str
    rows: int = 5000
    hidden: Sequence[int] = tuple(DEFAULT.network["hidden"])
    steps: int = 250
    epochs: int | None = None  # if given: the published optimiser and batches, for this long
    true_rows: int = 3000

    @property
    def settings(self) -> Settings:
        named = PAPER if self.epochs else DEFAULT
        return replace(named, network={**named.network, "hidden": self.hidden})


PROTOCOLS = {
    "short": Protocol("short"),
    "full": Protocol("full", hidden=PAPER.network["hidden"], epochs=PAPER.epochs, true_rows=20_000),
    "tiny": Protocol("tiny", rows=300, hidden=(8,), steps=2, true_rows=40),
}


def _all_pairs(causes: str, effects: str) -> list[tuple[str, str]]:
    return list(itertools.product(causes.split(), effects.split()))


# The reference DAGs that the paper takes from Zhang et al. (2017), Watson et al. (2021) and Kim et al. (2025).
_ADULT_ORDER = ["education", "hours-per-week workclass", "marital-status", "occupation", "relationship"]
REFERENCE_EDGES = {
    "adult": [
        edge
        for early, late in itertools.combinations(["race sex native-country age", *_ADULT_ORDER], 2)
        for edge in _all_pairs(early, late)
    ],
    "german": _all_pairs("sex age", "job savings")
    + _all_pairs("age", "housing credit_amount duration purpose")
    + _all_pairs("job", "savings checking")
    + _all_pairs("savings", "checking housing duration")
    + _all_pairs("checking housing credit_amount", "duration")
    + _all_pairs("housing credit_amount duration", "purpose"),
    "oulad": _all_pairs("gender", "age_band")
    + _all_pairs("imd_band disability studied_credits", "highest_education")
    + _all_pairs("studied_credits highest_education", "num_of_prev_attempts"),
}
PUBLIC = {"adult": Adult, "german": German, "oulad": OULAD}


SCMS: dict[str, Callable[[int], SCM]] = {
    f"{kind}-{size}": functools.partial(
        lambda seed, **options: SCM.random(seed=seed, **options), n_clusters=size, functions=kind
    )
    for kind, size in itertools.product(("linear", "nonlinear"), (5, 10, 15))
}


def study_for(setting: str, seed: int, protocol: Protocol, **options: Any) -> Study:
    options |= {"seed": seed, "max_sets": 1024}
    if setting in PUBLIC:
        return PUBLIC[setting](**options)
    return Synthetic(scm=SCMS[setting](seed), rows=protocol.rows, test_fraction=0.1, **options)
