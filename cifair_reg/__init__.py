"""Propensity weights, the interventional fairness penalty, repair of any scores, and the measures."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .budget import FairnessBudget
    from .diagnostics import FairnessWarning
    from .estimators import RepairedClassifier, RepairedRegressor
    from .layers import BinnedLinear
    from .measures import (
        Budget,
        DecisionGap,
        GroupPair,
        HiddenConfounding,
        Provable,
        decision_gap,
        explain_gap,
        hidden_confounding,
        provable_budget,
        selection_rates,
        who_gains,
    )
    from .metrics import InterventionalDecisionGap, InterventionalUnfairness
    from .penalty import GroupBalancedBatchSampler, InterventionalFairnessLoss, WithRows, mellowmax, unfairness_per_set
    from .repair import Correction, Repair, fit_correction, fit_repair
    from .weights import PropensityModel, PropensityWeights, balance_weights, fit_weights

__all__ = [
    "BinnedLinear",
    "Budget",
    "Correction",
    "DecisionGap",
    "FairnessBudget",
    "FairnessWarning",
    "GroupBalancedBatchSampler",
    "GroupPair",
    "HiddenConfounding",
    "InterventionalDecisionGap",
    "InterventionalFairnessLoss",
    "InterventionalUnfairness",
    "PropensityModel",
    "PropensityWeights",
    "Provable",
    "Repair",
    "RepairedClassifier",
    "RepairedRegressor",
    "WithRows",
    "balance_weights",
    "decision_gap",
    "explain_gap",
    "fit_correction",
    "fit_repair",
    "fit_weights",
    "hidden_confounding",
    "mellowmax",
    "provable_budget",
    "selection_rates",
    "unfairness_per_set",
    "who_gains",
]


# The folders that hold those names, each after those that it imports. They are imported on first use, so that `graphs`
# can use `columns` and `diagnostics` without torch, and nobody waits for scikit-learn or torchmetrics in vain.
_FOLDERS = ("diagnostics", "weights", "penalty", "layers", "measures", "budget", "repair")


def __getattr__(name: str) -> Any:
    if name in (*_FOLDERS, "huggingface"):
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        for folder in (*_FOLDERS, "estimators" if name.startswith("Repaired") else "metrics"):
            if hasattr(module := importlib.import_module(f".{folder}", __name__), name):
                return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
