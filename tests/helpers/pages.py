"""The code blocks of the docs."""

import re

import torch
from torch.utils.data import TensorDataset

from tests.helpers.tables import applicants


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_blocks(sources, rows=2000, device="cpu"):
    """Runs them in order, given the names that a reader is assumed to have, and returns all names."""
    torch.manual_seed(0)
    frame = applicants(rows).assign(race=lambda f: f.index % 3 == 0)
    x = torch.tensor(frame.assign(male=frame["sex"] == "male")[["income", "debt", "male"]].to_numpy(float)).float()
    x, y = (x - x.mean(0)) / x.std(0), torch.tensor((frame[["approved"]] == "yes").to_numpy()).float()
    model = torch.nn.Linear(3, 1).to(device)
    names = {"frame": frame.drop(columns="approved"), "dataset": TensorDataset(x, y), "model": model, "device": device}
    names |= {"criterion": torch.nn.BCEWithLogitsLoss(), "optimizer": torch.optim.Adam(model.parameters(), 0.02)}
    for source in sources:
        exec(source, names)
    return names
