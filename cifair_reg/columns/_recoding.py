"""What is done to a column before the graph and the weights see it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from .encoding import binned, is_numeric, mask_na_values


class Recoding(NamedTuple):
    """In order: `na_values` become missing, numbers are binned at `edges`, and missing cells may become a level.

    A column that has been recoded stays as it is.
    """

    na_values: Sequence[str] = ()
    edges: Sequence[float] = ()
    missing_is_level: bool = False

    def applied(self, column: pd.Series) -> pd.Series:
        column = mask_na_values(column, self.na_values)
        if len(self.edges):
            texts = [f"{edge:.10g}" for edge in self.edges]
            between = (f"over {a} up to {b}" for a, b in itertools.pairwise(texts))
            labels = [f"up to {texts[0]}", *between, f"over {texts[-1]}"]
            if is_numeric(column) or not column.isin(labels).any():
                column = binned(column, self.edges).cat.rename_categories(labels).rename(column.name)
        if self.missing_is_level and column.isna().any():
            return column.astype(str).where(column.notna(), "(missing)")
        return column
