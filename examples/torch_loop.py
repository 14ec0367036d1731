"""A fairness budget in a plain torch loop."""

import copy

import torch
from torch.utils.data import DataLoader, TensorDataset, random_split

import graphs
from cifair_reg import FairnessBudget, WithRows, decision_gap, fit_weights
from datamodules import SCM

torch.manual_seed(0)
scm = SCM.random(seed=15)  # stands in for your table
frame = scm.sample(20_000)
features = frame.drop(columns="y")
x, y = torch.tensor(features.to_numpy()).float(), torch.tensor(frame[["y"]].to_numpy()).float()
train, val, test = random_split(WithRows(TensorDataset(x, y)), [0.6, 0.1, 0.3])

cpdag, sets = graphs.identify(features.iloc[train.indices], scm.clusters, "A")
table = fit_weights(features, sets, scm.sensitive, fit_rows=train.indices)

for max_gap in (1.0, 0.1):  # a budget of 1 is as good as none
    fairness = FairnessBudget(table, max_gap=max_gap)
    model = torch.nn.Sequential(torch.nn.Linear(x.shape[1], 32), torch.nn.ReLU(), torch.nn.Linear(32, 1))
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.005)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 6)
    ranked = {}
    for _ in range(6):
        for inputs, target, rows in DataLoader(train, batch_size=64, shuffle=True):
            out = model(inputs)
            loss = torch.nn.functional.mse_loss(out, target) + fairness(out, rows)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        schedule.step()
        out = model(x[val.indices]).detach()
        fairness.observe(out, val.indices)
        ranked[fairness.objective(torch.nn.functional.mse_loss(out, y[val.indices]))] = copy.deepcopy(model)
    fairness.notify_if_unmet()
    model = ranked[min(ranked)]
    gap = decision_gap(model(x[test.indices]), table, test.indices)
    rmse = (model(x[test.indices]) - y[test.indices]).square().mean().sqrt() / y.std()
    print(f"budget {max_gap}: weight {fairness.penalty_weight:.1f}, relative RMSE {rmse:.2f}, test gap {gap.value:.2f}")
