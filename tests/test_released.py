"""What a program written against a release, or a project that installs this one, may rest on."""

import inspect
import pickle

import pytest

from datamodules import Study, SyntheticDataModule, TabularDataModule

from .conftest import ROOT, applicants, python
from .surface import surface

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


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import cifair_reg", "sklearn scipy torchmetrics lightning graphs datamodules"),
        (
            "import cifair_reg, torch; table = cifair_reg.PropensityWeights([1.0] * 8, [0, 1] * 4);"
            "cifair_reg.InterventionalFairnessLoss(table)(torch.arange(8.0), range(8))",
            "sklearn scipy",
        ),
        ("import graphs", "torch"),
        ("import lightning_modules", "graphs datamodules"),
        (
            "from datamodules import Study, read_table; Study(read_table('t.csv'), None, 'sex').fit_table",
            "lightning pytorch_lightning",
        ),
        ("import cifair_cli; cifair_cli.audit('t.csv', prediction='debt', sensitive='sex')", "lightning"),
    ],
    ids=["cifair_reg", "the loss", "graphs", "lightning_modules", "Study", "audit"],
)
def test_a_package_loads_only_what_it_uses(code, absent, tmp_path):
    applicants().to_csv(tmp_path / "t.csv", index=False)
    loaded = python("-c", f"{code}; import sys; print(*sys.modules)", cwd=tmp_path).stdout.split()
    assert "numpy" in loaded
    assert set(loaded) & set(absent.split()) == set()
