"""Unfinished runs across a change of defaults, and from the release that stored no settings."""

import dataclasses
import json
import shutil

import pytest
import torch

import cifair_cli
from cifair_cli.training import DEFAULT, Resolved, _trainer, _trainings
from tests.helpers.marks import ROOT, without_charts
from tests.helpers.tables import applicants

pytestmark = [without_charts, pytest.mark.usefixtures("folder")]
STORED = ROOT / "tests" / "stored"
OPTIONS = {"target": "approved", "sensitive": "sex", "penalty_weight": 5, "trainer": {"max_steps": 12}}


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("out", ["runs/table-1", None])
def test_an_unfinished_run_goes_on_with_its_own_settings_when_the_defaults_change(out, folder, monkeypatch, capsys):
    frame = applicants(3000)
    unbroken = cifair_cli.fit(frame, out="unbroken", **OPTIONS)
    with monkeypatch.context() as patch:
        patch.setattr(_trainings.Trainings, "penalised", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            cifair_cli.fit(frame, out=out, **OPTIONS)
    assert "Resuming" not in capsys.readouterr().err

    changed = {"network": {"hidden": [5], "activation": "relu"}, "module": DEFAULT.module | {"learning_rate": 0.5}}
    monkeypatch.setattr(_trainer, "DEFAULT", dataclasses.replace(DEFAULT, priors=(9,), warmup_share=0.9, **changed))
    monkeypatch.setattr(_trainer, "rows_per_step", lambda *_: 2000)
    resumed = cifair_cli.fit(frame, out=out, **OPTIONS)
    assert "Resuming" in capsys.readouterr().err
    assert resumed.predict(frame).equals(unbroken.predict(frame))
    assert [path.name for path in (folder / "runs").iterdir()] == ["table-1"]
    assert not (resumed.path / "unfinished.json").exists()
    assert cifair_cli.fit(frame, out="new", **OPTIONS).model[0].out_features == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "kept"),
    [
        ({"out": "runs/table-1"}, "table-1.earlier-1"),
        ({"out": "runs/table-1", "overwrite": True}, "table-1.earlier-1"),
        ({}, "table-1.partial"),
    ],
)
def test_work_that_stored_no_settings_is_kept_whole_and_begun_anew(more, kept, folder, capsys):
    """The sample is this very call, stopped before its penalised training."""
    shutil.copytree(STORED / "v1" / "unfinished", folder / "runs/table-1.partial")
    run = cifair_cli.fit(applicants(), backbone=torch.nn.Linear, **OPTIONS, **more)
    said = capsys.readouterr().err
    assert said.count("Beginning anew") == 1
    assert kept in said
    assert files_in(folder / "runs" / kept) == files_in(STORED / "v1" / "unfinished")
    fresh = cifair_cli.fit(applicants(), backbone=torch.nn.Linear, out="fresh", **OPTIONS)
    assert run.predict(applicants()).equals(fresh.predict(applicants()))


def test_stored_settings_of_version_1_load():
    resolved = Resolved.from_dict(json.loads((STORED / "v1" / "unfinished.json").read_text())["settings"])
    assert (resolved.settings.network["hidden"], resolved.penalised.batch_size) == ([64, 64], 1024)
