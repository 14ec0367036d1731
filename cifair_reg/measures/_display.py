"""A gap for the eye: its pairs of groups as a DataFrame, a chart of those, and a summary for a notebook."""

from __future__ import annotations

import html
import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from ._budget import Budget, disparity_of
from ._pairs import GroupPair

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._verdict import DecisionGap

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_COLUMNS = ["group", "compared_with", "among", "value", "low", "high", "too_small"]
_AMOUNTS = ["mean", "other_mean", "difference", "difference_low", "difference_high"]
_LINES_SHOWN = 12


def pairs_frame(gap: DecisionGap) -> pd.DataFrame:
    """Implements `DecisionGap.to_frame`."""
    disparity, sets = disparity_of(gap.budget), {}  # type: ignore[var-annotated]
    for pair in gap.pairs:
        sets.setdefault((frozenset(pair.groups), pair.stratum, pair.outcome, pair.output), []).append(pair)
    has_outputs, lines = len({pair.output for pair in gap.pairs}) > 1, []
    for each in sorted(sets.values(), key=lambda each: -max(pair.value for pair in each)):
        worst: GroupPair = max(each, key=lambda pair: pair.value)
        among = [gap.stratum_names[worst.stratum]] if len(gap.stratum_names) > 1 else []
        among += [f"outcome {worst.outcome}"] * (worst.outcome is not None) + [f"output {worst.output}"] * has_outputs
        figures = disparity.figures(worst.value, max(pair.low for pair in each), max(pair.high for pair in each))
        names = [gap.group_names.get(group, str(group)) for group in worst.groups[::-1]]
        is_small = any((worst.stratum, group) in gap.small for group in worst.groups)
        line: list[Any] = [*names, ", ".join(among), *figures.values(), is_small]
        if (means := worst.amounts) is not None:
            line += [means.second, means.first, -means.difference, -means.high, -means.low]
        lines.append(line)
    frame = pd.DataFrame(lines, columns=_COLUMNS + _AMOUNTS * any(pair.amounts for pair in gap.pairs))
    return frame.sort_values("too_small", kind="stable", ignore_index=True)


def pairs_figure(pairs: pd.DataFrame, budget: Budget | None) -> Figure:
    """Draws the least fair pairs of `pairs_frame` with their intervals, beside any limit."""
    from matplotlib.figure import Figure

    is_large, disparity = ~pairs["too_small"].astype(bool), disparity_of(budget)
    shown = (pairs[is_large] if is_large.any() else pairs).head(_LINES_SHOWN)
    labels = [
        textwrap.fill(f"{group} against {other}{among and ', ' + among}", 48, max_lines=2, placeholder="...")
        for group, other, among in shown[["group", "compared_with", "among"]].itertuples(index=False)
    ]
    figure = Figure(figsize=(8, 1.2 + 0.42 * len(shown)), layout="constrained")
    axes = figure.add_subplot(xlabel=f"{disparity.axis_label}, with its 95% interval", ylim=(len(shown) - 0.4, -0.6))
    value, low, high = (disparity.scale * shown[name].astype(float) for name in ("value", "low", "high"))
    axes.hlines(range(len(shown)), low, high, color=COLOURS[0], linewidth=2)
    axes.plot(value, range(len(shown)), "o", color=COLOURS[0])
    axes.set_yticks(range(len(shown)), labels, parse_math=False)
    axes.axvline(disparity.on_axis(0), color="#444444", linewidth=0.8)
    if budget is not None:
        axes.axvline(disparity.on_axis(budget.limit), color=COLOURS[1], linestyle="--", label=disparity.limit_name)
        figure.legend(loc="outside upper right", frameon=False)
    return figure


def summary_html(words: str, frame: pd.DataFrame, budget: Budget | None) -> str:
    """Returns the first sentence in bold, the others, and the frame's first lines. All text is escaped."""
    first, stop, rest = html.escape(words).partition(". ")
    shown = frame.loc[:, (frame != "").any()].head(_LINES_SHOWN).rename(columns={"value": disparity_of(budget).name})
    return f"<p><strong>{first}{stop}</strong>{rest}</p>{shown.to_html(index=False, float_format='{:,.3f}'.format)}"
