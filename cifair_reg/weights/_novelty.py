"""Notices about new rows that are unlike those that the weights were learned from."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..columns import listing, notify
from ._features import Features
from ._roster import Chunk
from ._weigher import Weigher

# A number is far outside if it is beyond the learned range by this share of that range's width:
_FAR_FOR_ONE = 1.0  # in any row,
_FAR_FOR_MANY = 0.1  # or in a share of the rows that sampling would not explain.
_MANY = 0.01
_ADVICE = "Check that the column is written as before, or fit the model to rows like these."


def notify_of_novel_values(weigher: Weigher, chunk: Chunk, features: Features) -> None:
    """Names each column that has new levels, new gaps or numbers far out of range."""
    grouping = weigher.grouping
    by_chance = _MANY + 5 / weigher.learned_counts.sum() + 3 / len(features)
    all_features = [features]
    if weigher.response is not None:
        all_features.append(Features(chunk.frame, scales=weigher.response.scales))
    owners = {name: own for own in reversed(all_features) for name in own.scales.encoders}
    for name, own in owners.items():
        novelty = None if name in grouping.sensitive + grouping.held else _novelty(own, name, by_chance)
        if novelty:
            notify(f"Column {name!r} {novelty}, so the weights cannot adjust for it in those rows. {_ADVICE}")
    if not chunk.is_learned.all():
        notify(
            f"Some rows have a combination of {listing(grouping.sensitive + grouping.held)} that the weights were "
            f"learned without. They get no weight, and are compared with nobody. {_ADVICE}"
        )
    if weigher.response is None and not chunk.known.all():
        notify(
            f"Some rows lack {listing(grouping.sensitive, separator=' or ')}, as none did when the weights were "
            "learned. They count in no group, and no others are weighted to stand for them."
        )


def _novelty(features: Features, name: Any, by_chance: float) -> str | None:
    scales, encoded = features.scales, features.encoded(name)
    unseen = scales.encoders[name].unseen(features.frame).get(name, ())
    if name in scales.unlisted:
        # Where some levels were too rare to be kept, new rows are expected to have as many such.
        share, usual = 1 - encoded.any(1).mean(), scales.unlisted[name]
        is_new = share > (2 * usual + by_chance if usual else 0)
        return f"has levels that the weights were learned without ({listing(unseen)})" if is_new else None
    if unseen:
        return "has missing cells, where it had none when the weights were learned"
    low, high = scales.ranges[name]
    beyond = np.maximum(low - encoded[:, 0], encoded[:, 0] - high) / max(high - low, 1e-6)
    if beyond.max() > _FAR_FOR_ONE or (beyond > _FAR_FOR_MANY).mean() > by_chance:
        return "has numbers far outside those that the weights were learned from"
    return None
