"""Each command, from its options to its exit status. Each imports only what it needs, to start sooner."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from cifair_reg.diagnostics import notify, recorded

from .._console import is_first_rank, printable
from ._options import in_flags

OVER_BUDGET = 1  # the exit status of an audit that fails


@recorded()
def run(command: str, options: dict[str, Any]) -> int:
    return {"fit": _fit, "repair": _repair, "audit": _audit, "predict": _predict, "export": _export}[command](options)


def _fit(options: dict[str, Any]) -> int:
    from .._fit import run_fit

    return _make_run(run_fit, {"data": "synthetic", **options})


def _repair(options: dict[str, Any]) -> int:
    from .._repair import run_repair

    _check_scores_are_named(options, "A repair", "repair")
    return _make_run(run_repair, options)


def _make_run(make: Callable[..., Path], options: dict[str, Any]) -> int:
    """Calls `run_fit` or `run_repair`, and prints the results of the run."""
    from .._inputs import with_lists
    from ..runs import Run
    from ._text import run_text

    given = with_lists(options)
    as_given = {key: value for key, value in options.items() if key not in ("out", "overwrite")}
    folder = make(given.pop("data"), given, as_given, in_flags)
    if is_first_rank():
        print(printable(run_text(Run.load(folder).summary, folder)))
    return 0


def _check_scores_are_named(options: dict[str, Any], subject: str, command: str) -> None:
    from .._inputs import with_lists

    if not {"data", "like" if "like" in options else "prediction"} <= with_lists(options).keys():
        raise ValueError(f"{subject} needs a file and its column of scores: cifair {command} DATA --prediction COL.")


def _audit(options: dict[str, Any]) -> int:
    from cifair_reg.measures import LIMITS, UNDECIDED

    from .._audit import run_audit
    from .._inputs import with_lists
    from ..runs import Work, next_free
    from ._text import audit_text

    _check_scores_are_named(options, "An audit", "audit")
    given = with_lists(options)
    is_strict = given.pop("strict", False)
    failing = ("not met", UNDECIDED) if is_strict else ("not met",)
    if is_strict and not {*LIMITS, "like"} & set(given):
        notify("strict-without-budget")
    out = Path(given.pop("out", None) or next_free(Path("runs") / "audit", Work("audit")))
    summary = run_audit(given.pop("data"), given | {"out": out}, in_flags)
    print(printable(audit_text(summary, out)))
    verdicts = [one["verdict"] for one in (summary, *summary.get("separately", {}).values())]
    return OVER_BUDGET if any(verdict in failing for verdict in verdicts) else 0


def _predict(options: dict[str, Any]) -> int:
    from tqdm.auto import tqdm

    from .._inputs import file_format, with_lists
    from ..runs import Predictor, Run, read_spec, write_csv

    out, source = Path(options["out"]).expanduser(), Path(options["data"]).expanduser()
    if out.is_dir() or (out.exists() and source.exists() and out.samefile(source)):
        raise ValueError(f"--out {out} is {'a folder' if out.is_dir() else 'the input'}. Name a new CSV file.")
    fitted = Run.load(options["run"])
    given = with_lists(options)
    spec = read_spec(fitted.path)
    predictor = Predictor(spec, fitted.model, fitted.summary.get("seed"))
    chunks = predictor.chunks(options["data"], given.get("id"), file_format(options), given.get("na_values", ()))
    count = write_csv(tqdm(chunks, "Predicting", unit=" chunks", delay=2, leave=False, disable=None), out)
    print(printable(f"Wrote {count:,} predictions to {out}"))
    if spec["target"].get("thresholds"):
        where = fitted.summary["cut_off"]["in_words"]
        print(f"The model was made fair only when selecting {where}, so act on the column 'decision'.")
    return 0


def _export(options: dict[str, Any]) -> int:
    from ..runs import Run

    folder = Run.load(options["run"]).export(options["out"])
    print(printable(f"Exported to {folder}. Predict with: python {folder / 'predict.py'} IN.csv OUT.csv"))
    return 0
