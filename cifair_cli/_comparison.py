"""`audit --compare`: other models on the same rows, each beside the first."""

from __future__ import annotations

from typing import Any

from cifair_reg.diagnostics import in_prose
from cifair_reg.measures import (
    Measured,
    disparity_of,
    paired_accuracy_difference,
    paired_gap_difference,
)

from ._inputs import Wording
from ._preparing import PreparedStudy
from ._results import measures_summary


def comparison_summary(prepared: PreparedStudy, first: Measured, wording: Wording) -> dict[str, Any]:
    """Measures each compared model under the first one's weights, and names those that are the better alternatives."""
    study = prepared.study
    models = {study.roles.prediction[0]: first}
    models |= {name: prepared.audited(scores, first.table) for name, scores in study.compared_scores.items()}
    lines = [_line(name, one, first, prepared) for name, one in models.items()]
    return {"comparison": lines, "comparison_in_words": wording(_in_words(lines, bool(first.accuracy)))}


def _line(name: Any, measured: Measured, first: Measured, prepared: PreparedStudy) -> dict[str, Any]:
    gap, disparity = measured.judged, disparity_of(measured.judged.budget)
    share = gap.selection and gap.selection.shares[0]
    line = {"prediction": name, **measures_summary(measured), "share_selected": share}
    line["verdict"] = gap.budget and gap.verdict()
    fairness = accuracy = None
    if measured is not first:
        fairness = paired_gap_difference(first, measured, prepared.outcomes)
        if prepared.truth is not None and first.accuracy:
            accuracy = paired_accuracy_difference(first, measured, prepared.truth)
    # A model that selects nobody or everyone is perfectly fair, as when its scores are in other units.
    ends = () if fairness is None or share in (0, 1) else (fairness.low, fairness.high)
    is_fairer = max((disparity.distance_of(disparity.figure(0) + end) for end in ends), default=0) < 0
    gains = [end * (1 if "auc" in first.accuracy else -1) for end in (accuracy or (0, 0, 0))[1:]]
    return line | {
        "difference": fairness and fairness._asdict(),
        "accuracy_difference": accuracy and accuracy._asdict(),
        "is_fairer": is_fairer,
        "is_less_accurate": max(gains) < 0,
        "is_more_accurate": min(gains) > 0,
    }


def _about_accuracy(line: dict[str, Any], has_accuracy: bool) -> str:
    if not has_accuracy:
        return ". Without a target, accuracy is unknown"
    if line["is_more_accurate"]:
        return ", and significantly more accurate"
    return ", but less accurate" if line["is_less_accurate"] else ", and not significantly less accurate"


def _in_words(lines: list[dict[str, Any]], has_accuracy: bool) -> str:
    first, fairer = lines[0], [line for line in lines if line["is_fairer"]]

    def named(chosen: list[dict[str, Any]]) -> str:
        return f"{in_prose(line['prediction'] for line in chosen)} {'is' if len(chosen) == 1 else 'are'}"

    by_ending: dict[str, list[dict[str, Any]]] = {}
    for line in sorted(fairer, key=lambda line: line["is_less_accurate"] - line["is_more_accurate"]):
        by_ending.setdefault(_about_accuracy(line, has_accuracy), []).append(line)
    sentences = [
        f"{named(chosen)} significantly fairer than {first['prediction']}{ending}."
        for ending, chosen in by_ending.items()
    ] or [f"No other model is significantly fairer than {first['prediction']}."]
    for line in lines[1:] if first["share_selected"] is not None else ():
        if abs(line["share_selected"] - first["share_selected"]) > 0.1 * min(first["share_selected"], 0.5):
            sentences.append(
                f"At this cut-off, {line['prediction']} selects {line['share_selected']:.1%} of the rows and "
                f"{first['prediction']} selects {first['share_selected']:.1%}. That alone can change the figure, so "
                "also compare them at the same `top` share."
            )
    return " ".join(sentences)
