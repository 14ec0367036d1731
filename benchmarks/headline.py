"""Measures every table of docs/benchmarks.md, and writes each between its markers: `make benchmarks`."""

import argparse
import contextlib
import functools
import io
import itertools
import re
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed

from cifair_reg import PropensityWeights, decision_gap, fit_repair
from datamodules.builtin import Adult

from . import (
    against,
    carried,
    commands,
    coverage,
    estimator,
    frontier,
    habits,
    lagrangian,
    least_harm,
    like_for_like,
    models,
    own_loop,
    pay,
    peers,
    penalty_speed,
    questions,
    ranks,
    reviews,
    scale,
    step_speed,
    verdicts,
)

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
Jobs = Mapping[str, tuple[Callable[..., Any], dict[str, Any], Iterable[int]]]  # a line's function, options and seeds


def _quietly(function: Callable[..., Any], **options: Any) -> Any:
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        return function(**options)


def _measured(jobs: Jobs) -> dict[str, pd.DataFrame]:
    calls = [
        (label, function, options | {"seed": seed})
        for label, (function, options, seeds) in jobs.items()
        for seed in seeds
    ]
    results = Parallel(2, batch_size=1)(delayed(_quietly)(function, **options) for _, function, options in calls)
    found: dict[str, list[Any]] = {label: [] for label in jobs}
    for (label, *_), result in zip(calls, results, strict=True):
        found[label] += result if isinstance(result, list) else [result]
    return {label: pd.DataFrame(lines) for label, lines in found.items()}


def _table(first: str, lines: Mapping[str, Mapping[str, str]]) -> str:
    names = list(next(iter(lines.values())))
    rows = [[first, *names], ["---"] * (len(names) + 1), *([label, *line.values()] for label, line in lines.items())]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _mean_and_worst(shares: pd.Series) -> str:
    return f"{100 * shares.mean():.1f}" + f" (worst {100 * shares.max():.1f})" * (len(shares) > 1)


def _means(first: str, results: Mapping[str, pd.DataFrame]) -> str:
    """Gaps and differences are in points, with the worst run beside the mean."""

    def cell(name: str, values: pd.Series) -> str:
        if values.isna().all():
            return "-"
        if name == "Ratio":
            return f"{values.mean():.2f} (worst {values.min():.2f})"
        if not re.search("gap|difference", name.lower()):
            return f"{values.mean():.3f}"
        return _mean_and_worst(values)

    return _table(
        first,
        {
            label: {name[0].upper() + name[1:]: cell(name, own) for name, own in runs.items() if name != "weight"}
            for label, runs in results.items()
        },
    )


def adult() -> str:
    jobs: Jobs = {
        f"`{command}{' --hide-sensitive' * hide}`": (commands.on_adult, {"command": command, "hide": hide}, range(3))
        for hide in (True, False)
        for command in ("fit", "repair")
    }
    loop: Jobs = {
        "No budget": (own_loop.adult, {"max_gap": 1, "batch_size": 256}, [0]),
        "10 points, in batches of 256": (own_loop.adult, {"max_gap": 0.1, "batch_size": 256}, range(3)),
        "10 points": (own_loop.adult, {"max_gap": 0.1, "batch_size": 32}, range(3)),
        "5 points": (own_loop.adult, {"max_gap": 0.05, "batch_size": 32}, range(3)),
    }
    ratio: Jobs = {"`fit --hide-sensitive`, by its decisions": (commands.at_a_ratio, {}, range(3))}
    results = _measured({**jobs, **loop, **ratio})
    parts = {
        "Your own loop, with a budget of": loop,
        "All columns, 5 points": jobs,
        "`--min-ratio 0.8 --top 0.05`": ratio,
    }
    tables = (_means(first, {label: results[label] for label in own}) for first, own in parts.items())
    return "\n\n".join(tables)


