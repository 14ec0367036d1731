"""What earlier releases wrote must keep loading. Never regenerate these files: add a folder for each new version."""

import gzip
import io
import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.utils._pytree import tree_map_only

import cifair_cli
import graphs
from cifair_reg import (
    Budget,
    Correction,
    FairnessBudget,
    InterventionalFairnessLoss,
    PropensityModel,
    PropensityWeights,
    Repair,
    decision_gap,
)
from datamodules import TabularDataModule
from lightning_modules import FairnessCallback
from tests.helpers.exports import run_export
from tests.helpers.marks import ROOT
from tests.helpers.months import month
from tests.helpers.processes import forked
from tests.helpers.tables import applicants
from tests.helpers.training import prepared, trainer
from tests.lightning_modules.test_callback import Own, loader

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


@pytest.mark.slow
def test_a_version_1_run_exports_what_it_predicted(tmp_path):
    """Its binned column was read as a number, and must stay so."""
    served = cifair_cli.Run.load(V1).export(tmp_path / "served")
    run_export(served, V1 / "rows.csv", tmp_path / "p.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["prediction"], ROWS["expected"], rtol=1e-5)
    assert b"site-packages" not in (served / "model.pt2").read_bytes()


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch does not load programs that a later torch exported")
@pytest.mark.parametrize(("version", "column"), [(V1, "expected"), (V2, "fit")], ids=["1", "2"])
@pytest.mark.slow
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


V3 = V1.with_name("v3")


def test_a_checkpoint_with_a_budget_of_version_1_goes_on_with_its_weight():
    module, data = prepared(frame=applicants(2000), max_gap=0.05)
    trainer(max_epochs=3).fit(module, data, ckpt_path=V1 / "budgeted.ckpt", weights_only=True)
    assert module.fairness_budget.penalty_weight == pytest.approx(10.2039, rel=1e-3)
    trainer(max_epochs=5).fit(module, data, ckpt_path=V1 / "budgeted.ckpt", weights_only=True)
    assert module.fairness_budget.penalty_weight > 10.2039 / 3


def test_a_correction_of_version_1_gives_what_it_did():
    scores = torch.tensor([-1.0, 0.0, 2.0])
    np.testing.assert_allclose(
        Correction.load(V1 / "correction.pt")(scores, scores[:, None] / 2).detach(),
        [-0.42243, 0.2994, 1.74752],
        rtol=1e-4,
    )


@pytest.mark.parametrize("kind", ["shift", "network"])
def test_a_correction_of_version_2_levels_up_as_it_did(kind):
    stored = pd.read_csv(V2 / "corrected.csv")
    found = Correction.load(V2 / f"{kind}.pt")(stored["score"], torch.tensor(stored[["proxy"]].to_numpy()).float())
    np.testing.assert_allclose(found.detach(), stored[kind], rtol=1e-4)


def test_a_data_modules_state_of_version_1_encodes_as_its_checkpoint_does():
    data, checkpoint = (
        TabularDataModule(applicants(), "approved", "sex"),
        torch.load(V1 / "module.ckpt", weights_only=True),
    )
    data.load_state_dict(json.loads((V1 / "data_module.json").read_bytes()))
    logits = torch.nn.functional.linear(data.encode(ROWS), *checkpoint["state_dict"].values())
    np.testing.assert_allclose(logits[:, 0], ROWS["logit"], rtol=1e-4)


def test_a_run_with_a_model_of_version_3_and_its_export_decide_as_they_did(tmp_path):
    stored = pd.read_csv(V3 / "rows.csv")
    found = [cifair_cli.Run.load(V3 / "repair").predict(V3 / "rows.csv")]
    if torch.__version__ >= "2.13":
        shutil.unpack_archive(V3 / "export.zip", tmp_path / "served")
        run_export(tmp_path / "served", V3 / "rows.csv", tmp_path / "p.csv")
        found.append(pd.read_csv(tmp_path / "p.csv"))
    for one in found:
        np.testing.assert_allclose(one, stored[["prediction", "decision"]], rtol=1e-4)


def test_a_run_with_a_model_of_version_4_and_its_export_select_the_low_scores(tmp_path):
    folder = V1.with_name("v4")
    stored = pd.read_csv(folder / "rows.csv")
    found = [cifair_cli.Run.load(folder / "repair").predict(folder / "rows.csv")]
    if torch.__version__ >= "2.13":
        shutil.unpack_archive(folder / "export.zip", tmp_path / "served")
        run_export(tmp_path / "served", folder / "rows.csv", tmp_path / "p.csv")
        found.append(pd.read_csv(tmp_path / "p.csv"))
    for one in found:
        np.testing.assert_allclose(one, stored[["prediction", "decision"]], rtol=1e-4)
        assert one["decision"].equals((one["prediction"] <= 0.3).astype(int))


def test_weights_of_version_4_load_with_their_slices_and_unknown_rows():
    table = PropensityWeights.load(V1.with_name("v4") / "weights.pt")
    assert table.pooled
    assert len(table.slices) == 3
    assert table.group[:3].tolist() == [-1, -1, -1]


def test_a_budget_of_version_2_goes_on():
    state = torch.load(io.BytesIO(gzip.decompress((V2 / "budget.pt.gz").read_bytes())), weights_only=True)
    table = PropensityWeights(torch.ones(600), torch.arange(600) % 2)
    fairness = FairnessBudget(table, budget=Budget(min_ratio=0.8, top=0.3))
    fairness.load_state_dict(state)
    assert (fairness.penalty_weight, fairness.gap) == pytest.approx((0.1575, 0.6938), rel=1e-3)


def test_a_checkpoint_with_a_budget_of_version_2_goes_on_with_its_weight(tmp_path):
    (tmp_path / "b.ckpt").write_bytes(gzip.decompress((V2 / "budgeted.ckpt.gz").read_bytes()))
    module, data = prepared(frame=applicants(2000), max_gap=0.05)
    trainer(max_epochs=3).fit(module, data, ckpt_path=tmp_path / "b.ckpt", weights_only=True)
    assert module.fairness_budget.penalty_weight == pytest.approx(10.9143, rel=1e-3)
    trainer(max_epochs=5).fit(module, data, ckpt_path=tmp_path / "b.ckpt", weights_only=True)
    assert module.fairness_budget.penalty_weight > 10.9143 / 3


def test_a_distributed_checkpoint_of_a_budget_of_version_2_loads_once_converted(tmp_path):
    state = torch.load(io.BytesIO(gzip.decompress((V2 / "budget.pt.gz").read_bytes())), weights_only=True)
    with warnings.catch_warnings(action="ignore"):
        dcp.save({"fairness": state}, checkpoint_id=tmp_path / "sharded", no_dist=True)
        dcp_to_torch_save(tmp_path / "sharded", tmp_path / "whole.pt")
    table = PropensityWeights(torch.ones(600), torch.arange(600) % 2)
    fairness = FairnessBudget(table, budget=Budget(min_ratio=0.8, top=0.3))
    fairness.load_state_dict(torch.load(tmp_path / "whole.pt", weights_only=True)["fairness"])
    assert fairness.penalty_weight == pytest.approx(0.1575, rel=1e-3)


def test_a_budget_of_version_3_goes_on():
    state = torch.load(io.BytesIO(gzip.decompress((V3 / "budget.pt.gz").read_bytes())), weights_only=True)
    table = PropensityWeights(torch.ones(900), torch.arange(900) % 2)
    fairness = FairnessBudget(table, budget=Budget(min_ratio=0.8, top=0.3))
    fairness.load_state_dict(state)
    found = [fairness.scalars()[tag] for tag in ("budget/penalty_weight", "train/ratio", "val/ratio")]
    assert found == pytest.approx([2.0905, 0.3015, 0.2676], rel=1e-3)
    assert fairness(torch.zeros(1, requires_grad=True), [0]) > 0.01  # one row alone would cost nothing


def test_a_budget_of_version_4_goes_on():
    saved = gzip.decompress((V1.with_name("v4") / "budget.pt.gz").read_bytes())
    fairness = FairnessBudget(
        PropensityWeights(torch.ones(900), torch.arange(900) % 2), budget=Budget(max_mean_gap=0.05)
    )
    fairness.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
    found = [fairness.scalars()[tag] for tag in ("budget/penalty_weight", "train/mean_gap")]
    assert found == pytest.approx([1.9585, 0.1532], rel=1e-3)


def test_weights_of_version_5_load_with_their_cells_and_the_error_of_their_sample():
    table = PropensityWeights.load(V1.with_name("v5") / "weights.pt")
    assert table.group[:5].tolist() == [1, 1, 1, 0, 0]
    assert table.stratum[:5].tolist() == [1, 0, 0, 0, 2]
    np.testing.assert_allclose(table.weights[:2, 0], [5.2369, 4.3098], rtol=1e-4)
    assert table.unlearned[0] == pytest.approx(0.01329, rel=1e-3)


@pytest.mark.parametrize("version", ["v1", "v2", "v3", "v4"])
def test_earlier_weights_load_with_every_value_that_their_file_holds(version, tmp_path):
    path = V1.with_name(version) / "weights.pt"
    stored = torch.load(path, weights_only=True)
    PropensityWeights.load(path).save(tmp_path / "again.pt")
    for table in map(PropensityWeights.load, (path, tmp_path / "again.pt")):
        for name in stored.keys() - {"format_version"}:
            np.testing.assert_equal(
                *(tree_map_only(torch.Tensor, torch.Tensor.numpy, one) for one in (getattr(table, name), stored[name]))
            )


def test_weights_of_version_6_load_with_the_error_of_having_learned_on_other_rows():
    table = PropensityWeights.load(V1.with_name("v6") / "weights.pt")
    assert (table.weights.shape, table.group_values[1]) == ((40, 1), ["yes"])
    assert table.unlearned == pytest.approx([1 / 240, 1 / 260])


def test_a_checkpoint_with_a_budget_of_version_4_goes_on_with_its_weight(tmp_path):
    (tmp_path / "b.ckpt").write_bytes(gzip.decompress((V1.with_name("v4") / "budgeted.ckpt.gz").read_bytes()))
    module, data = prepared(frame=applicants(2000), max_gap=0.05)
    trainer(max_epochs=3).fit(module, data, ckpt_path=tmp_path / "b.ckpt", weights_only=True)
    assert module.fairness_budget.penalty_weight == pytest.approx(4.2699, rel=1e-3)


def test_a_memory_of_version_2_goes_on():
    loss = InterventionalFairnessLoss(PropensityWeights(torch.ones(600), torch.arange(600) % 2), memory=100)
    loss.load_state_dict(torch.load(io.BytesIO(gzip.decompress((V2 / "memory.pt.gz").read_bytes())), weights_only=True))
    assert loss(torch.zeros(1, requires_grad=True), [0]).item() == pytest.approx(0.065432, rel=1e-3)


MODELS = V1 / "propensity"


@pytest.mark.filterwarnings("ignore::cifair_reg.FairnessWarning")  # sixty rows are few
@pytest.mark.parametrize("kind", ["table", "logistic", "network", "pooled", "response", "study"])
def test_a_propensity_model_of_version_1_weighs_as_it_did(kind):
    rows = pd.read_csv(MODELS / "rows.csv")
    found = PropensityModel.load(MODELS / f"{kind}.npz").weigh(rows).weights
    np.testing.assert_allclose(found, rows.filter(regex=rf"^{kind} \d"), rtol=1e-4)


def test_carried_weights_of_version_1_give_the_gap_that_they_did():
    rows = pd.read_csv(MODELS / "rows.csv")
    lines = np.array(rows["fairness"].map(json.loads).tolist(), np.int32)
    gap = decision_gap(rows["income"], PropensityModel.load(MODELS / "callback.npz"), lines)
    assert gap.value == pytest.approx(0.18517, rel=1e-3)


def test_a_callbacks_state_of_version_1_goes_on_with_its_weight(tmp_path):
    (tmp_path / "c.ckpt").write_bytes(gzip.decompress((V1 / "callback.ckpt.gz").read_bytes()))
    callback = FairnessCallback(MODELS / "callback.npz", 0.05)
    batches = loader(month(400), model=PropensityModel.load(MODELS / "callback.npz"))
    trainer(callbacks=[callback], max_epochs=2).fit(Own(), batches, ckpt_path=tmp_path / "c.ckpt", weights_only=True)
    assert callback.fairness_budget.penalty_weight == pytest.approx(13.970, rel=1e-3)


def test_a_budget_of_version_5_goes_on():
    saved = gzip.decompress((V1.with_name("v5") / "budget.pt.gz").read_bytes())
    table = PropensityWeights(torch.ones(900), torch.arange(900) % 2)
    fairness = FairnessBudget(table, budget=Budget(max_gap=0.05, threshold=0))
    fairness.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
    found = [fairness.scalars()[tag] for tag in ("budget/penalty_weight", "train/budgeted_gap", "val/objective")]
    assert found == pytest.approx([0.28244, 0.30323, 1426.19], rel=1e-3)


def test_an_audit_of_version_1_is_repeated_on_new_rows():
    rows = month(800)[["married", "age", "income"]].assign(score=lambda rows: rows["income"] + rows["age"] / 2)
    same = cifair_cli.audit(rows, like=V1 / "audit")["change"]
    assert (same["value"], same["moved"]) == (pytest.approx(0, abs=1e-3), [])
    favoured = rows.assign(score=rows["score"] + (rows["married"] == "yes"))
    assert cifair_cli.audit(favoured, like=V1 / "audit")["change"]["moved"] == ["treatment"]
