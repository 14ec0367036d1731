"""What a fit, a repair and an audit have in common: parts of the summary, and the folder's other files."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import yaml
from torch import Tensor

from cifair_reg import decision_gap
from cifair_reg.columns import listing
from cifair_reg.measures import Measured, among_large_groups, beats_a_constant

from . import runs
from ._review import Review
from ._siblings import datamodules
from .inputs import Wording, name_of
from .report import write_report

DEFAULT_MAX_GAP = 0.1
Accuracy = Callable[[Tensor], dict[str, float]]


def default_stem(source: Any) -> Path:
    return Path("runs") / (re.sub(r"[^\w-]+", "_", name_of(source).partition(".")[0])[:60] or "table")


def check_fractions(options: dict[str, Any]) -> None:
    if 0 in (options.get("val_fraction"), options.get("test_fraction")):
        raise ValueError("Validation rows choose the model, and test rows judge it. Use fractions above 0.")


def frontier(after: Measured, stages: Iterable[Tensor], accuracy: Accuracy) -> list[dict[str, float]]:
    """The gap and accuracy of each of these scores, for the rows of `after`."""
    found = [
        {"gap": among_large_groups(decision_gap(scores, after.table, after.rows)), **accuracy(scores)}
        for scores in stages
    ]
    return [point for point in found if all(map(math.isfinite, point.values()))]


def blends(before: Measured, after: Measured) -> Iterable[Tensor]:
    return (before.scores.lerp(after.scores, share) for share in (0, 0.2, 0.4, 0.6, 0.8, 0.9, 1))


def budgets_up_to(before: Measured) -> list[float]:
    return [1, *(max(among_large_groups(before.gap), 0.02) * share for share in (0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.05))]


def caveats(study: datamodules.Study, truth: Tensor | None, before: Measured, after: Measured) -> list[str]:
    """What would make "Met" mislead, if it stood alone."""
    if truth is None or truth.isnan().any():
        is_constant = bool((after.scores == after.scores[0]).all())
        return ["But the scores are all the same, and a constant meets every budget."] * is_constant
    useless, found = (
        "the scores predict" if study.roles.prediction else "even without the penalty the model predicts",
        [],
    )
    if not beats_a_constant(before.scores, truth[after.rows]):
        found.append(f"But {useless} no better than a constant, which meets every budget. Check the columns and notes.")
    elif not beats_a_constant(after.scores, truth[after.rows]):
        found.append("But this model predicts no better than a constant, which meets every budget.")
    if leaks := [name for name in study.giveaways if name in study.encoded.encoder.names]:
        found.append(f"Mind that {listing(leaks)} gives the target away.")
    return found


def reading_summary(study: datamodules.Study, columns: list[Any], has_maps: bool, wording: Wording) -> dict[str, Any]:
    """Whether the model, which reads these `columns`, treats groups differently."""
    names = f"the sensitive column{'s' * (len(study.sensitive) > 1)} ({listing(study.sensitive)})"
    subject = "This repair" if study.roles.prediction else "This model"
    if reads := bool(set(study.sensitive) & set(columns)):
        words = (
            f"{subject} reads {names}{' and adjusts scores by group' * has_maps}. Rules on lending and hiring often "
            "forbid that; `hide_sensitive=True` does without."
        )
    else:
        words = f"{subject} does not read {names}, and predicts without."
        words += " Whether the given scores' own model did is not known here." * bool(study.roles.prediction)
    return {"reads_sensitive": reads, "adjusts_by_group": has_maps, "model_in_words": wording(words)}


def write_results(
    folder: Path, study: datamodules.Study, summary: dict[str, Any], review: Review, recorded: Any
) -> None:
    study.cpdag.save(folder / "graph.json")
    if recorded is not None:
        (folder / "options.yaml").write_text(yaml.safe_dump(recorded, allow_unicode=True), encoding="utf-8")
    runs.write_csv(review.rates, folder / "rates.csv")
    write_report(folder / "report.html", summary, study, review.panels, review.hidden)
    runs.write_json(folder / "summary.json", summary)
