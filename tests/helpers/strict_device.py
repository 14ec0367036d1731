"""A stand-in for a GPU, on which mistakes that the CPU forgives are errors.

It refuses float64, operations that mix it with the CPU, and those that MPS lacks or CUDA does in no fixed order. It
counts each read by the host and each copy from it. A backend cannot be taken back, so only a process of its own imports
this.
"""

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("strict")
DEVICE, aten = torch.device("strict", 0), torch.ops.aten
reads, copies = [], []

_COPIES = {aten.copy_, aten._to_copy, aten._copy_from}
_CPU_INDICES = {aten.index, aten.index_put, aten.index_put_}  # an index may stay on the CPU
_READS = {aten._local_scalar_dense, aten.nonzero, aten._unique2, aten.masked_select, aten.equal, aten.bincount}
_REFUSED = {aten._pdist_forward: "has no MPS kernel"}
_UNORDERED = {aten.index_add, aten.index_add_}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        wrapper = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        wrapper.values_on_cpu = values
        return wrapper

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.values_on_cpu})"

    @classmethod
    @torch.compiler.disable
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **(kwargs or {}))


@torch.compiler.disable  # it stands for kernels, which nothing traces
def _run(operation, *args, **kwargs):
    name, tensors = operation.overloadpacket, [one for one in tree_leaves((args, kwargs)) if torch.is_tensor(one)]
    if name in _REFUSED:
        raise NotImplementedError(f"{name} {_REFUSED[name]}.")
    if name in _UNORDERED and args[0].dtype == torch.int64:
        raise NotImplementedError(f"{name} has no MPS kernel for int64 before torch 2.9.")
    mixed = any(not isinstance(one, OnDevice) and one.ndim for one in tensors)
    if mixed and name not in _COPIES and not (name in _CPU_INDICES and isinstance(args[0], OnDevice)):
        raise RuntimeError(f"{name} got tensors on two devices.")
    if name in _COPIES and (kwargs.get("non_blocking") or (len(args) > 2 and args[2])):
        raise RuntimeError("A copy that does not wait may read freed memory on MPS.")

    to_host = kwargs.get("device", DEVICE).type == "cpu" or (name is aten.copy_ and not isinstance(args[0], OnDevice))
    masked = name is aten.index and any(one.dtype == torch.bool for one in tensors[1:])
    if to_host or masked or name in _READS:
        reads.append(str(name))
    elif mixed or (name in _COPIES and any(not isinstance(one, OnDevice) for one in tensors)):
        copies.append(str(name))
    if "device" in kwargs:
        kwargs["device"] = torch.device("cpu")
    own, named = tree_map_only(OnDevice, lambda one: one.values_on_cpu, (args, kwargs))
    if name in _UNORDERED and own[0].is_floating_point() and len(own[2].unique()) < len(own[2]):
        raise RuntimeError("On CUDA, index_add sums repeated indices in no fixed order.")
    result = operation(*own, **named)
    wrappers = {id(one.values_on_cpu): one for one in tensors if isinstance(one, OnDevice)}

    def wrapped(one):
        if not torch.is_tensor(one) or to_host:
            return one
        return wrappers[id(one)] if id(one) in wrappers and operation._schema.is_mutable else OnDevice(one)

    return tree_map(wrapped, result)


def _copy_from(source, destination, non_blocking=False):
    return _run(aten.copy_.default, destination, source, non_blocking)


_kernels = torch.library.Library("aten", "IMPL")
_kernels.impl("_copy_from", _copy_from, "PrivateUse1")
for _factory in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start_step,
    aten.arange.start,
):
    _kernels.impl(_factory, lambda *args, _factory=_factory, **kwargs: _run(_factory, *args, **kwargs), "PrivateUse1")
