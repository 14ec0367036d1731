"""What a reviewer asks beyond the verdict, for a fit, a repair and an audit alike.

Who is selected, at what rates? Where does the gap come from? How strong a hidden cause would overturn the verdict?
Which open edges of the graph matter? Who gains and who loses? `Review` answers these, and `_results.py` stores them.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cifair_reg import Budget, DecisionGap, HiddenConfounding, PropensityWeights
from cifair_reg.diagnostics import Diagnostic, emit, held_back, notify
from cifair_reg.measures import (
    NO_GROUP,
    UNDECIDED,
    Measured,
    Selection,
    apply_selection,
    cut_off_in_words,
    deciding_outputs,
    decision_gap,
    disparity_of,
    explained_by_column,
    gap_under,
    hidden_causes_in_brief,
    large_groups_of,
    mean_gap_remark,
    misses_its_share,
    notify_of_cuts,
    question_in_words,
    rates_under,
    reference_in,
    selected_in_words,
    sources_under,
    values_of,
    with_ratio_remark,
)
from cifair_reg.repair import Result
from cifair_reg.weights import causes_in

from ._inputs import Terms, Wording
from ._preparing import PreparedStudy
from ._siblings import datamodules

_MAX_INTERVAL_WIDTH = 0.2  # without a budget, a wider interval counts as undecided
_MAX_PAIRS = 500  # in a summary, which has the least fair
# The `status` of a line of rates.
_MEASURED = "measured"
_TOO_SMALL = "too small"
_NOT_ON_RECORD = "not on record"


@dataclass(frozen=True)
class Review:
    """The findings that accompany a result's verdict.

    Attributes:
        panels: the result's baseline and then its final measures, by the labels that the report shows.
        selection: the cut-off, with its thresholds and counts for the final scores.
        judged: the final gap in the budget's terms, with any remarks on the ratio of rates or on the means.
        rates: each model's selection rates and errors, a line for each group and output.
        hidden: the sensitivity of the verdict to a hidden cause of the groups.
        sources: `explain_gap` for each model's selection rates. It is empty under a budget on means.
        mean_sources: the same for the means. It is empty unless the scores are amounts.
        explained: for amounts with admissible columns, how much of the observed difference each column explains.
        pooled: the gap over all strata together, only if single strata are too small to decide.
    """

    prepared: PreparedStudy
    result: Result
    panels: Mapping[str, Measured]
    selection: Selection
    judged: DecisionGap
    rates: pd.DataFrame
    hidden: HiddenConfounding
    sources: pd.DataFrame
    mean_sources: pd.DataFrame
    explained: pd.DataFrame
    pooled: DecisionGap | None

    @classmethod
    def of(
        cls,
        prepared: PreparedStudy,
        result: Result,
        labels: tuple[str, str],
        by_column: Mapping[Any, PropensityWeights] | None = None,
    ) -> Review:
        """Reviews a result, whose baseline and final measures get the `labels`. An unadjusted baseline gets no rates.

        `by_column` has weights for each sensitive column by itself. By default those are fitted only if some row has
        one sensitive column on record and lacks another.
        """
        assert result.baseline is not None
        study, terms, final = prepared.study, prepared.terms, result.final
        panels = dict(zip(labels, (result.baseline, final), strict=True))
        stated, target = terms.selection, prepared.outcomes_of(final.rows)
        by_column = _weights_of_partly_known(study) if by_column is None else by_column
        adjusted = {label: one for label, one in panels.items() if one.table is final.table}
        rates = _by_model({label: _rates_of(one, terms, target, by_column) for label, one in adjusted.items()})
        is_of_means = final.means is final.judged
        of_rates = {label: _sources_of(one, prepared, False) for label, one in adjusted.items() if not is_of_means}
        of_means = {label: _sources_of(one, prepared, True) for label, one in adjusted.items() if one.means}
        explained, pair = pd.DataFrame(), None if final.means is None else large_groups_of(final.means).worst
        if pair is not None and study.admissible:
            explained = explained_by_column(
                final.scores[:, pair.output].double().numpy(), final.table, study.features, final.rows, pair
            )

        gap = final.judged
        measured = final.scores, final.table, final.rows
        selection, _ = apply_selection(stated, *measured)
        if gap.selection is None and stated.is_stated:
            gap = with_ratio_remark(gap, *measured, stated)
        if final.means is not None and not is_of_means:
            gap = _with_amounts(gap, final.means, stated.is_stated)
        if stated.top is not None and misses_its_share(selection):
            notify("ties-at-top-share", selection=selected_in_words(selection, len(final.rows)))
        hidden = HiddenConfounding(*measured, gap, None, target, study.features, study.is_exogenous)
        pooled = _pooled_gap(prepared, final) if _strata_are_too_small(final) else None
        sources = _by_model(of_rates), _by_model(of_means), explained
        return cls(prepared, result, panels, selection, gap, rates, hidden, *sources, pooled)

    def pooling_hints(self, wording: Wording) -> list[str]:
        """Returns any sentence on the pooled gap, to follow the verdict."""
        if self.pooled is None:
            return []
        words = self.pooled.in_words()
        lead = "Each combination of admissible values has too few rows. Over all of them together, as by `pooled=True`:"
        return [wording(f"{lead} {words[0].lower()}{words[1:]}")]

    def summary(self, wording: Wording) -> dict[str, Any]:
        """Returns the review's entries of summary.json."""
        hidden, means = self.hidden, self.result.final.means
        return {
            "hidden_confounding": {
                "odds_ratio": hidden.odds_ratio,
                "measured_odds_ratio": hidden.measured_odds_ratio,
                "moves": {str(name): move for name, move in hidden.moves.items()},
                "withstands": hidden.withstands,
                "in_words": hidden.in_words(),
                "in_brief": hidden_causes_in_brief(hidden),
            },
            "gap_sources": records(self.sources.astype({"name": str})),
            "mean_sources": records(self.mean_sources.astype({"name": str})),
            "explained": records(self.explained),
            "pairs": records(self.judged.to_frame().head(_MAX_PAIRS)),
            "mean_pairs": [] if means is None else records(means.to_frame().head(_MAX_PAIRS)),
            "pooled_gap": self.pooled and {key: getattr(self.pooled, key) for key in ("value", "low", "high")},
            "cut_off": self._cut_off(),
            "reference": self.prepared.terms.reference,
            "questions": self._questions(wording),
            "rates": records(self.rates),
        }

    def changes(self) -> dict[str, Any]:
        """Summarises who gains and who loses over all rows, on the output with the widest baseline gap.

        Any large loss gets a notice.
        """
        study, (before, after) = self.prepared.study, self.result.scores
        first = next(iter(self.panels.values()))
        is_repair = bool(study.roles.prediction)
        worst = large_groups_of(first.judged).worst
        deciding = deciding_outputs(before)
        output = deciding[-1] if worst is None else max(worst.output, deciding[0])
        selection = self.selection
        if first.means is not None and is_repair:
            notify_of_cuts(before, after, self.selection.favourable)
        if first.means is None and not selection.is_stated:
            # The cut-off stays where it takes half of the earlier scores, so nobody loses because another gains.
            halving, _ = apply_selection(
                Selection(favourable=self.selection.favourable), before, study.table, torch.arange(len(before))
            )
            selection = Selection(halving.marginal[output], favourable=selection.favourable)
        found = self.result.changes(study.features, output, selection, is_repair, self.prepared.outcomes)
        totals = found.by_group.drop(columns=["group", "typical_gain", "largest_gain"], errors="ignore")
        words, budget = found.in_words(), self.judged.budget
        if is_repair and first.means is first.judged:  # these may be the very amounts that are paid
            left = large_groups_of(decision_gap(after, study.table, budget=budget)).value
            words += f" After these changes, the gap is {disparity_of(budget).figure_in_words(left)}% for all rows."
        return {
            "of": "amounts" if found.selection is None else "decisions",
            "output": output,
            **{name: column.sum().item() for name, column in totals.items()},
            "bad_outcomes": found.bad_outcomes and dict(zip(("before", "after"), found.bad_outcomes, strict=True)),
            "by_group": records(found.by_group),
            "segments": records(found.segments),
            "in_words": words,
        }

    def rows_for_profile(self, threshold: float | None = None) -> tuple[pd.DataFrame, np.ndarray, PropensityWeights]:
        """Returns the judged rows' columns, their amounts or decisions on the last output, and their weights.

        The decisions are at the result's own threshold, unless another is given.
        """
        final = self.result.final
        scores = final.scores[:, -1].double()
        selection = (
            self.selection if threshold is None else dataclasses.replace(self.selection, thresholds=(threshold,))
        )
        values = scores if final.means is final.judged else selection.selects(scores, -1).double()
        return self.prepared.study.features.iloc[final.rows.numpy()], values.numpy(), final.table.take(final.rows)

    def about_weak_causes(self, wording: Wording) -> list[str]:
        """Returns a sentence if the budget is met, but would be missed if the graph had overlooked many weak causes."""
        gap, final = self.judged, self.result.final
        if gap.budget is None or gap.worst is None or gap.verdict() != "met":
            return []
        study, index = self.prepared.study, gap.worst.adjustment_set
        with held_back():  # about weights that nothing else uses
            table = study.table_with_weak_causes(index)
        if table is None:
            return []
        given = final.scores, table, final.rows, gap.budget, self.prepared.outcomes_of(final.rows)
        wider = large_groups_of(gap_under(gap.selection or self.prepared.terms.selection, *given))
        if wider.value <= gap.budget.limit:
            return []
        known = causes_in([study.adjustment_sets[index]])
        added = [name for name in causes_in(table.adjustment_sets or ()) if name not in known]
        finding = Diagnostic("weak-causes-matter", columns=added, budget=disparity_of(gap.budget), gap=wider.value)
        emit(finding)
        return [wording(str(finding))]

    def _cut_off(self) -> dict[str, Any]:
        """Summarises the cut-off. The counts are of the output that attains the gap."""
        selection, worst = self.selection, large_groups_of(self.judged).worst
        output = -1 if worst is None else worst.output
        return {
            "threshold": selection.threshold,
            "top": selection.top,
            "favourable": selection.favourable or "high",
            "selected": selection.counts[output],
            "share": selection.shares[output],
            "in_words": cut_off_in_words(selection, output),
            "selected_in_words": selected_in_words(selection, self.judged.rows, output),
        }

    def _questions(self, wording: Wording) -> list[dict[str, Any]]:
        """Lists the undirected edges that the verdict depends on, with the gap and the option for each answer.

        Under a budget on a ratio, a gap is 1 minus the ratio.
        """
        cluster_of = {
            column: name for name, columns in self.prepared.study.roles.clusters.items() for column in columns
        }
        found = []
        for one in [] if self.judged.budget is None else self.judged.questions():
            causes = dict.fromkeys(cluster_of.get(column, column) for column in one.columns)
            edges = [[cause, cluster_of[one.effect[0]]] for cause in causes]
            found.append(
                {
                    "in_words": question_in_words(one.columns, one.effect),
                    "columns": list(one.columns),
                    "gap_if_yes": one.if_yes,
                    "gap_if_no": one.if_no,
                    "option_if_yes": " ".join(wording(f"`require={edge!r}`") for edge in edges),
                    "option_if_no": " ".join(wording(f"`forbid={edge!r}`") for edge in edges),
                }
            )
        return found


