import json
import re

import pytest
import torch.utils.backend_registration

from tests.helpers.marks import ROOT
from tests.helpers.processes import forked

CHECKS = re.findall(
    r"(?m)^    (\w+),$", (ROOT / "tests/helpers/on_strict_device.py").read_text().partition("CHECKS = ")[2]
)
pytestmark = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot take a backend written in Python",
)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    printed = forked("-m", "tests.helpers.on_strict_device", cwd=tmp_path_factory.mktemp("device"))
    return json.loads(printed.splitlines()[-1])


@pytest.mark.slow
@pytest.mark.xdist_group("device")
@pytest.mark.parametrize("check", CHECKS)
def test_on_a_strict_device(results, check):
    assert results[check] is None, results[check]
