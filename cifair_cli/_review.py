"""What a reviewer asks beyond the verdict, for a fit, a repair and an audit alike."""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cifair_reg import Budget, DecisionGap, HiddenConfounding, PropensityWeights, Provable, explain_gap, provable_budget
from cifair_reg.columns import Shards, are_shards, joint_values, notify
from cifair_reg.measures import (
    UNDECIDED,
    Measured,
    Selection,
    aim_to_prove,
    applied,
    compared_rows,
    cut_off_in_words,
    deciding_outputs,
    decision_gap,
    distance_in_words,
    gap_under,
    hidden_causes_in_brief,
    is_close_call,
    large_groups_of,
    mean_gap_remark,
    misses_its_share,
    notify_of_cuts,
    notify_of_large_loss,
    question_in_words,
    selected_in_words,
    who_gains,
    with_ratio_remark,
)
from cifair_reg.weights import person_numbers

from ._console import say
from ._outcomes import Interpretation
from ._siblings import datamodules
from ._tables import rates_of
from .inputs import Terms, Wording, favourable_outcomes, is_built_in, study_of
from .runs import worst_of_each_slice

_LARGER_TEST_FRACTION = 0.35  # for `prove`, where the default share of test rows is a close call
_MAX_INTERVAL_WIDTH = 0.2  # without a budget, a wider interval counts as undecided


@dataclass(frozen=True)
class Review:
    """The rates, the sources of the gap and the sensitivity to hidden causes that accompany a verdict.

    `panels` holds the measured models by label, with the one that the verdict is about last.
    """

    study: datamodules.Study
    panels: Mapping[str, Measured]
    selection: Selection  # as counted in the last panel
    reference: Any
    judged: DecisionGap
    rates: pd.DataFrame
    hidden: HiddenConfounding
    sources: pd.DataFrame  # in selection rates; there are none under a budget on means
    mean_sources: pd.DataFrame  # for amounts
    pooled: DecisionGap | None  # where strata are too small to decide

    @classmethod
    def of(
        cls,
        study: datamodules.Study,
        panels: Mapping[str, Measured],
        outcomes: Tensor | None,
        terms: Terms,
        by_column: Mapping[Any, PropensityWeights] | None = None,
    ) -> Review:
        """Reviews the panels. One without adjustment gets no rates of its own.

        `outcomes` are for all rows of the table. `by_column` has a table for each sensitive column by itself. By
        default those are made only if some row has one sensitive column on record and lacks another.
        """
        judged = list(panels.values())[-1]
        stated = terms.selection
        target = None if outcomes is None else outcomes[judged.rows]
        by_column = _tables_of_partly_known(study) if by_column is None else by_column
        own = {label: one for label, one in panels.items() if one.table is judged.table}
        rates = _by_model({label: rates_of(one, terms, target, by_column) for label, one in own.items()})
        is_mean = terms.budget is not None and terms.budget.is_mean
        sources = _by_model({label: _sources_of(one, study, terms) for label, one in own.items() if not is_mean})
        mean_sources = _by_model(
            {label: _mean_sources_of(one, study, terms) for label, one in own.items() if one.means}
        )

        gap, budget = judged.judged, terms.budget
        measured = judged.scores, judged.table, judged.rows
        selection, _ = applied(stated, *measured)
        is_stated = stated.threshold is not None or stated.top is not None
        if budget is not None and not budget.has_cut_off and is_stated:
            gap = with_ratio_remark(gap, *measured, stated)
        if judged.means is not None and not is_mean:
            gap = _with_amounts(gap, judged.means, is_stated)
        if stated.top is not None and misses_its_share(selection):
            notify(selected_in_words(selection, len(judged.rows)))
        hidden = HiddenConfounding(*measured, gap, None, target, study.features, study.is_exogenous)
        pooled = _pooled_instead(study, judged, stated, target)
        return cls(study, panels, selection, terms.reference, gap, rates, hidden, sources, mean_sources, pooled)

    def pooling_hints(self, wording: Wording) -> list[str]:
        if self.pooled is None:
            return []
        words = self.pooled.in_words()
        lead = "The strata are too small to decide. Pooled over them, as by `pooled=True`:"
        return [f"{wording(lead)} {words[0].lower()}{words[1:]}"]

    def summary(self, wording: Wording) -> dict[str, Any]:
        hidden = self.hidden
        means = list(self.panels.values())[-1].means
        return {
            "hidden_confounding": {
                "odds_ratio": hidden.odds_ratio,
                "measured_odds_ratio": hidden.measured_odds_ratio,
                "moves": {str(name): move for name, move in hidden.moves.items()},
                "withstands": hidden.withstands,
                "in_words": hidden.in_words(),
                "in_brief": hidden_causes_in_brief(hidden),
            },
            "gap_sources": _records(self.sources.astype({"name": str})),
            "mean_sources": _records(self.mean_sources.astype({"name": str})),
            "mean_slices": [] if means is None else worst_of_each_slice(means),
            "pooled_gap": self.pooled and {key: getattr(self.pooled, key) for key in ("value", "low", "high")},
            "cut_off": self._cut_off(),
            "reference": self.reference,
            "questions": self._questions(wording),
            "rates": _records(self.rates),
        }

    def changes(self, before: Tensor, after: Tensor) -> dict[str, Any]:
        """Who gains and who loses, from both models' scores for all rows. Any large loss gets its notice."""
        study = self.study
        first = next(iter(self.panels.values()))
        is_repair = bool(study.roles.prediction)
        worst = large_groups_of(first.judged).worst
        deciding = deciding_outputs(before)
        output = deciding[-1] if worst is None else max(worst.output, deciding[0])
        cut_off: dict[str, Any] = {"threshold": self.selection.threshold, "top": self.selection.top}
        if first.means is not None and is_repair:
            notify_of_cuts(before, after, self.selection.favourable)
        if first.means is None and cut_off == {"threshold": None, "top": None}:
            # The cut-off stays where it takes half of the earlier scores, so nobody loses because another gains.
            halving, _ = applied(
                Selection(favourable=self.selection.favourable), before, study.table, torch.arange(len(before))
            )
            cut_off["threshold"] = halving.marginal[output]
        compared = before[:, output], after[:, output], study.table, study.features
        found = who_gains(*compared, **cut_off, favourable=self.selection.favourable)
        notify_of_large_loss(found, is_repair)
        totals = found.by_group.drop(columns="group")
        words = found.in_words()
        budget = self.judged.budget
        if is_repair and budget is not None and budget.is_mean:  # these may be the very amounts that are paid
            left = large_groups_of(decision_gap(after, study.table, budget=budget)).value
            words += f" That leaves all rows together with {distance_in_words(budget, left)}."
        return {
            "of": "amounts" if found.selection is None else "decisions",
            "output": output,
            **{name: column.sum().item() for name, column in totals.items()},
            "by_group": _records(found.by_group),
            "segments": _records(found.segments),
            "in_words": words,
        }

    def _cut_off(self) -> dict[str, Any]:
        """The summary of the cut-off. Its counts are of the output that attains the gap."""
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
        """The open edges that the verdict depends on, with the gap under each answer. For a ratio, 1 minus it."""
        owners = {column: name for name, columns in self.study.roles.clusters.items() for column in columns}
        found = []
        for one in [] if self.judged.budget is None else self.judged.questions():
            causes = dict.fromkeys(owners.get(column, column) for column in one.columns)
            edges = [[cause, owners[one.effect[0]]] for cause in causes]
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


