"""The propensities of the distinct factors of the adjustment sets, and what they leave unbalanced."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ..diagnostics import Diagnostic
from ._balance_check import STRICT_LEVEL, BalanceCheck, Imbalance
from ._features import Features
from ._grouping import Grouping
from ._propensity import FitRows, Propensity, PropensityFit, PropensityFitter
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

    def of(self, features: Features, cells: np.ndarray) -> np.ndarray:
        return self.propensity.of(features, self.class_of[cells])


def fit_factors(
    features: Features, grouping: Grouping, cells: np.ndarray, factors: Sequence[Factor], rows: FitRows, estimator: Any
) -> Iterator[tuple[Factor, FactorModel, PropensityFit]]:
    """Fits each factor to the rows in memory, which are in these `cells`."""
    check = BalanceCheck(features, rows.positions, rows.sample_weight, rows.person_ids)
    for columns, parents in tqdm(factors, "Fitting propensities", delay=2, leave=False, disable=None):
        class_of, names = grouping.classes(columns)
        overall = np.bincount(class_of, grouping.counts) / grouping.counts.sum()
        fitted = PropensityFitter(features, class_of[cells], overall, rows, check, estimator).fitted(parents)
        model = FactorModel(fitted.model, class_of, names, fitted.unreachable, fitted.is_balanced)
        yield (columns, parents), model, fitted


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
