"""Running code around a module's methods, and seeing its scores, without changing its class."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves


class Call(NamedTuple):
    arguments: Any
    result: Any

    def reorders(self, batch: Any) -> bool:
        """Whether one of the arguments holds the rows of a tensor in the batch, but in another order."""
        originals = _row_sums(dict(batch) if isinstance(batch, Mapping) else batch)
        passed = [sums for sums in _row_sums(self.arguments) if not any(map(sums.equal, originals))]
        return any(sums.sort().values.equal(other.sort().values) for sums in passed for other in originals)


def _row_sums(nested: Any) -> list[Tensor]:
    tensors = (part for part in tree_leaves(nested) if isinstance(part, Tensor) and part.ndim and part.numel())
    return [part.detach().cpu().reshape(len(part), -1).double().nansum(1) for part in tensors if not part.is_sparse]


def parameters_behind(tensor: Tensor) -> set[Tensor]:
    """The leaves of the graph that computed it."""
    waiting: list[Any] = [tensor.grad_fn]
    seen: set[Any] = {None}
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return {node.variable for node in seen if hasattr(node, "variable")}


class Interception(contextlib.ExitStack):
    """Until it is closed, each named method of the module is called through its hook, as `hook(method, *arguments)`.

    `output` names the submodule whose calls `recorded` returns. The default is the module itself.
    """

    def __init__(self, module: nn.Module, hooks: Mapping[str, Callable[..., Any]], output: str | None) -> None:
        super().__init__()
        self._module, self._output = module, output
        self._is_in_hook = False
        self._calls: list[Call] = []
        self._takes_whole_batch: dict[Any, bool] = {}
        for name, hook in hooks.items():
            self.enter_context(_replaced(module, name, self._wrapped(getattr(module, name), hook)))

    def _wrapped(self, method: Callable[..., Any], hook: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(getattr(method, "__wrapped__", method))  # Lightning reads the signature
        def wrapper(*arguments: Any, **named: Any) -> Any:
            if self._is_in_hook:  # one of the module's steps calls another
                return method(*arguments, **named)
            self._is_in_hook = True
            try:
                return hook(method, *arguments)
            finally:
                self._is_in_hook = False

        return wrapper

    @functools.cached_property
    def _recording(self) -> tuple[nn.Module, Callable[..., Any]]:
        """The source of the scores, and a `forward` for it. A new one at each step would be compiled anew."""
        source, calls = self._module.get_submodule(self._output or ""), self._calls
        forward = source.forward

        def recording(*arguments: Any, **named: Any) -> Any:
            result = forward(*arguments, **named)
            calls.append(Call((arguments, named), result))
            return result

        return source, recording

    def recorded(self, step: Callable[..., Any], bare: Any, whole: Any, *rest: Any) -> tuple[Any, list[Call]]:
        """The step's result, and the source's calls within it.

        It gets the `bare` batch that it was written for, or the `whole` if its first call cannot unpack that.
        """
        source, recording = self._recording
        with _replaced(source, "forward", recording):
            try:
                result = step(whole if self._takes_whole_batch.get(step) else bare, *rest)
                self._takes_whole_batch.setdefault(step, False)
            except (ValueError, LookupError, AttributeError) as error:
                if step in self._takes_whole_batch:
                    raise
                self._calls.clear()
                try:
                    result, self._takes_whole_batch[step] = step(whole, *rest), True
                except Exception as second:
                    raise error from second
        calls, self._calls[:] = list(self._calls), []
        return result, calls


@contextlib.contextmanager
def _replaced(owner: Any, name: str, function: Callable[..., Any]) -> Iterator[None]:
    """Replaces a method of one object. Unlike a hook, that also sees a direct call of `forward`."""
    before = vars(owner).get(name)
    vars(owner)[name] = function
    try:
        yield
    finally:
        del vars(owner)[name]
        if before is not None:
            vars(owner)[name] = before