def steering() -> str:
    seeds = range(3, 6)  # those under 3, and from 100, were seen in tuning
    jobs: Jobs = {name: (frontier.steered, {"table": name}, seeds) for name in frontier.TABLES}
    results = _measured({"HMDA, by `fit --hide-sensitive`": (frontier.by_the_command, {}, seeds), **jobs})
    results["All"] = pd.concat(results.values())
    lines = {
        label: {
            "AUC or R² at 5 points": f"{runs.query('budget == 0.05')['accuracy'].mean():.3f}" * (label != "All"),
            "Behind the grid": f"{runs['loss'].mean():.3f} (worst {runs['loss'].max():.3f})",
            "Points from the budget": _mean_and_worst(runs["miss"]),
            "Not measurable": f"{runs['miss'].isna().sum()} of {len(runs)}",
        }
        for label, runs in results.items()
    }
    return _table("Table", lines)


def shipping() -> str:
    seeds = range(3, 6)  # those under 3, and from 100, were seen in tuning
    results = _measured({name: (habits.beside_fixed_weights, {"name": name}, seeds) for name in habits.HABITS})
    results["All"] = pd.concat(results.values())
    lines = {}
    for label, runs in results.items():
        gap, cut_off, ratio = (runs.loc[runs["kind"] == kind, "distance"] for kind in habits.KINDS)
        beyond, behind = runs[runs["surely beyond"]], runs["behind"].dropna()
        lines[label] = {
            "Gap": _mean_and_worst(gap),
            "At a cut-off": _mean_and_worst(cut_off),
            "Ratio": f"{1 - ratio.mean():.2f} (worst {1 - ratio.max():.2f})",
            "Near or within": f"{runs['is near'].sum()} of {len(runs)}",
            "Surely beyond; in silence": f"{len(beyond)}; {(~beyond['notice']).sum()}",
            "Notices": str(runs["notice"].sum()),
            "Behind the grid": f"{behind.mean():.3f} in {len(behind)}" if len(behind) else "-",
        }
    return _table("Habit", lines)


def cut_offs() -> str:
    jobs: dict[str, Any] = {}
    for table, (cut_off, words) in itertools.product(
        lagrangian.CUT_OFFS, (("threshold", "a threshold"), ("top", "a top share"))
    ):
        methods: dict[str, dict[str, Any]] = {"no term": {"method": "none"}, "the budget": {"method": "budget"}}
        if cut_off == "threshold":
            methods["`keep_share=False`"] = {"method": "free"}
        methods |= {f"the Lagrangian, at a step of {step}": {"method": step} for step in lagrangian.DUAL_STEPS}
        methods["the budget, in 120 steps of 4,096 rows"] = {"method": "budget", "batch": 4096, "steps": 120}
        for name, options in methods.items():
            jobs[f"{table}, {words}: {name}"] = (
                lagrangian.trained,
                {"table": table, "cut_off": cut_off, **options},
                range(5),
            )
    results = _measured(jobs)

    def cost(label: str) -> float:
        """The log loss, plus a point of it for each point by which the gap is over the budget."""
        return results[label]["Log loss"].mean() + max(results[label]["Gap"].mean() - lagrangian.LIMIT, 0)

    for _, labels in itertools.groupby([one for one in results if "Lagrangian" in one], lambda one: one.split(":")[0]):
        for label in sorted(labels, key=cost)[1:]:
            del results[label]
    return _means("Trained for 5 points", results)


def on_ranks() -> str:
    others, lines = (256, 4096, 65_536), {}
    for size in (2, 4):
        found = zip(others, ranks.costs(size, others), strict=True)
        lines[str(size)] = {
            f"The others have {rows:,} rows": f"{count} collective, {time:.2f} ms" for rows, (count, time) in found
        }
    return _table("Ranks", lines)


def simulations() -> str:
    seeds = range(20, 28)  # those under 20, and from 100, were used for tuning
    jobs: Jobs = {
        "`fit`": (commands.on_scm, {"command": "fit"}, seeds),
        "`repair` of least-squares scores": (commands.on_scm, {"command": "repair"}, seeds),
        "Your own loop, in batches of 64": (own_loop.linear, {}, seeds),
        "The same, with an admissible cluster": (own_loop.linear, {"admissible": True}, seeds[:4]),
    }
    return _means("Budget of 10 points", _measured(jobs))


