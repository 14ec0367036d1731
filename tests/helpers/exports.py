"""Running an export's script in this process, which spares the seconds that importing torch takes."""

import contextlib
import runpy
import sys
from pathlib import Path
from unittest import mock


@contextlib.contextmanager
def _importable(served):
    """Each export brings its own modules under the same names, so they are forgotten afterwards."""
    own = {path.stem for path in Path(served).iterdir()}
    try:
        with mock.patch.object(sys, "path", [str(Path(served).resolve()), *sys.path]):
            yield str(Path(served).resolve() / "predict.py")
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] in own]:
            del sys.modules[name]


def run_export(served, source, destination):
    """As `python served/predict.py source destination`."""
    with _importable(served) as script, mock.patch.object(sys, "argv", [script, str(source), str(destination)]):
        runpy.run_path(script, run_name="__main__")


def import_export(served):
    """The names that `import predict` gives."""
    with _importable(served) as script:
        return runpy.run_path(script)
