import functools
import hashlib
import http.server
import io
import threading
import zipfile

import networkx as nx
import numpy as np
import pytest
import torch

import graphs
from cifair_reg import FairnessWarning
from datamodules import SCM, AdultDataModule, GermanDataModule, OULADDataModule, SyntheticDataModule, TabularDataModule
from datamodules.builtin._studies import PublicFile
from tests.helpers.marks import needs_data
from tests.helpers.tables import applicants


def module(frame=None, **options):
    return TabularDataModule(
        applicants() if frame is None else frame, **{"target": "approved", "sensitive": "sex", **options}
    )


def counts(data, *splits):
    batches = [batch for split in splits for batch in getattr(data, f"{split}_dataloader")()]
    target, rows = (torch.cat([batch[part] for batch in batches]) for part in (1, 2))
    group = data.table.group[rows]
    return {
        name: (int((group == g).sum()), int(target[group == g].sum())) for g, name in data.table.group_names.items()
    }


@needs_data
@pytest.mark.slow
def test_adult_has_the_published_counts():
    data = AdultDataModule()
    assert counts(data, "train", "val") == {
        "sex=Female, race=non-White": (2129, 151),
        "sex=Female, race=White": (8642, 1028),
        "sex=Male, race=non-White": (2616, 573),
        "sex=Male, race=White": (19_174, 6089),
    }
    assert np.sum(list(counts(data, "test").values()), 0).tolist() == [16_281, 3846]
    assert data.frame.isna().any(axis=1).sum() == 2399 + 1221
    other = data.frame[data.frame["race"] != "White"].head()
    assert torch.equal(data.encode(other), data.encode(other.assign(race="Black")))


@needs_data
def test_german_has_the_published_counts():
    assert list(counts(GermanDataModule(), "train", "val", "test").values()) == [
        (105, 58),
        (205, 143),
        (85, 52),
        (605, 447),
    ]


@needs_data
def test_oulad_has_the_published_counts_and_no_student_in_two_splits():
    data = OULADDataModule()
    assert list(counts(data, "train", "val", "test").values()) == [(32_593 - 3164, 15_385 - 1207), (3164, 1207)]
    assert data.frame["imd_band"].isna().sum() == 1111
    assert sum(data.frame["id_student"].iloc[rows].nunique() for rows in data.splits.values()) == 28_785


@needs_data
def test_a_built_in_sets_defaults_give_way_to_the_users_options():
    knowledge = graphs.Knowledge(forbidden=[("savings", "job")])
    data = GermanDataModule(sensitive="sex", drop=["age", "duration"], admissible=["job"], knowledge=knowledge)
    assert data.cpdag.clusters["loan"] == ("credit_amount",)
    assert all(one["sex",] == () and "savings" not in one["job",] for one in data.adjustment_sets)


def test_held_out_rows_teach_the_encoder_graph_and_weights_nothing():
    first = module()
    train, frame = first.splits["train"], first.frame.copy()
    frame.loc[~frame.index.isin(train), ["income", "city"]] = [1e6, "Bern"]
    second = module(frame)
    assert (first.state_dict(), first.cpdag) == (second.state_dict(), second.cpdag)
    torch.testing.assert_close(first.table.weights[train], second.table.weights[train])


def test_each_epoch_is_a_new_shuffle_of_the_training_rows():
    data = module(applicants().set_axis([5] * 600), batch_size=100)
    loader = data.train_dataloader()
    first, second = (torch.cat([rows for _, _, rows in loader]).tolist() for _ in range(2))
    assert first != second
    assert sorted(first) == sorted(second) == data.splits["train"].tolist()
    inputs, target, rows = next(iter(loader))
    assert torch.equal(inputs, data.encode(data.frame.iloc[rows]))
    assert target.tolist() == (data.frame["approved"].iloc[rows] == "yes").tolist()


def test_spelling_and_order_do_not_change_the_batches():
    frame = applicants()
    other = frame.assign(owner=frame["owner"] == "yes", city=frame["city"].str.upper()).rename(columns=str.title)
    batches = (next(iter(module(one).train_dataloader())) for one in (frame, other.iloc[:, ::-1]))
    torch.testing.assert_close(*batches)


def test_missing_values_are_refused_dropped_or_grouped_as_asked():
    frame = applicants()
    frame.loc[:29, "sex"] = None
    with pytest.raises(ValueError, match="'sex' is missing in 30 of 600"):
        module(frame).setup()
    assert module(frame, missing="group").table.group_names[0] == "sex=(missing)"
    frame.loc[595:, "approved"] = None
    with pytest.raises(ValueError, match="'approved' in 5 of 600.*missing='drop'"):
        module(frame).setup()
    with pytest.warns(FairnessWarning, match="Dropped 35 of 600"):
        assert len(module(frame, missing="drop").table) == 565


def test_identifiers_are_left_out_with_a_notice():
    frame = applicants().assign(name=[f"person {i}" for i in range(600)], number=range(600))
    frame["customer_id"] = frame.index // 3 * 7
    with pytest.warns(FairnessWarning, match="Left out name, number, customer_id"):
        assert module(frame).n_features == module().n_features


def test_a_name_split_at_its_comma_is_found_and_many_numbered_groups_are_noted():
    assert module(applicants().rename(columns={"sex": "sex, stated"}), sensitive=["sex", "stated"]).sensitive == [
        "sex, stated"
    ]
    with pytest.warns(FairnessWarning, match="40 values of 'debt'.*bins="):
        module(sensitive="debt").train_dataloader()


