"""How a data module shows its study's attributes and options as its own."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Generic, TypeVar

_Value = TypeVar("_Value")
_Init = TypeVar("_Init", bound=Callable[..., None])


class Forwarded(Generic[_Value]):
    """A descriptor that reads and sets the attribute of the same name on the data module's `holder`."""

    def __init__(self, holder: str) -> None:
        self._holder = holder

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> _Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return getattr(getattr(instance, self._holder), self._name)

    def __set__(self, instance: object, value: _Value) -> None:
        setattr(getattr(instance, self._holder), self._name, value)


def showing_options_of(study: type) -> Callable[[_Init], _Init]:
    """Lists the study's options in place of `**options`, for `help`, editors and `LightningCLI`."""

    def decorate(init: Any) -> Any:
        *own, rest = inspect.signature(init, eval_str=True).parameters.values()
        theirs = inspect.signature(study, eval_str=True).parameters.values()
        shown = [*own, *(one for one in theirs if one.kind == one.KEYWORD_ONLY)]
        takes_more = any(one.kind == one.VAR_KEYWORD for one in theirs)
        init.__signature__ = inspect.Signature([*shown, rest] if takes_more else shown)
        init.__annotations__ = {one.name: one.annotation for one in shown[1:]}
        return init

    return decorate
