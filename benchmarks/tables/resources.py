"""Time and memory. Measure these on an idle machine."""

import functools
import tempfile
import timeit
from pathlib import Path

import torch

from cifair_reg import PropensityWeights, decision_gap, fit_repair
from datamodules.builtin import Adult

from .. import (
    against,
    carried,
    like_for_like,
    penalty_speed,
    ranks,
    scale,
    step_speed,
)
from ._shared import markdown, mean_and_worst, measured


def speed() -> str:
    lines = {}
    for batch in (32, 256):
        times = step_speed.milliseconds(Adult(), batch)
        each = "; ".join(f"{name[0].lower() + name[1:]} {time:.2f}" for name, time in times.items())
        lines[f"A whole training step on Adult, in batches of {batch}, in ms"] = each
    for sets in (4, 64):
        ours, theirs = penalty_speed.beside_fairret(4096, sets)
        lines[f"The penalty and its gradient: 4,096 rows, 8 groups, {sets} sets"] = (
            f"{ours:.1f} ms; fairret's, without sets, {theirs:.1f} ms"
        )
    for rows in (100_000, 1_000_000):
        group = torch.arange(rows) % 4
        scores, table = torch.randn(rows) + group / 4, PropensityWeights(torch.ones(rows), group)
        calls = (functools.partial(function, scores, table) for function in (fit_repair, decision_gap))
        ours, theirs = (min(timeit.repeat(call, number=1, repeat=3)) for call in calls)
        lines[f"`fit_repair` on {rows:,} rows"] = f"{ours:.2f} s; measuring their gap, {theirs:.2f} s"
    for rows in (20_000, 200_000):
        seconds, megabytes = like_for_like.growth(rows)
        lines[f"Pooled weights and their gap: {rows:,} rows, 16 sets"] = f"{seconds:.1f} s; {megabytes:.0f} MB"
    lines |= {f"`cifair fit` on `adult.data`. {label}": time for label, time in like_for_like.on_adult().items()}
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            "`cifair fit adult`": ["fit", "adult"],
            "`cifair audit`: 7,000 rows, 50 columns, 128 sets": against.many_sets(Path(folder)),
        }
        lines |= {label: f"{against.timed(against.ROOT, arguments)[0]:.0f} s" for label, arguments in runs.items()}
    return markdown("What", {label: {"Time": result} for label, result in lines.items()})


def on_ranks() -> str:
    others, lines = (256, 4096, 65_536), {}
    for size in (2, 4):
        found = zip(others, ranks.costs(size, others), strict=True)
        lines[str(size)] = {
            f"The others have {rows:,} rows": f"{count} collective, {time:.2f} ms" for rows, (count, time) in found
        }
    return markdown("Ranks", lines)


def large() -> str:
    small, big = (scale.apart(scale.in_memory, rows) for rows in (100_000, 20_000_000))
    lines = {
        "20 million rows and two sets, from weighing to the 250th step": f"{big['bytes']:.0f} bytes a row at the peak",
        "Weighing them": f"{big['seconds']:.0f} s",
        "A step in batches of 256": f"{big['step']:.2f} ms; on 100,000 rows, {small['step']:.2f} ms",
    }
    times = scale.start_up()
    for name in ("audit", "predict"):
        ratio = times[name] / times["torch"]
        lines[f"`cifair {name}` on 200 rows"] = f"{times[name]:.1f} s, or {ratio:.1f} times `import torch`"
    runs = measured({"": (scale.beside_all_rows, {}, range(3))})[""]
    sampled = {
        name: {
            "Gap, learned from all rows": mean_and_worst(own["all"]),
            "From a sample": mean_and_worst(own["sample"]),
            "Difference": mean_and_worst((own["all"] - own["sample"]).abs()),
            "Half width of the intervals": f"{100 * own['reach'].mean():.1f} and {100 * own['own reach'].mean():.1f}",
            "The sample's holds the truth": f"{own['covered'].sum()} of {len(own)}",
        }
        for name, own in runs.groupby("pair", sort=False)
    }
    sizes = markdown("What", {what: {"Result": result} for what, result in lines.items()})
    return "\n\n".join([sizes, markdown("3 million rows", sampled)])


def shards() -> str:
    lines = {}
    for rows in (10_000_000, 100_000_000):
        found = scale.from_shards(rows)
        lines[f"{rows:,}"] = {
            "Weighing and saving": f"{found['seconds']:.0f} s",
            "Peak memory": f"{found['peak'] / 1e9:.1f} GB",
            "File": f"{found['file'] / 1e9:.1f} GB",
            "What each of two ranks adds of its own": f"{found['rank'] / 1e6:.0f} MB",
        }
    return markdown("Rows", lines)


def streams() -> str:
    lines = {}
    for rows in (2_000_000, 10_000_000):
        found = carried.stream(rows)
        lines[f"{rows:,}"] = {
            "One pass": f"{found['seconds']:.0f} s",
            "A rank's peak memory": f"{found['peak'] / 1e6:.0f} MB",
            "True gap": f"{100 * found['gap']:.1f}",
        }
    return markdown("Rows", lines)
