"""The least shift of the scores that keeps a budget on one figure for each group: a selection rate, or a mean.

The rows' shifts are terms @ multipliers, for given (rows, k) terms, such as each row's probability of each group.
`least_multipliers` finds the multipliers by sequential quadratic programming: a step makes the groups' figures linear
in the multipliers, and finds the least squared shift that keeps every comparison. Only the slopes are smoothed. The
figures themselves are exact, so the steps come to rest on the target.

With indicators of the groups as terms, the same solver gives the maps for a budget on means, `percentage_maps`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..measures import (
    SLICE_MARGIN,
    DecisionGap,
    GroupPair,
    Selection,
    are_probabilities,
    compared_rows,
    disparity_of,
    large_groups_of,
    sample_weights,
    selection_of,
)
from ..weights import PropensityWeights, sliced_table
from ._maps import Knots

_STEPS = 40
_DAMPING = 0.5  # the most of a step that is taken
_LONGEST_STEP = 0.3  # caps a step's root mean square at this times (the size of a large shift + the shift so far)
_COST_OF_A_MISS = 1e5  # the cost of a squared miss, where a squared shift costs 1. Only a budget out of reach pays it.
_BANDWIDTH_SHARE = 0.1  # the kernel at the cut-off is wide enough to hold this share of the rows
_BANDWIDTH_ROWS = 100  # and at least this many rows
_ATTEMPTS = 6  # at percentages that keep the limit when they are measured again
_NUDGE = 0.003  # standard errors, by which each attempt aims lower than the one before
_FAR = 1e6  # a percentage map's last knot, in multiples of the largest amount. Beyond it, all would get the same sum.
_PROBABILITY_KNOTS = np.concatenate([[0], 1 / (1 + np.exp(-np.linspace(-12, 12, 97))), [1]])


def scaled(scores: Tensor, shifts: Tensor, is_probability: Tensor | bool) -> Tensor:
    """Multiplies amounts by exp(shift), or the odds of probabilities. An amount that is not positive stays."""
    growth = torch.expm1(shifts)
    inner = scores.clamp(0, 1)  # a new score may be no probability
    of_odds = inner * (1 - inner) * growth / (1 + inner * growth)
    return scores + torch.where(torch.as_tensor(is_probability), of_odds, scores.clamp_min(0) * growth)


class Response(NamedTuple):
    """How the rows respond to their shifts. Each field is (rows,).

    Attributes:
        values: what a row adds to its group's figure: its decision, or its amount.
        slopes: the smoothed derivative of that value by the row's shift.
        costs: the weight of the row's squared shift in the objective.
    """

    values: np.ndarray
    slopes: np.ndarray
    costs: np.ndarray


@dataclass(frozen=True)
class ShiftedDecisions:
    """Gives the `Response` of decisions to shifts that are added to one output's scores.

    The slope of a decision is a Laplace kernel at the cut-off. `selection` has no thresholds yet, so a top share's
    cut-off moves with the shifts. Under `level_up`, whoever was selected stays selected.
    """

    scores: np.ndarray
    sample_weight: np.ndarray
    selection: Selection
    level_up: bool

    @property
    def unit(self) -> float:
        """The size of a large shift."""
        return float(self.scores.std()) or 1.0

    @property
    def keeps_a_share(self) -> bool:
        """Whether a shift that all rows share changes no decision."""
        return self.selection.top is not None

    def threshold(self, shifts: np.ndarray | float) -> float:
        return self.selection.fitted((self.scores + shifts)[:, None], self.sample_weight).thresholds[0]

    def __call__(self, shifts: np.ndarray) -> Response:
        threshold, oriented = self.threshold(shifts), self.selection.oriented
        leads = oriented(self.scores + shifts - threshold)
        is_safe = (oriented(self.scores - threshold) >= 0) & self.level_up
        distances = np.abs(leads[~is_safe & (leads != 0)])
        share = max(_BANDWIDTH_SHARE, _BANDWIDTH_ROWS / max(len(distances), _BANDWIDTH_ROWS))
        width = np.quantile(distances, share) if len(distances) else self.unit
        density = np.exp(-np.abs(leads) / width) / (2 * width) * ~is_safe
        return Response(1.0 * ((leads >= 0) | is_safe), oriented(density), density * self.sample_weight)


@dataclass(frozen=True)
class ScaledAmounts:
    """Gives the `Response` of one output's amounts to shifts that `scaled` applies.

    With a `direction` of 1 or -1, only the shifts of that sign count. `unit` and `keeps_a_share` are as in
    `ShiftedDecisions`.
    """

    scores: np.ndarray
    sample_weight: np.ndarray
    direction: int = 0
    unit = 1.0
    keeps_a_share = False

    def __call__(self, shifts: np.ndarray) -> Response:
        counts = shifts * self.direction >= 0
        is_probability = are_probabilities(self.scores)
        values = scaled(torch.from_numpy(self.scores), torch.from_numpy(shifts * counts), is_probability).numpy()
        slopes = (values * (1 - values) if is_probability else values.clip(0)) * counts
        return Response(values, slopes, slopes**2 * self.sample_weight)


@dataclass(frozen=True)
class PairConstraints:
    """A budget as linear inequalities: figure[behind] - factors * figure[ahead] + allowances >= 0.

    A figure is a cell's weighted mean in one column of weights, or the logarithm of that mean if `is_logarithmic`.
    There is a column for each compared outcome and each adjustment set or slice. Figures are numbered by cell and then
    by column.

    Attributes:
        members: each cell's rows.
        shares: for each cell, its (columns, members) weights, which add up to 1 in each column.
    """

    members: list[np.ndarray]
    shares: list[np.ndarray]
    ahead: np.ndarray
    behind: np.ndarray
    factors: np.ndarray
    allowances: np.ndarray
    is_logarithmic: bool

    @classmethod
    def of(
        cls,
        gap: DecisionGap,
        scores: np.ndarray,
        output: int,
        table: PropensityWeights,
        rows: Tensor,
        compared: dict[int | None, Tensor],
        margin: float | np.ndarray,
        rough: Sequence[GroupPair] = (),
    ) -> PairConstraints:
        """States a measured `gap`'s pairs on one output, with targets `margin` standard errors under the limit.

        The `rough` pairs are added with targets no lower than their sampling error, which is not worth chasing.
        """
        budget = gap.budget
        assert budget is not None
        sliced = sliced_table(table) if gap.slices else None
        sets = table.weights[rows] if sliced is None else torch.cat([table.weights[rows], sliced.weights[rows]], 1)
        weights = torch.cat([sets * mask[:, None] for mask in compared.values()], 1).numpy()
        cells = table.cells.index[rows].numpy()
        members = [np.flatnonzero(cells == cell) for cell in range(len(table.cells))]
        shares = [(weights[cell_rows] / weights[cell_rows].sum(0, dtype=float).clip(1e-300)).T for cell_rows in members]
        cell_of = {ids: cell for cell, ids in enumerate(table.cells.ids)}

        def figures_of(pair: GroupPair, first_set: int) -> list[int]:
            column = list(compared).index(pair.outcome) * sets.shape[1] + first_set + pair.adjustment_set
            return [cell_of[pair.stratum, group] * weights.shape[1] + column for group in pair.groups]

        exact, rough = ([pair for pair in pairs if pair.output == output] for pairs in (gap.pairs, rough))
        whole = [*exact, *rough]
        parts = [pair for name, pair in gap.slices if pair.output == output and name in table.slices]
        places = [*(figures_of(pair, 0) for pair in whole), *(figures_of(pair, len(gap.per_set)) for pair in parts)]
        ahead, behind = np.array(places, int).reshape(-1, 2).T
        errors = [np.array([pair.standard_error for pair in pairs]) for pairs in (exact, rough, parts)]
        aims = np.append(budget.aim(errors[0], margin=margin, exact=True), budget.aim(errors[1], margin=np.max(margin)))
        aims = np.append(aims, budget.aim(errors[2], margin=SLICE_MARGIN))
        if budget.reference is None:  # neither group may get too far ahead
            ahead, behind, aims = np.append(ahead, behind), np.append(behind, ahead), np.tile(aims, 2)
        are_amounts = any(pair.amounts for pair in whole)
        found = cls(members, shares, *disparity_of(budget).inequalities(ahead, behind, aims), are_amounts)
        if not are_amounts:
            return found
        # The measure also regresses on its outcome model within each slice, which no weights express.
        weighted = found.means_of(scores)
        measured = weighted.copy()
        for place, pair in zip(places, [*whole, *parts], strict=True):
            assert pair.amounts is not None
            measured[place] = pair.amounts.first, pair.amounts.second
        offsets = np.log(measured.clip(1e-30)) - np.log(weighted.clip(1e-30))
        return dataclasses.replace(found, allowances=found.allowances + offsets[found.behind] - offsets[found.ahead])

    def among(self, cells: np.ndarray) -> PairConstraints:
        """Returns only the constraints that compare these cells."""
        is_kept = np.isin(self.ahead // len(self.shares[0]), cells)
        names = ("ahead", "behind", "factors", "allowances")
        return dataclasses.replace(self, **{name: getattr(self, name)[is_kept] for name in names})

    def means_of(self, values: np.ndarray) -> np.ndarray:
        """Returns each figure's weighted mean of these (rows,) or (rows, k) values."""
        return np.concatenate([shares @ values[rows] for rows, shares in zip(self.members, self.shares, strict=True)])

    def slack(self, values: np.ndarray) -> np.ndarray:
        """Returns each inequality's left side for the rows' values. It is negative where the constraint is broken."""
        means = self.means_of(values)
        return self._combined(np.log(means.clip(1e-30)) if self.is_logarithmic else means) + self.allowances

    def slopes(self, values: np.ndarray, row_slopes: np.ndarray) -> np.ndarray:
        """Returns the slack's (constraints, multipliers) derivatives, from the values' (rows, multipliers) ones."""
        slopes = self.means_of(row_slopes)
        if self.is_logarithmic:
            slopes = slopes / self.means_of(values).clip(1e-30)[:, None]
        return self._combined(slopes.T).T

    def _combined(self, figures: np.ndarray) -> np.ndarray:
        return figures[..., self.behind] - self.factors * figures[..., self.ahead]


