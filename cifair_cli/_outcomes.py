"""What given scores and their outcomes mean: which decision selects, and which outcome is the favourable one."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from cifair_reg.columns import notify
from cifair_reg.measures import (
    DOUBTS,
    as_predicted,
    compared_rows,
    deciding_outputs,
    runs_against,
    with_classes,
)

from ._siblings import datamodules
from .inputs import Terms


@dataclass(frozen=True)
class Interpretation:
    """How a study's given scores and its target are to be read.

    Attributes:
        terms: with a selection that knows the classes, if the scores are decisions.
        truth: the target, as the scores predict it. None without a target.
        outcomes: the target, with 1 where it is favourable. None without a target.
    """

    terms: Terms
    truth: Tensor | None
    outcomes: Tensor | None

    @classmethod
    def of(cls, study: datamodules.Study, terms: Terms) -> Interpretation:
        """Reads the study, and checks its outcomes if the budget needs them."""
        selection = with_classes(terms.selection, study.decision_classes)
        terms = dataclasses.replace(terms, selection=selection)
        scores, named = study.scores, study.outcomes
        if terms.budget is not None:
            compared_rows(terms.budget, named, len(scores))
        if terms.budget is not None and terms.budget.is_mean and selection.classes:
            raise ValueError("`max_mean_gap` compares amounts, but the predictions are decisions. Use `max_gap`.")
        if named is None:
            return cls(terms, None, None)
        outcomes = named
        if selection.favourable is not None:
            outcomes = as_predicted(named, selection.oriented(scores[:, deciding_outputs(scores)]))
            if not torch.allclose(outcomes, named, equal_nan=True):
                notify(
                    "The target's positive class, such as 1, counts as the bad outcome, since it goes with the "
                    "unfavourable scores. Error rates, mean outcomes and equal opportunity go by the good one."
                )
        elif runs_against(scores, named).any():
            notify(f"Mind that {DOUBTS['decisions' if selection.classes else 'direction']}.")
        return cls(terms, as_predicted(named, scores), outcomes)
