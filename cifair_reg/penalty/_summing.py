"""Adding rows up by cell."""

import torch
from torch import Tensor

# On one CPU thread, torch 2.6 compiles `index_add` into an overwrite, and the penalty would be 0 in silence.
_MISCOMPILES = torch.__version__ < "2.7"
_MAX_INDICATORS = 2**22  # entries of the (cells, rows) indicator matrix that a device multiplies by


def sums_by_cell(values: Tensor, cells: Tensor, n_cells: int) -> Tensor:
    """(n_cells, ...) sums of the rows of `values`."""
    if values.is_cpu:
        add_up = _opaque_sums if _MISCOMPILES and torch.compiler.is_compiling() else _sums
        return add_up(values, cells, n_cells)
    # On CUDA `index_add` sums in another order each time. A product, or the sort within `index_put`, does not.
    if len(values) * n_cells > _MAX_INDICATORS:
        return values.new_zeros(n_cells, *values.shape[1:]).index_put((cells,), values, accumulate=True)
    members = (torch.arange(n_cells, device=cells.device)[:, None] == cells).to(values.dtype)
    return (members @ values.flatten(1)).unflatten(1, values.shape[1:])


def _sums(values: Tensor, cells: Tensor, n_cells: int) -> Tensor:
    return values.new_zeros(n_cells, *values.shape[1:]).index_add_(0, cells, values)


_opaque_sums = torch.library.custom_op("cifair_reg::sums_by_cell", _sums, mutates_args=())
_opaque_sums.register_fake(lambda values, cells, n_cells: values.new_empty(n_cells, *values.shape[1:]))
_opaque_sums.register_autograd(
    lambda ctx, gradient: (gradient.index_select(0, *ctx.saved_tensors), None, None),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(inputs[1]),
)