def libraries() -> str:
    jobs: Jobs = {
        "Adult, by sex": (peers.on_adult, {}, range(3)),
        "Simulated, with causes of the groups": (peers.on_confounded, {}, range(5)),
    }
    tables = []
    for label, runs in _measured(jobs).items():
        lines = runs.set_index(["Budget", "Method"]).groupby(level=[0, 1], sort=False)
        tables.append(_means(label, {": ".join(names): own for names, own in lines}))
    return "\n\n".join(tables)


def pooled() -> str:
    runs = _measured({"": (like_for_like.measured, {}, range(42))})[""]
    lines = {
        name: {
            "True gap": f"{100 * own['true'].mean():.1f}" * (name != "All"),
            "Error": _mean_and_worst(own["error"]),
            "Error of plain controls": _mean_and_worst(own["plain error"]),
            "Interval holds the truth": f"{own['covered'].sum()} of {len(own)}",
            'False "met"': str(own["false met"].sum()),
        }
        for name, own in [*runs.groupby("score", sort=False), ("All", runs)]
    }
    trainings = {
        name: (like_for_like.trained, {"total": name != "Like for like"}, range(6))
        for name in ("Like for like", "The total effect")
    }
    hmda: Jobs = {"`fit`, given `ltv,dti`": (like_for_like.on_hmda, {}, range(3))}
    tables = (
        _table("Score", lines),
        _means("Trained at 5 points on", _measured(trainings)),
        _means("HMDA at 10 points", _measured(hmda)),
    )
    return "\n\n".join(tables)


def amounts() -> str:
    def with_reach(values: pd.Series, reaches: pd.Series) -> str:
        return f"{values.mean():,.0f} ± {reaches.mean():,.0f}"

    audits: Jobs = {f"{rows:,} staff": (pay.audited, {"rows": rows}, range(n)) for rows, n in ((20_000, 1), (2000, 10))}
    census = {
        label: {
            "Like for like": with_reach(runs["ours"], runs["our reach"]),
            "Least squares": with_reach(runs["theirs"], runs["their reach"]),
            '"Not met" at 5%': f"{runs['not met'].sum()} of {len(runs)}",
        }
        for label, runs in _measured(audits).items()
    }
    repairs: Jobs = {f"`repair{' --level-up' * up}`": (pay.raised, {"level_up": up}, range(3)) for up in (False, True)}
    repaired = {
        label: {
            "Mean gap, in %": _mean_and_worst(runs["gap"]),
            "Surely beyond": f"{(runs['low'] > pay.BUDGET).sum()} of {len(runs)}",
            "Earn less": f"{runs['earn less'].mean():.1%}",
            "Payroll": f"{runs['payroll'].mean():+.1%}",
        }
        for label, runs in _measured(repairs).items()
    }
    simulations: Jobs = {f"{rows:,} rows": (pay.covered, {"rows": rows}, range(200)) for rows in (1000, 8000)}
    invented = {
        label: {
            "True gap": f"{runs['truth'].mean():,.0f}",
            "Our error": with_reach(runs["our error"], runs["our reach"]),
            "Holds the truth": f"{runs['we hold it'].mean():.1%}",
            "Error of least squares": with_reach(runs["their error"], runs["their reach"]),
            "That holds it": f"{runs['they hold it'].mean():.1%}",
        }
        for label, runs in _measured(simulations).items()
    }
    tables = _table("Census", census), _table("On new staff", repaired), _table("Invented pay, 200 runs", invented)
    return "\n\n".join([*tables, _quietly(pay.raises_by_race)])


