"""Tables: reading them, their splits, graph and weights, and Lightning's view of those.

Names imported `as` themselves are for the command, not for users.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import builtin as builtin
from . import reading as reading
from . import study as study
from ._batches import check_batch_size as check_batch_size
from .builtin import SCM, loans
from .reading import FileFormat, read_table
from .study import Study

if TYPE_CHECKING:
    from ._built_in import AdultDataModule, GermanDataModule, OULADDataModule, SyntheticDataModule
    from ._tabular import TabularDataModule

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
    # Only the data modules need Lightning, so it is imported when one is asked for.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(
        importlib.import_module("._tabular" if name == "TabularDataModule" else "._built_in", __name__), name
    )


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
