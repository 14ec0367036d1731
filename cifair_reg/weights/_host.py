"""Weights, measures and repairs are computed on the host, whatever device new tensors go to by default."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

_Decorated = TypeVar("_Decorated", bound=Callable[..., Any])


def ignoring_default_device(target: _Decorated) -> _Decorated:
    """Makes a function run as it would outside `with torch.device(...)` and `torch.set_default_device`.

    On a class, this decorates `__init__` and all public methods and properties. It leaves out `forward`, since
    `torch.compile` would count the graphs of all decorated ones against one limit.
    """
    if isinstance(target, type):
        for name, member in list(vars(target).items()):
            if name == "__init__" or not (name.startswith("_") or name == "forward"):
                setattr(target, name, _decorated_member(member))
        return cast(_Decorated, target)

    @functools.wraps(target)
    def wrapper(*arguments: Any, **named: Any) -> Any:
        # A default device is a torch function mode, and asking for one of those costs no operation.
        if torch.compiler.is_compiling() or not torch.overrides.has_torch_function([0]) or torch.empty(0).is_cpu:
            return target(*arguments, **named)
        # Under `torch.device("cpu")` instead, `torch.as_tensor` would fetch tensors that are on a device.
        with torch._C.DisableTorchFunction():  # noqa: SLF001  (it has no public name)
            return target(*arguments, **named)

    return cast(_Decorated, wrapper)


def _decorated_member(member: Any) -> Any:
    if isinstance(member, classmethod):
        return classmethod(ignoring_default_device(member.__func__))
    if isinstance(member, property) and member.fget is not None:
        return member.getter(ignoring_default_device(member.fget))
    if isinstance(member, functools.cached_property):
        member.func = ignoring_default_device(member.func)
    return ignoring_default_device(member) if inspect.isfunction(member) else member
