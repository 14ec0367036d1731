"""Who gains and who loses, when one model's scores take the place of another's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import Frame, is_usable
from ..diagnostics import Diagnostic, amount_in_words, notify
from ..weights import (
    PropensityWeights,
    Rows,
    as_tensor,
    check_table,
    frame_of_table,
    ignoring_default_device,
    segments_of,
)
from ._pairs import MIN_EFFECTIVE_ROWS
from ._power import Z_95
from ._predictions import apply_selection, checked_predictions, cut_off_in_words
from ._selection import Favourable, Selection
from ._selection_rates import NO_GROUP

_SEGMENTS = 3  # the most segments that are listed
_LEAST_SHARE = 0.01  # the least share of the rows that a segment must hold, and must leave out
_ROUNDING = 1e-9  # a smaller relative change in a score is no gain or loss
_LARGE_LOSS = 0.1  # a notice is given from this fall in a segment's selection rate, or relative loss in its amounts


@dataclass(frozen=True)
class Changes:
    """What `who_gains` returns. Every figure counts rows, whatever their sample weights.

    Attributes:
        by_group: each `group` with its `rows`, and how many are `better` and `worse` off. At a cut-off, `before` and
            `after` count the selected. For amounts they are totals, as are `gained` and `lost`; and `typical_gain` and
            `largest_gain` are the median and the maximum among those who gain.
        segments: up to three parts of the table that lose most, each with its `rows`, its share selected or mean amount
            `before` and `after`, and the `loss`: the fall in that share, or the change as a share of the mean.
        selection: who is selected afterwards. It is None for amounts.
        favourable: which end of the scores people want.
        bad_outcomes: at a cut-off and with a target, the share of the selected whose outcome is unfavourable, before
            and after. It is of those whose outcome is on record.
    """

    by_group: pd.DataFrame
    segments: pd.DataFrame
    selection: Selection | None
    favourable: Favourable
    bad_outcomes: tuple[float, float] | None = None

    def in_words(self) -> str:
        totals = self.by_group.drop(columns="group").sum()
        rows, better, worse = (int(totals[name]) for name in ("rows", "better", "worse"))
        if self.selection is not None:
            words = (
                f"When selecting {cut_off_in_words(self.selection)}, {better:,} of {rows:,} rows are newly selected, "
                f"and {worse:,} are no longer selected."
            )
            if better + worse == 0:
                return f"When selecting {cut_off_in_words(self.selection)}, no decision changes."
            if "before" in totals:  # an estimator that an earlier release pickled lacks it
                words += f" The share selected goes from {totals['before'] / rows:.1%} to {totals['after'] / rows:.1%}."
            if self.bad_outcomes is not None:
                words += " Among the selected, bad outcomes go from {:.1%} to {:.1%}.".format(*self.bad_outcomes)
        else:
            up, down = ("lower", "higher") if self.favourable == "low" else ("higher", "lower")
            gained, lost = (f"by {amount_in_words(totals[name])} in all" for name in ("gained", "lost"))
            gain = f"{better:,} of {rows:,} amounts are {up}" + (f", {gained}" if better else "")
            loss = f"{worse:,} are {down}, {lost}" if worse else f"none is {down}"
            words = f"{gain}, and {loss}."
        return f"{words} The largest loss is {_segment_in_words(self, 0)}." if len(self.segments) else words


@ignoring_default_device
def who_gains(
    before: Rows,
    after: Rows,
    table: PropensityWeights,
    data: Frame | None = None,
    *,
    threshold: float | None = None,
    top: float | None = None,
    favourable: Favourable | None = None,
    target: Rows | None = None,
) -> Changes:
    """How many are better and worse off in each group, and which segments of the table lose most.

    With a cut-off it compares decisions, and otherwise the scores themselves, as amounts.

    Args:
        before, after: a score for each of the table's rows, such as the given and the repaired ones.
        data: the same rows. A segment is a level, a third or an outer tenth of one of its columns.
        threshold, top, favourable: as in `Budget`.
        target: the true outcomes, with 1 for the favourable one, 0 for the other and NaN where it is unknown.

    Examples:
        >>> table = PropensityWeights(torch.ones(4), [0, 0, 1, 1])
        >>> who_gains([50, 60, 70, 80], [55, 66, 70, 79], table).by_group[["better", "worse", "gained", "lost"]]
           better  worse  gained  lost
        0       2      0    11.0   0.0
        1       0      1     0.0   1.0
    """
    check_table(table)
    selection, everyone = Selection(threshold, top, favourable), torch.arange(len(table))
    old, new = (checked_predictions(scores, table, None).scores for scores in (before, after))
    if old.shape[1] > 1 or new.shape[1] > 1:
        raise ValueError("Expected one score for each row, but got several outputs. Compare one at a time.")
    at_cut_off = None
    if selection.is_stated:
        _, old = apply_selection(selection, old, table, everyone)
        at_cut_off, new = apply_selection(selection, new, table, everyone)
    first, second = old[:, 0].double().numpy(), new[:, 0].double().numpy()
    gains = selection.oriented(second - first) if at_cut_off is None else second - first
    gains = np.where(np.abs(gains) > _ROUNDING * np.abs(first), gains, 0)

    lines = pd.DataFrame({"rows": 1, "better": gains > 0, "worse": gains < 0})
    parts = {"gained": gains.clip(0), "lost": (-gains).clip(0), "before": first, "after": second}
    by_group = lines.assign(**({"before": first > 0, "after": second > 0} if at_cut_off else parts))
    by_group, bad_outcomes = by_group.groupby(table.group.numpy()).sum(), None
    if at_cut_off is None:
        gainers = pd.Series(gains).where(gains > 0).groupby(table.group.numpy())
        by_group = by_group.assign(typical_gain=gainers.median(), largest_gain=gainers.max()).fillna(0)
    elif target is not None:
        is_bad = 1 - pd.Series(as_tensor(target).cpu().double().flatten().numpy())
        if len(is_bad) != len(table) or not is_bad.dropna().isin([0, 1]).all():
            raise ValueError(f"Expected a target of 1, 0 or NaN for each of the {len(table)} rows.")
        then, now = float(is_bad[first > 0].mean()), float(is_bad[second > 0].mean())
        bad_outcomes = None if np.isnan(then + now) else (then, now)
    by_group.insert(0, "group", [table.group_names.get(group, NO_GROUP) for group in by_group.index])
    frame = pd.DataFrame() if data is None else frame_of_table(data, table)
    columns = [column for name, column in frame.items() if name not in table.sensitive and is_usable(column)]
    segments = _losing_segments(columns, first, second, gains, are_amounts=at_cut_off is None)
    return Changes(by_group.reset_index(drop=True), segments, at_cut_off, favourable or "high", bad_outcomes)


def _losing_segments(
    columns: list[pd.Series], before: np.ndarray, after: np.ndarray, gains: np.ndarray, are_amounts: bool
) -> pd.DataFrame:
    """Returns the segments that lose most, at most one of each column.

    They rank by the lower 95% confidence bound of their mean loss, so that a handful of rows does not lead. A loss in
    amounts is a share of the segment's mean before.
    """
    found = []
    for column in columns if (gains < 0).any() else ():
        segments = []
        for name, mask in segments_of(column):
            rows = int(mask.sum())
            if max(MIN_EFFECTIVE_ROWS, _LEAST_SHARE * len(mask)) <= rows <= (1 - _LEAST_SHARE) * len(mask):
                losses = -gains[mask] / (np.abs(before[mask]).mean().clip(1e-300) if are_amounts else 1)
                lower_bound = losses.mean() - Z_95 * losses.std() / np.sqrt(rows)
                segments.append((lower_bound, name, rows, before[mask].mean(), after[mask].mean(), losses.mean()))
        found += [line for line in sorted(segments, reverse=True)[:1] if line[0] > 0]
    lines = [line[1:] for line in sorted(found, reverse=True)[:_SEGMENTS]]
    return pd.DataFrame(lines, columns=["segment", "rows", "before", "after", "loss"])


def notify_of_cuts(before: Tensor, after: Tensor, favourable: Favourable | None) -> None:
    """Gives a notice if a repair makes any of these (rows, outputs) amounts worse."""
    selection = Selection(favourable=favourable)
    losses = selection.oriented(before - after).double()
    losses = losses.where(losses > _ROUNDING * before.abs(), 0)
    if losses.any():
        count, total, verb = int(losses.any(1).sum()), float(losses.sum()), "raises" if selection.is_low else "lowers"
        notify("amounts-cut", verb=verb, count=count, rows=len(before), mean=total / count, total=total)


def notify_of_large_loss(changes: Changes, is_repair: bool) -> None:
    """Gives notices of a large change in how many are selected at all, and of a large loss in one segment."""
    totals = changes.by_group[["rows", "better", "worse"]].sum()
    growth = (totals["better"] - totals["worse"]) / totals["rows"]
    if changes.selection is not None and abs(growth) >= _LARGE_LOSS:
        notify("share-selected-moves", verb="rises" if growth > 0 else "falls", change=abs(growth))
    is_large = changes.segments["loss"] >= _LARGE_LOSS
    if is_large.any():
        can_level_up = is_repair and changes.selection is not None and changes.selection.top is None
        segment = _segment_in_words(changes, int(is_large.argmax()))
        notify("loss-in-one-segment", segment=segment, advice=Diagnostic("level-up") if can_level_up else None)


def _segment_in_words(changes: Changes, place: int) -> str:
    line = changes.segments.iloc[place]
    if changes.selection is None:
        before, after = (amount_in_words(line[when], line["after"] - line["before"]) for when in ("before", "after"))
        figures = f"a mean of {before} before, {after} after"
    else:
        figures = f"{line['before']:.1%} selected before, {line['after']:.1%} after"
    return f"where {line['segment']} ({line['rows']:,} rows): {figures}"
