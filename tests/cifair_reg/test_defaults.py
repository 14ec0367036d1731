"""Cases that the paper's SCMs lack, in which a default of the loss beats the published choice."""

import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch import nn

from benchmarks.truth import kolmogorov_gap, uneven_groups
from cifair_reg import InterventionalFairnessLoss, PropensityWeights, fit_weights, unfairness_per_set

FRAME, FRESH = uneven_groups(5000, 0), uneven_groups(20_000, 1)
TABLE = fit_weights(FRAME, [[]], ["group"])


def inputs_of(frame):
    return torch.tensor(pd.get_dummies(frame.drop(columns="repaid")).to_numpy(float)).float()


def auc_and_gap(penalty):
    """Of a network trained with the penalty, on new rows. The gap is that of the two large groups."""
    torch.manual_seed(0)
    x, y = inputs_of(FRAME), torch.tensor(FRAME[["repaid"]].to_numpy()).float()
    network = nn.Sequential(nn.Linear(x.shape[1], 16), nn.SiLU(), nn.Linear(16, 1))
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for step in range(300):
        rows = torch.randperm(len(x))[:1024]
        out = network(x[rows])
        loss = nn.functional.binary_cross_entropy_with_logits(out, y[rows]) + min(step / 3, 20) * penalty(out, rows)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    scores = network(inputs_of(FRESH)).detach().numpy()
    return roc_auc_score(FRESH["repaid"], scores), kolmogorov_gap([scores[FRESH["group"] == name] for name in "ab"])


def test_counting_tiny_groups_equally_costs_accuracy():
    auc, gap = auc_and_gap(InterventionalFairnessLoss(TABLE))
    equal = auc_and_gap(
        lambda out, rows: unfairness_per_set(out, TABLE.weights[rows], TABLE.group[rows], n_groups=4)[0]
    )
    assert gap < 0.05
    assert auc > equal[0] + 0.03


def test_a_fixed_bandwidth_misses_scores_in_small_units():
    default, fixed = (InterventionalFairnessLoss(TABLE, bandwidth=bandwidth) for bandwidth in (None, 1.0))
    assert auc_and_gap(lambda out, rows: default(out / 100, rows))[1] < 0.05
    assert auc_and_gap(lambda out, rows: fixed(out / 100, rows))[1] > 0.3


@pytest.mark.slow
def test_an_absolute_temperature_averages_away_the_one_right_set_among_many():
    """Copies of one set stand in for the many that adjust for effects. A far larger weight does not make up for it."""
    both = fit_weights(FRAME, [[], list(FRAME.columns.drop(["group", "repaid"]))], ["group"])
    table = PropensityWeights(both.weights[:, [0] + [1] * 31], both.group)
    relative, absolute = (InterventionalFairnessLoss(table, relative_temperature=one) for one in (True, False))
    auc, gap = auc_and_gap(lambda out, rows: relative(out, rows) / 4)
    averaged = auc_and_gap(lambda out, rows: absolute(out, rows) * 4)
    assert auc > averaged[0] + 0.01
    assert gap < averaged[1]