def _weights_of_partly_known(study: datamodules.Study) -> dict[Any, PropensityWeights]:
    """Fits weights for each sensitive column by itself, if some row has one on record and lacks another."""
    is_missing = study.features[study.sensitive].isna()
    if not (is_missing.any(axis=1) & ~is_missing.all(axis=1)).any():
        return {}
    return {column: study.table_by(column) for column in study.sensitive}


def _sources_of(measured: Measured, prepared: PreparedStudy, of_means: bool) -> pd.DataFrame:
    """Returns `explain_gap` for the two groups that attain the judged gap, or the mean gap."""
    terms, gap = prepared.terms, measured.means if of_means and measured.means else measured.judged
    given = measured.scores, measured.table, prepared.study.features, measured.rows, terms.reference
    return sources_under(terms.selection, *given, of_means, large_groups_of(gap).worst)


def _with_amounts(gap: DecisionGap, means: DecisionGap, is_selecting: bool) -> DecisionGap:
    """Adds a remark on the mean gap, for amounts that are judged under another kind of budget."""
    worst = means.without_small_groups().worst
    remarks = gap.remarks if worst is None else (mean_gap_remark(means, worst), *gap.remarks)
    return dataclasses.replace(gap, remarks=remarks, are_amounts=not is_selecting)


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return json.loads(frame.to_json(orient="records", double_precision=15))