def least_multipliers(
    terms: np.ndarray, responder: ShiftedDecisions | ScaledAmounts, constraints: PairConstraints, sign: int = 0
) -> np.ndarray:
    """Returns the (k,) multipliers of the (rows, k) terms that keep the constraints with the least squared shift.

    With a `sign` of 1 or -1, every multiplier has that sign or is 0.
    """
    multipliers = np.zeros(terms.shape[1])
    if (constraints.slack(responder(terms @ multipliers).values) >= 0).all():
        return multipliers
    everywhere = terms.T @ terms / len(terms)
    # Slopes count only as far as the terms explain them, and not by who happens to stand near the cut-off.
    # Otherwise, on few rows with weak proxies, a shift can come to select nearly nobody or everybody.
    weighted = terms.T * responder.sample_weight
    projection = np.linalg.pinv(weighted @ terms, 1e-10, hermitian=True) @ weighted
    for _ in range(_STEPS):
        values, slopes, costs = responder(terms @ multipliers)
        costs = costs / max(costs.sum(), 1e-300)
        moving = terms - costs @ terms if responder.keeps_a_share else terms
        curvature = (moving.T * costs) @ moving + 1e-3 * everywhere + 1e-9 * np.eye(len(multipliers))
        linear = constraints.slopes(values, terms @ (projection @ (moving * slopes[:, None])))
        needed = linear @ multipliers - constraints.slack(values)
        step = _least_distance(curvature / responder.unit**2, linear, needed, sign) - multipliers
        length, so_far = (np.sqrt(one @ everywhere @ one) for one in (step, multipliers))
        multipliers = multipliers + step * min(
            _DAMPING, _LONGEST_STEP * (responder.unit + so_far) / max(length, 1e-300)
        )
    return multipliers


