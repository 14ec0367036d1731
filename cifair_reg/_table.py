"""The table of weights that the loss and the measures look rows up in."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import IO, Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ._checks import as_matrix, check_weights, checked_positions

FORMAT_VERSION = 1
MAX_CELLS = 4096
_NAMES = ("group_names", "stratum_names", "set_names")
Rows = Tensor | ArrayLike


def as_tensor(values: Rows) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))


def as_positions(rows: Rows, n_rows: int) -> Tensor:
    """Row positions on the CPU, from positions or a boolean mask."""
    chosen = as_tensor(rows).cpu()
    if chosen.dtype == torch.bool:
        if chosen.shape != (n_rows,):
            raise ValueError(f"Expected a mask of shape ({n_rows},), but got {tuple(chosen.shape)}.")
        return chosen.nonzero()[:, 0]
    return checked_positions("row", chosen, chosen.numel(), n_rows)


def _ids(name: str, values: Rows, n_rows: int) -> Tensor:
    try:
        ids = as_tensor(values).detach().cpu()
    except TypeError:
        raise ValueError(f"Expected integer {name} ids, but got text or objects. Use pandas.factorize.") from None
    if ids.shape != (n_rows,):
        raise ValueError(f"Expected one {name} id per row of weights, {n_rows}, but got shape {tuple(ids.shape)}.")
    if ids.is_floating_point() and not bool((ids.isfinite() & (ids == ids.round())).all()):
        raise ValueError(f"Expected integer {name} ids, but got fractions or NaN. Bin a continuous column first.")
    return ids.to(torch.long, copy=True)


def _names(kind: str, ids: Tensor, given: Mapping[int, str] | None) -> dict[int, str]:
    return {id_: str((given or {}).get(id_, f"{kind} {id_}")) for id_ in ids.tolist()}


class PropensityWeights:
    """Each row's inverse propensity under each adjustment set, with its group and stratum.

    Args:
        weights: (rows, sets) floats of at least 0. Their scale does not matter: every measure normalises them
            within each group.
        group: (rows,) integer ids of the sensitive values. They need not be consecutive.
        stratum: (rows,) integer ids of the admissible values. By default all rows share stratum 0.
        group_names, stratum_names: readable names by id, for logs and reports.
        set_names: a readable name per adjustment set.
    """

    def __init__(
        self,
        weights: Rows,
        group: Rows,
        stratum: Rows | None = None,
        *,
        group_names: Mapping[int, str] | None = None,
        stratum_names: Mapping[int, str] | None = None,
        set_names: Sequence[str] | None = None,
    ) -> None:
        matrix = as_tensor(weights).detach().cpu()
        if matrix.ndim not in (1, 2) or matrix.numel() == 0:
            raise ValueError(f"Expected weights of shape (rows, sets), but got {tuple(matrix.shape)}.")
        dtype = torch.float64 if matrix.dtype == torch.float64 else torch.float32
        self.weights = matrix.reshape(len(matrix), -1).to(dtype, copy=True).contiguous()
        check_weights(self.weights)
        n_rows, n_sets = self.weights.shape
        self.group = _ids("group", group, n_rows)
        self.stratum = torch.zeros_like(self.group) if stratum is None else _ids("stratum", stratum, n_rows)

        group_ids, self._group_index = self.group.unique(return_inverse=True)
        stratum_ids, self._stratum_index = self.stratum.unique(return_inverse=True)
        self._shape = (len(stratum_ids), len(group_ids), n_sets)
        if len(group_ids) * len(stratum_ids) > MAX_CELLS:
            raise ValueError(
                f"Expected at most {MAX_CELLS} groups times strata, but got {len(group_ids)} groups in "
                f"{len(stratum_ids)} strata. Bin or merge the values of the sensitive and admissible columns."
            )
        self.group_names = _names("group", group_ids, group_names)
        self.stratum_names = _names("stratum", stratum_ids, stratum_names)
        self.set_names = [f"set {m}" for m in range(n_sets)] if set_names is None else [str(n) for n in set_names]
        if len(self.set_names) != n_sets:
            raise ValueError(f"Expected {n_sets} set names, but got {len(self.set_names)}.")

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        strata, groups, sets = self._shape
        return f"PropensityWeights(rows={len(self)}, sets={sets}, groups={groups}, strata={strata})"

    def effective_sizes(self, rows: Rows | None = None) -> Tensor:
        """Kish's (sum w)^2 / sum w^2 over `rows` or the whole table: (strata, groups, sets), in order of id."""
        return self._whole_sizes.clone() if rows is None else self._sizes_of(as_positions(rows, len(self)))

    @cached_property
    def _whole_sizes(self) -> Tensor:
        return self._sizes_of(slice(None))

    def _sizes_of(self, rows: Tensor | slice) -> Tensor:
        weights, cells = self._normalised[rows].double(), self._cells()[rows]
        sizes = self._per_cell(weights, cells).square() / self._per_cell(weights.square(), cells)
        return sizes.nan_to_num(0).view(self._shape).float()

    def for_training(self, rows: Rows | None = None) -> PropensityWeights:
        """A copy to train on: no weight outside `rows`, and none above a cap.

        A few huge weights can take a large group's effective size so low that the penalty all but ignores it. The cap,
        sqrt(n) / 2 times the mean weight of a group of n rows (at least 3 times), prevents that, and its bias fades as
        n grows. Measure with the original table.
        """
        kept = torch.ones(len(self), 1, dtype=self.weights.dtype)
        if rows is not None:
            kept = torch.zeros_like(kept).index_fill_(0, as_positions(rows, len(self)), 1)
        weights, cells = self.weights * kept, self._cells()
        counts = self._per_cell(kept, cells).clamp_min(1)
        caps = self._per_cell(weights.double(), cells) / counts * (counts.sqrt() / 2).clamp_min(3)
        return self._reweighted(weights.minimum(caps.to(weights)[cells]))

    def summary(self) -> pd.DataFrame:
        """One line per group and stratum that occurs: its rows, and its smallest effective size over the sets."""
        strata, groups, _ = self._shape
        lines = pd.DataFrame(
            {
                "group": list(self.group_names.values()) * strata,
                "stratum": [name for name in self.stratum_names.values() for _ in range(groups)],
                "rows": self._cells().bincount(minlength=strata * groups).numpy(),
                "effective_size": self.effective_sizes().amin(2).flatten().numpy(),
            }
        )
        return lines[lines["rows"] > 0].reset_index(drop=True)

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Writes tensors and plain values only, with a format version."""
        fields = ("weights", "group", "stratum", *_NAMES)
        torch.save({"format_version": FORMAT_VERSION, **{name: getattr(self, name) for name in fields}}, file)

    @classmethod
    def load(cls, file: str | os.PathLike[str] | IO[bytes]) -> PropensityWeights:
        stored: Any = torch.load(file, map_location="cpu", weights_only=True)
        version = stored.pop("format_version", None) if isinstance(stored, dict) else None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"Expected saved weights of format version {FORMAT_VERSION}, but got {version}. "
                "If a newer cifair-reg wrote them, upgrade."
            )
        return cls(**stored)

    def _reweighted(self, weights: Tensor) -> PropensityWeights:
        return PropensityWeights(weights, self.group, self.stratum, **{name: getattr(self, name) for name in _NAMES})

    def _cells(self) -> Tensor:
        return self._stratum_index * self._shape[1] + self._group_index

    def _per_cell(self, values: Tensor, cells: Tensor) -> Tensor:
        return values.new_zeros(self._shape[0] * self._shape[1], values.shape[1]).index_add_(0, cells, values)

    @cached_property
    def _normalised(self) -> Tensor:
        """The weights with mean 1 in each cell, so that their squares fit float32 whatever their scale."""
        weights, cells = self.weights.double(), self._cells()
        means = self._per_cell(weights, cells) / self._per_cell(torch.ones_like(weights[:, :1]), cells)
        return (weights / means.clamp_min(1e-300)[cells]).to(self.weights.dtype)

    def _batch(self, predictions: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        """Predictions as (rows, outputs), and their checked positions in this table."""
        matrix = as_matrix(predictions)
        return matrix, checked_positions("row", as_tensor(rows), len(matrix), len(self))


def check_table(table: object) -> None:
    if not isinstance(table, PropensityWeights):
        raise TypeError(f"Expected PropensityWeights, such as fit_weights returns, but got {type(table).__name__}.")
