"""report.html: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from . import _figures
from ._console import measure_lines
from ._measures import Measured, points
from ._siblings import datamodules

_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a user's label is not mathematics
    "svg.fonttype": "none",  # the browser has fonts for more scripts than matplotlib
    "svg.hashsalt": "cifair",
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_LINES_SHOWN = 200


def _picture(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    drawing = re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b"?", buffer.getvalue())  # which XML forbids
    return "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()


def write_report(
    path: Path, summary: Mapping[str, Any], data: datamodules.TabularDataModule, panels: Mapping[str, Measured]
) -> None:
    """`panels` holds what is compared, with the one that the verdict is about last."""
    judged = list(panels.values())[-1]
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", message="Glyph .* missing|constrained_layout not applied|Matplotlib currently"
        )
        parts = {
            "graph": _picture(data.graph_figure()),
            "tradeoff": _picture(_figures.tradeoff(summary)) if "search" in summary else None,
            "scores": _scores(summary, panels) if all(one.gap.worst for one in panels.values()) else None,
        }
    sizes = judged.table.effective_sizes(judged.rows).amin(2).flatten().numpy()
    occurring = judged.table._cells().unique().numpy()
    groups = [line | {"measured": size} for line, size in zip(summary["groups"], sizes[occurring], strict=True)]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["points"] = points
    page = environment.get_template("report.html").render(
        summary=summary,
        measures=measure_lines({label: one.summary() for label, one in panels.items()}),
        measured_rows=len(judged.rows),
        groups=sorted(groups, key=lambda line: line["measured"])[:_LINES_SHOWN],
        **parts,
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _scores(summary: Mapping[str, Any], panels: Mapping[str, Measured]) -> dict[str, Any]:
    """The chart of distributions, and the selection rates at each model's median score."""
    judged = list(panels.values())[-1]
    output = summary["gap_attained_by"]["output"]
    samples = {label: _figures.group_samples(one, output) for label, one in panels.items()}
    names = {group: judged.table.group_names[group] for group in _figures.shown_groups(panels)}
    cuts = {label: float(np.median(one.scores[:, output].numpy())) for label, one in panels.items()}
    rates = {
        name: [(samples[label][group] > cut).mean() if group in samples[label] else None for label, cut in cuts.items()]
        for group, name in names.items()
    }
    places = {
        label: f"{one.pair_in_words(one.gap.worst)}, weighted for {one.table.set_names[one.gap.worst.adjustment_set]}"
        for label, one in panels.items()
        if one.gap.worst and one.table is judged.table
    }
    picture = _picture(_figures.distributions(samples, names, _score_label(summary, output)))
    return {"picture": picture, "cuts": cuts, "rates": rates, "places": places}


def _score_label(summary: Mapping[str, Any], output: int) -> str:
    if "prediction" in summary:
        return str(summary["prediction"][min(output, len(summary["prediction"]) - 1)])[:50]
    if summary["task"] == "regression":
        return f"Predicted {summary['target'][output]}"[:50]
    classes = summary["classes"] if summary["task"] == "binary" else [summary["classes"][output]]
    return f"Probability of {summary['target'][0]} {' or '.join(classes)}"[:50]