def _least_distance(curvature: np.ndarray, linear: np.ndarray, needed: np.ndarray, sign: int) -> np.ndarray:
    """Minimises x @ curvature @ x subject to linear @ x >= needed. If that cannot hold, it misses by the least.

    That is a least distance problem, which non-negative least squares solves (Lawson and Hanson, 1974).
    """
    from scipy.optimize import nnls

    whitening = np.linalg.inv(np.linalg.cholesky(curvature)).T
    lines = np.column_stack([linear @ whitening, np.full(len(needed), _COST_OF_A_MISS**-0.5), needed])
    if sign:
        lines = np.vstack([lines, np.pad(sign * whitening, [(0, 0), (0, 2)])])
    wanted = np.eye(lines.shape[1])[-1]
    residual = lines.T @ nnls(lines.T, wanted, maxiter=30 * len(lines) + 100)[0] - wanted
    found = whitening @ (-residual[:-2] / residual[-1])
    return np.where(found * sign >= 0, found, 0)


def percentage_maps(
    scores: Tensor,
    output: int,
    gap: DecisionGap,
    measure: Callable[[Tensor], DecisionGap],
    table: PropensityWeights,
    rows: Tensor,
    margin: float,
    level_up: bool,
) -> dict[int, Knots]:
    """Returns maps for a budget on means, by cell: each changes all of the cell's amounts by one percentage.

    Probabilities change in their odds. Raising one group can only ask more of the others, so under `level_up` there is
    a least percentage for each group, and together those have the least total.

    The estimate's outcome model is fitted to the amounts, and so moves a little with them. Without a `margin` to absorb
    that, the result is measured again, and whatever is still over the limit gets a further shift.
    """
    budget = gap.budget
    assert budget is not None
    compared, cells = compared_rows(budget, None, len(rows)), table.cells.index[rows].numpy()
    is_probability, sign = are_probabilities(scores[:, output]), selection_of(budget).oriented(1) if level_up else 0
    shifts, shifted = np.zeros(len(table.cells)), scores.clone()
    for attempt in range(1 if margin else _ATTEMPTS):
        gap = measure(shifted) if attempt else gap
        allowed = {pair: limit for pair, limit in allowances(gap, level_up).items() if pair.output == output}
        beyond = {pair.stratum for pair, limit in allowed.items() if pair.value > limit}
        if not beyond:
            break
        held, column = dataclasses.replace(gap, pairs=tuple(allowed), slices=()), shifted[:, output].numpy()
        margins = [SLICE_MARGIN if limit > budget.limit else margin for limit in allowed.values()]
        constraints = PairConstraints.of(held, column, output, table, rows, compared, np.add(margins, _NUDGE * attempt))
        responder = ScaledAmounts(column, sample_weights(table, rows))
        for stratum in beyond:
            own = np.array([cell for cell, ids in enumerate(table.cells.ids) if ids[0] == stratum])
            shifts[own] += least_multipliers(1.0 * np.equal.outer(cells, own), responder, constraints.among(own), sign)
        shifts[np.abs(shifts) <= 1e-7] = 0
        shifted[:, output] = scaled(scores[:, output], torch.from_numpy(shifts[cells]), is_probability)
    before = torch.from_numpy(
        _PROBABILITY_KNOTS if is_probability else np.array([0, _FAR * float(scores[:, output].max())])
    )
    return {
        cell: (before.numpy(), scaled(before, torch.tensor(shifts[cell]), is_probability).numpy())
        for cell in np.flatnonzero(shifts).tolist()
    }


