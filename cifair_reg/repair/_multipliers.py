"""The least shift of the scores that keeps a budget on one figure a group: a selection rate, or a mean.

Each row's shift is a sum of given terms, such as its probability of each group, times multipliers. A step makes the
groups' figures linear in the multipliers, and finds the least squared shift that keeps every comparison. Only the
slopes are smoothed. The figures themselves are the hard ones, so the steps come to rest on the aim.
"""

from __future__ import annotations

import dataclasses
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
    sample_weights,
    selection_of,
)
from ..weights import PropensityWeights, sliced_table
from ._maps import Knots

_STEPS = 40
_DAMPING = 0.5
_LONGEST_STEP = 0.3  # of a rule's unit and of the shift so far, as a root mean square
_COST_OF_A_MISS = 1e5  # for each squared unit, beside a squared shift. Only a budget that is out of reach pays it.
_BANDWIDTH_SHARE = 0.1  # of the rows lie within the bandwidth of the density at the cut-off,
_BANDWIDTH_ROWS = 100  # and at least so many
_FAR = 1e6  # times the largest amount. Beyond its last knot, a map would add the same sum to all.
_PROBABILITY_KNOTS = np.concatenate([[0], 1 / (1 + np.exp(-np.linspace(-12, 12, 97))), [1]])


def scaled(scores: Tensor, shifts: Tensor, is_probability: Tensor | bool) -> Tensor:
    """Amounts times e to their shifts; or probabilities whose odds are. An amount that is not positive stays."""
    growth = torch.expm1(shifts)
    inner = scores.clamp(0, 1)  # a new score may be no probability
    of_odds = inner * (1 - inner) * growth / (1 + inner * growth)
    return scores + torch.where(torch.as_tensor(is_probability), of_odds, scores.clamp_min(0) * growth)


class Response(NamedTuple):
    """For each row: what it adds to its group's figure, the slope of that by its shift, and what its shift costs."""

    values: np.ndarray
    slopes: np.ndarray
    costs: np.ndarray


@dataclass(frozen=True)
class ShiftedDecisions:
    """Shifts are added to the scores. `selection` has no thresholds yet, and `counted` are the sample weights."""

    scores: np.ndarray
    counted: np.ndarray
    selection: Selection
    level_up: bool

    @property
    def unit(self) -> float:
        return float(self.scores.std()) or 1.0

    @property
    def keeps_a_share(self) -> bool:
        return self.selection.top is not None

    def threshold(self, shifts: np.ndarray | float) -> float:
        return self.selection.fitted((self.scores + shifts)[:, None], self.counted).thresholds[0]

    def __call__(self, shifts: np.ndarray) -> Response:
        threshold, oriented = self.threshold(shifts), self.selection.oriented
        leads = oriented(self.scores + shifts - threshold)
        is_safe = (oriented(self.scores - threshold) >= 0) & self.level_up
        distances = np.abs(leads[~is_safe & (leads != 0)])
        share = max(_BANDWIDTH_SHARE, _BANDWIDTH_ROWS / max(len(distances), _BANDWIDTH_ROWS))
        width = np.quantile(distances, share) if len(distances) else self.unit
        density = np.exp(-np.abs(leads) / width) / (2 * width) * ~is_safe
        return Response(1.0 * ((leads >= 0) | is_safe), oriented(density), density * self.counted)


@dataclass(frozen=True)
class ScaledAmounts:
    """Shifts are those of `scaled`. With a `direction` of 1 or -1, only the shifts of that sign count."""

    scores: np.ndarray
    counted: np.ndarray
    direction: int = 0
    unit = 1.0
    keeps_a_share = False

    def __call__(self, shifts: np.ndarray) -> Response:
        counts = shifts * self.direction >= 0
        is_probability = are_probabilities(self.scores)
        values = scaled(torch.from_numpy(self.scores), torch.from_numpy(shifts * counts), is_probability).numpy()
        slopes = (values * (1 - values) if is_probability else values.clip(0)) * counts
        return Response(values, slopes, slopes**2 * self.counted)


