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


def sample_weights(table: PropensityWeights, rows: Tensor) -> np.ndarray:
    """How many people each row stands for."""
    return np.ones(len(rows)) if table.sample_weight is None else table.sample_weight[rows].double().numpy()


def has_group(table: PropensityWeights, rows: Tensor) -> np.ndarray:
    """Masks the rows whose group is on record."""
    return np.ones(len(rows), bool) if table.known is None else table.known[rows].numpy()


def applied(selection: Selection, scores: Tensor, table: PropensityWeights, rows: Tensor) -> tuple[Selection, Tensor]:
    """The selection with its thresholds and its counts for these rows, and a (rows, outputs) mask of who it selects."""
    values, weights = scores.double().numpy(), sample_weights(table, rows)
    selection = selection.fitted(values, weights)
    selected = selected_by(selection, scores)
    return selection.counted(values, selected.numpy(), weights), selected


def selected_by(selection: Selection, scores: Tensor) -> Tensor:
    scores = scores if scores.is_floating_point() else scores.double()
    return torch.stack([selection.selects(column, output) for output, column in enumerate(scores.T)], 1)


def cell_rates(table: PropensityWeights, rows: Tensor, selected: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Estimates each cell's selection rate p and its effective size n, both as (cells, sets).

    For weights w, and the (rows,) mask y of who is `selected`:

        p = sum(w y) / sum(w)
        n = min(sum(w)^2 / sum(w^2), p (1 - p) / v), where v = sum((w (y - p))^2) / sum(w)^2

    The first size is Kish's. It is too large where the heavy rows are the selected ones, so it is capped by the size
    that the rate's sandwich variance v implies. At a rate of 0 or 1, n is Kish's. With person ids, both sums of squares
    are clustered by person: a person's terms in a cell are added up before they are squared.
    """
    weights = table.normalised[rows].double()
    totals = table.cells.sums(weights, rows)
    rates = (table.cells.sums(weights * selected[:, None], rows) / totals).clamp(0, 1)
    residuals = weights * (selected[:, None].double() - rates[table.cells.index[rows]])
    implied = rates * (1 - rates) * totals.square() / table.squares(residuals, rows)
    sizes = table.effective_sizes(rows).flatten(0, 1).double()
    return rates.numpy(), torch.where(implied > 0, implied.minimum(sizes), sizes).numpy()


def paired_rates(
    table: PropensityWeights, rows: Tensor, selected: Tensor, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns `cell_rates` for (2, pairs) `cells` and a (rows, k) mask, both as (2, pairs, sets, k)."""
    rates, sizes = zip(*(cell_rates(table, rows, column) for column in selected.T), strict=True)
    return np.stack(rates, 2)[cells], np.stack(sizes, 2)[cells]


def clustered_products(terms: np.ndarray, person_ids: np.ndarray, cells: np.ndarray, n_cells: int) -> np.ndarray:
    """Returns the (cells, cells) sum over people of t t', where t holds the total of a person's `terms` in each cell.

    For terms that are weighted residuals, that is the covariance of the cells' means, clustered by person.
    """
    from scipy.sparse import csr_array

    by_person = csr_array((terms, (person_ids, cells)), shape=(person_ids.max() + 1, n_cells))
    return (by_person.T @ by_person).toarray()


def design_effect(table: PropensityWeights, rows: Tensor, selected: Tensor) -> np.ndarray:
    """Returns the (sets,) factor by which people with rows in several groups inflate the variance of a difference.

    Two groups' rates are negatively correlated where such a person's rows go opposite ways, as when only one of a
    couple can be selected. The factor is 1 - 2 cov / (v_g + v_h), from the two rates' covariance clustered by person.
    It is the largest over the pairs of cells with 40 rows or more and over the columns of the (rows, k) mask
    `selected`, and at least 1.
    """
    factors = np.ones(len(table.set_names))
    if table.people is None or len(rows) == 0:
        return factors
    person_ids, cells = table.people[rows].numpy(), table.cells.index[rows].numpy()
    if len(np.unique(person_ids * len(table.cells) + cells)) == len(np.unique(person_ids)):
        return factors
    pairs = table.cells.pairs()
    first, second = pairs[:, (table.cells.counts(rows).numpy()[pairs] >= MIN_EFFECTIVE_ROWS).all(0)]
    if len(first) == 0:
        return factors
    weights = table.normalised[rows].double()
    shares = (weights / table.cells.sums(weights, rows)[cells]).nan_to_num(0)
    for column in selected.T.double()[..., None]:
        residuals = shares * (column - table.cells.sums(shares * column, rows)[cells])
        for index, terms in enumerate(residuals.T.numpy()):
            covariance = clustered_products(terms, person_ids, cells, len(table.cells))
            if_independent = (covariance[first, first] + covariance[second, second]).clip(1e-300)
            factors[index] = max(factors[index], (1 - 2 * covariance[first, second] / if_independent).max())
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
