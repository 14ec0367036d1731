"""report.html: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import functools
import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from cifair_reg.measures import ANY_MEAN_GAP, Disparity, Measured, disparity_of, large_groups_of, pair_in_words

from .._siblings import datamodules
from ..runs import measures_summary, terms_in, write_whole
from . import _figures
from ._amounts import amount_lines, in_units, is_about_amounts, reports_selection_rates
from ._changes import changes_figure
from ._rates import rate_tables
from ._sources import sources_figure, sources_of

_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a user's label is not mathematics
    "svg.fonttype": "none",  # the browser has fonts for more scripts than matplotlib
    "svg.hashsalt": "cifair",
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_LINES_SHOWN = 200


def measure_lines(measures: Mapping[str, Mapping[str, Any]], summary: Mapping[str, Any]) -> list[list[str]]:
    """A header and a line per model, for the terminal and the report alike."""
    first = next(iter(measures.values()))
    accuracy = [name for name in ("auc", "rmse") if name in first]
    has_means = all("mean_gap" in one for one in measures.values())
    # A budget on amounts has the columns of the means alone. Any other has the decision gap, and then its own figure.
    shown = {one.name: one for one in map(disparity_of, (None, terms_in(summary))) if not is_about_amounts(summary)}
    header = ["", *map(str.upper, accuracy), *(f"{one.axis_label} (95%)" for one in shown.values())]
    if has_means:
        header += ["Difference in means (95%)", "Mean gap, % (95%)"]
    lines = [header]
    for label, one in measures.items():
        cells = [_accuracy_cell(name, one[name]) for name in accuracy]
        figures = [_with_interval(one, disparity) for disparity in shown.values()]
        if has_means:
            figures += [_difference_cell(one), _with_interval(one, disparity_of(ANY_MEAN_GAP))]
        if not one["has_large_groups"]:
            figures = ["too few rows"] * len(figures)
        lines.append([label, *cells, *figures])
    return lines


def _accuracy_cell(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.3f}" if name == "auc" else f"{value:.4g}"


def _difference_cell(measures: Mapping[str, Any]) -> str:
    figures = [measures[f"mean_difference{end}"] for end in ("", "_low", "_high")]
    return "-" if None in figures else "{} ({})".format(*in_units(*figures))


def _with_interval(measures: Mapping[str, Any], disparity: Disparity) -> str:
    figures = (disparity.scale * measures[disparity.name + end] for end in ("", "_low", "_high"))
    return "{} ({} to {})".format(*(f"{figure:.{disparity.digits}f}" for figure in figures))


def _picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    drawing = re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b"?", buffer.getvalue())  # which XML forbids
    return "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()


def write_report(
    path: Path,
    summary: Mapping[str, Any],
    study: datamodules.Study,
    panels: Mapping[str, Measured],
) -> None:
    """Writes the page. `panels` holds the measured models by label, with the one that the verdict is about last."""
    judged = list(panels.values())[-1]
    terms = terms_in(summary)
    sources = sources_of(summary)
    is_adjusted = summary["basis"] != "as observed"
    if not is_adjusted and "method" not in summary:  # an audit's two panels would be the same
        panels = {"As observed": judged}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", message="Glyph .* missing|constrained_layout not applied|Matplotlib currently"
        )
        parts = {
            "graph": _picture(study.graph_figure()),
            "sources_picture": _picture(sources_figure(sources, is_about_amounts(summary))) if sources else None,
            "changes_picture": _picture(changes_figure(summary["changes"])) if _has_changes(summary) else None,
            "tradeoff": _picture(_figures.tradeoff(summary, terms, judged)) if summary.get("frontier") else None,
            "scores": _scores(summary, panels) if _has_distributions(panels) else None,
        }
    sizes = judged.table.effective_sizes(judged.rows).amin(2).flatten().numpy()
    occurring = judged.table.cells.counts().numpy() > 0
    groups = [line | {"measured": size} for line, size in zip(summary["groups"], sizes[occurring], strict=True)]
    page = _template().render(
        disparity=disparity_of(terms),
        heading=f"{disparity_of(terms).noun.capitalize()}, {disparity_of(terms).unit.strip()}".strip(", "),
        is_decision_gap=disparity_of(terms).key == disparity_of(None).key,
        of_amounts=is_about_amounts(summary),
        summary=summary,
        measures=measure_lines({label: measures_summary(one) for label, one in panels.items()}, summary),
        terms=terms,
        is_adjusted=is_adjusted,
        sources=sources,
        amounts=amount_lines(summary),
        of_selection=reports_selection_rates(summary),
        over_sets=disparity_of(terms).interval_in_words(min(summary["gap_per_set"]), max(summary["gap_per_set"])),
        rates=rate_tables(summary),
        measured_rows=len(judged.rows),
        groups=sorted(groups, key=lambda line: line["measured"])[:_LINES_SHOWN],
        **parts,
    )
    write_whole(path, page.encode(errors="replace"))


@functools.cache
def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.get_template("report.html")


def _has_changes(summary: Mapping[str, Any]) -> bool:
    return "changes" in summary and summary["changes"]["better"] + summary["changes"]["worse"] > 0


def _has_distributions(panels: Mapping[str, Measured]) -> bool:
    """Whether every panel has distributions to draw, which scores of yes or no have not."""
    return all(one.gap.worst and len(one.scores.unique()) > 2 for one in panels.values())


def _scores(summary: Mapping[str, Any], panels: Mapping[str, Measured]) -> dict[str, Any]:
    """The chart of distributions, and where each gap is attained."""
    judged = list(panels.values())[-1]
    attaining = large_groups_of(judged.gap).worst
    output = attaining.output if attaining else 0
    samples = {label: _figures.group_samples(one, output) for label, one in panels.items()}
    names = {group: judged.table.group_names[group] for group in _figures.shown_groups(panels)}
    places = {}
    for label, one in panels.items():
        worst = large_groups_of(one.gap).worst
        if worst and one.table is judged.table:
            places[label] = f"{pair_in_words(one.gap, worst)}{_weighting(one, worst.adjustment_set)}"
    is_low = summary["cut_off"]["favourable"] == "low"
    if reports_selection_rates(summary):
        share = "Selected at this threshold"
    else:
        share = "With this or less" if is_low else "With this or more"
    picture = _picture(_figures.distributions(samples, names, (_score_label(summary, output), share), is_low))
    return {"picture": picture, "shown": len(names), "places": places}


def _weighting(measured: Measured, adjustment_set: int) -> str:
    return "" if measured.gap.basis == "as observed" else f", weighted for {measured.table.set_names[adjustment_set]}"


def _score_label(summary: Mapping[str, Any], output: int) -> str:
    if "prediction" in summary:
        return str(summary["prediction"][min(output, len(summary["prediction"]) - 1)])[:50]
    if summary["task"] == "regression":
        return f"Predicted {summary['target'][output]}"[:50]
    if summary["task"] == "multilabel":
        return f"Probability of {summary['target'][output]}"[:50]
    classes = summary["classes"] if summary["task"] == "binary" else [summary["classes"][output]]
    return f"Probability of {summary['target'][0]} {' or '.join(classes)}"[:50]
