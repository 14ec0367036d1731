"""Parquet shards are the table that pandas reads from them."""

import numpy as np
import pandas as pd
import pytest
import torch

import cifair_cli
from cifair_reg import FairnessWarning, PropensityWeights, decision_gap, fit_weights
from datamodules import Study, read_table
from tests.helpers.command import cifair
from tests.helpers.disks import files_of_at_most
from tests.helpers.marks import without_charts
from tests.helpers.processes import python
from tests.helpers.tables import scored

pytestmark = [pytest.mark.usefixtures("folder"), without_charts]
FRAME = scored(3000).assign(customer=[f"c{row}" for row in range(3000)])


def write(folder, change=lambda part, place: part):
    (folder / "shards").mkdir()
    for place in range(12):
        change(FRAME[250 * place : 250 * (place + 1)], place).to_parquet(folder / "shards" / f"part-{place}.parquet")
    (folder / "shards" / "_SUCCESS").touch()


@pytest.mark.parametrize("path", ["shards", "shards/*.parquet", "by", "by/**/*.parquet"])
def test_a_folder_or_pattern_gets_the_weights_of_the_frame(path, folder):
    write(folder)
    FRAME.to_parquet("by", partition_cols=["city", "sex"], index=False)
    frame = pd.read_parquet(path.partition("/")[0])
    options = {"adjustment_sets": [["income", "city"], []], "sensitive": "sex", "ids": "customer", "weight": "score"}
    found, expected = fit_weights(path, **options), fit_weights(frame, **options)
    torch.testing.assert_close(found.weights, expected.weights)
    assert [found.group_names[group] for group in found.group.tolist()] == [f"sex={sex}" for sex in frame["sex"]]
    assert read_table(path)["customer"].tolist() == frame["customer"].tolist()


def test_shards_may_differ_in_width_and_categories_and_in_columns_that_are_not_read(folder):
    def change(part, place):
        kinds = {"debt": ["int8", "int64", "float64"][place % 3], "sex": ["category", "str"][place % 2]}
        return part.astype(kinds).assign(notes=[1, "text"][place % 2])

    write(folder, change)
    assert len(fit_weights("shards", [["debt"]], "sex")) == 3000
    assert len(Study("shards", "approved", "sex", drop=["notes", "customer"]).frame) == 3000


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda part: part.drop(columns="debt"), "'debt' is missing from part-7.parquet"),
        (lambda part: part.astype({"debt": str}), r"type of 'debt'.*string in part-7.parquet"),
    ],
)
def test_a_shard_that_disagrees_is_named(change, words, folder):
    write(folder, lambda part, place: change(part) if place == 7 else part)
    with pytest.raises(ValueError, match=words):
        fit_weights("shards", [["debt"]], "sex")
    with pytest.raises(ValueError, match=words):
        cifair_cli.audit("shards", prediction="score", sensitive="sex")


def test_a_damaged_shard_and_a_stray_file_are_named(folder):
    write(folder)
    (folder / "shards" / "more.csv").write_text("sex\nmale\n")
    with pytest.warns(FairnessWarning, match="more.csv: not Parquet"):
        fit_weights("shards", [[]], "sex")
    (folder / "shards" / "part-3.parquet").write_bytes(b"PAR1")
    with pytest.raises(ValueError, match=r"part-3\.parquet is damaged"):
        read_table("shards/part-*")


@pytest.mark.slow
def test_predict_works_through_shards_in_chunks_and_imports_no_graph(folder, monkeypatch):
    write(folder)
    roles = "--prediction score --target approved --sensitive sex --exogenous sex --id customer --method maps"
    cifair(f"repair shards {roles} --out run")
    expected = cifair_cli.Run.load("run").predict(pd.read_parquet("shards"))
    monkeypatch.setattr("cifair_reg.columns._shards.chunks_of.__defaults__", (700,))
    cifair("predict run shards --out scores.csv")
    found = pd.read_csv("scores.csv")
    assert found["customer"].tolist() == expected["customer"].tolist()
    np.testing.assert_allclose(found["prediction"], expected["prediction"])

    imported = python("-X", "importtime", "-m", "cifair_cli", "predict", "run", "shards", "--out", "p.csv", cwd=folder)
    modules = {line.rpartition("|")[2].strip() for line in imported.splitlines()}
    assert not modules & {"networkx", "sklearn", "scipy", "matplotlib", "lightning", "torch._dynamo"}


def test_a_failed_write_names_its_file_and_leaves_the_earlier_one(folder):
    PropensityWeights(torch.ones(4), [0, 0, 1, 1]).save("weights.pt")
    large = PropensityWeights(torch.ones(100_000), torch.arange(100_000) % 2)
    with files_of_at_most(100_000), pytest.raises(OSError, match=r"Could not write weights\.pt: File too large"):
        large.save("weights.pt")
    assert len(PropensityWeights.load("weights.pt")) == 4
    assert [path.name for path in folder.iterdir()] == ["weights.pt"]


def test_a_partition_by_day_is_a_date_and_as_text_its_400_levels_are_adjusted_for_too():
    rng = np.random.default_rng(0)
    day = rng.integers(400, size=6000)
    frame = pd.DataFrame({"g": rng.random(6000) < 0.2 + day / 700, "score": day + 20 * rng.normal(size=6000)})
    frame["day"] = (pd.Timestamp("2023") + pd.to_timedelta(day, "D")).astype(str)
    frame.to_parquet("days", partition_cols=["day"], index=False)
    assert decision_gap(pd.read_parquet("days")["score"], fit_weights("days", [["day"]], "g")).value < 0.04
    assert decision_gap(frame["score"], fit_weights(frame, [["day"]], "g")).value < 0.04


def test_links_are_followed_and_empty_files_and_columns_have_no_say(folder):
    write(folder, lambda part, place: part.assign(city=np.nan) if place == 2 else part)
    pd.DataFrame().to_parquet("shards/empty.parquet")
    (folder / "odd [1]").mkdir()
    (folder / "odd [1]" / "link").symlink_to(folder / "shards")
    for path in ("odd [1]", "odd [1]/*/*.parquet"):
        assert read_table(path)["city"].count() == 2750
    (folder / "shards" / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta table"):
        read_table("shards")
