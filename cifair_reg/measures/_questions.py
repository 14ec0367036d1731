"""The questions about the graph whose answers would most narrow the gap."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_QUESTIONS = 3
CausesByFactor = Mapping[tuple[Any, ...], tuple[Any, ...]]
_Edge = tuple[tuple[Any, ...], tuple[Any, ...]]  # from some columns to others


class GraphQuestion(NamedTuple):
    """Do the `columns` cause those of `effect`? The gap under the worst set is `if_yes` or `if_no`.

    There are several `columns` if every set has all or none of them, as with a cluster.
    """

    columns: tuple[Any, ...]
    effect: tuple[Any, ...]
    if_yes: float
    if_no: float


def questions_about(sets: Sequence[CausesByFactor], gaps: np.ndarray) -> list[GraphQuestion]:
    """Each is the one that leaves the lowest worst gap, on average over its answers and those to the ones before."""
    candidates = _candidates(sets)
    answers = np.zeros(len(sets), int)  # each set's answers so far, as the bits of a number
    found: list[GraphQuestion] = []
    while candidates and len(found) < _MOST_QUESTIONS:
        left = {key: _mean_worst(gaps, 2 * answers + is_cause) for key, is_cause in candidates.items()}
        columns, effect = min(left, key=left.__getitem__)
        if left[columns, effect] >= _mean_worst(gaps, answers) - 1e-3:
            break
        is_cause = candidates.pop((columns, effect))
        answers = 2 * answers + is_cause
        found.append(GraphQuestion(columns, effect, float(gaps[is_cause].max()), float(gaps[~is_cause].max())))
    return found


def _candidates(sets: Sequence[CausesByFactor]) -> dict[_Edge, np.ndarray]:
    """By columns and their possible effect, a mask of the sets in which they are causes. All leave some out."""
    found: dict[_Edge, np.ndarray] = {}
    for effect in dict.fromkeys(key for one in sets for key in one):
        by_mask: dict[tuple[bool, ...], list[Any]] = {}
        for column in dict.fromkeys(name for one in sets for name in one.get(effect, ())):
            by_mask.setdefault(tuple(column in one.get(effect, ()) for one in sets), []).append(column)
        found |= {(tuple(columns), effect): np.array(mask) for mask, columns in by_mask.items() if not all(mask)}
    return found


def _mean_worst(gaps: np.ndarray, answers: np.ndarray) -> float:
    """The worst gap that the answers leave, if each set is as likely as any other to be the true one."""
    worst = np.zeros(answers.max() + 1)
    np.maximum.at(worst, answers, gaps)
    return float(worst[answers].mean())
