"""A fairness budget in a plain torch loop."""

import copy

import torch
from torch.utils.data import DataLoader, TensorDataset, random_split

import graphs
from cifair_reg import FairnessBudget, PropensityModel, decision_gap
from datamodules import SCM

torch.manual_seed(0)
scm = SCM.random(seed=15)  # stands in for your table
frame = scm.sample(20_000)
features = frame.drop(columns="y")
x, y = torch.tensor(features.to_numpy()).float(), torch.tensor(frame[["y"]].to_numpy()).float()
train, val, test = (part.indices for part in random_split(range(len(frame)), [0.6, 0.1, 0.3]))

cpdag, sets = graphs.identify(features.iloc[train], scm.clusters, "A")
propensity = PropensityModel(sets, scm.sensitive).fit(features.iloc[train])
dataset = TensorDataset(x[train], y[train], torch.tensor(propensity.transform(features.iloc[train])))
val_weights = propensity.transform(features.iloc[val])

for max_gap in (1.0, 0.1):  # a budget of 1 is as good as none
    fairness = FairnessBudget(propensity, max_gap=max_gap)
    model = torch.nn.Sequential(torch.nn.Linear(x.shape[1], 32), torch.nn.ReLU(), torch.nn.Linear(32, 1))
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.005)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 6)
    ranked = {}
    for _ in range(6):
        for inputs, target, weights in DataLoader(dataset, batch_size=64, shuffle=True):
            out = model(inputs)
            loss = torch.nn.functional.mse_loss(out, target) + fairness(out, weights)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        schedule.step()
        out = model(x[val]).detach()
        fairness.observe(out, val_weights)
        ranked[fairness.objective(torch.nn.functional.mse_loss(out, y[val]))] = copy.deepcopy(model)
    fairness.notify_if_unmet()
    model = ranked[min(ranked)]
    gap = decision_gap(model(x[test]), propensity.weigh(features.iloc[test]))
    rmse = (model(x[test]) - y[test]).square().mean().sqrt() / y.std()
    print(f"budget {max_gap}: weight {fairness.penalty_weight:.1f}, relative RMSE {rmse:.2f}, test gap {gap.value:.2f}")