def test_bins_admissible_clusters_and_hidden_inputs():
    data = module(sensitive=["Sex", "debt"], bins={"debt": [10, 20]}, admissible=[["owner", "city"]])
    assert list(data.table.group_names.values())[1] == "sex=female, debt=over 10 up to 20"
    assert (len(data.table.group_names), len(data.table.stratum_names)) == (6, 6)
    rows = data.frame.head(1)
    assert torch.equal(data.encode(rows.assign(debt=11)), data.encode(rows.assign(debt=20)))
    assert module(sensitive_inputs=False).n_features == module().n_features - 2


@pytest.mark.parametrize(
    ("options", "kind", "outputs"),
    [
        ({"target": "city"}, "classification", 3),
        ({"target": "city", "positive": "basel"}, "classification", 1),
        ({"target": "debt"}, "regression", 1),
        ({"target": ["debt", "income"]}, "regression", 2),
    ],
)
def test_the_task_follows_the_target(options, kind, outputs):
    assert (module(**options).task, module(**options).n_outputs) == (kind, outputs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "aproved"}, "Did you mean 'approved'"),
        ({"sensitive": "income"}, "bins=.'income'"),
        ({"sensitive": "approved"}, "is the target"),
        ({"admissible": ["sex"]}, "both sensitive and admissible"),
        ({"clusters": {"c": ["sex", "city"]}}, "also in 'c'"),
        ({"positive": "maybe"}, "Choose from no, yes"),
        ({"bins": {"city": [1]}}, "Only numbers"),
        ({"knowledge": graphs.Knowledge(exogenous=["sexx"])}, "Did you mean 'sex'"),
        ({"graph": nx.DiGraph([("incom", "sex")])}, "Did you mean 'income'"),
    ],
)
def test_a_mistake_in_the_options_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        module(**options).train_dataloader(), module(**options).table


def test_a_known_graph_replaces_discovery(tmp_path):
    (tmp_path / "edges.txt").write_text("# known\ncity -> Sex -> income -> approved\nsex -- owner\n")
    data = module(graph=tmp_path / "edges.txt")
    assert data.adjustment_sets == [{("sex",): ("city",)}, {("sex",): ("city", "owner")}]
    data.cpdag.save(tmp_path / "graph.json")
    assert module(graph=tmp_path / "graph.json").adjustment_sets == data.adjustment_sets
    scm = SCM.random(seed=15)
    (only,) = SyntheticDataModule(rows=300, graph=scm.dag).adjustment_sets
    assert {cause for column in scm.sensitive for cause in scm.dag.pred[column]} <= {
        *scm.sensitive,
        *only[tuple(scm.sensitive)],
    }


def test_a_dense_graph_does_not_hold_up_an_exogenous_sensitive_column():
    with pytest.warns(FairnessWarning, match="too dense"):
        assert module(knowledge=graphs.Knowledge(exogenous="sex"), max_tests=3).adjustment_sets == [{("sex",): ()}]


@pytest.mark.parametrize("functions", ["linear", "nonlinear", "unbounded"])
def test_an_intervention_moves_the_descendants_and_nothing_else(functions):
    scm = SCM.random(8, functions=functions, outputs=2, admissible=True, seed=3)
    low, high = (scm.sample(4000, do=dict.fromkeys(scm.sensitive, value)) for value in (0, 1))
    below = set(scm.sensitive).union(*(nx.descendants(scm.dag, column) for column in scm.sensitive))
    moved = {column for column in low if not low[column].equals(high[column])}
    assert {*scm.sensitive, "y1", "y2"} < moved <= below | {"y1", "y2"}
    assert scm.sample(4000)[scm.targets].std().tolist() == pytest.approx([1, 1], abs=0.1)


def test_random_clusters_are_cyclic_only_on_request():
    for seed in range(5):
        scm = SCM.random(seed=seed)
        assert len(graphs.cpdag_of(scm.dag, scm.clusters).clusters) == 5
        scm = SCM.random(cyclic=True, seed=seed)
        with pytest.raises(ValueError, match="cycle"):
            graphs.cpdag_of(scm.dag, scm.clusters)


CONTENT = b"1,2,3\n" * 1000


class Host(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr("inner/rows.csv", CONTENT)
        body = {"/plain": CONTENT, "/zip": buffer.getvalue(), "/wrong": b"other", "/cut": CONTENT}.get(self.path)
        self.send_response(200 if body else 503)
        self.send_header("Content-Length", str(len(body or b"")))
        self.end_headers()
        self.wfile.write((body or b"")[: 100 if self.path == "/cut" else None])

    def log_message(self, *_):
        pass


@pytest.fixture
def hosted(tmp_path, monkeypatch):
    monkeypatch.delenv("CIFAIR_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path)
    server = http.server.HTTPServer(("127.0.0.1", 0), Host)
    threading.Thread(target=functools.partial(server.serve_forever, 0.01), daemon=True).start()
    root, checksums = f"http://127.0.0.1:{server.server_port}/", (hashlib.sha256(CONTENT).hexdigest(),)
    yield lambda *names: PublicFile("set/rows.csv", checksums, tuple(root + name for name in names))
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("last", ["plain", "zip"])
def test_a_download_falls_back_and_is_then_cached(hosted, last, capsys):
    assert hosted("down", "wrong", "cut", last).fetch().read_bytes() == CONTENT
    assert "100%" in capsys.readouterr().err
    assert hosted("down").fetch().read_bytes() == CONTENT


def test_a_failed_download_leaves_no_file_and_says_what_to_put_where(hosted, tmp_path, monkeypatch):
    with pytest.raises(OSError, match=r"wrong checksum.*Put rows.csv, from .* at .*set.rows\.csv"):
        hosted("down", "wrong", "cut").fetch()
    assert not list((tmp_path / "set").iterdir())
    monkeypatch.setenv("CIFAIR_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="does not exist. Put rows.csv"):
        hosted("plain").fetch()