@dataclass(frozen=True)
class PairConstraints:
    """Each asks that the figure `behind`, less `factors` times the one `ahead`, plus `allowances`, be at least 0.

    A figure is a cell's weighted mean in one column of weights, and for amounts the logarithm of that. They are
    numbered by cell and then by column.
    """

    members: list[np.ndarray]
    shares: list[np.ndarray]  # for each cell, (columns, members)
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
        margin: float,
    ) -> PairConstraints:
        """From the measured `gap` of one output's scores. Each aim is `margin` standard errors under the budget."""
        budget = gap.budget
        assert budget is not None
        sliced = sliced_table(table) if gap.slices else None
        sets = table.weights[rows] if sliced is None else torch.cat([table.weights[rows], sliced.weights[rows]], 1)
        weights = torch.cat([sets * mask[:, None] for mask in compared.values()], 1).numpy()
        cells = table.cells.index[rows].numpy()
        members = [np.flatnonzero(cells == cell) for cell in range(len(table.cells))]
        shares = [(weights[own] / weights[own].sum(0, dtype=float).clip(1e-300)).T for own in members]
        cell_of = {ids: cell for cell, ids in enumerate(table.cells.ids)}

        def figures_of(pair: GroupPair, first_set: int) -> list[int]:
            column = list(compared).index(pair.outcome) * sets.shape[1] + first_set + pair.adjustment_set
            return [cell_of[pair.stratum, group] * weights.shape[1] + column for group in pair.groups]

        whole = [pair for pair in gap.pairs if pair.output == output]
        parts = [pair for _, pair in gap.slices if pair.output == output]
        places = [*(figures_of(pair, 0) for pair in whole), *(figures_of(pair, len(gap.per_set)) for pair in parts)]
        ahead, behind = np.array(places, int).reshape(-1, 2).T
        errors = [np.array([pair.standard_error for pair in pairs]) for pairs in (whole, parts)]
        aims = np.append(budget.aim(errors[0], margin=margin, exact=True), budget.aim(errors[1], margin=SLICE_MARGIN))
        if budget.reference is None:  # neither group may get too far ahead
            ahead, behind, aims = np.append(ahead, behind), np.append(behind, ahead), np.tile(aims, 2)
        are_amounts = any(pair.amounts for pair in whole)
        found = cls(members, shares, *disparity_of(budget).inequalities(ahead, behind, aims), are_amounts)
        if not are_amounts:
            return found
        # The measure also regresses on the prognostic score within each slice, which no weights express.
        weighted = found.means_of(scores)
        measured = weighted.copy()
        for place, pair in zip(places, [*whole, *parts], strict=True):
            assert pair.amounts is not None
            measured[place] = pair.amounts.first, pair.amounts.second
        offsets = np.log(measured.clip(1e-30)) - np.log(weighted.clip(1e-30))
        return dataclasses.replace(found, allowances=found.allowances + offsets[found.behind] - offsets[found.ahead])

    def among(self, cells: np.ndarray) -> PairConstraints:
        """Only those that compare these cells."""
        own = np.isin(self.ahead // len(self.shares[0]), cells)
        names = ("ahead", "behind", "factors", "allowances")
        return dataclasses.replace(self, **{name: getattr(self, name)[own] for name in names})

    def means_of(self, values: np.ndarray) -> np.ndarray:
        """Each figure's weighted mean of these (rows,) or (rows, k) values."""
        return np.concatenate([shares @ values[own] for own, shares in zip(self.members, self.shares, strict=True)])

    def slack(self, values: np.ndarray) -> np.ndarray:
        """Negative for each constraint that the rows' values break."""
        means = self.means_of(values)
        return self._combined(np.log(means.clip(1e-30)) if self.is_logarithmic else means) + self.allowances

    def slopes(self, values: np.ndarray, row_slopes: np.ndarray) -> np.ndarray:
        """(constraints, multipliers), from the (rows, multipliers) slopes of the rows' values."""
        slopes = self.means_of(row_slopes)
        if self.is_logarithmic:
            slopes = slopes / self.means_of(values).clip(1e-30)[:, None]
        return self._combined(slopes.T).T

    def _combined(self, figures: np.ndarray) -> np.ndarray:
        return figures[..., self.behind] - self.factors * figures[..., self.ahead]


def least_multipliers(
    terms: np.ndarray, rule: ShiftedDecisions | ScaledAmounts, constraints: PairConstraints, sign: int = 0
) -> np.ndarray:
    """For the (rows, k) terms. With a `sign` of 1 or -1, all have it."""
    multipliers = np.zeros(terms.shape[1])
    if (constraints.slack(rule(terms @ multipliers).values) >= 0).all():
        return multipliers
    everywhere = terms.T @ terms / len(terms)
    # Slopes count only as far as the terms explain them, and not by who happens to stand near the cut-off.
    # Otherwise, on few rows with weak proxies, a shift can come to select nearly nobody or everybody.
    weighted = terms.T * rule.counted
    projection = np.linalg.pinv(weighted @ terms, 1e-10, hermitian=True) @ weighted
    for _ in range(_STEPS):
        values, slopes, costs = rule(terms @ multipliers)
        costs = costs / max(costs.sum(), 1e-300)
        moving = terms - costs @ terms if rule.keeps_a_share else terms
        curvature = (moving.T * costs) @ moving + 1e-3 * everywhere + 1e-9 * np.eye(len(multipliers))
        linear = constraints.slopes(values, terms @ (projection @ (moving * slopes[:, None])))
        needed = linear @ multipliers - constraints.slack(values)
        step = _least_distance(curvature / rule.unit**2, linear, needed, sign) - multipliers
        length, so_far = (np.sqrt(one @ everywhere @ one) for one in (step, multipliers))
        multipliers = multipliers + step * min(_DAMPING, _LONGEST_STEP * (rule.unit + so_far) / max(length, 1e-300))
    return multipliers


def _least_distance(curvature: np.ndarray, linear: np.ndarray, needed: np.ndarray, sign: int) -> np.ndarray:
    """The x of the least x @ curvature @ x for which linear @ x >= needed, or misses that by the least.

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
    scores: np.ndarray,
    output: int,
    gap: DecisionGap,
    table: PropensityWeights,
    rows: Tensor,
    margin: float,
    level_up: bool,
) -> dict[int, Knots]:
    """By cell, for one output's scores. Probabilities change in their odds.

    Raising one group can only ask more of the others. So under `level_up` there is a least percentage for each group,
    and together those have the least total.
    """
    budget = gap.budget
    assert budget is not None
    compared = compared_rows(budget, None, len(rows))
    pairs = [pair for pair in gap.pairs if not (level_up and _has_small_group_ahead(gap, pair))]
    held = dataclasses.replace(gap, pairs=tuple(pairs), slices=())
    constraints = PairConstraints.of(held, scores, output, table, rows, compared, margin)
    beyond = {pair.stratum for pair in pairs if pair.output == output and pair.value > budget.limit}
    is_probability, cells = are_probabilities(scores), table.cells.index[rows].numpy()
    before = torch.from_numpy(_PROBABILITY_KNOTS if is_probability else np.array([0, _FAR * scores.max()]))
    rule = ScaledAmounts(scores, sample_weights(table, rows))
    sign = selection_of(budget).oriented(1) if level_up else 0
    found = {}
    for stratum in beyond:
        own = np.array([cell for cell, ids in enumerate(table.cells.ids) if ids[0] == stratum])
        shifts = least_multipliers(1.0 * np.equal.outer(cells, own), rule, constraints.among(own), sign)
        for cell, shift in zip(own.tolist(), shifts, strict=True):
            if abs(shift) > 1e-7:
                found[cell] = before.numpy(), scaled(before, torch.tensor(shift), is_probability).numpy()
    return found


def _has_small_group_ahead(gap: DecisionGap, pair: GroupPair) -> bool:
    """A large group is not raised to the mean of a few. A pair has the reference first, or else the higher mean."""
    assert gap.budget is not None
    is_reversed = gap.budget.reference is None and selection_of(gap.budget).is_low
    ahead, behind = pair.groups[::-1] if is_reversed else pair.groups
    return (pair.stratum, ahead) in gap.small and (pair.stratum, behind) not in gap.small
