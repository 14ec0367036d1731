"""What a program written against a release, or a project that installs this one, may rest on."""

import inspect
import pickle
import re

import pytest

from datamodules import Study, SyntheticDataModule, TabularDataModule
from tests.helpers.marks import ROOT
from tests.helpers.processes import forked, python
from tests.helpers.surface import surface
from tests.helpers.tables import applicants

RELEASED = (ROOT / "tests" / "released.txt").read_text().splitlines()


def test_every_released_name_parameter_default_and_flag_is_still_there():
    assert len(RELEASED) > 1000
    assert sorted(set(RELEASED) - set(surface())) == []


def test_no_released_call_lacks_a_newly_required_parameter():
    now = set(surface())
    owners = {line.partition("(")[0] for line in RELEASED}
    added = [line for line in now - set(RELEASED) if line.endswith(")") and line.partition("(")[0] in owners]
    required = [line for line in added if "=" not in line and not any(one.startswith(line[:-1] + "=") for one in now)]
    assert required == []


def test_a_data_module_lists_its_studys_options_and_survives_spawning():
    assert set(inspect.signature(Study).parameters) < set(inspect.signature(TabularDataModule).parameters)
    for data in (TabularDataModule(applicants(), "approved", "sex"), SyntheticDataModule(rows=300)):
        data.train_dataloader()
        assert pickle.loads(pickle.dumps(data)).state_dict() == data.state_dict()


WITHOUT_LIGHTNING = {
    "import cifair_reg, torch; cifair_reg.Repair": "sklearn scipy torchmetrics lightning graphs datamodules",
    "table = cifair_reg.PropensityWeights([1.0] * 8, [0, 1] * 4);"
    "cifair_reg.InterventionalFairnessLoss(table)(torch.arange(8.0), range(8))": "sklearn scipy",
    "from datamodules import Study, read_table; Study(read_table('t.csv'), None, 'sex').fit_table": "lightning",
    "import cifair_cli; cifair_cli.audit('t.csv', prediction='debt', sensitive='sex')": "lightning pytorch_lightning",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "steps"),
    [
        (python, {"import graphs": "torch"}),
        (python, WITHOUT_LIGHTNING),
        (forked, {"import lightning_modules": "graphs datamodules"}),
    ],
    ids=["graphs", "cifair_reg to audit", "lightning_modules"],
)
def test_a_package_loads_only_what_it_uses(run, steps, tmp_path):
    """`steps` are lines of code, each with the modules that must be absent after it."""
    applicants().to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "steps.py").write_text(
        "\n".join(f"{code}; import sys; print('loaded', *sys.modules)" for code in steps)
    )
    lines = re.findall(r"(?m)^loaded (.*)", run("steps.py", cwd=tmp_path))
    for line, absent in zip(lines, steps.values(), strict=True):
        assert set(line.split()) & {"numpy", *absent.split()} == {"numpy"}
