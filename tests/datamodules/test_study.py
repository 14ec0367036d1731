import io

import numpy as np
import pandas as pd
import pytest
import torch

import graphs
from benchmarks.peers import whole_adult
from cifair_reg import PropensityWeights, balance_weights, fit_weights
from datamodules import Study, TabularDataModule
from tests.helpers.marks import needs_data
from tests.helpers.tables import applicants


def test_a_study_takes_the_steps_that_a_user_would_take_by_hand():
    frame = applicants(3000)
    study = Study(frame, "approved", "sex", admissible=["owner"], seed=3)
    features, train = frame.drop(columns="approved"), study.splits["train"]
    cpdag, sets = graphs.identify(features.iloc[train], None, "sex", ["owner"])
    table = fit_weights(features, sets, ["sex"], ["owner"], fit_rows=train, seed=3)
    assert (study.cpdag, study.adjustment_sets) == (cpdag, sets)
    assert torch.equal(study.table.weights, table.weights)
    assert sorted(np.concatenate(list(study.splits.values()))) == list(range(3000))


def test_a_study_without_a_target_has_weights_and_inputs_but_nothing_to_train_on():
    study = Study(applicants().drop(columns="approved"), None, "sex")
    assert (len(study.table), study.encoded.inputs.shape, study.roles.target) == (600, (600, 8), [])
    with pytest.raises(ValueError, match="no target"):
        TabularDataModule(study).train_dataloader()


def test_scores_are_no_features_and_do_not_move_the_splits():
    frame = applicants()
    plain = Study(frame, "approved", "sex")
    scored = Study(frame.assign(score=frame["income"] > 3400), "approved", "sex", prediction="score")
    assert (scored.cpdag, scored.splits["test"].tolist()) == (plain.cpdag, plain.splits["test"].tolist())
    assert scored.scores[:, 0].tolist() == (frame["income"] > 3400).tolist()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"prediction": "approved"}, lambda f: f[["approved"]] == "yes"),
        ({"prediction": "city"}, lambda f: pd.get_dummies(f["city"])),
        ({"prediction": "city", "positive": "basel"}, lambda f: f[["city"]] == "Basel"),
        ({"prediction": ["debt", "income"]}, lambda f: f[["debt", "income"]]),
    ],
)
def test_scores_are_numbers_or_an_indicator_per_decision(options, expected):
    np.testing.assert_array_equal(Study(applicants(), None, "sex", **options).scores, expected(applicants()))


def test_a_missing_or_doubly_used_score_is_named_as_a_score():
    frame = applicants().assign(score=lambda f: f["income"].mask(f.index < 7))
    with pytest.raises(ValueError, match="score is missing or infinite: 'score' in 7 of 600"):
        _ = Study(frame, None, "sex", prediction="score").scores
    assert len(Study(frame, None, "sex", prediction="score", missing="drop").scores) == 593
    with pytest.raises(ValueError, match="'sex' is a score, but also in the cluster"):
        _ = Study(frame, None, "sex", prediction="sex").scores


def test_views_share_a_study_and_a_checkpoints_encoding_stays_with_its_own():
    study, other = (Study(applicants(seed=seed), "approved", "sex") for seed in (0, 1))
    small, large = (TabularDataModule(study, batch_size=size) for size in (50, 500))
    assert (len(small.train_dataloader()), len(large.train_dataloader())) == (9, 1)
    assert small.table is large.table is study.table
    small.load_state_dict(TabularDataModule(other).state_dict())
    for view, encoded in ((small, other.encoded), (large, study.encoded)):
        inputs, _, rows = next(iter(view.test_dataloader()))
        assert torch.equal(inputs, encoded.encode(study.frame.iloc[rows]))
    with pytest.raises(TypeError, match="Give `seed=` to the Study"):
        TabularDataModule(study, seed=1)


def test_splits_given_to_a_data_module_reach_its_study():
    data = TabularDataModule(applicants(), "approved", "sex")
    data.splits = dict(zip(("train", "val", "test"), np.split(np.arange(600), [400, 500]), strict=True))
    assert data.fit_table.weights.any(1).tolist() == [True] * 500 + [False] * 100


@pytest.mark.parametrize("names", [list("azd"), np.arange(3), np.array(list("azd"))], ids=["text", "int64", "str_"])
def test_weights_remember_their_sets_through_copies_and_files(names):
    (a, z, d), rng = names, np.random.default_rng(0)
    cause = rng.normal(size=900)
    frame = pd.DataFrame({a: cause + rng.normal(size=900) > 0, z: cause, d: rng.random(900) < 0.5})
    sets = [{(a,): (z,), (d,): ()}, {(a, d): ()}]
    table = fit_weights(frame, [sets[0], []], [a], [d])
    table.for_training(range(600)).reweighted(table.weights).save(file := io.BytesIO())
    loaded = PropensityWeights.load(io.BytesIO(file.getvalue()))
    assert (loaded.adjustment_sets, loaded.sensitive, loaded.admissible) == (sets, [a], [d])
    told = balance_weights(PropensityWeights(table.weights, table.group, table.stratum), frame, sets, [a], [d])
    assert torch.equal(balance_weights(loaded, frame).weights, told.weights)
    assert not torch.allclose(told.weights, table.for_training().weights, rtol=0.01)
    with pytest.raises(ValueError, match="Pass adjustment_sets"):
        balance_weights(told, frame)


@needs_data
def test_the_people_of_a_census_who_happen_to_be_alike_are_no_copies():
    frame = whole_adult()[0]
    assert frame.duplicated().mean() > 0.1
    assert (Study(frame, "y", "sex").ids) is None
