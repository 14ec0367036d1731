"""`Summary`: the content of summary.json as a dict that a notebook can show."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
import yaml

from cifair_reg.measures import Budget, pairs_figure, summary_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Summary(dict[str, Any]):
    """What `audit` returns, and a `Run` holds: a plain dict, which also gives a DataFrame and a plot."""

    def to_frame(self, part: str = "pairs") -> pd.DataFrame:
        """Returns one of the summary's tables, such as "rates", "comparison" or "change".

        By default it is that of `DecisionGap.to_frame`: the budget's figure for each two groups.
        """
        tables = {name: one for name, one in self.items() if isinstance(one, list) and one and isinstance(one[0], dict)}
        tables |= {
            name: self[name][key] for name, key in (("change", "groups"), ("changes", "by_group")) if self.get(name)
        }
        if part not in tables:
            raise ValueError(f"This summary has no table {part!r}. Choose from {', '.join(tables)}.")
        frame = pd.json_normalize(tables[part], sep="_")
        return frame.drop(columns=[name for name in frame if f"{name}_value" in frame])  # the first model's are null

    def plot(self) -> Figure:
        """Draws any compared models by accuracy and fairness; or else the least fair pairs of groups."""
        from .report import comparison_figure

        if "comparison" in self:
            return comparison_figure(self)
        return pairs_figure(self.to_frame(), self._budget)

    @property
    def _budget(self) -> Budget | None:
        return Budget(**self["budget"]) if self.get("budget") else None

    def _repr_html_(self) -> str:
        words = [self["verdict_in_words"], self.get("comparison_in_words"), self.get("model_in_words")]
        words += [(self.get(name) or {}).get("in_words") for name in ("change", "changes")]
        return summary_html(" ".join(filter(None, words)), pd.DataFrame(self.get("pairs", [])), self._budget)


yaml.SafeDumper.add_representer(Summary, yaml.SafeDumper.represent_dict)  # it refuses a dict's subclass otherwise
