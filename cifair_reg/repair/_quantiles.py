"""A budget on selection rates as a partial order among the groups' quantile bins, and the nearest maps that obey it.

Each group's scores are cut into bins at its quantiles. If a threshold turns down bin k of group g, and so a share F of
g, the budget asks that it turn down F - budget of group h too, under every adjustment set. So some bin of h must come
out no higher than that bin of g. Together with the order within each group, that is all there is to obey. A cycle
through two bins of one group would merge them, and so marks a budget that no increasing maps can reach. A ratio asks
for another share of h, and equal opportunity and odds count the shares within an outcome, as further sets.

The nearest maps are an isotonic regression on that order. At a cut-off, the bins that they put above it are also the
best choice of whom to select: among all choices that obey the order, theirs has the largest sum of scores over the
cut-off. `moved_thresholds` then keeps only that choice, and moves no score far from the cut-off.
"""

from __future__ import annotations

import dataclasses
import heapq
import itertools
from dataclasses import dataclass

import numpy as np

from ..measures import Budget, are_probabilities, lowest_of_top
from ._maps import Knots

# Each bin moves this share of the way to the pooled score of its rank, so that no two bins of a group come out equal.
_STRICTNESS = 0.02
_TAIL_WIDTH = 0.1  # a probability is in a tail within this share of the way from 0 or 1 to the mean
_TAIL_TOLERANCE = 0.3  # scales the allowed gap in those tails
_SHARE_ROUNDING = 1e-9
_SCORE_ROUNDING = 1e-5  # relative, in a network in float32


# The isotonic regression
_ROUNDS = 40  # the most times that its parts are cut in two
_FLOW = 2**20  # the total capacity of a part. scipy's flows are 32-bit integers.
_UNLIMITED = 2**30


@dataclass(frozen=True)
class QuantileBins:
    """One group's weighted distribution of scores.

    Attributes:
        tops: each bin's highest score.
        below: (sets, bins) the group's share up to there, under each set.
        is_point: whether the bin holds one value only.
        mass: the sample weight that moves with each top. A row between two tops is shared by interpolation.
        step: (sets,) the largest share of one row.
        body: the quantile levels between which the scores are not in a tail.
    """

    tops: np.ndarray
    below: np.ndarray
    is_point: np.ndarray
    mass: np.ndarray
    step: np.ndarray
    body: tuple[float, float] = (0, 1)

    @classmethod
    def of(cls, scores: np.ndarray, weights: np.ndarray, sample_weight: np.ndarray, bins: int) -> QuantileBins:
        """Cuts one group's scores into about `bins` bins, which grow finer towards both ends.

        `weights` are (rows, sets), and `sample_weight` is the cost of moving each row.
        """
        order = np.argsort(scores)
        scores, sample_weight, shares = (
            scores[order],
            sample_weight[order],
            weights[order] / weights.sum(0, dtype=float),
        )
        ends = np.flatnonzero(np.append(np.diff(scores) > 0, True))  # of each distinct score
        chosen = np.arange(len(ends))
        if len(ends) > bins:
            # A value that passes a step gets a bin to itself, so that no tie or heavy row hides inside a bin.
            heaviest = shares.max(1).cumsum()[ends]
            chosen = np.searchsorted(heaviest, np.arange(1, bins) / bins * heaviest[-1])
            heavy = chosen[np.diff(heaviest, prepend=0)[chosen] > heaviest[-1] / bins / 2]
            tails = 2 ** np.arange(int(np.log2(len(ends) / bins)) + 1) - 1
            chosen = np.unique(np.concatenate([chosen, (heavy - 1).clip(0), tails, len(ends) - 1 - tails]))
        tops, starts = scores[ends[chosen]], np.append(0, ends[chosen[:-1]] + 1)
        bin_of_row = np.repeat(np.arange(len(tops)), np.diff(ends[chosen], prepend=-1))
        downward = sample_weight * (tops[bin_of_row] - scores) / np.diff(tops, prepend=-np.inf)[bin_of_row]
        mass = np.add.reduceat(sample_weight - downward, starts) + np.append(np.add.reduceat(downward, starts)[1:], 0)
        below = np.add.reduceat(shares, starts).cumsum(0).T
        return cls(tops, below, np.diff(chosen, prepend=-1) == 1, mass, shares.max(0))

    def strict_in_tails(self, mean: float) -> QuantileBins:
        """Returns the same bins with tails, near probabilities of 0 and 1, in which the allowed gap is smaller.

        `mean` is everyone's mean probability. The tails differ most between two fits of a model, and evening them out
        costs next to no accuracy.
        """
        low, high = np.interp(
            [_TAIL_WIDTH * mean, 1 - _TAIL_WIDTH * (1 - mean)], self.tops, self.below.mean(0), left=0, right=1
        )
        return dataclasses.replace(self, body=(low, high))

    def selected_at(self, cut: float) -> np.ndarray:
        """Returns about the (sets,) share of the group at or above the cut-off."""
        turned_down = int(np.searchsorted(self.tops, cut))
        return 1 - self.below[:, turned_down - 1] if turned_down else np.ones(len(self.below))

    def knots(self, after: np.ndarray) -> Knots:
        """Returns the knots that take the tops to `after`.

        The map is flat around a score that many rows share, so that rounding cannot undo a tie between groups.
        """
        is_tie = self.is_point & (np.diff(self.below, prepend=0) > 1.5 * self.step[:, None]).any(0)
        room = np.diff(self.tops, prepend=-np.inf, append=np.inf)
        half_width = np.minimum(_SCORE_ROUNDING * np.abs(self.tops), np.minimum(room[:-1], room[1:]) / 3)
        is_tie &= self.tops + half_width > self.tops
        before = np.concatenate([self.tops - is_tie * half_width, (self.tops + half_width)[is_tie]])
        return np.sort(before), np.concatenate([after, after[is_tie]])[np.argsort(before)]


