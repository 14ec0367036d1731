"""A module whose low outputs are favourable trains and is judged as its mirror image is."""

import copy
import dataclasses

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from cifair_reg import Budget, fit_weights
from lightning_modules import FairClassifier, FairRegressor
from tests.helpers.decisions import borrowers, ratio
from tests.helpers.training import trainer

FRAME = borrowers(4000)
TABLE, X = fit_weights(FRAME, [[]], "g"), torch.tensor(FRAME[["x", "z"]].to_numpy()).float()


def after_training(task, network, y, budget):
    def loader(rows):
        return DataLoader(rows, 100, collate_fn=lambda own: (X[own], y[own], torch.tensor(own)))

    module, one = task(network, TABLE, budget=budget, learning_rate=0.05), trainer(max_epochs=3)
    one.fit(module, loader(range(3000)))
    assert module.fairness_budget.penalty_weight > 0
    (logged,) = one.test(module, loader(range(3000, 4000)), verbose=False)
    return logged, torch.cat(one.predict(module, loader(range(3000, 4000))))


@pytest.mark.parametrize(
    ("task", "budget"),
    [
        (FairClassifier, Budget(min_ratio=0.9, threshold=0.7, reference="a")),
        (FairClassifier, Budget(max_gap=0.03, top=0.3, equal="opportunity")),
        (FairRegressor, Budget(min_ratio=0.8, top=0.3)),
    ],
    ids=str,
)
def test_turning_the_target_round_and_saying_so_changes_no_figure(task, budget):
    torch.manual_seed(0)
    network = nn.Linear(2, 1)
    mirrored = copy.deepcopy(network)
    mirrored.load_state_dict({name: -value for name, value in network.state_dict().items()})
    y = torch.tensor(FRAME["repaid"]) if task is FairClassifier else -X.sum(1)
    low = dataclasses.replace(budget, favourable="low", threshold=budget.threshold and 1 - budget.threshold)
    first, _ = after_training(task, network, y, budget)
    second, predictions = after_training(task, mirrored, 1 - y if task is FairClassifier else -y, low)
    assert second == pytest.approx(first, abs=0.005)
    if budget.threshold is not None:
        assert second["test/ratio"] == pytest.approx(ratio(predictions <= low.threshold, FRAME["g"][3000:], "a"))
