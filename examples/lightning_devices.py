"""A fair regressor on two devices. The result is that of one device: the batch size is global."""

import lightning
from torch import nn

from datamodules import SyntheticDataModule
from lightning_modules import FairRegressor

if __name__ == "__main__":
    lightning.seed_everything(0)
    data = SyntheticDataModule(rows=8000)
    backbone = nn.Sequential(nn.Linear(data.n_features, 32), nn.ReLU(), nn.Linear(32, data.n_outputs))
    model = FairRegressor(backbone, penalty_weight=10, warmup_steps=20, learning_rate=0.01)
    trainer = lightning.Trainer(devices=2, strategy="ddp", max_epochs=15, enable_progress_bar=False)
    trainer.fit(model, data)
    (result,) = trainer.test(model, data, verbose=False)
    if trainer.is_global_zero:
        print(f"test RMSE {result['test/rmse']:.2f}, gap {result['test/gap']:.2f}")
