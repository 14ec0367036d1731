"""Sending rank 0's graph and weights to the other ranks, as bytes and without pickle."""

from __future__ import annotations

import io
from collections.abc import Callable

import torch

import graphs
from cifair_reg import PropensityWeights
from cifair_reg.ranks import rank_and_size, rows_of_all_ranks, running_group

from ._graph import Identified

_GraphAndWeights = tuple[Identified, PropensityWeights]


def computed_once(compute: Callable[[], _GraphAndWeights], device: torch.device) -> _GraphAndWeights:
    """Calls `compute` on rank 0 alone. If it fails, every rank raises, so none is left waiting."""
    rank, size = rank_and_size()
    if size == 1:
        return compute()
    if rank > 0:
        message = _broadcast(b"", device)
        if not message:
            raise RuntimeError("Rank 0 could not prepare the graph and weights; its error says why.")
        table = PropensityWeights.load(io.BytesIO(_broadcast(b"", device)))
        assert table.adjustment_sets is not None  # fit_weights made it
        return (graphs.ClusterCPDAG.from_json(message.decode()), table.adjustment_sets), table
    try:
        (graph, sets), table = compute()
    except Exception:
        _broadcast(b"", device)
        raise
    _broadcast(graph.to_json().encode(), device)
    buffer = io.BytesIO()
    table.save(buffer)
    _broadcast(buffer.getvalue(), device)
    return (graph, sets), table


def _broadcast(content: bytes, device: torch.device) -> bytes:
    """Returns rank 0's `content` on every rank. The others must pass no bytes."""
    tensor = torch.frombuffer(bytearray(content), dtype=torch.uint8) if content else torch.zeros(0, dtype=torch.uint8)
    return rows_of_all_ranks(running_group(), tensor.to(device)).cpu().numpy().tobytes()
