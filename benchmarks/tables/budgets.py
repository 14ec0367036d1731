"""What a budget costs, and how near trainings and repairs end to it."""

import itertools
from typing import Any

import pandas as pd

from .. import (
    carried,
    commands,
    coverage,
    frontier,
    habits,
    lagrangian,
    least_harm,
    like_for_like,
    models,
    own_loop,
    pay,
    peers,
)
from ._shared import Jobs, markdown, mean_and_worst, measured, quietly, table_of_means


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
    results = measured({**jobs, **loop, **ratio})
    parts = {
        "Your own loop, with a budget of": loop,
        "All columns, 5 points": jobs,
        "`--min-ratio 0.8 --top 0.05`": ratio,
    }
    tables = (table_of_means(first, {label: results[label] for label in own}) for first, own in parts.items())
    return "\n\n".join(tables)


def shipping() -> str:
    seeds = range(3, 6)  # those under 3, and from 100, were seen in tuning
    results = measured({name: (habits.beside_fixed_weights, {"name": name}, seeds) for name in habits.HABITS})
    results["All"] = pd.concat(results.values())
    lines = {}
    for label, runs in results.items():
        gap, cut_off, ratio = (runs.loc[runs["kind"] == kind, "distance"] for kind in habits.KINDS)
        beyond, behind = runs[runs["surely beyond"]], runs["behind"].dropna()
        lines[label] = {
            "Gap": mean_and_worst(gap),
            "At a cut-off": mean_and_worst(cut_off),
            "Ratio": f"{1 - ratio.mean():.2f} (worst {1 - ratio.max():.2f})",
            "Near or within": f"{runs['is near'].sum()} of {len(runs)}",
            "Surely beyond; in silence": f"{len(beyond)}; {(~beyond['notice']).sum()}",
            "Notices": str(runs["notice"].sum()),
            "Behind the grid": f"{behind.mean():.3f} in {len(behind)}" if len(behind) else "-",
        }
    return markdown("Habit", lines)


def months() -> str:
    runs = measured({"": (carried.two_months, {}, range(10))})[""]
    labels = {
        "best": "The best checkpoint of the first month",
        "with the state": "The widest in fine-tuning, with the budget's state",
        "slowly": "The same at a third of the learning rate",
        "without": "At the full rate, without the state",
    }
    gaps = {
        label: {"True gap": mean_and_worst(runs[name]), "Least": f"{100 * runs[name].min():.1f}"}
        for name, label in labels.items()
    }
    jobs: Jobs = {
        f"{learned:,} and {new:,}": (carried.coverage, {"learned": learned, "new": new, "samples": 2}, range(100))
        for learned, new in ((20_000, 4000), (4000, 4000), (2000, 20_000))
    }
    held = {label: {name: f"{own.mean():.1%}" for name, own in runs.items()} for label, runs in measured(jobs).items()}
    return "\n\n".join([markdown("Budget of 5 points", gaps), markdown("Rows learned from, and new rows", held)])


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
    results = measured(jobs)

    def cost(label: str) -> float:
        """The log loss, plus a point of it for each point by which the gap is over the budget."""
        return results[label]["Log loss"].mean() + max(results[label]["Gap"].mean() - lagrangian.LIMIT, 0)

    for _, labels in itertools.groupby([one for one in results if "Lagrangian" in one], lambda one: one.split(":")[0]):
        for label in sorted(labels, key=cost)[1:]:
            del results[label]
    return table_of_means("Trained for 5 points", results)


def steering() -> str:
    seeds = range(3, 6)  # those under 3, and from 100, were seen in tuning
    jobs: Jobs = {name: (frontier.steered, {"table": name}, seeds) for name in frontier.TABLES}
    results = measured({"HMDA, by `fit --hide-sensitive`": (frontier.by_the_command, {}, seeds), **jobs})
    results["All"] = pd.concat(results.values())
    lines = {
        label: {
            "AUC or R² at 5 points": f"{runs.query('budget == 0.05')['accuracy'].mean():.3f}" * (label != "All"),
            "Behind the grid": f"{runs['loss'].mean():.3f} (worst {runs['loss'].max():.3f})",
            "Points from the budget": mean_and_worst(runs["miss"]),
            "Not measurable": f"{runs['miss'].isna().sum()} of {len(runs)}",
        }
        for label, runs in results.items()
    }
    return markdown("Table", lines)


