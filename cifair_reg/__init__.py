"""Propensity weights, the interventional fairness penalty, and the measures that go with it."""

from typing import TYPE_CHECKING, Any

from .budget import FairnessBudget
from .columns import FairnessWarning
from .measures import DecisionGap, GroupPair, decision_gap
from .penalty import GroupBalancedBatchSampler, InterventionalFairnessLoss, WithRows, mellowmax, unfairness_per_set
from .weights import PropensityWeights, balance_weights, fit_weights

if TYPE_CHECKING:
    from .metrics import InterventionalDecisionGap, InterventionalUnfairness

__all__ = [
    "DecisionGap",
    "FairnessBudget",
    "FairnessWarning",
    "GroupBalancedBatchSampler",
    "GroupPair",
    "InterventionalDecisionGap",
    "InterventionalFairnessLoss",
    "InterventionalUnfairness",
    "PropensityWeights",
    "WithRows",
    "balance_weights",
    "decision_gap",
    "fit_weights",
    "mellowmax",
    "unfairness_per_set",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import metrics

    return getattr(metrics, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
