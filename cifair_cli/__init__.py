"""The `cifair` command, and the same work from Python: `fit`, `repair`, `audit` and `Run`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._audit import audit
    from ._fit import fit
    from ._repair import repair
    from .runs import Run

__all__ = ["Run", "audit", "fit", "repair"]


def __getattr__(name: str) -> Any:
    # Imported on demand, so that `cifair --help` does not wait for torch.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(".runs" if name == "Run" else f"._{name}", __name__), name)
