"""How `fit` trains. Each change to that is a new version, so that unfinished work can go on as it began."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

NEWEST_RECIPE = 4


@dataclass(frozen=True)
class Recipe:
    """`priors` are L2 strengths on the summed loss; the next is tried while the model overfits."""

    network: dict[str, Any]
    module: dict[str, Any]
    priors: tuple[float | None, ...] = (None,)
    epochs: int | None = None
    warmup_share: float = 0.0
    enlarges_batches: bool = False
    rows_per_set: int = 0  # in a batch: the worst of many noisy sets drives a model to a constant
    guards_dense_graphs: bool = True
    simulates: bool = False
    data: dict[str, Any] = field(default_factory=dict)  # options that the user's override
    forced_data: dict[str, Any] = field(default_factory=dict)


def recipe_of(preset: str | None, seed: int, version: int) -> Recipe:
    if preset not in (None, "paper"):
        raise ValueError(f"Expected preset to be 'paper' or nothing, but got {preset!r}.")
    by_version: dict[str, Any] = {
        "enlarges_batches": version >= 2,
        "forced_data": {} if version >= 2 else {"within_clusters": False},
        "guards_dense_graphs": version >= 3,
    }
    if preset is None:
        return Recipe(
            network={"hidden": [64, 64], "activation": "silu"},
            module={
                "learning_rate": 1e-2,
                "schedule": "cosine",
                "decoupled_weight_decay": False,
                "penalty_options": {"bandwidth": "robust"} if version >= 3 else {},
            },
            priors=(5, 25, 100),
            warmup_share=0.2,
            rows_per_set=256 if version >= 3 else 0,
            simulates=version >= 4,
            **by_version,
        )
    from sklearn.neural_network import MLPClassifier

    penalty = {"bandwidth": "median", "features": "phase", "debias": False, "relative_temperature": False}
    propensity = MLPClassifier((64,), batch_size=256, random_state=seed)
    return Recipe(
        network={"hidden": [32], "activation": "relu"},
        module={"learning_rate": 1e-3, "penalty_options": penalty},
        epochs=1000,
        data={"method": "paper", "knowledge": None, "estimator": propensity, "batch_size": 256, "test_fraction": 0.1},
        **by_version,
    )


def rows_per_step(training_rows: int, wanted: int = 0) -> int:
    """Near a small gap the penalty's gradient is mostly noise, so a large table gets large batches."""
    return int(np.clip(max(training_rows // 8, wanted), 1024, 4096))
