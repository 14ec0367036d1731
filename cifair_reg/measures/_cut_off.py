"""Who is selected at one cut-off: the groups' selection rates, their effective sizes, and the cut-off in words."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..weights import PropensityWeights
from ._pairs import MIN_EFFECTIVE_ROWS
from ._selection import USUAL_TOP, Selection

_OFF_THE_SHARE = 0.05  # of a top share. A smaller miss needs no word on ties.


def are_probabilities(scores: Tensor | np.ndarray) -> bool:
    return bool(scores.min() >= 0 and scores.max() <= 1)


def are_classes(scores: Tensor) -> bool:
    """Whether each row's probabilities add up to 1, as far as a file's rounding shows."""
    return scores.shape[1] > 1 and are_probabilities(scores) and bool((scores.sum(1) - 1).abs().max() < 0.02)


def is_coarse(scores: np.ndarray) -> bool:
    """Whether most rows share their score with many others, as under a small tree or a scorecard."""
    return len(np.unique(scores)) < scores.size / 10


def deciding_outputs(scores: Tensor) -> range:
    """The outputs that a cut-off is put on. Of two classes' probabilities, that is the second."""
    are_two_classes = scores.shape[1] == 2 and len(scores) > 0 and are_classes(scores)
    return range(1 if are_two_classes else 0, scores.shape[1])


def row_weights(table: PropensityWeights, rows: Tensor) -> np.ndarray:
    """How many people each row stands for."""
    return np.ones(len(rows)) if table.sample_weight is None else table.sample_weight[rows].double().numpy()


def applied(selection: Selection, scores: Tensor, table: PropensityWeights, rows: Tensor) -> tuple[Selection, Tensor]:
    """The selection with its thresholds and its counts for these rows, and a (rows, outputs) mask of who it selects."""
    values, weights = scores.double().numpy(), row_weights(table, rows)
    selection = selection.fitted(values, weights)
    selected = selected_by(selection, scores)
    return selection.counted(values, selected.numpy(), weights), selected


def selected_by(selection: Selection, scores: Tensor) -> Tensor:
    scores = scores if scores.is_floating_point() else scores.double()
    return torch.stack([selection.selects(column, output) for output, column in enumerate(scores.T)], 1)


def cell_rates(table: PropensityWeights, rows: Tensor, selected: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Rates and effective sizes, as (cells, sets).

    Kish's size is too large where the heavy rows are the selected ones, so it is cut to what the rate's own sandwich
    variance implies.
    """
    weights = table.normalised[rows].double()
    totals = table.cells.sums(weights, rows)
    rates = (table.cells.sums(weights * selected[:, None], rows) / totals).clamp(0, 1)
    residuals = weights * (selected[:, None].double() - rates[table.cells.index[rows]])
    implied = rates * (1 - rates) * totals.square() / table.squares(residuals, rows)
    sizes = table.effective_sizes(rows).flatten(0, 1).double()
    return rates.numpy(), torch.where(implied > 0, implied.minimum(sizes), sizes).numpy()


def design_effect(table: PropensityWeights, rows: Tensor, selected: Tensor) -> np.ndarray:
    """(sets,) how many times larger the variance of a difference is because ids span several groups.

    That matters where its rows go opposite ways, as when only one of a couple can be selected. It is the largest factor
    over the pairs of sizeable groups and over the columns of `selected`, and at least 1.
    """
    from scipy.sparse import csr_array

    factors = np.ones(len(table.set_names))
    if table.people is None or len(rows) == 0:
        return factors
    people, cells = table.people[rows].numpy(), table.cells.index[rows].numpy()
    if len(np.unique(people * len(table.cells) + cells)) == len(np.unique(people)):
        return factors
    pairs = table.cells.pairs()
    first, second = pairs[:, (table.cells.counts(rows).numpy()[pairs] >= MIN_EFFECTIVE_ROWS).all(0)]
    if len(first) == 0:
        return factors
    weights = table.normalised[rows].double()
    shares = (weights / table.cells.sums(weights, rows)[cells]).nan_to_num(0)
    for column in selected.T.double()[..., None]:
        residuals = shares * (column - table.cells.sums(shares * column, rows)[cells])
        for index, own in enumerate(residuals.T.numpy()):
            by_person = csr_array((own, (people, cells)), shape=(people.max() + 1, len(table.cells)))
            covariance = (by_person.T @ by_person).toarray()
            apart = (covariance[first, first] + covariance[second, second]).clip(1e-300)
            factors[index] = max(factors[index], (1 - 2 * covariance[first, second] / apart).max())
    return factors


def cut_off_in_words(selection: Selection, output: int = -1) -> str:
    """Who is selected. Where ties keep a top share from being just that, it gives the cut-off that was used."""
    if selection.classes:
        decision = " or ".join(map(repr, selection.classes[output]))
        return f"those whose decision is {'not ' if selection.is_low else ''}{decision}"
    if selection.threshold is not None:
        return _scores_from(selection, selection.threshold)
    if misses_its_share(selection, output):
        return _scores_from(selection, selection.marginal[output])
    return f"the {'lowest' if selection.is_low else 'top'} {100 * (selection.top or USUAL_TOP):g}% of scores"


def _scores_from(selection: Selection, score: float) -> str:
    return f"scores of {score:g} or {'less' if selection.is_low else 'more'}"


def misses_its_share(selection: Selection, output: int = -1) -> bool:
    if selection.classes or selection.threshold is not None or not selection.shares:
        return False
    top = selection.top or USUAL_TOP
    return abs(selection.shares[output] - top) > _OFF_THE_SHARE * min(top, 1 - top)


def selected_in_words(selection: Selection, rows: int, output: int = -1) -> str:
    """A sentence on how many of these `rows` a counted selection selects."""
    count, share = selection.counts[output], selection.shares[output]
    by_weight = "" if abs(share * rows - count) < 0.5 else " by weight"
    how_many = f"{count:,} of {rows:,} rows ({100 * share:.3g}%{by_weight})"
    if selection.classes or selection.threshold is not None:
        return f"Selecting {cut_off_in_words(selection, output)} takes {how_many}."
    words = f"Selecting {_scores_from(selection, selection.marginal[output])} takes {how_many}"
    if misses_its_share(selection, output):
        words += f", which is as near to {100 * (selection.top or USUAL_TOP):g}% as tied scores allow"
    return f"{words}."
