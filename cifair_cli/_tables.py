"""The rates of a run as tables: all of them, and the short one that is ready to publish."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from cifair_reg import Budget, PropensityWeights
from cifair_reg.measures import NO_GROUP, Measured, Selection, disparity_of, rates_under, reference_in, values_of

from .inputs import Terms

# The `status` of a line of rates.
MEASURED = "measured"
TOO_SMALL = "too small"
NOT_ON_RECORD = "not on record"


def reference_for(column: Any, table: PropensityWeights, reference: Any) -> dict[Any, str] | None:
    """The reference group's value of one of the table's sensitive columns."""
    place = reference_in(table, reference)
    return None if place is None else {column: values_of(table, list(table.group_names)[place])[column]}


def rates_of(
    measured: Measured, terms: Terms, outcomes: Tensor | None, by_column: Mapping[Any, PropensityWeights]
) -> pd.DataFrame:
    """`selection_rates`, where a column with a table of its own has that table's lines. Each line gets a `status`."""

    def lines(table: PropensityWeights, reference: Any) -> pd.DataFrame:
        found = rates_under(terms.selection, measured.scores, table, measured.rows, outcomes, reference)
        status = np.select([found["group"] == NO_GROUP, found["too_small"]], [NOT_ON_RECORD, TOO_SMALL], MEASURED)
        return found.assign(status=status)

    parts = []
    for column, table in by_column.items():
        own = lines(table, reference_for(column, measured.table, terms.reference))
        parts.append(own.assign(by=str(column), group=own["group"].replace(NO_GROUP, f"(no {column})")))
    together = lines(measured.table, terms.reference)
    parts.append(together[~together["by"].isin([str(column) for column in by_column])])
    rates = pd.concat(parts).sort_values("output", kind="stable").reset_index(drop=True)
    has_a_wanted_class = len(terms.selection.classes) < 2
    return rates.assign(under_budget=_under_budget(rates, terms.budget) & has_a_wanted_class)


def _under_budget(rates: pd.DataFrame, budget: Budget | None) -> pd.Series:
    """Whether a measured line's observed rate is further behind than a budget on selection rates allows."""
    if budget is None:
        return pd.Series(False, rates.index)
    bases = (rates["rate"] / rates["ratio"]).where(rates["status"] == MEASURED)  # the others have another base
    base = bases.groupby([rates["output"], rates["by"]]).transform("max")
    is_under = disparity_of(budget).is_exceeded_by(rates["rate"].to_numpy(), base.to_numpy())
    return is_under & (rates["status"] == MEASURED)


def publishable_rates(rates: pd.DataFrame, selection: Selection, is_weighted: bool) -> pd.DataFrame:
    """Counts, observed rates and ratios. Groups that are too small or not on record come last, and have no ratio."""
    order = rates["status"].map({MEASURED: 0, TOO_SMALL: 1, NOT_ON_RECORD: 2})
    table = rates.loc[order.sort_values(kind="stable").index]
    table = table.assign(rate=table["rate"].round(4), ratio=table["ratio"].where(table["status"] == MEASURED).round(4))
    columns = ["by", "group", "rows", "selected", "rate", "ratio", "under_budget", "status"]
    if table["output"].nunique() > 1:
        names = {output: classes[0] for output, classes in enumerate(selection.classes)}
        table = table.assign(output=table["output"].map(lambda output: names.get(output, output)))
        columns = ["output", *columns]
    return table[columns].rename(columns={"rate": "weighted_rate"} if is_weighted else {})
