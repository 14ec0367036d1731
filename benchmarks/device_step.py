"""Whole training steps on any device: with no term, with fairret's, and with our budgets. The data are invented.

python -m benchmarks.device_step --device cuda
"""

import argparse
import contextlib
import dataclasses
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

from cifair_reg import Budget, FairnessBudget, FairnessWarning, PropensityWeights

Term = Callable[[Tensor, Tensor], Tensor | int]
ROWS, FEATURES, WORDS = 20_000, 64, 16_000
BUDGETS = {
    "At every threshold": Budget(max_gap=0.05),
    "At a threshold": Budget(max_gap=0.05, threshold=0),
    "At a top share": Budget(min_ratio=0.8, top=0.2),
}


class Transformer(nn.Module):
    """An encoder with the width and depth of BERT's base model, and one output."""

    def __init__(self, tokens: int) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(WORDS, 768), nn.Parameter(torch.zeros(tokens, 768))
        layers = (nn.TransformerEncoderLayer(768, 12, 3072, batch_first=True, norm_first=True) for _ in range(12))
        self.layers, self.head = nn.Sequential(*layers, nn.LayerNorm(768)), nn.Linear(768, 1)

    def forward(self, words: Tensor) -> Tensor:
        return self.head(self.layers(self.words(words) + self.places).mean(1))


@dataclasses.dataclass(frozen=True)
class Task:
    name: str
    model: nn.Module
    inputs: Tensor
    batch: int


def task_of(name: str, tokens: int, batch: int | None) -> Task:
    if name == "transformer":
        return Task("Transformer", Transformer(tokens), torch.randint(WORDS, (ROWS, tokens)), batch or 32)
    model = nn.Sequential(nn.Linear(FEATURES, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    return Task("Small network", model, torch.randn(ROWS, FEATURES), batch or 256)


def terms_for(group: Tensor, device: torch.device) -> dict[str, Term]:
    terms: dict[str, Term] = {"No term": lambda out, rows: 0}
    try:
        from fairret.loss import NormLoss
        from fairret.statistic import PositiveRate
    except ImportError:
        warnings.warn("fairret is not installed, so the table leaves it out.", stacklevel=1)
    else:
        fairret, groups = NormLoss(PositiveRate()), one_hot(group).float().to(device)
        terms["fairret"] = lambda out, rows: fairret(out, groups[rows])
    table = PropensityWeights(torch.randn(ROWS).mul(0.3).exp(), group)
    return terms | {name: FairnessBudget(table, budget=budget) for name, budget in BUDGETS.items()}


def milliseconds(task: Task, device: torch.device, steps: int, turns: int, bf16: bool) -> dict[str, float]:
    """The median over the turns of a step's mean time. The terms take turns, after one turn each to warm up.

    The device is awaited only at the ends of a turn, so a term that stalls its queue pays for that. All terms train one
    model. The groups' scores are set apart, so that the budgets have a gap to work on.
    """
    group = torch.arange(ROWS) % 2
    terms, model, x = terms_for(group, device), task.model.to(device), task.inputs.to(device)
    y, apart = torch.rand(ROWS, 1).round().to(device), (group[:, None] - 0.5).to(device)
    optimizer, synchronize = torch.optim.AdamW(model.parameters(), 1e-5), torch.get_device_module(device).synchronize

    def turn(term: Term) -> float:
        batches = torch.randint(ROWS, (steps, task.batch)).to(device)
        synchronize()
        start = time.perf_counter()
        for rows in batches:
            with torch.autocast(device.type, torch.bfloat16) if bf16 else contextlib.nullcontext():
                out = model(x[rows])
            out = out.float() + apart[rows]
            optimizer.zero_grad()
            (binary_cross_entropy_with_logits(out, y[rows]) + term(out, rows)).backward()
            optimizer.step()
        synchronize()
        return 1000 * (time.perf_counter() - start) / steps

    _, *timed = ({name: turn(term) for name, term in terms.items()} for _ in range(1 + turns))
    return {name: statistics.median(times[name] for times in timed) for name in terms}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--models", nargs="+", choices=["small", "transformer"], default=["small", "transformer"])
    parser.add_argument("--steps", type=int, default=64, help="in a turn; enough to hold a budget's updates")
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--batch", type=int, help="by default 256 for the small network and 32 for the transformer")
    parser.add_argument("--tokens", type=int, default=128)
    parser.add_argument("--bf16", action="store_true", help="run the model in mixed precision")
    options = parser.parse_args(arguments)
    device, name = options.device, f"{options.device.type} ({platform.machine()})"
    if device.type == "cuda":
        torch.cuda.set_device(device.index or 0)
        name = torch.cuda.get_device_name(device)
    print(f"{name}, torch {torch.__version__}, {'bf16' if options.bf16 else 'float32'}\n")
    print("| Model | Term | Step (ms) | Added |\n|---|---|--:|--:|")
    for model in options.models:
        torch.manual_seed(0)
        task = task_of(model, options.tokens, options.batch)
        label = f"{task.name}, {sum(one.numel() for one in task.model.parameters()):,} parameters, batch {task.batch}"
        with warnings.catch_warnings(action="ignore", category=FairnessWarning):
            times = milliseconds(task, device, options.steps, options.turns, options.bf16)
        for term, taken in times.items():
            print(f"| {label} | {term} | {taken:.3f} | {taken / times['No term'] - 1:+.1%} |", flush=True)


if __name__ == "__main__":
    main()
