"""Sums and gathers over the processes of a distributed job, with the value and gradient of a single process.

`ranks` is always the result of `running_group`: the process group to reduce over, or None when working alone.
"""

from __future__ import annotations

import functools
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def running_group(sync: bool = True, process_group: dist.ProcessGroup | None = None) -> dist.ProcessGroup | None:
    """Returns the given or the default process group; or None without `sync`, or without a second process."""
    if not (sync and dist.is_available() and dist.is_initialized()) or dist.get_world_size(process_group) <= 1:
        return None
    return dist.group.WORLD if process_group is None else process_group


def rank_and_size(process_group: dist.ProcessGroup | None = None) -> tuple[int, int]:
    ranks = running_group(True, process_group)
    return (0, 1) if ranks is None else (dist.get_rank(ranks), dist.get_world_size(ranks))


def reduced(ranks: dist.ProcessGroup | None, values: Any, op: Any = dist.ReduceOp.SUM) -> Any:
    """All-reduces a tensor or a numpy array, without gradient, into a new one of its kind and on its device."""
    if ranks is None:
        return values
    given = values if isinstance(values, Tensor) else torch.from_numpy(values)
    total = given.clone(memory_format=torch.contiguous_format)
    if given.is_cpu and not torch.compiler.is_compiling() and "cpu" not in dist.get_backend_config(ranks):  # as NCCL
        total, ranks = (total.cuda(), ranks) if torch.cuda.is_available() else (total, _on_the_host(ranks))
    dist.all_reduce(total, op, ranks)
    return total.to(given.device) if given is values else total.cpu().numpy()


@functools.cache
def _on_the_host(ranks: dist.ProcessGroup) -> Any:
    return dist.new_group(dist.get_process_group_ranks(ranks), backend="gloo", use_local_synchronization=True)


class _SumOverRanks(torch.autograd.Function):
    """A differentiable all-reduce. Every rank's loss depends on every rank's input, so backward sums over ranks too.

    All ranks hold the same penalty. Each therefore gets its rows' gradient times the number of ranks, and DDP's
    averaging turns those into the gradient of one process.
    """

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, ranks: dist.ProcessGroup) -> Tensor:
        ctx.ranks = ranks
        return reduced(ranks, tensor)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _SumOverRanks.apply(gradient, ctx.ranks), None


def sum_over_ranks(ranks: dist.ProcessGroup | None, *tensors: Tensor) -> tuple[Tensor, ...]:
    """Differentiable sums of several tensors of one dtype, in a single message."""
    if ranks is None:
        return tensors
    total = _SumOverRanks.apply(torch.cat([tensor.flatten() for tensor in tensors]), ranks)
    parts = total.split([tensor.numel() for tensor in tensors])
    return tuple(part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True))


def mean_over_ranks(ranks: dist.ProcessGroup | None, rows: Tensor, sample_weights: Tensor | None = None) -> Tensor:
    """The differentiable mean of all ranks' rows, weighted by any `sample_weights`; 0 if there are none."""
    if sample_weights is not None:
        total, count = sum_over_ranks(ranks, (rows * sample_weights[:, None]).sum(0), sample_weights.sum())
    elif ranks is not None:
        total, count = sum_over_ranks(ranks, rows.sum(0), rows.new_full((), len(rows)))
    else:
        return rows.mean(0) if len(rows) else rows.sum(0)
    return total / count.detach().clamp_min(1)


def counts_of_ranks(ranks: dist.ProcessGroup | None, count: int, device: torch.device) -> Tensor:
    """Every rank's count, as a tensor that stays on the device."""
    rank, size = (0, 1) if ranks is None else rank_and_size(ranks)
    counts = (torch.arange(size, device=device) == rank) * count
    return reduced(ranks, counts)


def rows_of_all_ranks(ranks: dist.ProcessGroup | None, rows: Tensor) -> Tensor:
    """Every rank's rows in rank order, without gradient. Ranks may hold any number of rows."""
    if ranks is None:
        return rows.detach()
    rank, lengths = dist.get_rank(ranks), counts_of_ranks(ranks, len(rows), rows.device).tolist()
    joined = rows.new_zeros(sum(lengths), *rows.shape[1:])
    joined[sum(lengths[:rank]) : sum(lengths[: rank + 1])] = rows.detach()
    return reduced(ranks, joined)
