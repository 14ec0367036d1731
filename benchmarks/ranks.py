"""What a budget's call costs one rank: its collectives, and its time beside ranks with few rows or many."""

import tempfile
import time
import warnings
from unittest import mock

import torch
import torch.distributed as dist

from cifair_reg import FairnessBudget, PropensityWeights

OWN_ROWS = 256


def _rank(rank: int, size: int, folder: str, others: tuple[int, ...]) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=size, rank=rank)
    warnings.simplefilter("ignore")
    table, found = PropensityWeights(torch.ones(200_000), torch.arange(200_000) % 2), []
    for count in others:
        fairness, times, collectives = FairnessBudget(table, 0.05), [], []
        for _ in range(100):
            rows = torch.randperm(200_000)[: count if rank else OWN_ROWS]
            out = (torch.randn(len(rows)) + rows % 2).requires_grad_()
            with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
                time.sleep(0.02 * bool(rank))  # a wait cools the caches, so rank 0 must wait whatever the others' rows
                start = time.thread_time()
                fairness(out, rows).backward()
                times.append(time.thread_time() - start)
            collectives.append(all_reduce.call_count)
        found.append((int(torch.tensor(collectives).median()), 1000 * float(torch.tensor(times).median())))
    if rank == 0:
        torch.save(found, f"{folder}/found.pt")
    dist.destroy_process_group()


def costs(size: int, others: tuple[int, ...]) -> list[tuple[int, float]]:
    """For each batch size of the other ranks: the median collectives of a call, and rank 0's processor time in ms."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (size, folder, others), size)
        return torch.load(f"{folder}/found.pt", weights_only=True)
