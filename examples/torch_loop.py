"""The penalty in a plain torch loop."""

import torch
from torch.utils.data import DataLoader, TensorDataset, random_split

import graphs
from cifair_reg import InterventionalFairnessLoss, WithRows, balance_weights, decision_gap, fit_weights
from datamodules import SCM

torch.manual_seed(0)
scm = SCM.random(seed=15)  # stands in for your table
frame = scm.sample(8000)
features = frame.drop(columns="y")
x, y = torch.tensor(features.to_numpy()).float(), torch.tensor(frame[["y"]].to_numpy()).float()
train, test = random_split(WithRows(TensorDataset(x, y)), [0.6, 0.4])

cpdag, sets = graphs.identify(features.iloc[train.indices], scm.clusters, "A")
table = fit_weights(features, sets, scm.sensitive, fit_rows=train.indices)
fairness = InterventionalFairnessLoss(balance_weights(table, features, rows=train.indices))

for penalty_weight in (0, 10):
    model = torch.nn.Sequential(torch.nn.Linear(x.shape[1], 32), torch.nn.ReLU(), torch.nn.Linear(32, 1))
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
    for _ in range(20):
        for inputs, target, rows in DataLoader(train, batch_size=800, shuffle=True):
            out = model(inputs)
            loss = torch.nn.functional.mse_loss(out, target) + penalty_weight * fairness(out, rows)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    gap = decision_gap(model(x[test.indices]), table, test.indices)
    print(f"penalty weight {penalty_weight}: test gap {gap.value:.2f} ({gap.low:.2f} to {gap.high:.2f})")