def harm() -> str:
    ways = {"No repair": None, "`repair --hide-sensitive`": False, "With `--level-up`": True}
    loans: Jobs = {label: (least_harm.lender, {"level_up": up}, range(3)) for label, up in ways.items()}
    lender = {
        label: {
            "Lowest ratio": f"{runs['ratio'].min():.2f}",
            "Most who lose their approval": f"{runs['lose'].max():.1%}",
            "Fewest intro-rate loans approved": f"{runs['intro'].min():.0%}",
            "Lowest value": f"{runs['value'].min():.1f}",
        }
        for label, runs in _measured(loans).items()
    }
    contests: Jobs = {
        f"{data}, {name}": (least_harm.beside_the_network, {"data": data, "budget": budget}, range(seeds))
        for data, seeds in (("Adult", 3), ("Simulated", 5))
        for name, budget in least_harm.BUDGETS.items()
    }
    compared = {
        f"{label}: {way}": {
            "True distance": _mean_and_worst(own["distance"]),
            "Accuracy at the same distance": f"{own['accuracy'].mean():.3f}",
            "Seconds": f"{own['seconds'].mean():.1f}",
        }
        for label, runs in _measured(contests).items()
        for way, own in runs.groupby("way", sort=False)
    }
    return "\n\n".join([_table("HMDA, three seeds", lender), _table("Without the group", compared)])


def intervals() -> str:
    jobs: dict[str, Any] = {}
    for (row, values), (column, design) in itertools.product(enumerate((2, 5, 10, None)), enumerate(coverage.DESIGNS)):
        groups = (2, 4, 8, 16)[(row + column) % 4]
        options = {"values": values, "groups": groups, "design": design}
        jobs[f"{values or 'Many'} values, {groups} groups, {design}"] = coverage.covered, options, [len(jobs)]
    lines = {
        label: {name: f"{own.mean():.1%}" for name, own in runs.items()} for label, runs in _measured(jobs).items()
    }
    false = sum(_quietly(coverage.false_met_for_grades, levels=levels, seed=levels) for levels in range(3, 21))
    words = (
        f"On two plain proportions the interval is at most {coverage.width_beside_the_textbooks():.2f} times as wide "
        f'as the textbook\'s. Grades of 3 to 20 levels with shuffled names got a false "met" in {false} of 540 audits.'
    )
    cases = _measured({f"With {case}": (coverage.verdicts_in, {"case": case}, [0]) for case in coverage.CASES})
    wrong = {label: {name: f"{own.mean():.1%}" for name, own in runs.items()} for label, runs in cases.items()}
    tables = _table("The 95% interval holds the truth", lines), _table("A ratio of 0.8, 1,000 runs each", wrong)
    return "\n\n".join([*tables, words])


def doubly_robust() -> str:
    jobs = {
        f"{line}: {kind}": (estimator.compared, {"line": line, "at_cut_off": kind == "rates"}, range(200))
        for line in estimator.LINES
        for kind in ("means", "rates")
    }
    lines = {}
    for label, runs in _measured(jobs).items():
        means, errors = runs.astype(float).mean(), (runs[["our error", "their error"]] ** 2).mean() ** 0.5
        lines[label] = {
            "Holds the truth": f"{means['our cover']:.1%} / {means['their cover']:.1%}",
            "Error": " / ".join(f"{one:.1%}" for one in errors),
            "Our width over theirs": f"{means['our width'] / means['their width']:.2f}",
            "Seconds": f"{means['our seconds']:.2f} / {means['their seconds']:.2f}",
            'A fair model is "not met"': f"{means['fair not met']:.1%}",
        }
    return _table("Ours / DoubleML", lines)


def answers() -> str:
    shapes = {"Single columns": (1, 2), "Single columns, denser": (1, 3), "Clusters of three": (3, 2)}
    jobs: Jobs = {
        label: (questions.answered, {"cluster_size": size, "degree": degree}, range(200, 240))
        for label, (size, degree) in shapes.items()
    }
    results = _measured(jobs)
    results["All"] = pd.concat(results.values())
    lines = {
        label: {
            "Asked in": f"{(runs['questions'] > 0).sum()} of {len(runs)}",
            "Overstated": _mean_and_worst(runs["before"].clip(lower=0)),
            "After true answers": _mean_and_worst(runs["after"].clip(lower=0)),
            "Understated by over 5, before and after": " and ".join(
                str((runs[when] < -0.05).sum()) for when in ("before", "after")
            ),
        }
        for label, runs in results.items()
    }
    return _table("48 columns", lines)


