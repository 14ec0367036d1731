"""Tables: reading them, their splits, graph and weights, and Lightning's view of those.

Read `reading` (from a file to a frame), `study` (from a frame to its weights), `builtin` (ready-made studies), and then
`_batches` and `_tabular`, which serve a study to Lightning.

Names imported `as` themselves are for the command, not for users.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import reading as reading
from .reading import FileFormat, read_table

if TYPE_CHECKING:
    from . import builtin as builtin
    from . import study as study
    from ._batches import check_batch_size as check_batch_size
    from ._tabular import AdultDataModule, GermanDataModule, OULADDataModule, SyntheticDataModule, TabularDataModule
    from .builtin import SCM, loans
    from .study import Study

# These are imported when they are asked for. Reading a file needs no graph, and only the data modules need Lightning.
_LAZY_IMPORTS = {
    "SCM": ".builtin",
    "loans": ".builtin",
    "Study": ".study",
    "check_batch_size": "._batches",
    **{f"{name}DataModule": "._tabular" for name in ("Tabular", "Adult", "German", "OULAD", "Synthetic")},
}

__all__ = [
    "SCM",
    "AdultDataModule",
    "FileFormat",
    "GermanDataModule",
    "OULADDataModule",
    "Study",
    "SyntheticDataModule",
    "TabularDataModule",
    "loans",
    "read_table",
]


def __getattr__(name: str) -> Any:
    if name in ("builtin", "study"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _LAZY_IMPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY_IMPORTS[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
