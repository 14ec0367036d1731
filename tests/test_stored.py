"""What earlier releases wrote must keep loading. Never regenerate these files: add a folder for each new version."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch

import cifair_cli
import graphs
from cifair_reg import PropensityWeights, Repair
from datamodules import TabularDataModule
from tests.helpers.marks import ROOT
from tests.helpers.processes import forked
from tests.helpers.tables import applicants
from tests.helpers.training import prepared, trainer

V1 = ROOT / "tests" / "stored" / "v1"
ROWS = pd.read_csv(V1 / "rows.csv")


def test_a_version_1_run_predicts_what_it_did():
    np.testing.assert_allclose(cifair_cli.Run.load(V1).predict(ROWS)["prediction"], ROWS["expected"], rtol=1e-5)


def test_a_version_1_graph_and_weights_load():
    cpdag = graphs.ClusterCPDAG.load(V1 / "graph.json")
    assert graphs.adjustment_sets(cpdag, "sex") == [{("sex",): ()}, {("sex",): ("income",)}]
    table = PropensityWeights.load(V1 / "weights.pt")
    assert (table.weights.shape, table.group_names) == ((8, 1), {0: "sex=female", 1: "sex=male"})
    assert table.adjustment_sets is None


def test_version_2_weights_load_with_their_sets_and_columns():
    table = PropensityWeights.load(V1.with_name("v2") / "weights.pt")
    assert table.adjustment_sets == [{("sex", "owner"): ()}, {("sex",): ("income",), ("owner",): ()}]
    assert (table.weights.shape, table.sensitive, table.admissible) == ((40, 2), ["sex"], ["owner"])


def test_a_version_1_checkpoint_resumes_with_its_encoder():
    module, data = prepared(frame=prepared()[1].frame.assign(debt=lambda frame: frame["debt"] + 5))
    trainer(max_epochs=1).fit(module, data, ckpt_path=V1 / "module.ckpt", weights_only=True)
    with torch.no_grad():
        np.testing.assert_allclose(module(data.encode(ROWS))[:, 0], ROWS["logit"], rtol=1e-4)


V2 = V1.with_name("v2")


@pytest.mark.parametrize("kind", ["fit", "repair"])
def test_a_run_with_a_model_of_version_2_predicts_what_it_did(kind):
    """The fit has cuts, a code, `na_values` and maps; the repair has a correcting network."""
    found = cifair_cli.Run.load(V2 / kind).predict(V2 / "rows.csv")["prediction"]
    np.testing.assert_allclose(found, pd.read_csv(V2 / "rows.csv")[kind], rtol=1e-4)


def test_maps_of_version_1_and_weights_of_version_3_load():
    rows = pd.read_csv(V2 / "rows.csv")
    np.testing.assert_allclose(Repair.load(V1 / "maps.pt")(rows["score"], rows["sex"] == "male"), rows["maps"])
    table = PropensityWeights.load(V1.with_name("v3") / "weights.pt")
    assert (table.people[:4].tolist(), table.group_values[1]) == ([0, 0, 1, 1], ["female", "yes"])
    np.testing.assert_allclose(table.sample_weight[:2], [2 / 3, 4 / 3])


def test_a_version_1_run_exports_what_it_predicted(tmp_path):
    """Its binned column was read as a number, and must stay so."""
    served = cifair_cli.Run.load(V1).export(tmp_path / "served")
    forked(served / "predict.py", V1 / "rows.csv", "p.csv", cwd=tmp_path)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["prediction"], ROWS["expected"], rtol=1e-5)
    assert b"site-packages" not in (served / "model.pt2").read_bytes()


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch does not load programs that a later torch exported")
@pytest.mark.parametrize(("version", "column"), [(V1, "expected"), (V2, "fit")], ids=["1", "2"])
def test_an_export_predicts_what_its_run_did(version, column, tmp_path):
    shutil.unpack_archive(version / "export.zip", tmp_path / "served")
    forked("served/predict.py", version / "rows.csv", "p.csv", cwd=tmp_path)
    found, stored = pd.read_csv(tmp_path / "p.csv"), pd.read_csv(version / "rows.csv")
    np.testing.assert_allclose(found["prediction"], stored[column], rtol=1e-4)


def test_a_data_modules_state_of_version_2_encodes_as_its_run_does():
    frame = pd.read_csv(V2 / "rows.csv")
    data = TabularDataModule(applicants(), "approved", "sex")
    data.load_state_dict(json.loads((V2 / "data_module.json").read_bytes()))
    found = cifair_cli.Run.load(V2 / "fit").model(data.encode(frame)).detach().sigmoid()[:, 0]
    np.testing.assert_allclose(found, frame["fit"], rtol=1e-4)
