"""The propensities of the distinct factors of the adjustment sets, and what they leave unbalanced."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..diagnostics import Diagnostic
from ._balance_check import STRICT_LEVEL, BalanceCheck, Imbalance
from ._propensity import Propensity
from ._sets import Factor


class FactorModel(NamedTuple):
    """The model of one factor. Its classes are the combinations of the factor's intervened columns.

    Attributes:
        class_of: each cell's class.
        unreachable, is_balanced: as in `PropensityFit`.
    """

    propensity: Propensity
    class_of: np.ndarray
    class_names: list[str]
    unreachable: np.ndarray
    is_balanced: bool


def factor_imbalances(
    models: dict[Factor, FactorModel], propensities: dict[Factor, np.ndarray], cells: np.ndarray, check: BalanceCheck
) -> list[Diagnostic]:
    """The largest significant imbalance that these propensities leave, if there is one.

    Of the factors that were balanced in the rows that they learned from, only the widest is checked.
    """
    widest = max(models, key=lambda factor: len(factor[1]))
    found: list[tuple[Imbalance | None, FactorModel]] = []
    for factor, model in models.items():
        given = factor[1], model.class_of[cells], propensities[factor]
        if factor == widest or not model.is_balanced:
            found.append((check.by_rules(*given, STRICT_LEVEL / len(models)), model))
        if factor == widest:
            found.append((check.by_trees(*given), model))
    significant = [(one, model) for one, model in found if one is not None]
    if not significant:
        return []
    worst, model = max(significant, key=lambda pair: pair[0].size)
    return [Diagnostic("imbalance", who=f"[{model.class_names[worst.class_]}]", size=worst.size, columns=worst.columns)]
