"""Running a program as `python` would. Lightning takes seconds to import, so most start from a fork that has it."""

import contextlib
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.helpers.marks import ROOT

TIMEOUT = 400
VARIABLES = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "CIFAIR_DEBUG": ""}
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["lightning", "pandas", "sklearn.linear_model", "sklearn.metrics"])  # none of ours


def python(*arguments, cwd):
    """In a new interpreter: to see what it imports."""
    command, environment = [sys.executable, *map(str, arguments)], os.environ | VARIABLES
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    result = subprocess.run(command, cwd=cwd, env=environment, timeout=TIMEOUT, **output)
    assert result.returncode == 0, result.stdout[-3000:]
    return result.stdout


def _as_main(arguments, cwd, variables, printed):
    os.chdir(cwd)
    os.environ.update(VARIABLES | variables)
    os.dup2(os.open(printed, os.O_WRONLY | os.O_APPEND), 1)
    os.dup2(1, 2)
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        sys.path.insert(0, str(cwd))
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        sys.path.insert(0, str(Path(arguments[0]).resolve().parent))
        runpy.run_path(arguments[0], run_name="__main__")


@contextlib.contextmanager
def started(*arguments, cwd, **variables):
    """Yields the forked process, and a function that waits for it to succeed and returns all that it printed."""
    with tempfile.NamedTemporaryFile("r", encoding="utf-8") as printed:
        process = FORKS.Process(target=_as_main, args=(list(map(str, arguments)), cwd, variables, printed.name))

        def finished():
            process.join(TIMEOUT)
            text = printed.read()
            assert process.exitcode == 0, text[-3000:]
            return text

        process.start()
        try:
            yield process, finished
        finally:
            process.kill()
            process.join()


def forked(*arguments, cwd):
    with started(*arguments, cwd=cwd) as (_, finished):
        return finished()
