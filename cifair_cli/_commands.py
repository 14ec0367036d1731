"""Each command, from its options to its exit status."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ._arguments import data_arguments, file_format, names
from ._audit import run_audit
from ._console import audit_text, fit_text, is_first_rank, printable
from ._fit import Plan, run_fit
from ._run import Run
from ._writing import write_csv

OVER_BUDGET = 1


def _recorded(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in ("out", "overwrite")}


def fit(options: dict[str, Any]) -> int:
    options = {"data": "synthetic", **options}
    keys = ("max_gap", "penalty_weight", "preset", "seed", "trainer", "out", "overwrite")
    plan = Plan(ids=names(options.get("id")), **{key: options[key] for key in keys if key in options})
    folder = run_fit(options["data"], data_arguments(options), plan, _recorded(options))
    if is_first_rank():
        print(printable(fit_text(Run.load(folder).summary, folder)))
    return 0


def audit(options: dict[str, Any]) -> int:
    if "data" not in options or "prediction" not in options:
        raise ValueError("An audit needs a file and its column of scores: cifair audit DATA --prediction COL.")
    arguments = data_arguments(options)
    arguments["drop"] = arguments.get("drop", []) + arguments.pop("target", []) + names(options.get("id"))
    budget, overwrite = options.get("max_gap"), options.get("overwrite", False)
    out = options.get("out") or Path("runs") / "audit"
    summary, folder = run_audit(
        options["data"], names(options["prediction"]), arguments, budget, Path(out), "out" not in options, overwrite
    )
    print(printable(audit_text(summary, folder)))
    failing = ("not met", "too few rows to tell") if options.get("strict") else ("not met",)
    return OVER_BUDGET if summary["verdict"] in failing else 0


def predict(options: dict[str, Any]) -> int:
    out, source = Path(options["out"]).expanduser(), Path(options["data"]).expanduser()
    if out.is_dir() or (out.exists() and source.exists() and out.samefile(source)):
        raise ValueError(f"--out {out} is {'a folder' if out.is_dir() else 'the input'}. Name a new CSV file.")
    run = Run.load(options["run"])
    predictions = run.predict(options["data"], ids=names(options.get("id")) or None, file_format=file_format(options))
    write_csv(predictions, out)
    print(printable(f"Wrote {len(predictions):,} predictions to {out}"))
    return 0


def export(options: dict[str, Any]) -> int:
    folder = Run.load(options["run"]).export(options["out"])
    print(printable(f"Exported to {folder}. Predict with: python {folder / 'predict.py'} IN.csv OUT.csv"))
    return 0