def _by_model(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Stacks the models' frames, with their labels in a first column "model"."""
    if not frames:
        return pd.DataFrame(columns=["model", "name"])
    return pd.concat(frames, names=["model"]).reset_index(0).reset_index(drop=True)


def _strata_are_too_small(measured: Measured) -> bool:
    """Whether there are several strata, and sampling error alone leaves the gap undecided.

    The gap is the largest over the strata, so the smallest stratum sets its interval. Pooling narrows that interval,
    but does not mend unbalanced weights or any other reason to doubt the verdict.
    """
    gap = measured.judged
    is_undecided = gap.verdict() == UNDECIDED if gap.budget else gap.high - gap.low > _MAX_INTERVAL_WIDTH
    return is_undecided and measured.table.cells.n_strata > 1 and not gap.unbalanced and not gap.doubts


def _pooled_gap(prepared: PreparedStudy, measured: Measured) -> DecisionGap | None:
    """Measures the same scores as `pooled=True` would: one like-for-like gap over all admissible values.

    It is only a hint beside the verdict. None if the groups share no admissible values.
    """
    try:
        with held_back():  # the pooled gap's sentence says what matters about these weights
            table = prepared.study.pooled_table
    except ValueError:
        return None
    target, budget = prepared.outcomes_of(measured.rows), measured.judged.budget
    return gap_under(prepared.terms.selection, measured.scores, table, measured.rows, budget, target)


def reference_for(column: Any, table: PropensityWeights, reference: Any) -> dict[Any, str] | None:
    """Returns {column: the reference group's value in it}, or None without a reference."""
    place = reference_in(table, reference)
    return None if place is None else {column: values_of(table, list(table.group_names)[place])[column]}


def _rates_of(
    measured: Measured, terms: Terms, outcomes: Tensor | None, by_column: Mapping[Any, PropensityWeights]
) -> pd.DataFrame:
    """Returns `selection_rates`, with a `status` and an `under_budget` flag on each line.

    The lines of a sensitive column in `by_column` come from that column's weights, and the rest from the joint ones.
    """

    def lines(table: PropensityWeights, reference: Any) -> pd.DataFrame:
        found = rates_under(terms.selection, measured.scores, table, measured.rows, outcomes, reference)
        status = np.select([found["group"] == NO_GROUP, found["too_small"]], [_NOT_ON_RECORD, _TOO_SMALL], _MEASURED)
        return found.assign(status=status)

    parts = []
    for column, table in by_column.items():
        alone = lines(table, reference_for(column, measured.table, terms.reference))
        parts.append(alone.assign(by=str(column), group=alone["group"].replace(NO_GROUP, f"(no {column})")))
    together = lines(measured.table, terms.reference)
    parts.append(together[~together["by"].isin([str(column) for column in by_column])])
    rates = pd.concat(parts).sort_values("output", kind="stable").reset_index(drop=True)
    has_a_wanted_class = len(terms.selection.classes) < 2
    return rates.assign(under_budget=_under_budget(rates, terms.budget) & has_a_wanted_class)


def _under_budget(rates: pd.DataFrame, budget: Budget | None) -> pd.Series:
    """Flags the measured lines whose observed rate is further behind than a budget on selection rates allows.

    A line is compared with rate / ratio, which is the highest rate or the reference's. Sampling error is ignored.
    """
    if budget is None:
        return pd.Series(False, rates.index)
    bases = (rates["rate"] / rates["ratio"]).where(rates["status"] == _MEASURED)  # the others have another base
    base = bases.groupby([rates["output"], rates["by"]]).transform("max")
    is_under = disparity_of(budget).is_exceeded_by(rates["rate"].to_numpy(), base.to_numpy())
    return is_under & (rates["status"] == _MEASURED)


def publishable_rates(rates: pd.DataFrame, selection: Selection, is_weighted: bool) -> pd.DataFrame:
    """Shortens the rates to counts, observed rates and ratios, for selection.csv.

    Groups that are too small or not on record come last, and have no ratio.
    """
    order = rates["status"].map({_MEASURED: 0, _TOO_SMALL: 1, _NOT_ON_RECORD: 2})
    lines = rates.loc[order.sort_values(kind="stable").index]
    lines = lines.assign(rate=lines["rate"].round(4), ratio=lines["ratio"].where(lines["status"] == _MEASURED).round(4))
    columns = ["by", "group", "rows", "selected", "rate", "ratio", "under_budget", "status"]
    if lines["output"].nunique() > 1:
        names = {output: classes[0] for output, classes in enumerate(selection.classes)}
        lines = lines.assign(output=lines["output"].map(lambda output: names.get(output, output)))
        columns = ["output", *columns]
    return lines[columns].rename(columns={"rate": "weighted_rate"} if is_weighted else {})