def unrecorded() -> str:
    jobs: Jobs = {
        f"{how}, `--missing {missing}`": (
            coverage.with_hidden_groups,
            {"missing": missing, "at_random": how == "At random"},
            range(3),
        )
        for how in ("At random", "Depending on other columns")
        for missing in ("keep", "drop")
    }
    return _means("Half of the groups hidden", _measured(jobs))


def estimators() -> str:
    cases = list(itertools.product(models.MODELS, ("Adult", "HMDA", "OULAD"), (False, True)))
    jobs: Jobs = {
        str(case): (models.repaired, dict(zip(("model", "data", "hide"), case, strict=True)), range(3))
        for case in cases
    }
    runs = pd.concat([own.assign(model=case[0]) for case, own in zip(cases, _measured(jobs).values(), strict=True)])
    lines = {
        name: {
            "Gap": _mean_and_worst(own["gap"]),
            "Surely beyond": f"{own['beyond'].sum()} of {len(own)}",
            "Without a notice": str(own["in silence"].sum()),
            "AUC": f"{own['AUC'].mean():.3f}; alone {own['AUC alone'].mean():.3f}",
            "Seconds": f"{own['seconds'].mean():.1f}; alone {own['seconds alone'].mean():.2f}",
        }
        for name, own in [*runs.groupby("model", sort=False), ("All", runs)]
    }
    return _table("Model", lines)


def audits() -> str:
    results = _measured({name: (verdicts.audited, {"family": name}, range(200, 235)) for name in verdicts.FAMILIES})
    results["All"] = pd.concat(results.values())
    names = {
        "true gap above": "True gap above the interval",
        "false met": 'False "met"',
        "unchecked false met": "The same without the check",
    }
    lines = {
        label[0].upper() + label[1:]: {"Audits": str(len(runs))}
        | {title: str(runs[name].sum()) for name, title in names.items()}
        | {"Sets that the check adds": f"{runs['sets'].sum() / runs['unchecked sets'].sum() - 1:.0%}"}
        for label, runs in results.items()
    }
    return _table("Causes of the groups", lines)


def weak_causes() -> str:
    cases = [(60, 5000, 0.04, True), (30, 2000, 0.08, True), (30, 2000, 0.04, False)]
    jobs: Jobs = {
        f"{columns} columns, {rows:,} rows, slopes of {slope}, {'with' if tiers else 'without'} tiers": (
            verdicts.with_weak_causes,
            {"columns": columns, "rows": rows, "slope": slope, "tiers": tiers},
            range(100, 120),
        )
        for columns, rows, slope, tiers in cases
    }
    lines = {
        label: {
            "Interval holds the truth": f"{runs['covered'].sum()} of {len(runs)}",
            'False "met"': str(runs["false met"].sum()),
            "Of those, without a warning": str(runs["in silence"].sum()),
            "Seconds, at most": f"{runs['seconds'].max():.0f}",
        }
        for label, runs in _measured(jobs).items()
    }
    return _table("Many weak causes", lines)


def differences() -> str:
    tables = []
    for first, function, cases in (
        ("Two halves of HMDA", reviews.two_quarters, reviews.QUARTERS),
        ("The paired interval holds the truth", reviews.two_models, reviews.PAIRS),
    ):
        results = _measured({case: (function, {"case": case}, range(200)) for case in cases})
        tables.append(
            _table(
                first,
                {case: {name: f"{own.mean():.1%}" for name, own in runs.items()} for case, runs in results.items()},
            )
        )
    return "\n\n".join(tables)


