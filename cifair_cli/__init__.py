"""The `cifair` command, and the same work from Python: `fit`, `repair`, `audit` and `Run`.

Start with `_audit.py`, the shortest of the three kinds of work, and go on to `_repair.py` and `_fit.py`. Each takes the
same steps. `_inputs.py` turns options into a study and its terms, and `_preparing.py` reads the target in those terms.
The work gives a `Result`, which `_review.py` explains and `_results.py` writes, with `report/` for the page. An audit
may add `_comparison.py` and `_like.py`. A fit does its work in `training/`, and `runs/` holds the folder and the model.

The command line enters at `_main.py`, and `command/` parses it and prints the results.
"""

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
