"""This distribution's `datamodules`, even where the user has a folder of that name."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

__all__ = ["datamodules"]


def _sibling(name: str) -> ModuleType:
    """Imports the package that lies beside this one, under a private name if another has taken its name."""
    start = Path(__file__).resolve().parents[1] / name / "__init__.py"
    found = sys.modules[name].__spec__ if name in sys.modules else importlib.util.find_spec(name)
    if found is not None and found.origin is not None and Path(found.origin).resolve() == start:
        return importlib.import_module(name)
    spec = importlib.util.spec_from_file_location(f"{__package__}._{name}", start)
    if spec is None or spec.loader is None:
        raise ImportError(f"{start} is missing. Install cifair-reg again.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


if TYPE_CHECKING:
    import datamodules
else:
    datamodules = _sibling("datamodules")