def promises() -> str:
    proofs = _measured({name: (commands.proof, {"data": name.lower()}, range(5)) for name in ("Adult", "OULAD")})
    lines = {}
    for name, runs in proofs.items():
        result = f"{runs['Met'].sum()} of {len(runs)} runs, for {runs['AUC lost'].max():.3f} of AUC at most"
        lines[f'`--max-gap 0.1 --prove` ends on "met" on {name}'] = result
    covered = np.mean([_quietly(verdicts.people_covered, effect=effect, runs=100) for effect in (0, 0.5)])
    lines["With 1 to 40 rows a person, the interval holds the true gap"] = f"{covered:.1%} of 200 runs"
    bounds, plain = np.mean([_quietly(verdicts.hidden_covered, odds_ratio=ratio, runs=100) for ratio in (1.5, 3)], 0)
    lines["The bounds at a hidden cause's strength hold it"] = (
        f"{bounds:.1%} of 200 runs; the plain interval, {plain:.0%}"
    )
    return _table("Claim", {claim: {"Result": result} for claim, result in lines.items()})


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
    runs = _measured({"": (scale.beside_all_rows, {}, range(3))})[""]
    sampled = {
        name: {
            "Gap, learned from all rows": _mean_and_worst(own["all"]),
            "From a sample": _mean_and_worst(own["sample"]),
            "Difference": _mean_and_worst((own["all"] - own["sample"]).abs()),
            "Half width of the intervals": f"{100 * own['reach'].mean():.1f} and {100 * own['own reach'].mean():.1f}",
            "The sample's holds the truth": f"{own['covered'].sum()} of {len(own)}",
        }
        for name, own in runs.groupby("pair", sort=False)
    }
    sizes = _table("What", {what: {"Result": result} for what, result in lines.items()})
    return "\n\n".join([sizes, _table("3 million rows", sampled)])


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
    return _table("Rows", lines)


def months() -> str:
    runs = _measured({"": (carried.two_months, {}, range(10))})[""]
    labels = {
        "best": "The best checkpoint of the first month",
        "with the state": "The widest in fine-tuning, with the budget's state",
        "slowly": "The same at a third of the learning rate",
        "without": "At the full rate, without the state",
    }
    gaps = {
        label: {"True gap": _mean_and_worst(runs[name]), "Least": f"{100 * runs[name].min():.1f}"}
        for name, label in labels.items()
    }
    jobs: Jobs = {
        f"{learned:,} and {new:,}": (carried.coverage, {"learned": learned, "new": new, "samples": 2}, range(100))
        for learned, new in ((20_000, 4000), (4000, 4000), (2000, 20_000))
    }
    held = {label: {name: f"{own.mean():.1%}" for name, own in runs.items()} for label, runs in _measured(jobs).items()}
    return "\n\n".join([_table("Budget of 5 points", gaps), _table("Rows learned from, and new rows", held)])


def streams() -> str:
    lines = {}
    for rows in (2_000_000, 10_000_000):
        found = carried.stream(rows)
        lines[f"{rows:,}"] = {
            "One pass": f"{found['seconds']:.0f} s",
            "A rank's peak memory": f"{found['peak'] / 1e6:.0f} MB",
            "True gap": f"{100 * found['gap']:.1f}",
        }
    return _table("Rows", lines)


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
    return _table("What", {label: {"Time": result} for label, result in lines.items()})


_TRAININGS = adult, shipping, cut_offs, steering, simulations, libraries, pooled, amounts, harm, estimators, unrecorded
_VERDICTS = intervals, doubly_robust, audits, weak_causes, answers, differences, promises
_ALL = *_TRAININGS, *_VERDICTS, months, speed, on_ranks, large, shards, streams
PARTS = {part.__name__: part for part in _ALL}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all but estimators"
    )
    for name in parser.parse_args().parts or [name for name in PARTS if name != "estimators"]:
        start, table = time.perf_counter(), _quietly(PARTS[name])
        before, marker, rest = PAGE.read_text(encoding="utf-8").partition(f"<!-- {name} -->")
        PAGE.write_text(f"{before}{marker}\n\n{table}\n\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8")
        print(f"{table}\n{name}: {time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