def simulations() -> str:
    seeds = range(20, 28)  # those under 20, and from 100, were used for tuning
    jobs: Jobs = {
        "`fit`": (commands.on_scm, {"command": "fit"}, seeds),
        "`repair` of least-squares scores": (commands.on_scm, {"command": "repair"}, seeds),
        "Your own loop, in batches of 64": (own_loop.linear, {}, seeds),
        "The same, with an admissible cluster": (own_loop.linear, {"admissible": True}, seeds[:4]),
    }
    return table_of_means("Budget of 10 points", measured(jobs))


def libraries() -> str:
    jobs: Jobs = {
        "Adult, by sex": (peers.on_adult, {}, range(3)),
        "Simulated, with causes of the groups": (peers.on_confounded, {}, range(5)),
    }
    tables = []
    for label, runs in measured(jobs).items():
        lines = runs.set_index(["Budget", "Method"]).groupby(level=[0, 1], sort=False)
        tables.append(table_of_means(label, {": ".join(names): own for names, own in lines}))
    return "\n\n".join(tables)


def pooled() -> str:
    runs = measured({"": (like_for_like.measured, {}, range(42))})[""]
    lines = {
        name: {
            "True gap": f"{100 * own['true'].mean():.1f}" * (name != "All"),
            "Error": mean_and_worst(own["error"]),
            "Error of plain controls": mean_and_worst(own["plain error"]),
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
        markdown("Score", lines),
        table_of_means("Trained at 5 points on", measured(trainings)),
        table_of_means("HMDA at 10 points", measured(hmda)),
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
        for label, runs in measured(audits).items()
    }
    repairs: Jobs = {f"`repair{' --level-up' * up}`": (pay.raised, {"level_up": up}, range(3)) for up in (False, True)}
    repaired = {
        label: {
            "Mean gap, in %": mean_and_worst(runs["gap"]),
            "Surely beyond": f"{(runs['low'] > pay.BUDGET).sum()} of {len(runs)}",
            "Earn less": f"{runs['earn less'].mean():.1%}",
            "Payroll": f"{runs['payroll'].mean():+.1%}",
        }
        for label, runs in measured(repairs).items()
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
        for label, runs in measured(simulations).items()
    }
    tables = (
        markdown("Census", census),
        markdown("On new staff", repaired),
        markdown("Invented pay, 200 runs", invented),
    )
    return "\n\n".join([*tables, quietly(pay.raises_by_race)])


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
        for label, runs in measured(loans).items()
    }
    contests: Jobs = {
        f"{data}, {name}": (least_harm.beside_the_network, {"data": data, "budget": budget}, range(seeds))
        for data, seeds in (("Adult", 3), ("Simulated", 5))
        for name, budget in least_harm.BUDGETS.items()
    }
    compared = {
        f"{label}: {way}": {
            "True distance": mean_and_worst(own["distance"]),
            "Accuracy at the same distance": f"{own['accuracy'].mean():.3f}",
            "Seconds": f"{own['seconds'].mean():.1f}",
        }
        for label, runs in measured(contests).items()
        for way, own in runs.groupby("way", sort=False)
    }
    return "\n\n".join([markdown("HMDA, three seeds", lender), markdown("Without the group", compared)])


def estimators() -> str:
    cases = list(itertools.product(models.MODELS, ("Adult", "HMDA", "OULAD"), (False, True)))
    jobs: Jobs = {
        str(case): (models.repaired, dict(zip(("model", "data", "hide"), case, strict=True)), range(3))
        for case in cases
    }
    runs = pd.concat([own.assign(model=case[0]) for case, own in zip(cases, measured(jobs).values(), strict=True)])
    lines = {
        name: {
            "Gap": mean_and_worst(own["gap"]),
            "Surely beyond": f"{own['beyond'].sum()} of {len(own)}",
            "Without a notice": str(own["in silence"].sum()),
            "AUC": f"{own['AUC'].mean():.3f}; alone {own['AUC alone'].mean():.3f}",
            "Seconds": f"{own['seconds'].mean():.1f}; alone {own['seconds alone'].mean():.2f}",
        }
        for name, own in [*runs.groupby("model", sort=False), ("All", runs)]
    }
    return markdown("Model", lines)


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
    return table_of_means("Half of the groups hidden", measured(jobs))
