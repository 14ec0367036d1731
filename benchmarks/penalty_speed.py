"""The penalty's forward and backward time on one thread, beside fairret and geomloss in the same run."""

import itertools
import timeit
import tracemalloc
import warnings
from collections.abc import Callable

import torch
from fairret.loss import NormLoss
from fairret.statistic import PositiveRate
from geomloss import SamplesLoss
from torch import Tensor
from torch.profiler import profile

from cifair_reg import FairnessBudget, InterventionalFairnessLoss, PropensityWeights

# Rows, sets, groups and outputs. `benchmarks.headline` times 4 and 64 sets on 4,096 rows.
CASES = [
    (256, 4, 8, 1),
    (4096, 256, 8, 1),
    (16384, 64, 8, 1),
    (65536, 64, 8, 1),
    (4096, 4, 64, 1),
    (4096, 4, 8, 10),
    (4096, 64, 8, 10),
]
Step = Callable[[], None]


def milliseconds(steps: list[Step], rounds: int) -> list[float]:
    """Each step's best time. The steps take turns, so a busy spell of the machine hits them all."""
    times = [[timeit.timeit(step, number=3) / 3 for step in steps] for _ in range(rounds)]
    return [1000 * min(column) for column in zip(*times, strict=True)]


def allocated_megabytes(step: Step) -> float:
    """All that torch allocates, plus the most that numpy holds at once."""
    tracemalloc.start()
    step()
    in_numpy = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with profile(profile_memory=True) as trace:
        step()
    return (in_numpy + sum(max(event.self_cpu_memory_usage, 0) for event in trace.events())) / 2**20


def _steps(n_rows: int, sets: int, groups: int, outputs: int) -> tuple[Tensor, PropensityWeights, Step, Step]:
    scores = torch.randn(n_rows, outputs, requires_grad=True)
    group, rows = torch.arange(n_rows) % groups, torch.randperm(n_rows)
    table = PropensityWeights(torch.rand(n_rows, sets) + 0.5, group)
    ours, fairret = InterventionalFairnessLoss(table), NormLoss(PositiveRate())
    one_hot = torch.nn.functional.one_hot(group).float()

    def our_step() -> None:
        ours(scores, rows).backward()

    def fairret_step() -> None:  # fairret takes one output
        fairret(scores[:, :1] if outputs > 1 else scores, one_hot).backward()

    return scores, table, our_step, fairret_step


def beside_fairret(n_rows: int, sets: int) -> list[float]:
    return milliseconds(list(_steps(n_rows, sets, 8, 1)[2:]), 200)


def measure(n_rows: int, sets: int, groups: int, outputs: int, rounds: int) -> str:
    scores, table, our_step, fairret_step = _steps(n_rows, sets, groups, outputs)
    mmd = SamplesLoss("gaussian", blur=1)
    members = [(table.group == g).nonzero()[:, 0] for g in range(groups)]

    def geomloss_step() -> None:
        for weights, (g, h) in itertools.product(table.weights.T, itertools.combinations(members, 2)):
            mmd(weights[g] / weights[g].sum(), scores[g], weights[h] / weights[h].sum(), scores[h]).backward()

    mine, peer = milliseconds([our_step, fairret_step], rounds)
    pairwise = f"{1000 * timeit.timeit(geomloss_step, number=1):.0f}" if n_rows * sets <= 4096 * 64 else "-"
    return (
        f"| {n_rows} | {sets} | {groups} | {outputs} | {mine:.2f} | {peer:.2f} | {mine / peer:.2f} | {pairwise} "
        f"| {allocated_megabytes(our_step):.1f} |"
    )


def budget_line(groups: int, sets: int) -> str:
    """Whole epochs in batches of 32, so that the checks count."""
    group = torch.arange(50_000) % groups
    table, scores = (
        PropensityWeights(torch.rand(len(group), sets) + 0.5, group),
        torch.randn(len(group)) + group / groups,
    )
    batches = [(scores[rows].requires_grad_(), rows) for rows in torch.randperm(len(group)).split(32)]
    penalties = FairnessBudget(table, max_gap=0.1), InterventionalFairnessLoss(table)
    epochs = [lambda penalty=penalty: [penalty(*batch).backward() for batch in batches] for penalty in penalties]
    budget, stateless = (time / len(batches) for time in milliseconds(epochs, 3))
    return f"{groups} groups, {sets} sets: {budget:.2f} ms a step, {budget / stateless:.2f} times the stateless loss"


def main() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print("| Rows | Sets | Groups | Outputs | Ours, ms | fairret, ms | Ratio | geomloss, ms | Ours, MB allocated |")
    print("|---" * 9 + "|")
    for case in CASES:
        print(measure(*case, rounds=300 if case[0] * case[1] < 10**5 else 30), flush=True)
    print("FairnessBudget in batches of 32:", budget_line(4, 1), budget_line(8, 4), budget_line(8, 64), sep="\n")


if __name__ == "__main__":
    main()
