"""The checks of `tests/helpers/on_device.py`, on CUDA and on the stand-in for it.

`make test-gpu` runs this file without plugins and without `conftest.py`, so it must need neither.
"""

import functools
import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch.utils.backend_registration

from tests.helpers.marks import ROOT
from tests.helpers.processes import forked, python

SOURCE = (ROOT / "tests/helpers/on_device.py").read_text(encoding="utf-8")
NEEDS = {
    "strict": [
        pytest.mark.skipif(
            not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
            reason="this torch cannot take a backend written in Python",
        )
    ],
    "cuda": [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no CUDA device")],
}
CASES = [
    pytest.param(kind, check, place == "group", marks=marks, id=f"{kind}-{check}")
    for kind, marks in NEEDS.items()
    for place, check in re.findall(r'(?m)^@check\("(\w+)"\)\ndef (\w+)', SOURCE)
    if place in ("any", "group", kind)
]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Runs all checks of a kind once, in processes of their own, and gives each rank's failures by check."""

    @functools.cache
    def run(kind, in_group):
        size = 0 if not in_group else min(torch.cuda.device_count(), 2) if kind == "cuda" else 2
        folder, program = tmp_path_factory.mktemp(kind), ("-m", "tests.helpers.on_device", kind, size)
        start = python if kind == "cuda" else forked  # a fork cannot use CUDA if an import has touched it
        with ThreadPoolExecutor(2) as pool:
            ranks = list(pool.map(lambda rank: start(*program, rank, cwd=folder), range(max(size, 1))))
        return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(len(ranks))]

    return run


@pytest.mark.slow
@pytest.mark.xdist_group("device")
@pytest.mark.parametrize(("kind", "check", "in_group"), CASES)
def test_on_a_device(results, kind, check, in_group):
    for failures in results(kind, in_group):
        assert failures[check] is None, failures[check]
