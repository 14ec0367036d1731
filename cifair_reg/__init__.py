"""Propensity weights, the interventional fairness penalty, and the measures that go with it."""

from ._balancing import balance_weights
from ._batches import GroupBalancedBatchSampler, WithRows
from ._gap import DecisionGap, GroupPair, decision_gap
from ._loss import InterventionalFairnessLoss
from ._metrics import InterventionalDecisionGap, InterventionalUnfairness
from ._notices import FairnessWarning
from ._penalty import mellowmax, unfairness_per_set
from ._table import PropensityWeights
from ._weights import fit_weights

__all__ = [
    "DecisionGap",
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
