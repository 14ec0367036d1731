"""Rows redrawn under each intervention: a second estimate of the penalty, for tables whose weights rest on few rows.

Each column that the intervened (sensitive and admissible) columns affect gets a linear or logistic equation, and is
redrawn as if those had been set by force. The other columns keep their real values. An adjustment set is all that this
needs of the graph: by the chain rule, the columns can be drawn in any order in which each intervened cluster follows
its parents and none of its effects. A set is left out if the equations do not fit every group.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cifair_reg import DecisionGap, PropensityWeights, decision_gap, mellowmax, unfairness_per_set
from cifair_reg.columns import Encoder, joint_values, subsample, whitener, wilks_test
from cifair_reg.penalty import size_factors
from cifair_reg.weights import MIN_ROWS_TO_TEST, fit_logistic, logistic_probabilities

_SUFFICIENT_EFFECTIVE_SIZE = 1000  # the effective size from which simulated rows add only time

# Beyond any of these, nothing is simulated. A cell is one group in one stratum.
_MAX_SETS = 32
_MAX_CELLS = 128
_MAX_FEATURES = 128

_MAX_FIT_ROWS = 20_000  # the most rows that the equations are fitted to
_MAX_ROWS = 2000  # the most rows that are simulated for each cell and set
_MAX_VALUES = 2**25  # the most numbers stored over all sets, cells, rows and features, which can mean fewer rows
_MIN_ROWS = 250  # if that leaves fewer rows for each cell and set, nothing is simulated

_SETS_PER_STEP = 4  # the adjustment sets that one training step samples
_ROWS_PER_STEP = 1024  # the rows that one step samples, over all its sets and cells
_MIN_STEP_ROWS_PER_CELL = 32  # even if the step then exceeds `_ROWS_PER_STEP`
Cluster = tuple[str, ...]
_Z_AFFECTED = 2.8  # a column is redrawn if its dependence on the changed ones has a higher z-score
_Z_DEPENDENT = 4.0  # a higher z-score refutes an independence that the simulation relies on
_MAX_MISFIT = 0.1  # an adjustment set is left out if `Equation.misfit` is higher for any of its equations
_MAX_ORDERS = 120  # the orders of the intervened clusters that are tried: all, for up to five clusters
_TOLERANCE = 1e-6
_Z_TO_ENTER = 2.3  # the z-score at which forward selection adds a predictor: the 1% level
_MAX_DISCRETE_VALUES = 6  # a number with no more values gets a logistic equation
_MAX_POINT_MASS = 0.1  # a column with this share of its rows at one value is not continuous
_MISFIT_STANDARD_ERRORS = 4  # subtracted from each misfit, so that sampling noise does not count
_RIDGE = 0.1  # the penalty on logistic coefficients


class Simulation:
    """The same people under every intervention, for each adjustment set whose equations fit the data."""

    def __init__(self, inputs: Tensor, cells: Tensor, factors: Tensor, seed: int) -> None:
        """Holds the simulated rows.

        Args:
            inputs: the encoded rows, as (sets, cells, rows, features).
            cells: the index of each simulated cell, stratum * n_groups + group, as (cells,).
            factors: how much each cell counts in the penalty, as (strata, groups). It is lower for few real rows.
        """
        self._inputs = inputs
        self._cells = cells
        self._factors = factors
        self._seed = seed

    @functools.cached_property
    def table(self) -> PropensityWeights:
        """The simulated rows' weights, for a separate `FairnessBudget`. They are 0 in cells with too few real rows."""
        n_sets, n_cells, n_rows, _ = self._inputs.shape
        n_groups = self._factors.shape[1]
        cells = self._cells.repeat_interleave(n_rows).repeat(n_sets)
        weights = torch.eye(n_sets).repeat_interleave(n_cells * n_rows, 0) * self._has_enough_rows(cells)[:, None]
        return PropensityWeights(weights, cells % n_groups, cells // n_groups)

    def batch(self, step: int) -> tuple[Tensor, Tensor]:
        """Encoded inputs, and their positions in `table`. All ranks, and a resumed run, get the same for one `step`."""
        rows = self._positions(step).flatten()
        return self._inputs.flatten(0, 2)[rows], rows

    def _positions(self, step: int) -> Tensor:
        """One step's positions in `table`, as (sets, cells, rows): a few sets, and the same people in each cell."""
        n_sets, n_cells, n_rows, _ = self._inputs.shape
        rng = np.random.default_rng([self._seed, step])
        sets = torch.from_numpy(rng.permutation(n_sets)[:_SETS_PER_STEP])
        each = min(max(_ROWS_PER_STEP // (len(sets) * n_cells), _MIN_STEP_ROWS_PER_CELL), n_rows)
        rows = torch.from_numpy(rng.choice(n_rows, each, replace=False))
        return (sets[:, None, None] * n_cells + torch.arange(n_cells)[:, None]) * n_rows + rows

    def _has_enough_rows(self, cells: Tensor) -> Tensor:
        return self._factors.flatten()[cells] >= 0.5

    def penalty(
        self,
        network: Callable[[Tensor], Tensor],
        step: int,
        *,
        temperature: float = 10.0,
        relative_temperature: bool = True,
        **options: Any,
    ) -> Tensor:
        """The network's unfairness on a sample of the rows and sets. Average it with the penalty from weights.

        Args:
            network: from encoded inputs to what the penalty should see. A module gets them on its device, and any
                other function on the CPU.
            step: chooses the sample, so that all ranks, and a resumed run, take the same one.
            options: those of `InterventionalFairnessLoss`. Paired rows need no `debias`, and ranks no `sync`.
        """
        positions = self._positions(step)
        n_sets, n_cells, each = positions.shape
        inputs = self._inputs.flatten(0, 2)[positions.flatten()]
        parameter = next(network.parameters(), None) if isinstance(network, torch.nn.Module) else None
        outputs = network(inputs if parameter is None else inputs.to(parameter.device, parameter.dtype))

        n_strata, n_groups = self._factors.shape
        options.update(debias=False, sync=False)
        cells = self._cells.repeat_interleave(each).repeat(n_sets)
        values = unfairness_per_set(
            outputs,
            torch.eye(n_sets).repeat_interleave(n_cells * each, 0),
            cells % n_groups,
            cells // n_groups,
            n_groups=n_groups,
            n_strata=n_strata,
            group_factors=self._factors[..., None].expand(-1, -1, n_sets),
            **options,
        )
        return mellowmax(values, temperature, relative=relative_temperature)

    def gaps(self, scores_of: Callable[[Tensor], Tensor]) -> Iterator[DecisionGap]:
        """Yields each adjustment set's decision gap, which is the true gap if the set and the equations are right.

        Cells with too few real rows are left out.
        """
        is_included = self._has_enough_rows(self._cells)
        n_groups = self._factors.shape[1]
        cells = self._cells[is_included].repeat_interleave(self._inputs.shape[2])
        table = PropensityWeights(torch.ones(len(cells)), cells % n_groups, cells // n_groups)
        return (decision_gap(scores_of(rows[is_included].flatten(0, 1)), table) for rows in self._inputs)


def simulation_of(
    frame: pd.DataFrame,
    inputs: Tensor,
    encoder: Encoder,
    sets: Sequence[Mapping[Cluster, Sequence[str]]],
    table: PropensityWeights,
    train: np.ndarray,
    seed: int,
) -> Simulation | None:
    """Simulates the training rows under each intervention.

    Returns None if the weights' effective sizes suffice, if the equations do not fit, or if the table has too few rows
    or too many columns to check their fit.
    """
    sizes = table.effective_sizes(train)
    rng = np.random.default_rng(seed)
    fit_rows = rng.permutation(train[subsample(len(train), _MAX_FIT_ROWS, seed=seed).rows])
    cells, examples = np.unique(table.cells.index.numpy()[fit_rows], return_index=True)
    n_rows = min(_MAX_ROWS, _MAX_VALUES // (len(sets) * len(cells) * inputs.shape[1]))
    too_wide = len(sets) > _MAX_SETS or len(cells) > _MAX_CELLS or inputs.shape[1] > _MAX_FEATURES or n_rows < _MIN_ROWS
    if too_wide or len(train) < MIN_ROWS_TO_TEST or sizes[sizes > 0].min() >= _SUFFICIENT_EFFECTIVE_SIZE:
        return None

    by_column = np.split(inputs[fit_rows].double().numpy(), np.cumsum(encoder.widths)[:-1], axis=1)
    simulator = Simulator(dict(zip(encoder.names, by_column, strict=True)), frame.iloc[fit_rows], list(sets[0]))
    if not simulator.can_redraw_columns():
        return None
    each_set = (simulator.intervened(parents, np.arange(n_rows), examples, seed) for parents in sets)
    fitting = [rows for rows in each_set if rows is not None]
    if not fitting:
        return None
    effective_rows = np.zeros(sizes.shape[0] * sizes.shape[1], np.float32)
    effective_rows[cells] = simulator.effective_rows(examples)
    factors = size_factors(torch.from_numpy(effective_rows).view(*sizes.shape[:2], 1))[..., 0]
    return Simulation(torch.from_numpy(np.stack(fitting)), torch.from_numpy(cells), factors, seed)


class Simulator:
    """Fits an equation for each column, and redraws rows under interventions.

    Args:
        inputs: the model's features, by column.
        frame: the same rows, with the columns of the intervened `clusters`.
    """

    def __init__(self, inputs: Mapping[str, np.ndarray], frame: pd.DataFrame, clusters: Sequence[Cluster]) -> None:
        self._inputs = inputs
        self._free: list[Hashable] = [name for name in inputs if not any(name in cluster for cluster in clusters)]
        self._levels = {cluster: _indicators(frame, cluster) for cluster in clusters}
        self._names: dict[Cluster, list[Hashable]] = {cluster: [*cluster, cluster] for cluster in clusters}
        self._blocks: dict[Hashable, np.ndarray] = {name: inputs[name] for name in inputs if name in self._free}
        for cluster in clusters:
            # Each column acts by itself unless the data shows more, so a rare combination borrows from common ones.
            singles = {name: _indicators(frame, (name,)) for name in cluster}
            main = np.hstack(list(singles.values()))
            joint = self._levels[cluster]
            self._blocks.update(singles.items())
            self._blocks[cluster] = joint - main @ np.linalg.lstsq(main, joint, rcond=1e-6)[0]
        self._regressors = Regressors(self._blocks)
        self._equations: dict[tuple[Hashable, ...], Equation] = {}

    def can_redraw_columns(self) -> bool:
        """Whether every column that depends on the intervened columns is binary or continuous.

        Other columns can pass the check of residuals and still cost accuracy when redrawn, as Adult's do.
        """
        others = [name for name in self._free if not _is_binary_or_continuous(self._blocks[name])]
        intervened = [name for names in self._names.values() for name in names]
        return not (self._regressors.dependence(others, intervened, []) > _Z_DEPENDENT).any()

    def effective_rows(self, examples: np.ndarray) -> np.ndarray:
        """The effective number of rows behind the estimated effect of the values in each row of `examples`.

        It is the inverse leverage, 1 / (x' (X' X)^+ x), where X indicates the intervened columns' levels. With a single
        intervened column, that is the size of the row's group.
        """
        design = np.hstack([self._blocks[name] for cluster in self._names for name in cluster])
        return 1 / np.einsum("ij,jk,ik->i", design[examples], np.linalg.pinv(design.T @ design, 1e-9), design[examples])

    def intervened(
        self, parents: Mapping[Cluster, Sequence[str]], rows: np.ndarray, examples: np.ndarray, seed: int
    ) -> np.ndarray | None:
        """Redraws `rows` under each intervention, given each intervened cluster's `parents`.

        `examples` holds one row's position for each intervention, whose intervened columns give the values to set.
        Returns (examples, rows, features), or None if the equations do not fit the data.
        """
        order = self._order(parents)
        if order is None:
            return None
        repeated = np.tile(rows, len(examples))
        forced = np.repeat(examples, len(rows))
        drawn = {name: values[repeated if name in self._free else forced] for name, values in self._blocks.items()}
        known: list[Hashable] = list(parents[order[0]])
        changed: list[Hashable] = []
        rng = np.random.default_rng(seed)
        for stage, cluster in enumerate(order, 1):
            known += self._names[cluster]
            changed += self._names[cluster]
            groups = self._groups_of(order[:stage])
            # Next come the parents of the next cluster, or after the last cluster all other columns.
            upcoming = parents[order[stage]] if stage < len(order) else self._free
            pending = [name for name in upcoming if name not in known]
            unchanged = [name for name in known if name not in changed]
            scores = dict(zip(pending, self._regressors.dependence(pending, changed, unchanged).max(1), strict=True))
            affected = sorted((name for name in pending if scores[name] > _Z_AFFECTED), key=lambda name: -scores[name])
            for name in [name for name in pending if name not in affected] + affected:
                if not self._blocks[name].size:  # text whose levels are all too rare to be features
                    continue
                predictors = self._regressors.predictors_of(name, known if name in affected else unchanged)
                equation = self._equation(name, predictors)
                earlier = self._regressors.design(self._blocks, [other for other in known if other in self._free])
                if equation.misfit(earlier, groups) > _MAX_MISFIT:
                    return None
                if name in affected:
                    drawn[name] = equation.drawn(self._regressors.design(drawn, predictors), rows, rng)
                    changed.append(name)
                else:
                    unchanged.append(name)
                known.append(name)
        columns = [drawn[name] if name in self._free else values[forced] for name, values in self._inputs.items()]
        return np.hstack(columns, dtype=np.float32).reshape(len(examples), len(rows), -1)

    def _order(self, parents: Mapping[Cluster, Sequence[str]]) -> tuple[Cluster, ...] | None:
        """Orders the intervened clusters so that each, given its parents, is independent of all before it."""

        def holds(order: tuple[Cluster, ...]) -> bool:
            before: list[Hashable] = []
            for place, cluster in enumerate(order):
                if any(name in later for name in parents[cluster] for later in order[place:]):
                    return False
                others = [name for name in before if name not in parents[cluster]]
                if (self._regressors.dependence(cluster, others, parents[cluster]) > _Z_DEPENDENT).any():
                    return False
                before += [*parents[cluster], *cluster]
            return True

        return next(filter(holds, itertools.islice(itertools.permutations(parents), _MAX_ORDERS)), None)

    def _groups_of(self, clusters: Sequence[Cluster]) -> np.ndarray:
        singles = [self._blocks[name] for cluster in clusters for name in cluster]
        return np.hstack(singles + [self._levels[cluster] for cluster in clusters if len(cluster) > 1])

    def _equation(self, name: Hashable, predictors: list[Hashable]) -> Equation:
        key = (name, *predictors)
        if key not in self._equations:
            self._equations[key] = Equation(self._blocks[name], self._regressors.design(self._blocks, predictors))
        return self._equations[key]


def _indicators(frame: pd.DataFrame, columns: Cluster) -> np.ndarray:
    codes = joint_values(frame, columns)[0]
    return (codes[:, None] == np.unique(codes)).astype(float)


class Regressors:
    """Named blocks of features, each whitened, with tests of how the blocks depend on one another."""

    def __init__(self, blocks: Mapping[Hashable, np.ndarray]) -> None:
        self._whitening = {name: _whitening(values) for name, values in blocks.items()}
        stops = np.cumsum([matrix.shape[1] for _, matrix in self._whitening.values()])
        self._places = dict(zip(blocks, np.split(np.arange(stops[-1]), stops[:-1]), strict=True))
        everything = self.design(blocks, list(blocks))
        self._n_rows = len(everything)
        self._covariance = everything.T @ everything / len(everything)

    def design(self, blocks: Mapping[Hashable, np.ndarray], names: Sequence[Hashable]) -> np.ndarray:
        """The whitened features of these blocks, for any rows."""
        parts = [(blocks[name] - self._whitening[name][0]) @ self._whitening[name][1] for name in names]
        return np.hstack([next(iter(blocks.values()))[:, :0], *parts])

    def dependence(self, some: Sequence[Hashable], others: Sequence[Hashable], given: Sequence[Hashable]) -> np.ndarray:
        """Tests each block of `some` against each of `others`, conditional on `given`, by Wilks' test.

        Returns z-scores as (some, others), which are standard normal under independence.
        """
        if len(some) > len(others):
            return self.dependence(others, some, given).T
        held = np.array([place for name in given for place in self._places[name]], dtype=int)
        residual = _partial_covariance(self._covariance, held)
        varies = residual.diagonal() > 100 * _TOLERANCE  # the other features are determined by those given
        residual = residual * np.outer(varies, varies) + _TOLERANCE * np.eye(len(residual))
        blocks = [self._places[name] for name in others]
        ranks = [len(block) for block in blocks]
        free_rows = self._n_rows - 1 - len(held)
        scores = np.empty((len(some), len(others)))
        for index, block in enumerate(self._places[name] for name in some):
            statistics, df = wilks_test(
                residual, _partial_covariance(residual, block), blocks, ranks, len(block), free_rows
            )
            # Wilson and Hilferty's cube root makes the statistic normal, and cannot underflow like a p-value.
            scores[index] = (np.cbrt(statistics / df) - 1 + 2 / (9 * df)) / np.sqrt(2 / (9 * df))
        return scores

    def predictors_of(self, name: Hashable, candidates: Sequence[Hashable]) -> list[Hashable]:
        """Chooses a block's predictors by forward selection. Needless ones would add noise to the effects."""
        chosen: list[Hashable] = []
        rest = list(candidates)
        while rest:
            scores = self.dependence([name], rest, chosen)[0]
            if scores.max() < _Z_TO_ENTER:
                break
            chosen.append(rest[scores.argmax()])
            rest = [other for other in rest if other not in chosen]
        return chosen


def _partial_covariance(covariance: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The covariance that is left once the features at these positions are regressed out."""
    across = covariance[:, held]
    return covariance - across @ np.linalg.solve(across[held] + _TOLERANCE * np.eye(len(held)), across.T)


def _whitening(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean m and the matrix W for which (values - m) W has uncorrelated columns of variance 1."""
    centred = values - values.mean(0)
    return values.mean(0), whitener(centred.T @ centred / len(values), _TOLERANCE)


def _is_binary_or_continuous(values: np.ndarray) -> bool:
    """Whether a column's features are binary or continuous.

    Text with three levels is neither. Nor is a number with a point mass, such as an amount that is often 0.
    """
    counts = np.unique(values, axis=0, return_counts=True)[1]
    return len(counts) <= 2 or (len(counts) > values.shape[1] + 1 and counts.max() < _MAX_POINT_MASS * len(values))


class Equation:
    """A regression of one column's features on a design: multinomial logistic for few values, and otherwise linear."""

    def __init__(self, values: np.ndarray, design: np.ndarray) -> None:
        self._levels, classes = np.unique(values, axis=0, return_inverse=True)
        self._discrete = 1 < len(self._levels) <= max(_MAX_DISCRETE_VALUES, values.shape[1] + 1)
        if self._discrete:
            self._coefficients = fit_logistic(design, classes.ravel(), np.ones(len(design)), len(self._levels), _RIDGE)
            self._residuals = values - logistic_probabilities(self._coefficients, design) @ self._levels
        else:
            self._coefficients = np.linalg.lstsq(_with_constant(design), values, rcond=_TOLERANCE)[0]
            self._residuals = values - _with_constant(design) @ self._coefficients

    def drawn(self, design: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws the column for a design that stacks several copies of `rows`, one for each intervention.

        All copies of a row share their noise: the row's residual, or for a logistic equation a Gumbel draw.
        """
        copies = (len(design) // len(rows), 1)
        predicted = _with_constant(design) @ self._coefficients
        if not self._discrete:
            return predicted + np.tile(self._residuals[rows], copies)
        gumbel_noise = np.tile(rng.gumbel(size=(len(rows), len(self._levels))), copies)
        return self._levels[(predicted + gumbel_noise).argmax(1)]

    def misfit(self, design: np.ndarray, groups: np.ndarray) -> float:
        """A lower confidence bound on how badly the equation fits its worst group.

        With r the standardised residuals, the moments are r * x for each column x of the whitened `design`, and r ** 2
        for a linear equation. The result is the largest |mean in a group - mean in all rows| of any moment, less
        `_MISFIT_STANDARD_ERRORS` standard errors, and at least 0. `groups` is (rows, groups) of 0 and 1.
        """
        counts = groups.sum(0)[:, None]
        worst = 0.0
        for residuals in self._residuals.T[self._residuals.std(0) > _TOLERANCE**0.5]:
            scaled = residuals[:, None] / residuals.std()
            products = scaled * (design if self._discrete else np.hstack([design, scaled]))
            products -= products.mean(0)
            variances = np.maximum(groups.T @ products**2 / counts, products.var(0))
            beyond = np.abs(groups.T @ products / counts) - _MISFIT_STANDARD_ERRORS * np.sqrt(variances / counts)
            worst = beyond.max(initial=worst)
        return float(worst)


def _with_constant(design: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(design)), design])
