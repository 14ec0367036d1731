"""Propensity weights, the interventional fairness penalty, repair of any scores, and the measures."""

import importlib
from typing import TYPE_CHECKING, Any

from .budget import FairnessBudget
from .columns import FairnessWarning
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
from .penalty import GroupBalancedBatchSampler, InterventionalFairnessLoss, WithRows, mellowmax, unfairness_per_set
from .repair import Correction, Repair, fit_correction, fit_repair
from .weights import PropensityModel, PropensityWeights, balance_weights, fit_weights

if TYPE_CHECKING:
    from .estimators import RepairedClassifier, RepairedRegressor
    from .metrics import InterventionalDecisionGap, InterventionalUnfairness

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


def __getattr__(name: str) -> Any:
    if name == "huggingface":
        return importlib.import_module(".huggingface", __name__)
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(
        importlib.import_module(".estimators" if name.startswith("Repaired") else ".metrics", __name__), name
    )


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
