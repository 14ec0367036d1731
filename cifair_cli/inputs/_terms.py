"""From the flags that state a budget to a `Budget`, and back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cifair_reg import Budget
from cifair_reg.columns import Classes
from cifair_reg.measures import (
    LIMITS,
    Default,
    Measured,
    Selection,
    budget_of,
    disparity_of,
    plain_reference,
    with_classes,
)

_TERMS = (*LIMITS, "only_at_cut_off", "equal", "threshold", "top", "favourable", "reference", "budget")
COMMAND_DEFAULT_GAP = Default(0.1)  # the budget of a fit or a repair for which none is stated
Wording = Callable[[str], str]  # puts a message in its reader's terms: Python arguments or flags


@dataclass(frozen=True)
class Terms:
    """What a run is measured by: any budget, and the selection and any reference group for the report's rates.

    A budget's own cut-off and reference take precedence over those that are given beside it.
    """

    budget: Budget | None
    selection: Selection
    reference: Any = None

    @classmethod
    def taken_from(cls, options: dict[str, Any], default_gap: float | None = None) -> Terms:
        """Pops the `_TERMS` from `options`. Without a limit among them, the limit is any `default_gap`."""
        stated = {key: options.pop(key, None) for key in _TERMS}
        selection = Selection(stated["threshold"], stated["top"], stated["favourable"])
        reference = plain_reference(stated["reference"])
        if stated["budget"] is None:
            return cls(_budget_from(stated, default_gap), selection, reference)
        budget = _checked_budget(stated)
        if budget.has_cut_off:
            selection = Selection(budget.threshold, budget.top)
        return cls(budget, dataclasses.replace(selection, favourable=budget.favourable), budget.reference)

    def with_classes(self, classes: Classes | None) -> Terms:
        """For scores that may be decisions in these classes."""
        if classes is not None and disparity_of(self.budget).takes_amounts:
            raise ValueError("`max_mean_gap` compares amounts, but the predictions are decisions. Use `max_gap`.")
        return dataclasses.replace(self, selection=with_classes(self.selection, classes))

    def with_means(self, measured: Measured) -> Measured:
        return measured.with_means(self.reference, self.selection.favourable)

    def as_options(self) -> dict[str, Any]:
        """The options from which `taken_from` would make these terms again."""
        found: dict[str, Any] = {} if self.budget is None else dataclasses.asdict(self.budget)
        if self.budget is not None and self.budget.has_cut_off and self.budget.max_gap is not None:
            found["only_at_cut_off"] = True
        found |= {name: getattr(self.selection, name) for name in ("threshold", "top", "favourable")}
        found["reference"] = list(self.reference) if isinstance(self.reference, tuple) else self.reference
        return {key: value for key, value in found.items() if value not in (None, "selection")}


def suits_published_method(budget: Budget | None) -> bool:
    """Whether the paper's penalty serves it. Only that penalty has a preset, and trains on simulated rows."""
    return disparity_of(budget).uses_published_penalty


def _checked_budget(stated: dict[str, Any]) -> Budget:
    """The Budget that was given whole. Any `favourable` and `reference` beside it fill in what it leaves open."""
    budget = budget_of(stated["max_gap"], stated["budget"])
    cut_off = stated["threshold"], stated["top"]
    differs = cut_off != (None, None) and budget.has_cut_off and cut_off != (budget.threshold, budget.top)
    has_more = any(stated[name] is not None for name in (*LIMITS, "equal") if name != "max_gap")
    if has_more or stated["only_at_cut_off"] or differs:
        raise ValueError("A Budget holds its own ratio, mean gap, cut-off and `equal`. Give them there, not beside it.")
    for name in ("favourable", "reference"):
        if stated[name] is not None and getattr(budget, name) not in (None, plain_reference(stated[name])):
            raise ValueError(f"The Budget holds its own {name}, and another is given beside it. Give it once.")
        if stated[name] is not None:
            budget = dataclasses.replace(budget, **{name: stated[name]})
    return budget


def _budget_from(stated: dict[str, Any], default_gap: float | None) -> Budget | None:
    limits = {name: stated[name] for name in LIMITS}
    only_at_cut_off = stated["only_at_cut_off"]
    if only_at_cut_off and stated["threshold"] is None and stated["top"] is None:
        raise ValueError("`only_at_cut_off=True` needs a cut-off. Add `threshold` or `top`.")
    if limits["max_gap"] is None or isinstance(limits["max_gap"], Default):
        limits["max_gap"] = default_gap if all(limits[name] is None for name in LIMITS if name != "max_gap") else None
    if all(limit is None for limit in limits.values()):
        if only_at_cut_off or stated["equal"] not in (None, "selection"):
            raise ValueError("`only_at_cut_off` and `equal` shape a budget. Give its `max_gap` or `min_ratio`.")
        return None
    kept = ["favourable", "reference"]
    if only_at_cut_off or limits["min_ratio"] is not None:
        kept += ["threshold", "top"]
    others = {name: stated[name] for name in kept}
    return Budget(**limits, equal=stated["equal"] or "selection", **others)
