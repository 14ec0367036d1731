"""Watching the unfairness of a module that knows nothing of this library."""

import lightning
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset

from cifair_reg import PropensityModel
from datamodules import SCM
from lightning_modules import FairnessMonitor


class Existing(lightning.LightningModule):
    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.linear = torch.nn.Linear(n_features, 1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.linear(x)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        x, y = batch
        return torch.nn.functional.mse_loss(self(x), y)

    def validation_step(self, batch: list[torch.Tensor]) -> None:
        self.log("val/loss", self.training_step(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.05)


lightning.seed_everything(0)
scm = SCM.random(seed=15)  # stands in for your table
frame = scm.sample(4000)
dataset = TensorDataset(*(torch.tensor(part.to_numpy()).float() for part in (frame.drop(columns="y"), frame[["y"]])))
train, val = range(3000), range(3000, 4000)

causes = sorted({cause for column in scm.sensitive for cause in scm.dag.pred[column]} - set(scm.sensitive))
propensity = PropensityModel([causes], scm.sensitive).fit(frame.iloc[train])
with_weights = TensorDataset(*dataset[val], torch.tensor(propensity.transform(frame.iloc[val])))
monitor = FairnessMonitor(propensity, val_batches=DataLoader(with_weights, batch_size=500))

trainer = lightning.Trainer(max_epochs=5, devices=1, callbacks=[monitor], enable_progress_bar=False)
trainer.fit(Existing(frame.shape[1] - 1), *(DataLoader(Subset(dataset, rows), batch_size=250) for rows in (train, val)))
print(f"validation gap {trainer.callback_metrics['val/gap']:.2f}")
