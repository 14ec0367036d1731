"""Each command, from its options to its exit status. Each imports only what it needs, to start sooner."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from cifair_reg.diagnostics import notify, recorded

from .._console import is_first_rank, printable
from ._options import in_flags

OVER_BUDGET = 1  # the exit status of an audit that fails
_LISTS = {"target", "sensitive", "prediction", "drop", "id", "exogenous", "admissible", "categorical", "na_values"}


@recorded()
def run(command: str, options: dict[str, Any]) -> int:
    return {"fit": _fit, "repair": _repair, "audit": _audit, "predict": _predict, "export": _export}[command](options)


def _as_python(options: dict[str, Any]) -> dict[str, Any]:
    """Converts repeated flags, with their names between commas, to the lists that a Python caller gives."""
    from .._inputs import groups_in

    found = dict(options)
    is_by_column = isinstance(options.get("na_values"), dict)  # a config file can give that
    for key in options.keys() & (_LISTS - {"na_values"} if is_by_column else _LISTS):
        groups = [[str(name).strip() for name in group if str(name).strip()] for group in groups_in(options[key])]
        found[key] = groups if key == "admissible" else [name for group in groups for name in group]
    if "positive" in options:
        uses = options["positive"]
        found["positive"] = [str(use) for use in (uses if isinstance(uses, list) else [uses])]
    if isinstance(options.get("reference"), list):
        found["reference"] = _by_column(options["reference"])
    return {key: value for key, value in found.items() if value != []}


def _by_column(uses: list[Any]) -> Any:
    """Converts uses of COL=VALUE, which may have commas between them, to a dict. Bare values stay as they are."""
    listed = [part for use in uses for part in str(use).split(",")]
    uses = listed if all("=" in part for part in listed) else uses
    parts = [str(use).partition("=") for use in uses]
    by_column = {name.strip(): value.strip() for name, equals, value in parts if equals}
    return by_column if len(by_column) == len(uses) else uses


def _fit(options: dict[str, Any]) -> int:
    from .._fit import run_fit

    return _make_run(run_fit, {"data": "synthetic", **options})


def _repair(options: dict[str, Any]) -> int:
    from .._repair import run_repair

    _check_scores_are_named(options, "A repair", "repair")
    return _make_run(run_repair, options)


def _make_run(make: Callable[..., Path], options: dict[str, Any]) -> int:
    """Calls `run_fit` or `run_repair`, and prints the results of the run."""
    from ..runs import Run
    from ._text import run_text

    given = _as_python(options)
    as_given = {key: value for key, value in options.items() if key not in ("out", "overwrite")}
    folder = make(given.pop("data"), given, as_given, in_flags)
    if is_first_rank():
        print(printable(run_text(Run.load(folder).summary, folder)))
    return 0


def _check_scores_are_named(options: dict[str, Any], subject: str, command: str) -> None:
    if not {"data", "prediction"} <= _as_python(options).keys():
        raise ValueError(f"{subject} needs a file and its column of scores: cifair {command} DATA --prediction COL.")


def _audit(options: dict[str, Any]) -> int:
    from cifair_reg.measures import LIMITS, UNDECIDED

    from .._audit import run_audit
    from ..runs import Work, next_free
    from ._text import audit_text

    _check_scores_are_named(options, "An audit", "audit")
    given = _as_python(options)
    is_strict = given.pop("strict", False)
    failing = ("not met", UNDECIDED) if is_strict else ("not met",)
    if is_strict and not set(LIMITS) & set(given):
        notify("strict-without-budget")
    out = Path(given.pop("out", None) or next_free(Path("runs") / "audit", Work("audit")))
    summary = run_audit(given.pop("data"), given | {"out": out}, in_flags)
    print(printable(audit_text(summary, out)))
    verdicts = [one["verdict"] for one in (summary, *summary.get("separately", {}).values())]
    return OVER_BUDGET if any(verdict in failing for verdict in verdicts) else 0


def _predict(options: dict[str, Any]) -> int:
    from tqdm.auto import tqdm

    from .._inputs import file_format
    from ..runs import Predictor, Run, read_spec, write_csv

    out, source = Path(options["out"]).expanduser(), Path(options["data"]).expanduser()
    if out.is_dir() or (out.exists() and source.exists() and out.samefile(source)):
        raise ValueError(f"--out {out} is {'a folder' if out.is_dir() else 'the input'}. Name a new CSV file.")
    fitted = Run.load(options["run"])
    given = _as_python(options)
    spec = read_spec(fitted.path)
    predictor = Predictor(spec, fitted.model, fitted.summary.get("seed"))
    chunks = predictor.chunks(options["data"], given.get("id"), file_format(options), given.get("na_values", ()))
    count = write_csv(tqdm(chunks, "Predicting", unit=" chunks", delay=2, leave=False, disable=None), out)
    print(printable(f"Wrote {count:,} predictions to {out}"))
    if spec["target"].get("thresholds"):
        where = fitted.summary["cut_off"]["in_words"]
        print(f"The model is fair only when selecting {where}, so act on its decisions.")
    return 0


def _export(options: dict[str, Any]) -> int:
    from ..runs import Run

    folder = Run.load(options["run"]).export(options["out"])
    print(printable(f"Exported to {folder}. Predict with: python {folder / 'predict.py'} IN.csv OUT.csv"))
    return 0
