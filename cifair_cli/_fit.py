"""From a table to a run folder."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml

from cifair_reg._columns import as_names
from cifair_reg._distributed import running_group
from cifair_reg._notices import notify

from ._console import is_first_rank, say
from ._data import collected_notes, data_module, name_of
from ._folder import building, check_writable, next_free, partial_of, recipe_begun, recipe_mark, write_json
from ._measures import check_budget, small_groups_note, table_summary
from ._network import Backbone
from ._recipe import NEWEST_RECIPE, recipe_of
from ._report import write_report
from ._run import Run
from ._search import Trial, from_published_grid, lost_skill_note, within_budget
from ._siblings import datamodules
from ._training import Trainings, check_trainer_options

DEFAULT_MAX_GAP = 0.1
_FOLDER_VARIABLE = "CIFAIR_RUN_FOLDER"  # how rank 0 tells the ranks it starts where the run is


@dataclass
class Plan:
    """The arguments of `fit` that are not about the data."""

    max_gap: float | None = None
    penalty_weight: float | None = None
    preset: str | None = None
    backbone: Backbone | None = None
    ids: Sequence[str] = ()
    seed: int = 0
    trainer: dict[str, Any] | None = None
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        check_budget(self.max_gap)
        check_trainer_options(self.trainer or {})
        if self.max_gap is not None and self.penalty_weight is not None:
            raise ValueError("Give --max-gap or --penalty-weight, not both: the budget is what chooses the weight.")
        if self.penalty_weight is not None and not 0 <= self.penalty_weight < math.inf:
            raise ValueError(f"Expected a penalty weight of at least 0, but got {self.penalty_weight}.")
        if self.max_gap is None and self.penalty_weight is None and self.preset is None:
            self.max_gap = DEFAULT_MAX_GAP


def fit(
    data: pd.DataFrame | str | os.PathLike[str] = "synthetic",
    *,
    max_gap: float | None = None,
    penalty_weight: float | None = None,
    preset: str | None = None,
    backbone: Backbone | None = None,
    ids: Sequence[str] = (),
    seed: int = 0,
    trainer: dict[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **data_options: Any,
) -> Run:
    """Trains the most accurate model whose decision gap is within `max_gap`, and writes a run folder.

    Args:
        data: a DataFrame, a file, or "synthetic", "adult", "german" or "oulad".
        max_gap: the budget, 0.1 unless `penalty_weight` or `preset` is given.
        penalty_weight: train with this weight in place of the search.
        preset: "paper" for the published method.
        backbone: `backbone(n_features, n_outputs)` makes the network. By default, two hidden layers of 64 units.
        ids: columns to leave out of the model and carry into predictions.
        trainer: options for Lightning's Trainer.
        out: the run folder; by default a new one under `runs/`. An unfinished run of the same work is resumed.
        data_options: those of `datamodules.TabularDataModule`, such as `target` and `sensitive`.

    Under DDP every rank must make this call, and every rank gets the run.
    """
    plan = Plan(max_gap, penalty_weight, preset, backbone, as_names(ids), seed, trainer, out, overwrite)
    settings = {
        "penalty_weight": penalty_weight,
        "preset": preset,
        "seed": seed,
        "trainer": trainer,
        "id": list(plan.ids),
    }
    recorded = {"data": name_of(data), **{key: value for key, value in settings.items() if value is not None}}
    folder = run_fit(data, data_options, plan, json.loads(json.dumps(recorded | data_options, default=repr)))
    if running_group() is not None:
        torch.distributed.barrier()
    return Run.load(folder, backbone=backbone)


def run_fit(source: Any, data_options: dict[str, Any], plan: Plan, recorded: dict[str, Any]) -> Path:
    given = plan.out or (None if is_first_rank() else os.environ.get(_FOLDER_VARIABLE))
    version = NEWEST_RECIPE if given is None or plan.overwrite else recipe_begun(Path(given))
    recipe = recipe_of(plan.preset, plan.seed, version)
    options = {**recipe.data, **data_options, **recipe.forced_data, "seed": plan.seed}
    options["drop"] = [*as_names(options.get("drop", ())), *plan.ids]
    if 0 in (options.get("val_fraction"), options.get("test_fraction")):
        raise ValueError(
            "fit needs validation rows to choose a model and test rows to judge it. Use fractions above 0."
        )
    data = data_module(source, options)
    data._guards_dense_graphs = recipe.guards_dense_graphs
    recorded = recorded | ({} if plan.max_gap is None else {"max_gap": plan.max_gap})

    def trainings_in(partial: Path) -> Trainings:
        # With a number of epochs given, larger batches would mean fewer steps.
        fixed = not recipe.enlarges_batches or bool(options.get("batch_size") or (plan.trainer or {}).get("max_epochs"))
        budget, logs = plan.max_gap or DEFAULT_MAX_GAP, partial / "logs"
        return Trainings(data, recipe, plan.backbone, logs, budget, plan.seed, plan.trainer or {}, fixed)

    if plan.out is None and running_group() is not None:
        raise ValueError("In a running process group, give `out`, so that all ranks agree on the folder.")
    if not is_first_rank():
        if not given:
            raise ValueError(
                "With ranks started from outside, as by torchrun, give --out: a folder that all can reach."
            )
        _choose(trainings_in(partial_of(Path(given))), plan)
        return Path(given)

    if plan.out is not None:
        check_writable(Path(plan.out), plan.overwrite)  # before the slow steps, not after
    with collected_notes() as notes:
        _prepare(data)
        if recipe.simulates and plan.penalty_weight != 0 and data.simulation is not None:
            say("Some weights rest on few rows, so the penalty also trains on simulated rows. Measures use real ones.")
        fingerprint = recipe_mark(version) + _fingerprint(data, recorded, plan.backbone)
        stem = re.sub(r"[^\w-]+", "_", name_of(source).partition(".")[0])[:60] or "table"
        out = next_free(Path("runs") / stem, fingerprint) if plan.out is None else Path(plan.out)
        with building(out, fingerprint, plan.overwrite) as partial:
            os.environ[_FOLDER_VARIABLE] = str(out.expanduser().resolve())
            trainings = trainings_in(partial)
            _write(partial, trainings, _choose(trainings, plan), plan, recorded, notes)
    return out


def _prepare(data: datamodules.TabularDataModule) -> None:
    """Takes the cheap steps first, so that a mistake in the options shows at once."""
    rows, sizes = len(data.frame), (data.n_features, data.n_outputs)
    say(f"{rows:,} rows, {sizes[0]} encoded features, {data.task}. Learning the graph and the weights.")
    if note := small_groups_note(data.table):
        notify(note)


def _fingerprint(data: datamodules.TabularDataModule, recorded: dict[str, Any], backbone: Backbone | None) -> str:
    """Equal only for the same rows, weights and options. Where the work runs may change between attempts."""
    trainer = {k: v for k, v in recorded.get("trainer", {}).items() if k not in ("devices", "strategy", "accelerator")}
    network = backbone and repr(backbone(data.n_features, data.n_outputs))
    digest = hashlib.sha256(
        json.dumps([recorded | {"trainer": trainer}, network, data.table.set_names], sort_keys=True).encode()
    )
    for tensor in (*data._tensors, data.table.group, data.table.stratum):
        digest.update(tensor.contiguous().numpy().data)
    return digest.hexdigest()


def _choose(trainings: Trainings, plan: Plan) -> Trial:
    unpenalised = trainings.unpenalised()
    if plan.max_gap is not None:
        return within_budget(unpenalised, trainings.penalised)
    if plan.penalty_weight is None:
        return from_published_grid(unpenalised, trainings.penalised)
    return trainings.penalised(plan.penalty_weight) if plan.penalty_weight else unpenalised


def _write(
    folder: Path, trainings: Trainings, chosen: Trial, plan: Plan, recorded: dict[str, Any], notes: list[str]
) -> None:
    """The only place that reads the test split."""
    data, module = trainings.data, trainings.restored(chosen.name)
    before, after = (
        trainings.measured(trainings.restored(trainings.trials[0].name), "test"),
        trainings.measured(module, "test"),
    )
    if plan.max_gap is not None and chosen.excess > 1:
        notify("No penalty weight brought the gap within the budget on the training rows. This model came nearest.")
    if note := lost_skill_note(chosen, trainings.trials, data.task == "regression"):
        notify(note)
    summary = {
        "data": recorded["data"],
        **table_summary(data),
        "split_rows": {name: len(rows) for name, rows in data.splits.items()},
        "task": data._target.kind,
        "target": data._target.columns,
        "classes": data._target.classes,
        "seed": plan.seed,
        "penalty_weight": chosen.penalty_weight,
        **after.verdict(plan.max_gap),
        "test": after.summary(),
        "unpenalised": before.summary(),
        "search": [dataclasses.asdict(trial) for trial in trainings.trials],
        "notes": notes,
    }
    spec = {
        **data.state_dict(),
        "network": None if plan.backbone else trainings.recipe.network,
        "outputs": data.n_outputs,
        "ids": list(plan.ids),
        "dates": [
            name for name in data._encoder.names if pd.api.types.infer_dtype(data.frame[name]).startswith("date")
        ],
    }
    spec.pop("format_version")
    write_json(folder / "model.json", spec)
    torch.save(module.backbone.state_dict(), folder / "model.pt")
    data.cpdag.save(folder / "graph.json")
    (folder / "options.yaml").write_text(yaml.safe_dump(recorded, allow_unicode=True), encoding="utf-8")
    write_report(folder / "report.html", summary, data, {"Without the penalty": before, "Chosen model": after})
    write_json(folder / "summary.json", summary)
