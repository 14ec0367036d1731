"""`Selection`: the rule that turns scores into decisions. Every measure, training, repair and prediction uses it.

This file imports only numpy, because exported models carry a copy of it.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

Favourable = Literal["high", "low"]
USUAL_TOP = 0.5  # for a report, where nobody has stated a cut-off


@dataclass(frozen=True)
class Selection:
    """A rule that turns scores into decisions. A score at the threshold is selected, and tied scores stay together.

    Attributes:
        threshold, top: the cut-off as it was stated, if it was.
        favourable: which end of the scores is selected. None if nobody has said, which counts as "high".
        classes: if the scores are decisions, the classes that each output writes as 1.
        thresholds: each output's, once `fitted` has placed them.
        marginal, counts, shares: once `counted`, each output's least favourable score that is selected, the number of
            rows selected, and their share by weight.
    """

    threshold: float | None = None
    top: float | None = None
    favourable: Favourable | None = None
    classes: tuple[tuple[str, ...], ...] = ()
    thresholds: tuple[float, ...] = ()
    marginal: tuple[float, ...] = ()
    counts: tuple[int, ...] = ()
    shares: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.threshold is not None and self.top is not None:
            raise ValueError("Give `threshold` or `top`, not both.")
        if self.threshold is not None and not math.isfinite(self.threshold):
            raise ValueError(f"Expected a finite `threshold`, but got {self.threshold}.")
        if self.top is not None and not 0 < self.top < 1:
            raise ValueError(f"Expected `top` between 0 and 1, as in 0.2 for the highest fifth, but got {self.top}.")
        if self.favourable not in (None, "high", "low"):
            raise ValueError(f"Expected `favourable` to be 'high' or 'low', but got {self.favourable!r}.")

    @property
    def is_stated(self) -> bool:
        """Whether a threshold or a top share was given."""
        return self.threshold is not None or self.top is not None

    @property
    def is_low(self) -> bool:
        return self.favourable == "low"

    def oriented(self, scores: Any) -> Any:
        """Negates scores or thresholds if low ones are favourable, so that higher is better. Twice turns them back."""
        return -scores if self.is_low else scores

    def favourable_outcomes(self, labels: Any) -> Any:
        """Converts the labels whose probability the scores are, of 0 or 1, so that 1 is the outcome people want."""
        return 1 - 1 * labels if self.is_low else labels

    def selects(self, scores: Any, output: int = 0) -> Any:
        """Masks the selected among one output's scores. It compares in the scores' precision, where 0.7 equals 0.7."""
        return self.oriented(scores) >= self.oriented(self.thresholds[output])

    def fitted(self, scores: np.ndarray, weights: np.ndarray) -> Selection:
        """Returns a copy with thresholds for these (rows, outputs) scores and sample weights, unless it has some."""
        if self.thresholds:
            return self
        return dataclasses.replace(self, thresholds=tuple(self._threshold_for(column, weights) for column in scores.T))

    def counted(self, scores: np.ndarray, selected: np.ndarray, weights: np.ndarray) -> Selection:
        """Returns a copy with `marginal`, `counts` and `shares`, from a (rows, outputs) mask of who is selected."""
        least = np.min(self.oriented(scores), axis=0, where=selected, initial=np.inf)
        return dataclasses.replace(
            self,
            marginal=tuple(self.oriented(least).tolist()),
            counts=tuple(selected.sum(0).tolist()),
            shares=tuple((weights @ selected / max(weights.sum(), 1e-300)).tolist()),
        )

    def _threshold_for(self, scores: np.ndarray, weights: np.ndarray) -> float:
        """Returns one output's threshold.

        That of a top share lies midway between two scores, to be safe from rounding.
        """
        if self.classes:
            return 0.5
        if self.threshold is not None or len(scores) == 0:
            return float(self.threshold or 0)
        scores = self.oriented(scores)
        lowest = lowest_of_top(scores, weights, self.top or USUAL_TOP)
        below = scores[scores < lowest]
        middle = float(lowest / 2 + below.max() / 2) if len(below) else lowest
        return self.oriented(middle if np.isfinite(middle) and (below < middle).all() else lowest)


def lowest_of_top(scores: np.ndarray, weights: np.ndarray, top: float) -> float:
    """Returns the cut-off score whose weighted share, at or above it, comes nearest to `top`.

    If the scores differ at all, the lowest are left out.
    """
    distinct, which = np.unique(scores, return_inverse=True)
    shares = np.bincount(which, weights)[::-1].cumsum()[: max(len(distinct) - 1, 1)] / weights.sum()
    return float(distinct[::-1][np.abs(shares - top).round(12).argmin()])
