"""A fairness budget under Accelerate. Run it with python, or on several devices with `accelerate launch`."""

import copy

import numpy as np
import pandas as pd
import torch
from accelerate import Accelerator
from torch.utils.data import DataLoader, TensorDataset, random_split

from cifair_reg import FairnessBudget, PropensityModel, decision_gap

torch.manual_seed(0)
group = torch.randint(2, (10_000,))  # stands in for your table
x = torch.stack([torch.randn(10_000), torch.randn(10_000) + 1.5 * group, group], 1)
y = (x[:, :2].sum(1) + torch.randn(10_000) > 0.75).long()
frame = pd.DataFrame({"group": np.array(["a", "b"])[group]})
propensity = PropensityModel([[]], "group").fit(frame)
weights = torch.tensor(propensity.transform(frame))
train, val, test = random_split(TensorDataset(x, y, weights), [0.55, 0.15, 0.3])

accelerator = Accelerator(gradient_accumulation_steps=2)
network = torch.nn.Linear(3, 2)
optimizer = torch.optim.Adam(network.parameters(), 0.01)
model, optimizer, loader = accelerator.prepare(network, optimizer, DataLoader(train, batch_size=16, shuffle=True))
fairness = FairnessBudget(propensity, max_gap=0.1, multiclass=True)
accelerator.register_for_checkpointing(fairness)  # save_state then holds its weight

ranked = {}
for _ in range(4):
    for inputs, target, carried in loader:
        with accelerator.accumulate(model):
            logits = model(inputs)
            accelerator.backward(torch.nn.functional.cross_entropy(logits, target) + fairness(logits, carried))
            optimizer.step()
            optimizer.zero_grad()
    with torch.no_grad():  # every rank passes all of these rows, and each counts once
        logits = network(x[val.indices].to(accelerator.device))
        fairness.observe(logits, weights[val.indices])
        val_loss = torch.nn.functional.cross_entropy(logits, y[val.indices].to(accelerator.device))
    ranked[fairness.objective(val_loss)] = copy.deepcopy(network.state_dict())
fairness.notify_if_unmet()
network.load_state_dict(ranked[min(ranked)])

scores = network(x[test.indices].to(accelerator.device)).softmax(1).cpu()
accuracy = (scores.argmax(1) == y[test.indices]).float().mean()
gap = decision_gap(scores, propensity.weigh(frame.iloc[test.indices]))
accelerator.print(f"test accuracy {accuracy:.2f}, gap {gap.value:.2f}")
accelerator.end_training()
