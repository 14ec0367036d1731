"""Notices about new rows that are unlike those that the weights were learned from."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..diagnostics import Diagnostic, notify
from ._features import Features
from ._roster import Chunk
from ._weigher import Weigher

# A number is far outside if it is beyond the learned range by this share of that range's width:
_FAR_FOR_ONE = 1.0  # in any row,
_FAR_FOR_MANY = 0.1  # or in a share of the rows that sampling would not explain.
_MANY = 0.01


def notify_of_novel_values(weigher: Weigher, chunk: Chunk, features: Features) -> None:
    """Names each column that has new levels, new gaps or numbers far out of range."""
    grouping = weigher.grouping
    by_chance = _MANY + 5 / weigher.learned_counts.sum() + 3 / len(features)
    all_features = [features]
    if weigher.response is not None:
        all_features.append(Features(chunk.frame, scales=weigher.response.scales))
    owners = {name: own for own in reversed(all_features) for name in own.scales.encoders}
    for name, own in owners.items():
        novelty = None if name in grouping.sensitive + grouping.stratifying else _novelty(own, name, by_chance)
        if novelty:
            notify("new-values", column=name, novelty=novelty)
    if not chunk.is_learned.all():
        notify("new-group", columns=grouping.sensitive + grouping.stratifying)
    if weigher.response is None and not chunk.known.all():
        notify("new-rows-without-group", columns=grouping.sensitive)


def _novelty(features: Features, name: Any, by_chance: float) -> Diagnostic | None:
    scales, encoded = features.scales, features.encoded(name)
    unseen = scales.encoders[name].unseen(features.frame).get(name, ())
    if name in scales.unlisted:
        # Where some levels were too rare to be kept, new rows are expected to have as many such.
        share, usual = 1 - encoded.any(1).mean(), scales.unlisted[name]
        is_new = share > (2 * usual + by_chance if usual else 0)
        return Diagnostic("new-levels", levels=unseen) if is_new else None
    if unseen:
        return Diagnostic("new-missing-cells")
    low, high = scales.ranges[name]
    beyond = np.maximum(low - encoded[:, 0], encoded[:, 0] - high) / max(high - low, 1e-6)
    if beyond.max() > _FAR_FOR_ONE or (beyond > _FAR_FOR_MANY).mean() > by_chance:
        return Diagnostic("new-range")
    return None