def _tables_of_partly_known(study: datamodules.Study) -> dict[Any, PropensityWeights]:
    """Where some row has one sensitive column on record and lacks another, a table for each column."""
    is_missing = study.features[study.sensitive].isna()
    if not (is_missing.any(axis=1) & ~is_missing.all(axis=1)).any():
        return {}
    return {column: study.table_by(column) for column in study.sensitive}


def _sources_of(measured: Measured, study: datamodules.Study, terms: Terms) -> pd.DataFrame:
    selection, _ = applied(terms.selection, measured.scores, measured.table, measured.rows)
    # Decisions are cut between their 0 and 1, whatever was stated.
    threshold, top = (selection.thresholds[0], None) if selection.classes else (selection.threshold, selection.top)
    options = {"threshold": threshold, "top": top, "favourable": selection.favourable, "reference": terms.reference}
    return explain_gap(measured.scores, measured.table, study.features, measured.rows, **options)


def _mean_sources_of(measured: Measured, study: datamodules.Study, terms: Terms) -> pd.DataFrame:
    options: dict[str, Any] = {"favourable": terms.selection.favourable, "reference": terms.reference}
    return explain_gap(measured.scores, measured.table, study.features, measured.rows, means=True, **options)


def _with_amounts(gap: DecisionGap, means: DecisionGap, has_cut_off: bool) -> DecisionGap:
    """The gap with a remark on the mean gap, for amounts that are judged under another kind of budget."""
    worst = means.without_small_groups().worst
    remarks = gap.remarks if worst is None else (mean_gap_remark(means, worst), *gap.remarks)
    return dataclasses.replace(gap, remarks=remarks, are_amounts=not has_cut_off)


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return json.loads(frame.to_json(orient="records", double_precision=15))


