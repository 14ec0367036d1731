"""A fair regressor on two devices. The result is that of one device: the batch size is global."""

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from datamodules import SyntheticDataModule
from lightning_modules import FairRegressor

if __name__ == "__main__":
    lightning.seed_everything(0)
    data = SyntheticDataModule(rows=40_000, batch_size=512)
    backbone = nn.Sequential(nn.Linear(data.n_features, 32), nn.ReLU(), nn.Linear(32, data.n_outputs))
    model = FairRegressor(backbone, max_gap=0.1, learning_rate=0.01, schedule="cosine")
    best = ModelCheckpoint(monitor="val/objective")
    trainer = lightning.Trainer(devices=2, strategy="ddp", max_epochs=5, callbacks=[best], enable_progress_bar=False)
    trainer.fit(model, data)
    (result,) = trainer.test(model, data, ckpt_path="best", weights_only=True, verbose=False)
    if trainer.is_global_zero:
        gap, low, high = (result[f"test/gap{end}"] for end in ("", "_low", "_high"))
        print(f"test RMSE {result['test/rmse']:.2f}, gap {gap:.2f}, from {low:.2f} to {high:.2f}")
