"""Who is compared with whom, under equal opportunity and equal odds.

The weights give the joint distribution of score and outcome under an intervention. So the rows of one outcome, with the
weights that they have, give the scores of those who would have that outcome. The outcome itself is not intervened on.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..weights import Rows, as_tensor, on_host
from ._budget import Budget


def checked_outcomes(
    budget: Budget, target: Rows | None, count: int, *, gaps: bool = True, reads: bool = True
) -> Tensor:
    """(count,) outcomes of 0 or 1, with -1 for NaN if `gaps` are allowed.

    Unless it `reads`, their values are checked only where that does not wait for a device.
    """
    if target is None:
        raise ValueError(f"`equal={budget.equal!r}` compares people by their true outcome. Give that as `target`.")
    values = as_tensor(target).detach()
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"`equal={budget.equal!r}` needs one outcome for each of {count} predictions, but got shape "
            f"{tuple(values.shape)}. For several labels or targets, use `equal='selection'`."
        )
    values = values.flatten()
    outcomes = values.nan_to_num(-1).long() if values.is_floating_point() else values.long()
    if (reads or on_host(values)) and not ((values == 0) | (values == 1) | (values.isnan() & gaps)).all():
        raise ValueError(
            f"`equal={budget.equal!r}` needs an outcome of yes or no, as 1 or 0, but the target holds other values. "
            "For a regression or more than two classes, use `equal='selection'`."
        )
    return outcomes if gaps else outcomes.clamp(0, 1)


def compared_rows(budget: Budget, target: Rows | None, count: int) -> dict[int | None, Tensor]:
    """A mask for each set of rows that is compared apart, by their outcome; or under None, of all."""
    if budget.equal == "selection":
        return {None: torch.ones(count, dtype=torch.bool)}
    outcomes = checked_outcomes(budget, None if target is None else as_tensor(target).cpu(), count)
    return {outcome: outcomes == outcome for outcome in compared_outcomes(budget)}


def compared_outcomes(budget: Budget) -> tuple[int, ...]:
    return (1,) if budget.equal == "opportunity" else (0, 1)
