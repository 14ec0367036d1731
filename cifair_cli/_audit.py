"""Measuring the scores of any model."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from cifair_reg import PropensityWeights
from cifair_reg._encoding import as_numbers, is_numeric
from cifair_reg._notices import notify

from ._data import collected_notes, data_module, is_built_in, name_of
from ._folder import FORMAT_VERSION, building, check_writable, next_free, write_json
from ._measures import Measured, check_budget, small_groups_note, table_summary
from ._report import write_report
from ._siblings import datamodules


def audit(
    data: pd.DataFrame | str | os.PathLike[str],
    *,
    prediction: str | Sequence[str],
    max_gap: float | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **data_options: Any,
) -> dict[str, Any]:
    """Measures a table's column of scores, and returns what `summary.json` holds. With `out`, also writes the report.

    `data_options` are those of `datamodules.TabularDataModule`, such as `sensitive`. All other columns take part in the
    graph, so `drop` the true outcome if the table has it.
    """
    return run_audit(data, prediction, data_options, max_gap, None if out is None else Path(out), False, overwrite)[0]


def run_audit(
    source: Any,
    prediction: str | Sequence[str],
    data_options: dict[str, Any],
    max_gap: float | None,
    out: Path | None,
    numbered: bool,
    overwrite: bool,
) -> tuple[dict[str, Any], Path | None]:
    check_budget(max_gap)
    if is_built_in(source):
        raise ValueError(f"The built-in {source} data has no scores. Audit a file that holds features and scores.")
    if out is not None:
        out = next_free(out, "audit") if numbered else out
        check_writable(out, overwrite)
    with collected_notes() as notes:
        data = data_module(source, {**data_options, "target": prediction, "val_fraction": 0, "test_fraction": 0})
        scores, table = _scores(data), data.table
        if note := small_groups_note(table):
            notify(note)
    rows = np.arange(len(table))
    unweighted = PropensityWeights(torch.ones(len(table)), table.group, group_names=table.group_names)
    adjusted, unadjusted = (Measured.of(one, rows, scores, scores, {}) for one in (table, unweighted))
    summary = {
        "format_version": FORMAT_VERSION,
        "data": name_of(source),
        **table_summary(data),
        "prediction": data._roles.target,
        **adjusted.verdict(max_gap),
        **adjusted.summary(),
        "unadjusted": unadjusted.summary(),
        "notes": notes,
    }
    if out is not None:
        with building(out, "audit", overwrite) as partial:
            data.cpdag.save(partial / "graph.json")
            write_report(
                partial / "report.html", summary, data, {"Unadjusted": unadjusted, "Under intervention": adjusted}
            )
            write_json(partial / "summary.json", summary)
    return summary, out


def _scores(data: datamodules.TabularDataModule) -> torch.Tensor:
    """Numbers as they are, and decisions given as text as an indicator per class."""
    columns = data.frame[data._roles.target]
    if all(is_numeric(column) for _, column in columns.items()):
        return torch.from_numpy(np.column_stack([as_numbers(column) for _, column in columns.items()]))
    labels = torch.from_numpy(data._target.transform(data.frame))
    return torch.nn.functional.one_hot(labels).double() if data.n_outputs > 1 else labels.double()[:, None]