class PartialOrder:
    """The order that increasing maps must obey, given each pair's allowed gap as (groups, groups, sets).

    It is a directed graph on all groups' bins, where an edge u -> v asks that v come out no higher than u. The bins of
    a cycle must come out equal, and are merged into one node. With the position of a `reference` among the groups, only
    that group must not be too far ahead of the others.

    Attributes:
        is_possible: whether no two bins of one group are merged.
    """

    def __init__(self, binned: list[QuantileBins], allowed: np.ndarray, budget: Budget, reference: int | None) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        self._binned, self._allowed, self._budget, self._reference = binned, allowed, budget, reference
        self._tops, self._mass = (np.concatenate([getattr(one, name) for one in binned]) for name in ("tops", "mass"))
        self._starts = starts = np.cumsum([0] + [len(one.tops) for one in binned])
        upper_bins = np.setdiff1d(np.arange(starts[-1]), starts)
        edges = [np.stack([upper_bins, upper_bins - 1])]
        for (g, one), (h, other) in itertools.permutations(enumerate(binned), 2):
            if reference not in (None, h):
                continue
            allowance = _allowance_by_bin(allowed[g, h], one, other)
            wanted = 1 - budget.highest_beside((1 - one.below).clip(0), allowance)
            wanted = np.minimum(wanted, one.below - _half_rows(one, other)) - _SHARE_ROUNDING
            found = np.max([np.searchsorted(*pair) for pair in zip(other.below, wanted, strict=True)], 0)
            needed = np.where(wanted.max(0) > 0, found, -1)
            bins = np.flatnonzero(np.diff(needed, prepend=-1) > 0)
            # A bin of many values begins to be turned down just above the one before it.
            edges.append(np.stack([starts[g] + bins - ~one.is_point[bins], starts[h] + needed[bins]]))
        tails, heads = np.concatenate(edges, 1).astype(np.int32)
        graph = csr_array((np.ones(len(tails)), (tails, heads)), shape=(starts[-1], starts[-1]))
        count, self._tied = connected_components(graph, connection="strong")
        self.is_possible = not (self._tied[upper_bins] == self._tied[upper_bins - 1]).any()
        pairs = np.unique(self._tied[tails].astype(np.int64) * count + self._tied[heads])
        self._edges = np.stack(np.divmod(pairs[pairs // count != pairs % count], count))

    def strict_in_tails(self, mean: float) -> PartialOrder:
        """Returns the order with smaller gaps in the tails; or this one, if ties or conflicting sets rule that out."""
        binned = [one.strict_in_tails(mean) for one in self._binned]
        stricter = PartialOrder(binned, self._allowed, self._budget, self._reference)
        return stricter if stricter.is_possible else self

    def parts_near(self, cut: float, level_up: bool) -> bool:
        """Whether some choice that obeys the order selects from half to twice as many as this cut-off does.

        Selecting nobody or everybody obeys any order, and is no repair.
        """

        wanted = self._mass[self._tops >= cut].sum() / self._mass.sum()
        if not 0 < wanted < 1 or self.is_possible:
            return True
        after = np.concatenate(self.solved(level_up, at_a_cut_off=True))
        _, which = np.unique(after, return_inverse=True)
        shares = np.bincount(which, self._mass)[::-1].cumsum() / self._mass.sum()
        return bool(((shares > wanted / 2) & (shares < 2 * wanted) & (1 - shares > (1 - wanted) / 2)).any())

    def solved(self, level_up: bool, at_a_cut_off: bool) -> list[np.ndarray]:
        """Returns each group's new value for each bin.

        At a cut-off only their order is used, so they are hardly parted.
        """
        if level_up:
            return self._least_raise()
        return self._least_squares(1e-6 if at_a_cut_off else _STRICTNESS)

    def _rising_order(self, values: np.ndarray) -> np.ndarray:
        """Sorts the nodes by their `values` as far as the order allows, and equal values by their quantile levels."""
        levels = np.bincount(self._tied, np.concatenate([one.below.mean(0) for one in self._binned]))
        return topological_order(values, levels / np.bincount(self._tied), self._edges)

    def _least_squares(self, strictness: float) -> list[np.ndarray]:
        """Solves the isotonic regression, and then parts the bins that it made equal, by `strictness`."""
        weights = np.bincount(self._tied, self._mass)
        given = np.bincount(self._tied, self._mass * self._tops) / weights
        values = isotonic(given, weights, self._edges)
        order = self._rising_order(values)

        distinct, which = np.unique(self._tops, return_inverse=True)
        pooled = np.interp(_middles(weights[order]), _middles(np.bincount(which, self._mass)), distinct)
        values[order] = np.maximum.accumulate(values[order] + strictness * (pooled - values[order]))
        return np.split(values[self._tied].clip(distinct[0], distinct[-1]), self._starts[1:-1])

    def _least_raise(self) -> list[np.ndarray]:
        """Returns the lowest values that obey the order while no bin falls."""
        given = np.full(self._tied.max() + 1, -np.inf)
        np.maximum.at(given, self._tied, self._tops)
        place = np.argsort(self._rising_order(given))
        edges = self._edges[:, np.argsort(place[self._edges[0]])].T.tolist()

        def lifted(start: np.ndarray) -> np.ndarray:
            found = start.tolist()
            for upper, lower in edges:
                found[upper] = max(found[upper], found[lower])
            return np.array(found)

        values = lifted(given)
        # Bins that were raised to one value are spread a little above it, so that each group keeps its order.
        order = np.lexsort([place, values])
        distinct, first = np.unique(values[order], return_index=True)
        spread = np.interp(np.argsort(order), first, distinct)
        raised = lifted(np.where(values > given, values + _STRICTNESS * (spread - values), values))
        return np.split(raised[self._tied], self._starts[1:-1])


def _allowance_by_bin(allowed: np.ndarray, one: QuantileBins, other: QuantileBins) -> np.ndarray:
    """Returns the allowed gap as (sets, bins of `one`).

    In the tails it is smaller, but at least a row of each group.
    """
    share = one.below.mean(0)
    in_tail = (share < min(one.body[0], other.body[0])) | (share > max(one.body[1], other.body[1]) + _SHARE_ROUNDING)
    least = np.minimum(np.maximum(_TAIL_TOLERANCE * allowed, one.step + other.step), allowed)
    return np.where(in_tail, least[:, None], allowed[:, None])


def _half_rows(one: QuantileBins, other: QuantileBins) -> np.ndarray:
    """Returns how near two groups' rates can be sure to come, as (sets, bins of `one`).

    That is half the share of a row of each group, taken at the bin's quantile: a heavy row elsewhere is no obstacle.
    """
    first, second = (np.minimum(np.diff(bins.below, prepend=0), bins.step[:, None]) for bins in (one, other))
    places = np.stack([np.searchsorted(*pair) for pair in zip(other.below[:, :-1], one.below, strict=True)])
    return (first + np.take_along_axis(second, places, 1)) / 2


def _middles(masses: np.ndarray) -> np.ndarray:
    """Returns the cumulative mass at the middle of each of these masses."""
    return masses.cumsum() - masses / 2


def moved_thresholds(
    bins: dict[int, tuple[QuantileBins, np.ndarray]],
    scores: np.ndarray,
    members: list[np.ndarray],
    sample_weight: np.ndarray,
    budget: Budget,
    cut: float,
) -> dict[int, Knots]:
    """Returns maps for a budget at one cut-off, by cell: each takes the threshold for its group to the common `cut`.

    `bins` has each cell's bins, and their values under the solved order. Those values decide who is selected.
    """
    level = cut
    if budget.top is not None:
        everywhere = scores.copy()
        for cell, (group_bins, after) in bins.items():
            everywhere[members[cell]] = after[np.searchsorted(group_bins.tops, scores[members[cell]])]
        level = lowest_of_top(everywhere, sample_weight, budget.top)
    ends = (0.0, 1.0) if are_probabilities(scores) and 0 < cut < 1 else (-np.inf, np.inf)
    found = {}
    for cell, (group_bins, after) in bins.items():
        group_scores, turned_down = scores[members[cell]], group_bins.tops[after < level]
        is_selected = group_scores > turned_down[-1] if len(turned_down) else np.ones(len(group_scores), bool)
        if (is_selected != (group_scores >= cut)).any():
            found[cell] = _moving(_between(group_scores[~is_selected], group_scores[is_selected], cut), cut, *ends)
    return found


def _between(lower: np.ndarray, higher: np.ndarray, cut: float) -> float:
    """Returns a threshold between the `lower` and the `higher` scores, with room for rounding on either side."""
    if len(lower) and len(higher):
        return float(lower.max() / 2 + higher.min() / 2)
    edge = float(lower.max() if len(lower) else higher.min())
    return edge + (1 if len(lower) else -1) * 1e-4 * max(abs(edge), abs(cut), 1e-30)


def _moving(threshold: float, cut: float, least: float, most: float) -> Knots:
    """Returns knots that take `threshold` to `cut`, and leave scores alone from |threshold - cut| beyond either."""
    distance = abs(threshold - cut)
    low, high = max(min(threshold, cut) - distance, least), min(max(threshold, cut) + distance, most)
    before, after = np.array([low, threshold, high]), np.array([low, cut, high])
    # A threshold can lie just outside the range of probabilities. The map then begins or ends at it.
    kept = np.array([low < threshold, True, threshold < high])
    return before[kept], after[kept]


def isotonic(values: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Returns the nearest values, in weighted least squares, that obey the (2, count) `edges`. The mean is kept.

    An edge u -> v asks that v's value be at most u's. Each part of the graph is cut in two at its mean, by a minimum
    cut, until no part gains by that. One maximum flow serves all parts of a round.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    count = len(values)
    nodes, source, sink = np.arange(count), count, count + 1
    part = np.zeros(count, np.int64)
    for _ in range(_ROUNDS):
        pull = weights * (_means_by_part(values, weights, part) - values)
        capacity = np.round(_FLOW * pull / np.bincount(part, np.abs(pull)).clip(1e-300)[part])
        edges = edges[:, part[edges[0]] == part[edges[1]]]
        tails = np.concatenate([edges[0], np.where(capacity > 0, source, nodes)]).astype(np.int32)
        heads = np.concatenate([edges[1], np.where(capacity > 0, nodes, sink)]).astype(np.int32)
        limits = np.concatenate([np.full(edges.shape[1], _UNLIMITED), np.abs(capacity)]).astype(np.int32)
        graph = csr_array((limits, (tails, heads)), shape=(count + 2, count + 2))
        is_lower = np.zeros(count + 2, bool)
        is_lower[breadth_first_order(graph - maximum_flow(graph, source, sink).flow > 0, source)[0]] = True
        finer = np.unique(2 * part + ~is_lower[:count], return_inverse=True)[1]
        if finer.max() == part.max():
            break
        part = finer
    return _means_by_part(values, weights, part)


def _means_by_part(values: np.ndarray, weights: np.ndarray, part: np.ndarray) -> np.ndarray:
    return (np.bincount(part, weights * values) / np.bincount(part, weights))[part]


def topological_order(values: np.ndarray, ties: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Sorts the nodes so that each of the acyclic `edges` points backwards, and else by `values`, then `ties`."""
    waiting = np.bincount(edges[0], minlength=len(values)).tolist()
    by_head = edges[0][np.argsort(edges[1], kind="stable")]
    above = np.split(by_head, np.bincount(edges[1], minlength=len(values)).cumsum()[:-1])
    keys = list(zip(values.tolist(), ties.tolist(), range(len(values)), strict=True))
    ready = sorted(key for key, count in zip(keys, waiting, strict=True) if not count)
    order = []
    while ready:
        node = heapq.heappop(ready)[2]
        order.append(node)
        for other in above[node].tolist():
            waiting[other] -= 1
            if not waiting[other]:
                heapq.heappush(ready, keys[other])
    return np.array(order)
