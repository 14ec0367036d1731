"""What earlier releases wrote must keep loading. Never regenerate these files: add a folder for each new version."""

import numpy as np
import pandas as pd
import torch

import cifair_cli
import graphs
from cifair_reg import PropensityWeights

from .conftest import ROOT
from .test_lightning import prepared, trainer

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