def _by_model(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    if not frames:
        return pd.DataFrame(columns=["model", "name"])
    return pd.concat(frames, names=["model"]).reset_index(0).reset_index(drop=True)


def _pooled_instead(
    study: datamodules.Study, judged: Measured, selection: Selection, target: Tensor | None
) -> DecisionGap | None:
    gap = judged.judged
    is_undecided = gap.verdict() == UNDECIDED if gap.budget else gap.high - gap.low > _MAX_INTERVAL_WIDTH
    if judged.table.cells.n_strata == 1 or not is_undecided or gap.unbalanced or gap.doubts:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # its own words say what matters
            table = study.pooled_table
    except ValueError:  # there is nobody to compare
        return None
    return gap_under(selection, judged.scores, table, judged.rows, gap.budget, target)


def outcomes_to_fit(study: datamodules.Study, terms: Terms) -> Tensor:
    """The outcomes of all rows, with 1 for the favourable one. They are checked, if the budget needs them."""
    outcomes = favourable_outcomes(study, terms.selection)
    if terms.budget is not None:
        compared_rows(terms.budget, outcomes, len(outcomes))
    return outcomes


def provable_on(
    study: datamodules.Study, terms: Terms, scores: Tensor | None = None, table: PropensityWeights | None = None
) -> Provable:
    """What the test rows could prove. `scores` are some model's for those rows; a repair uses the given ones."""
    test, budget = study.splits["test"], terms.budget
    target = None
    if budget is not None and budget.equal != "selection":
        outcomes = Interpretation.of(study, terms).outcomes if study.roles.prediction else outcomes_to_fit(study, terms)
        target = None if outcomes is None else outcomes[test]
    scores = study.scores[test] if study.roles.prediction else scores
    if scores is None and budget is not None and budget.is_mean:  # no model yet, and the target spreads more than any
        scores = study.encoded.truth[test]
    return provable_budget(table or study.table, test, budget=budget, target=target, predictions=scores)


def with_enough_test_rows(source: Any, options: dict[str, Any], terms: Terms) -> dict[str, Any]:
    """A study's options, with more test rows if the usual share makes a proof a close call and the user set none."""
    if terms.budget is None or "test_fraction" in options or options.get("val_fraction", 0) > _LARGER_TEST_FRACTION:
        return options
    with warnings.catch_warnings(action="ignore"):  # the study that is used will say it all
        study = study_of(source, options)
        held = study.roles.discrete[len(study.sensitive) :]
        group, names = joint_values(study.features, study.sensitive)
        stratum, _ = joint_values(study.features, held)
        known = study.features[study.sensitive].notna().all(axis=1).to_numpy()
        table = PropensityWeights(np.ones(len(group)), group, stratum, group_names=names, ids=study.ids, known=known)
        found = provable_on(study, terms, table=table)
    return options | {"test_fraction": _LARGER_TEST_FRACTION} if is_close_call(found, terms.budget) else options


def announce_aim(found: Provable, budget: Budget | None, prove: bool) -> None:
    """Says what the test rows could prove."""
    words = found.in_words(None if budget is None else budget.limit)
    if not prove or budget is None:
        say(words)
    elif found.aim_for(budget.limit) is None:
        notify(f"`prove=True` is out of reach, so the aim is the budget itself. {words}")
    else:
        aim = distance_in_words(budget, aim_to_prove(found, budget).limit)
        say(f"{words} Aiming at {aim}, to prove {budget.in_words()}.")


def notify_of_repeats(study: datamodules.Study, source: Any, ids: list[Any]) -> None:
    """Warns if an id column has repeats, unless the study knows its people already."""
    if study.ids is not None:
        return
    for name in datamodules.reading.resolved(ids, study.frame, "id column"):
        column = Shards(source)[name] if are_shards(source) and not is_built_in(source) else study.frame[name]
        people = person_numbers(column, len(column)).numpy()
        count = len(np.unique(people))
        if count < len(people):
            notify(
                f"The {len(people):,} rows hold only {count:,} values of {name!r}, but are taken as independent. If "
                f"people repeat, the interval is too narrow: pass `split_by={name!r}`."
            )
