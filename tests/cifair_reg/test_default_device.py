"""What is computed on the host stays there, whatever torch's default device. Any tensor on "meta" would show."""

import contextlib
import io

import pytest
import torch
from sklearn.linear_model import LogisticRegression

import cifair_reg
from cifair_reg import Budget, PropensityModel, PropensityWeights
from tests.helpers.marks import briefly_trained
from tests.helpers.months import FEATURES, inputs, month

FRAME = month(1000)
X, ROWS = inputs(FRAME), torch.arange(1000)
SCORES, CUT_OFF = X[:, 1], Budget(max_gap=0.05, threshold=0)


def reloaded(saved):
    saved.save(file := io.BytesIO())
    return type(saved).load(io.BytesIO(file.getvalue()))


def weights(table):
    model = PropensityModel([["age"]], "married", ["town"]).fit(FRAME)
    own = reloaded(PropensityWeights(table.weights, table.group).for_training(range(500)))
    balanced = cifair_reg.balance_weights(cifair_reg.fit_weights(FRAME, [["age"]], ["married"]), FRAME)
    tensors = own.normalised, own.effective_sizes(), own.unadjusted().weights, balanced.weights, model.transform(FRAME)
    return [one.tolist() for one in tensors], next(iter(cifair_reg.GroupBalancedBatchSampler(table, 100)))


def measures(table):
    return (
        cifair_reg.decision_gap(SCORES, table, budget=CUT_OFF).in_words(),
        cifair_reg.hidden_confounding(SCORES, table, max_gap=0.1).in_words(),
        cifair_reg.provable_budget(table).in_words(),
        str(cifair_reg.selection_rates(SCORES, table, top=0.3)),
        str(cifair_reg.explain_gap(SCORES, table, FRAME, top=0.3)),
        str(cifair_reg.who_gains(SCORES, X[:, 2], table, top=0.3)),
    )


def metrics(table):
    with torch.device("cpu"):  # a metric gives its result on the device that it was made on
        both = cifair_reg.InterventionalDecisionGap(table), cifair_reg.InterventionalUnfairness(table)
    return [float(metric(SCORES, ROWS)) for metric in both], both[0].details()


def loss(table):
    term, scores = cifair_reg.InterventionalFairnessLoss(table, memory=100), SCORES.clone().requires_grad_()
    return [torch.autograd.grad(term(scores, ROWS), scores)[0].tolist() for _ in range(2)]


def repairs(table):
    corrections = (cifair_reg.fit_correction(SCORES, X, table, budget=budget) for budget in (None, CUT_OFF))
    maps = reloaded(cifair_reg.fit_repair(SCORES, table))
    return maps(SCORES, table.group).tolist(), [reloaded(one)(SCORES, X).tolist() for one in corrections]


def estimator(_):
    frame = FRAME[FEATURES].assign(married=FRAME["married"] == "yes")
    fitted = cifair_reg.RepairedClassifier(LogisticRegression(), "married", random_state=0).fit(frame, FRAME["repaid"])
    return fitted.predict_proba(frame).tolist()


@contextlib.contextmanager
def set_as_default(device):
    torch.set_default_device(device)
    try:
        yield
    finally:
        torch.set_default_device(None)


@briefly_trained
@pytest.mark.parametrize("compute", [weights, measures, metrics, loss, repairs, estimator])
def test_results_do_not_depend_on_the_default_device(compute):
    found = []
    for context in (contextlib.nullcontext, torch.device, set_as_default):
        table = cifair_reg.fit_weights(FRAME, [["age"]], ["married"])
        with context("meta"):
            found.append(compute(table))
            assert torch.empty(0).is_meta == (context is not contextlib.nullcontext)
    assert found[0] == found[1] == found[2]
