"""report.html and its charts. The page is one file, with no script and nothing to fetch."""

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
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from cifair_reg.columns import atomic_write
from cifair_reg.measures import COLOURS, Measured, disparity_of, large_groups_of, pairs_figure

from .._siblings import datamodules
from . import _charts, _tables

_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a user's label is not mathematics
    "svg.fonttype": "none",  # the browser has fonts for more scripts than matplotlib
    "svg.hashsalt": "cifair",
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_CELLS_SHOWN = 200  # lines in the table of effective sizes, each one group in one stratum
_QUANTILES = 1000  # that stand for a group's distribution in a chart


def write_report(
    path: Path,
    summary: Mapping[str, Any],
    study: datamodules.Study,
    panels: Mapping[str, Measured],
) -> None:
    """Writes the page. `panels` holds the measured models by label, with the one that the verdict is about last."""
    judged = list(panels.values())[-1]
    terms, sources, of_amounts = (
        _tables.terms_in(summary),
        _tables.sources_of(summary),
        _tables.is_about_amounts(summary),
    )
    disparity, is_adjusted = disparity_of(terms), summary["basis"] != "as observed"
    if "method" not in summary:  # without an adjustment, an audit's two panels would be the same
        panels = dict(zip(_tables.labels_of(summary), [*panels.values()][not is_adjusted :], strict=True))
    pairs = pd.DataFrame(summary["pairs"])
    has_pairs = not of_amounts and sum(not line["too_small"] for line in summary["pairs"]) > 1
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", message="Glyph .* missing|constrained_layout not applied|Matplotlib currently"
        )
        figures = {
            "graph": study.graph_figure(),
            "pairs": has_pairs and pairs_figure(pairs, judged.judged.budget),
            "comparison": "comparison" in summary and _charts.comparison_figure(summary),
            "sources": bool(sources) and _charts.sources_figure(sources, of_amounts),
            "changes": bool(summary.get("changes", {}).get("segments")) and _charts.changes_figure(summary["changes"]),
            "tradeoff": bool(summary.get("frontier")) and _charts.tradeoff_figure(summary),
        }
        pictures = {name: figure and _picture(figure) for name, figure in figures.items()}
        scores = _distributions(summary, panels) if _has_distributions(panels) else None
    sizes = judged.table.effective_sizes(judged.rows).amin(2).flatten().numpy()
    occurring = judged.table.cells.counts().numpy() > 0
    groups = [line | {"measured": size} for line, size in zip(summary["groups"], sizes[occurring], strict=True)]
    page = _template().render(
        summary=summary,
        tables=_tables,
        pictures=pictures,
        scores=scores,
        sources=sources,
        terms=terms,
        disparity=disparity,
        of_amounts=of_amounts,
        is_adjusted=is_adjusted,
        measured_rows=len(judged.rows),
        groups=sorted(groups, key=lambda line: line["measured"])[:_CELLS_SHOWN],
    )
    with atomic_write(path) as stream:
        stream.write(page.encode(errors="replace"))


@functools.cache
def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.get_template("report.html")


def _picture(figure: Figure) -> str:
    """Renders a figure as an SVG data URL, without a date, so that equal results give equal files."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    drawing = re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b"?", buffer.getvalue())  # which XML forbids
    return "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()


def _has_distributions(panels: Mapping[str, Measured]) -> bool:
    """Whether every panel has distributions to draw, which scores of yes or no have not."""
    return all(one.gap.worst and len(one.scores.unique()) > 2 for one in panels.values())


def _distributions(summary: Mapping[str, Any], panels: Mapping[str, Measured]) -> dict[str, Any]:
    """Returns the chart of score distributions, and the number of groups in it."""
    judged = list(panels.values())[-1]
    attaining = large_groups_of(judged.gap).worst
    output = attaining.output if attaining else 0
    samples = {label: _group_samples(one, output) for label, one in panels.items()}
    names = {group: judged.table.group_names[group] for group in _shown_groups(panels)}
    is_low = summary["cut_off"]["favourable"] == "low"
    if _tables.reports_selection_rates(summary):
        share = "Selected at this threshold"
    else:
        share = "With this or less" if is_low else "With this or more"
    picture = _picture(_charts.distributions_figure(samples, names, (_score_label(summary, output), share), is_low))
    return {"picture": picture, "shown": len(names)}


def _score_label(summary: Mapping[str, Any], output: int) -> str:
    if "prediction" in summary:
        return str(summary["prediction"][min(output, len(summary["prediction"]) - 1)])[:50]
    if summary["task"] == "regression":
        return f"Predicted {summary['target'][output]}"[:50]
    if summary["task"] == "multilabel":
        return f"Probability of {summary['target'][output]}"[:50]
    classes = summary["classes"] if summary["task"] == "binary" else [summary["classes"][output]]
    return f"Probability of {summary['target'][0]} {' or '.join(classes)}"[:50]


def _group_samples(measured: Measured, output: int) -> dict[int, np.ndarray]:
    """Returns quantiles of each group's scores under intervention, in the stratum and set that attain the gap."""
    worst = large_groups_of(measured.gap).worst
    if worst is None:
        return {}
    found = {
        group: measured.quantiles(worst.stratum, group, output, _QUANTILES) for group in measured.table.group_names
    }
    return {group: sample for group, sample in found.items() if sample is not None}


def _shown_groups(panels: Mapping[str, Measured]) -> list[int]:
    """Chooses the groups to draw: those that attain a gap, then the largest measured, as far as the colours go."""
    table = next(iter(panels.values())).table
    pairs = [large_groups_of(one.gap).worst for one in panels.values()]
    attaining = [group for pair in pairs if pair for group in pair.groups]
    measured = {group for one in panels.values() for pair in large_groups_of(one.gap).pairs for group in pair.groups}
    largest = sorted(measured, key=lambda group: -int((table.group == group).sum()))
    return sorted(list(dict.fromkeys(attaining + largest))[: len(COLOURS)])
