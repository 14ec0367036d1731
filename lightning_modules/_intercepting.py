"""Running code around a module's methods, and seeing its scores, without changing its class."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import nn


class Interception(contextlib.ExitStack):
    """Until it is closed, each named method of the module is called through its hook, as `hook(method, *arguments)`.

    `output` names the submodule whose results `recorded` returns. The default is the module itself.
    """

    def __init__(self, module: nn.Module, hooks: Mapping[str, Callable[..., Any]], output: str | None) -> None:
        super().__init__()
        self._module, self._output = module, output
        self._is_in_hook = False
        self._results: list[Any] = []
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
        source, results = self._module.get_submodule(self._output or ""), self._results
        forward = source.forward

        def recording(*arguments: Any, **named: Any) -> Any:
            results.append(forward(*arguments, **named))
            return results[-1]

        return source, recording

    def recorded(self, step: Callable[..., Any], bare: Any, whole: Any, *rest: Any) -> tuple[Any, list[Any]]:
        """The step's result, and what the source returned within it.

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
                self._results.clear()
                try:
                    result, self._takes_whole_batch[step] = step(whole, *rest), True
                except Exception as second:
                    raise error from second
        results, self._results[:] = list(self._results), []
        return result, results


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
