"""A second estimate of the penalty, from simulated rows, for tables whose weights rest on few rows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cifair_reg import DecisionGap, PropensityWeights, decision_gap, mellowmax, unfairness_per_set
from cifair_reg.columns import Encoder, subsample
from cifair_reg.penalty import size_factors
from cifair_reg.weights import MIN_ROWS_TO_TEST

from ._intervening import Cluster, Simulator

_SUFFICIENT_EFFECTIVE_SIZE = 1000  # the effective size from which simulated rows add only time

# Beyond any of these, nothing is simulated. A cell is one group in one stratum.
_MAX_SETS = 32
_MAX_CELLS = 128
_MAX_FEATURES = 128

_MAX_FIT_ROWS = 20_000  # that the equations are fitted to
_MAX_ROWS = 2000  # simulated for each cell and set
_MAX_VALUES = 2**25  # stored over all sets, cells, rows and features, which can mean fewer rows
_MIN_ROWS = 250  # if that leaves fewer for each cell and set, nothing is simulated

_SETS_PER_STEP = 4  # sampled for one training step
_ROWS_PER_STEP = 1024  # over all of the step's sets and cells
_MIN_STEP_ROWS_PER_CELL = 32  # even if the step then exceeds `_ROWS_PER_STEP`


class Simulation:
    """The same people under every intervention, for each adjustment set whose equations fit the data."""

    def __init__(self, inputs: Tensor, cells: Tensor, factors: Tensor, seed: int) -> None:
        """`inputs` is (sets, cells, rows, features), and `factors` (strata, groups) says how much each cell counts."""
        self._inputs = inputs
        self._cells = cells
        self._factors = factors
        self._seed = seed

    @functools.cached_property
    def table(self) -> PropensityWeights:
        """The simulated rows' weights, for a `FairnessBudget` of their own. Groups with too few real rows get none."""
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
        """Each set's decision gap between the groups that count, if the equations are right."""
        counted = self._has_enough_rows(self._cells)
        n_groups = self._factors.shape[1]
        cells = self._cells[counted].repeat_interleave(self._inputs.shape[2])
        table = PropensityWeights(torch.ones(len(cells)), cells % n_groups, cells // n_groups)
        return (decision_gap(scores_of(rows[counted].flatten(0, 1)), table) for rows in self._inputs)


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

    None if the weights suffice, the equations do not suit, or the table is too small or too wide to check them.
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
