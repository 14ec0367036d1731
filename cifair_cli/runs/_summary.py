"""The parts of summary.json that fits and audits share."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from cifair_reg import Budget, DecisionGap
from cifair_reg.measures import (
    ANY_GAP,
    UNDECIDED,
    Amounts,
    Measured,
    disparity_of,
    failing_slices,
    large_groups_of,
    reasons_to_withhold,
)

from .._siblings import datamodules
from ..inputs import Wording


def study_summary(study: datamodules.Study) -> dict[str, Any]:
    return {
        "rows": len(study.frame),
        "adjustment_sets": len(study.adjustment_sets),
        "adjustment_sets_in_words": study.table.set_names,
        "sensitive": study.sensitive,
        "admissible": study.admissible,
        "weighted": study.roles.weight is not None,
        "pooled": study.table.pooled,
        "rows_without_group": 0 if study.table.known is None else int((~study.table.known).sum()),
        "groups": study.table.summary().round(1).to_dict("records"),
    }


def measures_summary(measured: Measured) -> dict[str, Any]:
    """A model's figures. All but `gap_all_groups` are of the groups that are large enough to measure."""
    gap, judged = large_groups_of(measured.gap), large_groups_of(measured.judged)
    return {
        **{name: value if math.isfinite(value) else None for name, value in measured.accuracy.items()},
        "has_large_groups": measured.judged.without_small_groups().worst is not None,
        "unfairness": measured.unfairness,
        **_with_interval("gap", gap),
        "gap_min_over_sets": min(gap.per_set),
        **_with_interval("gap_large_groups", gap),
        **_with_interval("gap_all_groups", measured.gap),
        **disparity_of(judged.budget).figures(judged.value, judged.low, judged.high),
        **({} if measured.means is None else _mean_figures(large_groups_of(measured.means))),
    }


def _mean_figures(gap: DecisionGap) -> dict[str, float | None]:
    differences = _differences(None if gap.worst is None else gap.worst.amounts)
    return {**_with_interval("mean_gap", gap), **{f"mean_{name}": value for name, value in differences.items()}}


def _differences(amounts: Amounts | None) -> dict[str, float | None]:
    figures = (None, None, None) if amounts is None else (amounts.difference, amounts.low, amounts.high)
    return dict(zip(("difference", "difference_low", "difference_high"), figures, strict=True))


def _with_interval(name: str, gap: DecisionGap) -> dict[str, float]:
    return {name: gap.value, f"{name}_low": gap.low, f"{name}_high": gap.high}


def terms_in(summary: Mapping[str, Any]) -> Budget:
    """The budget that a summary's verdict is about; without one, the decision gap at any threshold."""
    return Budget(**summary["budget"]) if summary.get("budget") else ANY_GAP


def worst_of_each_slice(gap: DecisionGap) -> list[dict[str, Any]]:
    """For each slice, the pair of groups whose gap has the highest lower bound. For a ratio, 1 minus the ratio."""
    rising = sorted(gap.slices, key=lambda one: (one[1].low, one[1].value))
    worst = dict.fromkeys(name for name, _ in gap.slices) | dict(rising)  # in the slices' order; the last pair wins
    return [
        {"where": name, "gap": pair.value, "low": pair.low, "high": pair.high, "ahead": gap.group_names[pair.groups[0]]}
        | ({} if pair.amounts is None else {"behind": gap.group_names[pair.groups[1]], **_differences(pair.amounts)})
        for name, pair in worst.items()
        if pair is not None
    ]


def verdict_summary(
    gap: DecisionGap, wording: Wording, caveats: Sequence[str] = (), hints: Sequence[str] = ()
) -> dict[str, Any]:
    """The verdict and its grounds. `caveats` must never be parted from it, and `hints` say what else to try."""
    budget, large = gap.budget, large_groups_of(gap)
    measured = large if gap.small else gap
    is_undecided = budget is not None and gap.verdict() == measured.verdict() == UNDECIDED and not gap.doubts
    lean, rows = measured.outlook() if is_undecided else (None, None)
    attained = large.worst and {
        "groups": [gap.group_names[group] for group in large.worst.groups],
        "stratum": gap.stratum_names[large.worst.stratum],
        "adjustment_set": large.worst.adjustment_set,
        "output": large.worst.output,
    }
    return {
        "max_gap": None if budget is None else budget.max_gap,
        "budget": None if budget is None else dataclasses.asdict(budget),
        "verdict": None if budget is None else gap.verdict(budget),
        "verdict_in_words": " ".join([wording(gap.in_words(budget)), *caveats, *hints]),
        "caveats": list(caveats),
        "withheld": [] if budget is None else reasons_to_withhold(gap, budget),
        "basis": gap.basis,
        "observed_ratio": gap.observed,
        "gap_attained_by": attained,
        "gap_per_set": list(large.per_set),
        "gap_by_chance": measured.by_chance,
        "leans": lean,
        "rows_needed": rows,
        "failing_sets": None if budget is None else gap.failing_sets(budget),
        "unbalanced": gap.unbalanced,
        "share_uncompared": gap.uncompared,
        "slices": worst_of_each_slice(gap),
        "failing_slices": None if budget is None else list(failing_slices(gap, budget)),
        "small_groups": [
            {"group": gap.group_names[group], "stratum": gap.stratum_names[stratum], "rows": count}
            for (stratum, group), count in gap.small.items()
        ],
        "verdict_without_small_groups": None if budget is None else gap.without_small_groups().verdict(budget),
    }
