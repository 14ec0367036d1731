"""How often intervals hold the truth, and verdicts are right."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from .. import (
    commands,
    coverage,
    estimator,
    questions,
    reviews,
    verdicts,
)
from ._shared import Jobs, markdown, mean_and_worst, measured, quietly


def intervals() -> str:
    jobs: dict[str, Any] = {}
    for (row, values), (column, design) in itertools.product(enumerate((2, 5, 10, None)), enumerate(coverage.DESIGNS)):
        groups = (2, 4, 8, 16)[(row + column) % 4]
        options = {"values": values, "groups": groups, "design": design}
        jobs[f"{values or 'Many'} values, {groups} groups, {design}"] = coverage.covered, options, [len(jobs)]
    lines = {label: {name: f"{own.mean():.1%}" for name, own in runs.items()} for label, runs in measured(jobs).items()}
    false = sum(quietly(coverage.false_met_for_grades, levels=levels, seed=levels) for levels in range(3, 21))
    words = (
        f"On two plain proportions the interval is at most {coverage.width_beside_the_textbooks():.2f} times as wide "
        f'as the textbook\'s. Grades of 3 to 20 levels with shuffled names got a false "met" in {false} of 540 audits.'
    )
    cases = measured({f"With {case}": (coverage.verdicts_in, {"case": case}, [0]) for case in coverage.CASES})
    wrong = {label: {name: f"{own.mean():.1%}" for name, own in runs.items()} for label, runs in cases.items()}
    tables = markdown("The 95% interval holds the truth", lines), markdown("A ratio of 0.8, 1,000 runs each", wrong)
    return "\n\n".join([*tables, words])


def doubly_robust() -> str:
    jobs = {
        f"{line}: {kind}": (estimator.compared, {"line": line, "at_cut_off": kind == "rates"}, range(200))
        for line in estimator.LINES
        for kind in ("means", "rates")
    }
    lines = {}
    for label, runs in measured(jobs).items():
        means, errors = runs.astype(float).mean(), (runs[["our error", "their error"]] ** 2).mean() ** 0.5
        lines[label] = {
            "Holds the truth": f"{means['our cover']:.1%} / {means['their cover']:.1%}",
            "Error": " / ".join(f"{one:.1%}" for one in errors),
            "Our width over theirs": f"{means['our width'] / means['their width']:.2f}",
            "Seconds": f"{means['our seconds']:.2f} / {means['their seconds']:.2f}",
            'A fair model is "not met"': f"{means['fair not met']:.1%}",
        }
    return markdown("Ours / DoubleML", lines)


def audits() -> str:
    results = measured({name: (verdicts.audited, {"family": name}, range(200, 235)) for name in verdicts.FAMILIES})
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
    return markdown("Causes of the groups", lines)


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
        for label, runs in measured(jobs).items()
    }
    return markdown("Many weak causes", lines)


def answers() -> str:
    shapes = {"Single columns": (1, 2), "Single columns, denser": (1, 3), "Clusters of three": (3, 2)}
    jobs: Jobs = {
        label: (questions.answered, {"cluster_size": size, "degree": degree}, range(200, 240))
        for label, (size, degree) in shapes.items()
    }
    results = measured(jobs)
    results["All"] = pd.concat(results.values())
    lines = {
        label: {
            "Asked in": f"{(runs['questions'] > 0).sum()} of {len(runs)}",
            "Overstated": mean_and_worst(runs["before"].clip(lower=0)),
            "After true answers": mean_and_worst(runs["after"].clip(lower=0)),
            "Understated by over 5, before and after": " and ".join(
                str((runs[when] < -0.05).sum()) for when in ("before", "after")
            ),
        }
        for label, runs in results.items()
    }
    return markdown("48 columns", lines)


def differences() -> str:
    tables = []
    for first, function, cases in (
        ("Two halves of HMDA", reviews.two_quarters, reviews.QUARTERS),
        ("The paired interval holds the truth", reviews.two_models, reviews.PAIRS),
    ):
        results = measured({case: (function, {"case": case}, range(200)) for case in cases})
        tables.append(
            markdown(
                first,
                {case: {name: f"{own.mean():.1%}" for name, own in runs.items()} for case, runs in results.items()},
            )
        )
    return "\n\n".join(tables)


def promises() -> str:
    proofs = measured({name: (commands.proof, {"data": name.lower()}, range(5)) for name in ("Adult", "OULAD")})
    lines = {}
    for name, runs in proofs.items():
        result = f"{runs['Met'].sum()} of {len(runs)} runs, for {runs['AUC lost'].max():.3f} of AUC at most"
        lines[f'`--max-gap 0.1 --prove` ends on "met" on {name}'] = result
    covered = np.mean([quietly(verdicts.people_covered, effect=effect, runs=100) for effect in (0, 0.5)])
    lines["With 1 to 40 rows a person, the interval holds the true gap"] = f"{covered:.1%} of 200 runs"
    bounds, plain = np.mean([quietly(verdicts.hidden_covered, odds_ratio=ratio, runs=100) for ratio in (1.5, 3)], 0)
    lines["The bounds at a hidden cause's strength hold it"] = (
        f"{bounds:.1%} of 200 runs; the plain interval, {plain:.0%}"
    )
    return markdown("Claim", {claim: {"Result": result} for claim, result in lines.items()})
