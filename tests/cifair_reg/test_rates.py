import numpy as np
import pandas as pd
import pytest
from fairlearn import metrics
from scipy.special import expit
from scipy.stats import binomtest

import cifair_cli
from cifair_reg import PropensityWeights, fit_weights, selection_rates
from tests.helpers.command import cifair


def people(rows=4000, seed=0, **forced):
    """z causes sex and the score. Race is independent of both."""
    rng = np.random.default_rng(seed)
    z = rng.integers(3, size=rows)
    frame = pd.DataFrame({"z": z, "sex": np.where(rng.random(rows) < expit(z - 1), "m", "f")})
    frame = frame.assign(race=rng.choice(["a", "b, c", "=d"], rows, p=[0.6, 0.3, 0.1]), w=rng.integers(1, 4, rows))
    frame = frame.assign(**forced)
    score = expit(z - 1.5 + 0.5 * (frame["sex"] == "m") + (frame["race"] == "a") + rng.normal(size=rows))
    return frame.assign(score=score, y=(rng.random(rows) < score).astype(int))


@pytest.mark.parametrize("weight", [None, "w"])
def test_observed_rates_ratios_and_errors_equal_fairlearns(weight):
    frame = people()
    table = fit_weights(frame, [["z"]], ["sex", "race"], weight=weight)
    found, chosen = selection_rates(frame["score"], table, threshold=0.6, target=frame["y"]), frame["score"] >= 0.6
    theirs = {"rate": metrics.selection_rate}
    theirs |= {name: getattr(metrics, name) for name in ("false_positive_rate", "false_negative_rate")}
    weights = {} if weight is None else {"sample_weight": frame["w"]}
    for by in (["sex"], ["race"], ["sex", "race"]):
        own, given = found[found["by"] == ", ".join(by)], {"y_true": frame["y"], "y_pred": chosen.astype(int)}
        given["sensitive_features"] = frame[by]
        expected = metrics.MetricFrame(metrics=theirs, sample_params=dict.fromkeys(theirs, weights), **given).by_group
        np.testing.assert_allclose(own[list(theirs)], expected, rtol=1e-6)
        assert own["ratio"].min() == pytest.approx(metrics.demographic_parity_ratio(**given, **weights))
        assert own["selected"].tolist() == chosen.groupby([frame[name] for name in by]).sum().tolist()


def test_rates_under_intervention_are_those_of_forced_samples():
    frame = people(30_000)
    found = selection_rates(frame["score"], fit_weights(frame, [["z"]], ["sex", "race"]), threshold=0.6).set_index(
        "group"
    )
    for name, forced in {
        "sex=f": {"sex": "f"},
        "race=a": {"race": "a"},
        "sex=m, race=a": {"sex": "m", "race": "a"},
    }.items():
        truth = (people(200_000, 1, **forced)["score"] >= 0.6).mean()
        assert found.loc[name, "intervened_rate"] == pytest.approx(truth, abs=0.012)
    assert found.loc["sex=f", "intervened_rate"] > found.loc["sex=f", "rate"] + 0.04


@pytest.mark.parametrize(("selected", "rows"), [(0, 10), (1, 10), (19, 5000), (4990, 5000), (20, 80), (900, 2000)])
def test_a_rates_interval_is_exact_at_small_counts_and_otherwise_wilsons(selected, rows):
    chosen, table = (
        np.tile(np.arange(rows) < selected, 2),
        PropensityWeights(np.ones(2 * rows), np.repeat([0, 1], rows)),
    )
    line = selection_rates(chosen, table, threshold=1).iloc[0]
    expected = binomtest(selected, rows).proportion_ci(
        method="exact" if min(selected, rows - selected) < 20 else "wilson"
    )
    assert (line["rate_low"], line["rate_high"]) == pytest.approx(tuple(expected), abs=1e-4)


def test_the_interval_of_a_ratio_covers_the_true_one():
    rng, group, covered = np.random.default_rng(0), np.repeat([0, 1], [80, 300]), []
    for _ in range(200):
        chosen = rng.random(380) < np.where(group, 0.5, 0.2)
        line = selection_rates(chosen, PropensityWeights(np.ones(380), group), threshold=1).iloc[0]
        covered.append(line["ratio_low"] <= 0.4 <= line["ratio_high"])
    assert 0.91 < np.mean(covered) < 0.99


@pytest.mark.parametrize(
    ("scores", "options", "selected"),
    [
        (range(101), {}, 50),
        (range(100), {"top": 0.2}, 20),
        ([0] * 30 + [1] * 70, {}, 70),
        ([0] * 90 + [1] * 10, {}, 10),
    ],
)
def test_the_cut_off_is_the_median_or_the_top_share_as_ties_allow(scores, options, selected):
    table = PropensityWeights(np.ones(len(scores)), np.arange(len(scores)) % 2)
    assert selection_rates(list(scores), table, **options)["selected"].sum() == selected


def test_an_audit_writes_rates_and_errors_from_a_target_in_words_with_gaps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = people()
    frame.assign(y=frame["y"].map({0: "refused", 1: "hired"}).mask(frame.index < 100)).to_csv("t.csv", index=False)
    audit = "audit t.csv --prediction score --target y --sensitive race,sex --exogenous race,sex"
    cifair(f"{audit} --top 0.25 --out run")
    found, known = pd.read_csv("run/rates.csv").set_index("group"), frame[100:].query("sex == 'f'")
    assert found.loc[["sex=f", "sex=m"], ["rows", "selected"]].sum().tolist() == [4000, 1000]
    assert found.loc["sex=f", "mean_outcome"] == pytest.approx(known["y"].mean())
    assert found.loc["sex=f", "calibration_error"] < 0.04
    assert "top 25% of scores" in (tmp_path / "run/report.html").read_text()
    cifair(f"{audit} --top 0.25 --threshold -1", 2)
    noise = cifair_cli.audit(
        frame.assign(y=frame["y"][::-1].to_numpy()), prediction="score", target="y", sensitive="sex", exogenous="sex"
    )
    assert "no better than a constant" in noise["verdict_in_words"]
