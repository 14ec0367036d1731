"""How strong a cause that nobody measured would have to be to overturn a verdict.

In the marginal sensitivity model such a cause multiplies each row's odds of its own group by at most the
odds ratio, up or down. A group's rate at a threshold is then highest when all rows on one side take their largest
weight and all others their smallest. Each pair's interval is widened by what that
adds, so at an odds ratio of 1 the bounds are the gap's own.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..weights import PropensityWeights, Rows, as_tensor, checked_batch
from ._allowance import check_budget
from ._gap import decision_gap
from ._verdict import UNDECIDED, DecisionGap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_THRESHOLDS, _VALUES = (16, 256), 2**22
_LARGEST = 100.0


class HiddenConfounding:
    """What `hidden_confounding` returns.

    Attributes:
        gap: the measured `DecisionGap`.
        odds_ratio: the smallest that could overturn the verdict; None if there is none to overturn. It stops at 100.
        measured_odds_ratio: for comparison, how far the measured causes of the strongest set shift the odds, for nine
            rows in ten. It is 1 where nothing is adjusted for.
    """

    def __init__(
        self,
        scores: torch.Tensor,
        table: PropensityWeights,
        rows: torch.Tensor,
        gap: DecisionGap,
        max_gap: float | None,
    ) -> None:
        self.gap, self.max_gap = gap, max_gap
        cells, own = table.cells, table.cells.index[rows]
        counted = torch.ones(len(rows), 1).double() if table.sample_weight is None else table.sample_weight[rows, None]
        # Scaled so that each group stands for everyone, a weight is 1 plus the odds against the row's own group.
        weights = table.normalised[rows].double()
        weights = (weights * counted.sum() / cells.sums(weights, rows)[own]).nan_to_num(0)
        parts = torch.cat([weights.minimum(counted), (weights - counted).clamp_min(0)], 1)

        against = (counted.sum() / cells.sums(counted, rows)[own] - 1).clamp_min(1e-9)
        shifts = ((weights / counted - 1).clamp_min(1e-9) / against).log().abs()[counted[:, 0] > 0]
        self.measured_odds_ratio = min(math.exp(np.quantile(shifts.numpy(), 0.9, axis=0).max()), _LARGEST)

        count = int(np.clip(_VALUES // max(len(gap.pairs), 1), *_THRESHOLDS))
        sums = []
        for column in scores.T.contiguous():
            cuts = torch.from_numpy(np.quantile(column.numpy(), np.arange(1, count) / count, method="lower"))
            places = own * count + torch.bucketize(column, cuts)
            sums.append(parts.new_zeros(len(cells) * count, parts.shape[1]).index_add_(0, places, parts))
        # (fixed or free part, outputs, cells, sets, thresholds)
        self._below = (
            torch.stack(sums).view(len(sums), len(cells), count, 2, -1).cumsum(2).permute(3, 0, 1, 4, 2).numpy()
        )
        place = {ids: index for index, ids in enumerate(cells.ids)}
        self._pairs = [
            tuple(np.array([(p.output, place[p.stratum, p.groups[side]], p.adjustment_set) for p in gap.pairs]).T)
            for side in (0, 1)
        ]
        self._lows, self._highs = np.array([(pair.low, pair.high) for pair in gap.pairs]).reshape(-1, 2).T
        self._plain = self._distances(1) if gap.pairs else None
        self.odds_ratio = None if max_gap is None or gap.verdict(max_gap) == UNDECIDED else self._overturning(max_gap)

    def _distances(self, odds_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's least and greatest distance, without sampling error."""
        fixed, free = self._below
        light, heavy = fixed + free / odds_ratio, fixed + free * odds_ratio
        least = light / (light + heavy[..., -1:] - heavy).clip(1e-300)
        most = heavy / (heavy + light[..., -1:] - light).clip(1e-300)
        g, h = self._pairs
        nearest = np.maximum(least[g] - most[h], least[h] - most[g]).max(1)
        return nearest, np.maximum(most[g] - least[h], most[h] - least[g]).max(1)

    def bounds(self, odds_ratio: float) -> tuple[float, float]:
        """The gap's interval, if an unmeasured cause may be this strong."""
        if not odds_ratio >= 1:
            raise ValueError(f"Expected an odds ratio of 1 or more, but got {odds_ratio}.")
        if self._plain is None:
            return 0.0, 1.0
        nearer, further = np.subtract(self._distances(odds_ratio), self._plain)
        return max(float((self._lows + nearer).max()), 0.0), min(float((self._highs + further).max()), 1.0)

    def _overturning(self, budget: float) -> float:
        is_met, low, high = self.gap.verdict(budget) == "met", 1.0, _LARGEST
        for _ in range(13):
            least, most = self.bounds(middle := math.sqrt(low * high))
            low, high = (middle, high) if (most <= budget if is_met else least > budget) else (low, middle)
        return high

    def in_words(self) -> str:
        measured = "No measured cause was adjusted for."
        if self.measured_odds_ratio > 1.01:
            measured = f"The measured causes shift those odds by up to {self.measured_odds_ratio:.3g} times."
        if self.odds_ratio is None:
            low, high = self.bounds(1.2)
            return (
                "An unmeasured cause that shifted the odds of belonging to a group by 1.2 times would leave the "
                f"gap between {100 * low:.1f} and {100 * high:.1f} points. {measured}"
            )
        return (
            "To overturn this verdict, an unmeasured cause would have to shift the odds of belonging to a group by "
            f"{self.odds_ratio:.3g} times or more. {measured}"
        )

    def figure(self) -> Figure:
        """The bounds against the odds ratio."""
        from matplotlib.figure import Figure

        end = max(
            2.0, min(1.15 * max(self.odds_ratio or 1, self.measured_odds_ratio), 5), 1.15 * (self.odds_ratio or 1)
        )
        ratios = np.geomspace(1, end, 20)
        lows, highs = 100 * np.array([self.bounds(ratio) for ratio in ratios]).T
        figure = Figure(figsize=(8, 3.4), layout="constrained")
        axes = figure.add_subplot(xlabel="Odds ratio of an unmeasured cause", ylabel="Decision gap, points")
        axes.fill_between(ratios, lows, highs, color="#0072b2", alpha=0.25, linewidth=0, label="where the gap could be")
        if self.max_gap is not None:
            axes.axhline(100 * self.max_gap, color="#666666", linestyle="--", label="budget")
        if self.odds_ratio is not None:
            axes.axvline(self.odds_ratio, color="#d55e00", label="verdict overturned")
        if 1.01 < self.measured_odds_ratio < end:
            axes.axvline(self.measured_odds_ratio, color="#009e73", linestyle=":", label="the measured causes")
        axes.set(xlim=(1, end), ylim=(0, None))
        figure.legend(loc="outside right center", frameon=False)
        return figure


def hidden_confounding(
    predictions: Rows,
    table: PropensityWeights,
    rows: Rows | None = None,
    *,
    max_gap: float | None = None,
    ids: Any = None,
) -> HiddenConfounding:
    """Bounds on the gap if a cause of the groups is missing from the table. The arguments are `decision_gap`'s.

    Examples:
        >>> table = PropensityWeights(torch.ones(20_000), torch.arange(20_000) % 2)
        >>> found = hidden_confounding(torch.arange(20_000.0), table, max_gap=0.1)
        >>> round(found.odds_ratio, 2), round(found.bounds(2)[1], 2)
        (1.19, 0.35)
    """
    check_budget(max_gap)
    gap = decision_gap(predictions, table, rows, ids=ids)
    scores, positions = checked_batch(
        as_tensor(predictions), torch.arange(len(table)) if rows is None else rows, len(table)
    )
    return HiddenConfounding(scores.detach().cpu().double(), table, positions.cpu(), gap, max_gap)
