"""What a column means: bins, far-out codes, codes as levels, and every type, in every kind of frame."""

import datetime
import decimal
import json
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import cifair_cli
import graphs
from cifair_reg import FairnessWarning, balance_weights, decision_gap, fit_weights
from cifair_reg.columns import Encoder
from datamodules import Study
from tests.helpers.exports import import_export
from tests.helpers.marks import briefly_trained, without_charts
from tests.helpers.tables import applicants

N = 3000
RNG = np.random.default_rng(0)
Z, SEX = RNG.normal(size=(N, 3)), RNG.choice(["f", "m"], N)
Y = (RNG.logistic(size=N) < 2 * Z[:, 0]).astype(int)
SOME = RNG.random(N) < 0.03
QUICK = {"penalty_weight": 0, "trainer": {"max_steps": 2}, "exogenous": "sex", "sensitive": "sex"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def auc_and_notes(data, **options):
    """Of a logistic regression on the study's inputs, which can use a column only if its encoding kept it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = Study(data, **{"target": "y", "sensitive": "sex", **options})
        x, y, train, test = study.encoded.inputs, study.encoded.labels, study.splits["train"], study.splits["test"]
    scores = LogisticRegression().fit(x[train], y[train]).decision_function(x[test])
    return roc_auc_score(y[test], scores), " ".join(str(one.message) for one in caught)


def table(x, y=Y):
    return pd.DataFrame({"sex": SEX, "x": x, "y": y})


@pytest.mark.parametrize("edges", [[30], [30, 50], [17, 30, 200]])
def test_a_binned_column_reaches_the_model_as_its_bin(edges):
    age = RNG.integers(18, 70, N)
    frame = table(age, (RNG.logistic(size=N) < 3 * (age > 30) - 2).astype(int))
    tidy = frame.assign(x=pd.cut(age, [0, *edges, 999]).astype(str))
    assert auc_and_notes(frame, bins={"x": edges})[0] == pytest.approx(auc_and_notes(tidy)[0], abs=0.005)


CODED = {
    "income": (50_000 + 12_000 * Z[:, 0], [9_999_999], SOME),
    "ratio": (0.4 + 0.1 * Z[:, 0], [9999], SOME),
    "negative": (50_000 + 9000 * Z[:, 0], [-999], SOME),
    "both ends": (Z[:, 0], [-999, 999.9], SOME),
    "no usual code": (Z[:, 0], [123456], SOME),
    "survey answers": (np.clip(Z[:, 0] + 3, 1, 5).round(), [97, 98, 99], SOME),
    "most rows": (np.clip(5 * Z[:, 0] + 14, 0, 28).round(), [999], Z[:, 1] > -0.5),
    "a long tail": (np.exp(10 + Z[:, 0]), [9_999_999], SOME),
}


@pytest.mark.parametrize("name", CODED)
def test_far_out_codes_are_named_and_cost_no_more_than_empty_cells(name):
    values, codes, rows = CODED[name]
    coded, tidy = table(np.where(rows, np.resize(codes, N), values)), table(np.where(rows, np.nan, values))
    (auc, notes), (expected, tidy_notes) = auc_and_notes(coded), auc_and_notes(tidy)
    assert auc == pytest.approx(expected, abs=0.02)
    assert f"`na_values={[str(code) for code in codes]}`" in notes
    assert auc_and_notes(coded, na_values=codes) == auc_and_notes(coded, na_values={"x": codes}) == (expected, "")
    assert tidy_notes == ""


def test_a_date_for_never_and_cells_in_other_units_do_not_flatten_their_column():
    days = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta((100 * Z[:, 0]).round(), unit="D"))
    auc, notes = auc_and_notes(table(days.mask(SOME, pd.Timestamp("1900-01-01"))))
    assert auc > 0.8
    assert "repeats 1900-01-01," in notes
    in_cents = Encoder.fit(frame := table((50 + Z[:, 0]) * np.where(SOME, 100, 1))[["x"]]).transform(frame)
    assert in_cents[~SOME].std() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("seed", range(10))
def test_long_tails_and_mostly_zero_columns_are_not_taken_for_codes(seed):
    rng = np.random.default_rng(seed)
    rare = rng.random(N) < 0.05
    columns = {
        "lognormal": np.exp(2.5 * rng.normal(size=N)).round(),
        "pareto": rng.pareto(1, N).round(),
        "round amounts": (np.exp(9 + 1.5 * rng.normal(size=N)).round(-3)).clip(max=500_000),
        "mostly zero": rare * np.exp(8 + rng.normal(size=N)).round(),
        "zero or a salary": rare * rng.integers(50_000, 51_000, N),
        "fixed grants": rng.choice([0, 500, 20_000], N, p=[0.9, 0.08, 0.02]),
        "ages to 99": rng.integers(18, 100, N),
        "counts": rng.poisson(0.3, N),
    }
    assert [one["name"] for one in Encoder.fit(pd.DataFrame(columns)).columns if "codes" in one] == []


def test_a_coded_cause_is_still_found_and_adjusted_for():
    a = RNG.logistic(size=N) < Z[:, 0]
    frame = pd.DataFrame({"a": a, "z": np.where(SOME, 9_999_999, Z[:, 0]), "w": np.where(SOME[::-1], -999, Z[:, 1])})
    assert graphs.discover(frame).undirected == {frozenset({"a", "z"})}
    with pytest.warns(FairnessWarning, match="'z' repeats 9999999"):
        weights = fit_weights(frame, [["z"]], ["a"])
    assert decision_gap(Z[:, 0], weights).value < 0.06 < 0.3 < decision_gap(Z[:, 0], weights.unadjusted()).value


def test_codes_in_a_binned_column_or_the_target_are_said_to_count_as_amounts():
    frame = table(np.where(SOME, 999, RNG.integers(18, 70, N)))
    assert "taken as real amounts" in auc_and_notes(frame, bins={"x": [30]})[1]
    with pytest.warns(FairnessWarning, match="'x' repeats 999"):
        assert Study(frame, "x", "sex").splits
    assert len(Study(frame, "x", "sex", na_values=[999], missing="drop").frame) == N - SOME.sum()


AREA = RNG.integers(40, size=N)
BY_AREA = (RNG.logistic(size=N) < 1.5 * RNG.normal(size=40)[AREA]).astype(int)


@pytest.mark.parametrize(
    ("codes", "ending", "needs_saying"),
    [
        ([f"{k * 311:05d}" for k in range(40)], "csv", False),
        ([f'="{k * 311:05d}"' for k in range(40)], "csv", False),
        ([f"{k // 2:0{2 + k % 2}d}" for k in range(40)], "csv", False),  # 01 is not 001
        ([f"{k * 311:05d}" for k in range(40)], "xlsx", False),
        ([str(1000 + k) for k in range(40)], "parquet", False),
        ([str(1000 + k) for k in range(40)], "jsonl", False),
        (list(range(40)), "csv", True),
        ([10_007 + 2003 * k for k in range(40)], "parquet", True),
    ],
)
def test_codes_are_levels_or_get_the_advice(codes, ending, needs_saying):
    frame, path = table(np.array(codes)[AREA], BY_AREA), f"t.{ending}"
    if ending == "jsonl":
        frame.to_json(path, orient="records", lines=True)
    else:
        getattr(frame, "to_" + ending.replace("xlsx", "excel"))(path, index=False)
    expected = auc_and_notes(table([f"area {k}" for k in AREA], BY_AREA))[0]
    assert ("`categorical=['x']`" in auc_and_notes(path)[1]) == needs_saying
    for data in (path, frame):
        assert auc_and_notes(data, categorical=["x"] * needs_saying) == (pytest.approx(expected, abs=0.002), "")


def test_ordinary_whole_numbers_get_no_advice():
    frame = table((40 + 10 * Z[:, 0]).round()).assign(children=RNG.poisson(2, N), year=RNG.integers(1990, 2024, N))
    assert auc_and_notes(frame.assign(loan=500 * RNG.integers(2, 19, N), hours=RNG.integers(1, 80, N)))[1] == ""


STEPS = (20 * Z[:, 0] + 100).round().astype(int)
DAYS = pd.to_datetime(18_000 + STEPS, unit="D")
LEVELS = [f"step {step // 10}" for step in STEPS]
ARROW = {
    "decimal": pa.array([decimal.Decimal(int(step)) / 4 for step in STEPS], pa.decimal128(10, 2)),
    "date32": pa.array(DAYS.date),
    "date64": pa.array(DAYS.date, pa.date64()),
    "zoned": pa.array(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "duration": pa.array(pd.to_timedelta(STEPS, unit="s")),
    "time": pa.array([datetime.time(step // 60, step % 60) for step in STEPS]),
    "float16": pa.array(STEPS.astype(np.float16)),
    "uint64": pa.array(STEPS.astype(np.uint64)),
    "large string": pa.array(LEVELS, pa.large_string()),
    "dictionary": pa.array(LEVELS).dictionary_encode(),
    "binary": pa.array([level.encode() for level in LEVELS]),
}
ROWS_OR_NULL = pa.array(np.arange(N), mask=SOME)
TYPES = {
    **{
        f"Arrow {name}": pd.Series(pd.arrays.ArrowExtensionArray(cells.take(ROWS_OR_NULL)))
        for name, cells in ARROW.items()
    },
    "nullable": pd.Series(STEPS, dtype="Int16"),
    "sparse": pd.Series(STEPS).astype(pd.SparseDtype(float)),
    "period": pd.Series(DAYS.to_period("D")),
    "interval": pd.Series(pd.arrays.IntervalArray.from_arrays(STEPS // 10, STEPS // 10 + 1)),
    "timedelta objects": pd.Series([datetime.timedelta(hours=int(step)) for step in STEPS], dtype=object),
    "mixed objects": pd.Series([step // 10 if step > 90 else f"low {step // 10}" for step in STEPS], dtype=object),
}
NESTED = {
    "lists": [["a"], ["a", "b"], []] * (N // 3),
    "records": [{"a": k} for k in range(N)],
    "Arrow lists": pd.arrays.ArrowExtensionArray(pa.array([[1], [2, 3], None] * (N // 3))),
    "complex": Z[:, 1] + 1j,
}


@briefly_trained
@pytest.mark.parametrize("name", TYPES)
@without_charts
def test_every_type_of_column_is_read_as_what_it_is(name):
    frame = table(TYPES[name] if name.startswith("Arrow") else TYPES[name].mask(SOME)).assign(
        a=Z[:, 0] + Z[:, 1] > 0, nothing=None
    )
    sources = [frame]
    if name.startswith("Arrow") or name in ("nullable", "period"):
        frame.to_parquet("t.parquet")
        sources.append("t.parquet")
    for source in sources:
        assert auc_and_notes(source, drop=["a"]) == (pytest.approx(auc_and_notes(table(STEPS))[0], abs=0.02), "")
    assert graphs.discover(frame[["x", "a", "sex"]]).undirected == {frozenset({"x", "a"})}
    assert decision_gap(Z[:, 0], fit_weights(frame, [["x"]], ["a"])).value < 0.3  # unadjusted, it is 0.5


@pytest.mark.parametrize("name", NESTED)
def test_a_column_of_lists_or_records_is_left_out_by_name(name):
    frame = table(Z[:, 0]).assign(tags=NESTED[name])
    sources = [frame] + ([] if name == "complex" else [frame.to_parquet("t.parquet") or "t.parquet"])
    for source in sources:
        auc, notes = auc_and_notes(source)
        assert auc == auc_and_notes(table(Z[:, 0]))[0]
        assert "Left out tags" in notes
    with pytest.warns(graphs.GraphWarning, match="Left out tags"):
        assert "tags" not in graphs.identify(frame, None, "sex")[0].clusters
    assert len(balance_weights(fit_weights(frame, [[]], "sex"), frame)) == N
    for call in (
        lambda: Study(frame, "tags", "sex").frame,
        lambda: Study(frame, "y", "tags").frame,
        lambda: Study(frame, "y", "sex", split_by="tags").splits,
        lambda: fit_weights(frame, [["tags"]], "sex"),
        lambda: graphs.identify(frame, None, "tags"),
    ):
        with pytest.raises(ValueError, match="'tags' holds lists"):
            call()


KINDS = {
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
    "numpy": lambda frame: frame.to_numpy(),
}


@briefly_trained
@pytest.mark.parametrize("kind", KINDS)
@without_charts
def test_other_frames_give_what_pandas_gives_at_every_entry_point(kind):
    frame = applicants()
    other, (sex, income, y) = KINDS[kind](frame), (0, 1, 5) if kind == "numpy" else ("sex", "income", "approved")
    sets = graphs.identify(other, None, sex)[1]
    assert len(sets) == len(graphs.identify(frame, None, "sex")[1]) > 1
    expected = balance_weights(fit_weights(frame, [["income"]], "sex"), frame)
    torch.testing.assert_close(balance_weights(fit_weights(other, [[income]], sex), other).weights, expected.weights)
    study, twin = Study(other, y, sex), Study(frame, "approved", "sex")
    assert torch.equal(study.encoded.encode(other).sort().values, twin.encoded.inputs.sort().values)
    roles = {"sensitive": [sex], "exogenous": [sex], "target": y}
    found = cifair_cli.audit(other, prediction=income, **roles)
    assert found["gap"] == pytest.approx(decision_gap(frame["income"], fit_weights(frame, [[]], "sex")).value)
    if kind in ("polars", "numpy"):
        run = cifair_cli.fit(other, **QUICK | roles)
        (frame.set_axis(range(6), axis=1) if kind == "numpy" else frame).to_csv("t.csv", index=False)
        assert run.predict(other).equals(run.predict("t.csv"))


def test_values_in_place_of_a_name_and_other_things_in_place_of_a_table_say_what_to_pass():
    frame = applicants()
    for call in (
        lambda: Study(frame, "approved", frame["sex"]).frame,
        lambda: fit_weights(frame, [[]], frame["sex"]),
        lambda: cifair_cli.fit(frame, target="approved", sensitive=frame["sex"]),
        lambda: cifair_cli.audit(frame, prediction="income", sensitive=pl.from_pandas(frame)["sex"]),
    ):
        with pytest.raises(ValueError, match="got 600 values. Pass 'sex'"):
            call()
    with pytest.raises(ValueError, match="Pass 'income'"):
        cifair_cli.audit(frame, prediction=frame["income"], sensitive="sex")
    with pytest.raises(ValueError, match="Pass its name"):
        graphs.identify(frame, None, frame["sex"])
    for wrong in (np.zeros((3, 3, 3)), {1, 2}):
        with pytest.raises(TypeError, match="Arrow table or a 2-D numpy array"):
            assert Study(wrong, 0, 1).frame


@pytest.mark.parametrize("labels", [[0, 5, 10], [0.5, 1.0, 2.5], ["01", "02", "10"], pd.Categorical([3, 2, 10])])
@without_charts
def test_predicted_labels_keep_the_targets_type(labels):
    frame = table(Z[:, 0], pd.Series(labels).iloc[np.digitize(Z[:, 0], [-0.5, 0.5])].array)[:300]
    found = cifair_cli.fit(frame, target="y", task="classification", **QUICK).predict(frame)["prediction"]
    assert {(type(label), label) for label in found.tolist()} <= {
        (type(one), one) for one in pd.Series(labels).tolist()
    }


@without_charts
def test_several_yes_or_no_targets_are_labels_on_request_and_never_silently_quantities():
    frame = table(Z[:, 0]).assign(late=np.where(Z[:, 0] + Z[:, 1] < -1, "yes", "no"))
    with pytest.warns(FairnessWarning, match="task='multilabel'"):
        assert Study(frame, ["y", "late"], "sex").encoded.task == "regression"
    run = cifair_cli.fit(frame, target=["y", "late"], task="multilabel", **QUICK | {"trainer": {"max_steps": 60}})
    found, test = run.predict(frame), Study(frame, ["y", "late"], "sex").splits["test"]
    truth = np.column_stack([Y, frame["late"] == "yes"])
    assert list(found) == ["prediction_y", "prediction_late"]
    np.testing.assert_allclose(found.mean(), truth.mean(0), atol=0.04)
    assert run.summary["test"]["auc"] == pytest.approx(roc_auc_score(truth[test], found.iloc[test]))
    with pytest.raises(ValueError, match="'x' has 3000 values"):
        assert Study(frame, ["y", "x"], "sex", task="multilabel").encoded


@pytest.mark.parametrize(
    ("leak", "target"),
    [
        (np.where(Y, "offer", "refusal"), Y),
        (np.where(Y, 1000 + Z[:, 1], np.nan), Y),
        (Y + RNG.random(N) / 2, Y),
        (np.exp(Z[:, 1]), Z[:, 1]),
        (AREA, np.array(list("abc"))[AREA % 3]),
    ],
)
def test_a_column_that_gives_the_target_away_is_named(leak, target):
    frame = table(Z[:, 0], target).assign(later=leak).sort_values("y")
    with pytest.warns(FairnessWarning, match="later alone predicts the target almost exactly"):
        assert Study(frame, "y", "sex").encoded
    assert Study(frame.assign(later=RNG.integers(100, size=N)), "y", "sex").giveaways == []


@pytest.mark.parametrize("target", [Y, Z[:, 0]], ids=["classes", "quantity"])
@without_charts
@pytest.mark.slow
def test_met_never_stands_alone_above_a_useless_model(target):
    options = {"target": "y", "sensitive": "sex", "exogenous": "sex", "max_gap": 0.99, "trainer": {"max_steps": 20}}
    useless, useful = (cifair_cli.fit(table(x, target), **options) for x in (Z[:, 2], Z[:, 0] + Z[:, 1]))
    assert useful.summary["caveats"] == []
    assert useless.summary["verdict"] in ("met", "too few rows to tell")
    assert "no better than a constant" in useless.summary["verdict_in_words"]
    assert '<h1 class="too">' in (useless.path / "report.html").read_text()


def random_table(rng, rows=200):
    steps = rng.integers(6, size=rows)
    makers = [
        lambda: rng.normal(size=rows),
        lambda: np.where(steps == 0, 9999, rng.random(rows)),
        lambda: np.array(["None", "NA ok", "é", "a,b", "1e5", "x"])[steps],
        lambda: np.array(["01", "001", "1", "10", "010", "2"])[steps],
        lambda: np.array(list("fnt"))[steps % 3],
        lambda: np.where(steps % 2, "yes", "no"),
        lambda: pd.array(steps % 2 == 0, dtype="boolean"),
        lambda: pd.Categorical(100 * steps),
        lambda: pd.to_datetime(19_000 + rng.integers(900, size=rows), unit="D"),
        lambda: pd.to_timedelta(rng.integers(10**6, size=rows), unit="s"),
        lambda: np.array([datetime.time(step, 30) for step in steps]),
        lambda: pd.arrays.ArrowExtensionArray(pa.array([decimal.Decimal(int(step)) / 8 for step in steps])),
        lambda: np.where(steps == 1, -7, rng.integers(18, 70, rows)),
        lambda: rng.integers(18, 70, rows),
    ]
    columns = {
        f"c{k}": pd.Series(make()).mask(rng.random(rows) < rng.choice([0, 0.1])) for k, make in enumerate(makers)
    }
    bins = {name: sorted(rng.choice(np.arange(15, 75), rng.integers(1, 5), replace=False)) for name in ("c12", "c13")}
    return pd.DataFrame(columns).assign(sex=SEX[:rows], y=Y[:rows]), {k: list(map(int, v)) for k, v in bins.items()}


@pytest.mark.parametrize("seed", range(20))
def test_rows_in_different_bins_or_common_levels_never_get_the_same_inputs(seed):
    frame, bins = random_table(np.random.default_rng(seed))
    for name in [f"c{k}" for k in range(2, 8)] + list(bins):
        encoder = Encoder.fit(frame[[name]], bins)
        kinds = pd.cut(frame[name], [-99, *bins[name], 99]) if name in bins else frame[name]
        inputs = Encoder(json.loads(json.dumps(encoder.columns))).transform(frame)
        pairs = {(str(kind), row.tobytes()) for kind, row in zip(kinds, inputs, strict=True)}
        assert len(pairs) == len({kind for kind, _ in pairs}) == len({row for _, row in pairs}), name


@pytest.mark.parametrize("seed", range(3))
@without_charts
@pytest.mark.slow
def test_a_row_is_encoded_the_same_in_training_in_predict_and_in_an_export(seed, folder):
    frame, bins = random_table(np.random.default_rng(seed))
    options = {"target": "y", "sensitive": "sex", "bins": bins, "na_values": [-7]}
    run = cifair_cli.fit(frame, **QUICK | options)
    expected = run.model(Study(frame, **options).encoded.inputs).sigmoid().detach()[:, 0]
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    frame[7:8].to_csv("one.csv", index=False)

    export = import_export(run.export("served"))
    for found in (
        *map(run.predict, (frame, "t.csv", "t.parquet")),
        *map(export["predict"], (frame, export["read"]("t.csv"))),
    ):
        np.testing.assert_allclose(found["prediction"], expected, rtol=1e-5)
    np.testing.assert_allclose(run.predict("one.csv")["prediction"], expected[7:8], rtol=1e-5)


def test_many_names_of_any_type_are_not_taken_for_values():
    frame = pd.DataFrame(Z[:100].repeat(4, 1) > 0, columns=np.arange(12) / 2).assign(sex=SEX[:100])
    study = Study(frame, None, "sex", admissible=[[name] for name in frame.columns[:5]], drop=frame.columns[5:11])
    assert (study.admissible, len(study.roles.features)) == ([0, 0.5, 1, 1.5, 2], 7)