def allowances(gap: DecisionGap, level_up: bool) -> dict[GroupPair, float]:
    """Returns the distance that percentages may leave for each pair: the limit, with two exceptions under `level_up`.

    Nobody is raised to the mean of a small group. And a small group is raised to within a standard error of the limit,
    as a slice would be, since the least total does not pay for what may be noise.
    """
    assert gap.budget is not None
    large, limit = set(large_groups_of(gap).pairs), gap.budget.limit
    return {
        pair: limit - SLICE_MARGIN * pair.standard_error * (level_up and pair not in large)
        for pair in gap.pairs
        if not (level_up and _has_small_group_ahead(gap, pair))
    }


def rough_pairs(gap: DecisionGap, level_up: bool) -> tuple[GroupPair, ...]:
    """Returns the pairs with a small group, which `large_groups_of` leaves out and a repair still evens out roughly."""
    large = set(large_groups_of(gap).pairs)
    return tuple(one for one in gap.pairs if one not in large and not (level_up and _has_small_group_ahead(gap, one)))


def _has_small_group_ahead(gap: DecisionGap, pair: GroupPair) -> bool:
    """Whether the pair has a small group ahead of a large one, which should not be raised to the figure of a few.

    A pair has the reference first, or else the higher selection rate or mean.
    """
    assert gap.budget is not None
    is_reversed = pair.amounts is not None and gap.budget.reference is None and selection_of(gap.budget).is_low
    ahead, behind = pair.groups[::-1] if is_reversed else pair.groups
    return (pair.stratum, ahead) in gap.small and (pair.stratum, behind) not in gap.small
