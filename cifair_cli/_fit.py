"""`fit`: training the most accurate model within a budget, on one or several ranks, and writing its run folder."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from cifair_reg import Budget
from cifair_reg.columns import Frame, as_names
from cifair_reg.diagnostics import Diagnostic, emit, recorded
from cifair_reg.measures import disparity_of, reference_in
from cifair_reg.ranks import running_group
from cifair_reg.repair import Candidate, Result, notify_of_choice, notify_of_protected

from . import _results, runs, training
from ._console import say
from ._inputs import (
    COMMAND_DEFAULT_GAP,
    Terms,
    Wording,
    name_of,
    names_in,
    pop_ids,
    storable,
    study_options,
    suits_published_method,
    to_keep,
)
from ._preparing import PreparedStudy, announce_target, notify_of_rows, study_with_splits, unless_met
from ._results import Alternatives
from ._review import Review
from ._siblings import datamodules
from .runs import Backbone, Run, outputs_for
from .training import Resolved, Trainings

_FOLDER_VARIABLE = "CIFAIR_RUN_FOLDER"  # how rank 0 tells the ranks it starts where the run is


@dataclass
class Request:
    """The arguments of `fit` that are not about the data, checked against one another."""

    terms: Terms
    penalty_weight: float | None = None
    preset: str | None = None
    backbone: Backbone | None = None
    seed: int = 0
    trainer: dict[str, Any] = dataclasses.field(default_factory=dict)
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    prove: bool = False

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> Request:
        """Pops its fields from `options`. The default budget holds unless a weight or a preset is given."""
        needs_budget = options.get("penalty_weight") is None and options.get("preset") is None
        terms = Terms.taken_from(options, COMMAND_DEFAULT_GAP if needs_budget else None)
        names = [field.name for field in dataclasses.fields(cls) if field.name in options]
        return cls(terms, **{name: options.pop(name) for name in names})

    def __post_init__(self) -> None:
        self.budget = self.terms.budget
        training.check_trainer_options(self.trainer)
        if self.budget is not None and self.penalty_weight is not None:
            limit = disparity_of(self.budget).option
            raise ValueError(f"Give `{limit}` or `penalty_weight`, not both: the budget is what chooses the weight.")
        if self.preset is not None and not suits_published_method(self.budget):
            raise ValueError("The published method evens out everyone's scores at every threshold. Leave out `preset`.")
        if self.penalty_weight is not None and not 0 <= self.penalty_weight < math.inf:
            raise ValueError(f"Expected a penalty weight of at least 0, but got {self.penalty_weight}.")
        if self.prove and self.budget is None:
            raise ValueError("`prove=True` needs a budget to prove. Give `max_gap`, and no `penalty_weight`.")


@recorded()
def fit(
    data: Frame = "synthetic",
    *,
    max_gap: float | None = None,
    min_ratio: float | None = None,
    max_mean_gap: float | None = None,
    only_at_cut_off: bool = False,
    equal: str | None = None,
    budget: Budget | None = None,
    penalty_weight: float | None = None,
    prove: bool = False,
    threshold: float | None = None,
    top: float | None = None,
    favourable: str | None = None,
    reference: Any = None,
    preset: str | None = None,
    backbone: Backbone | None = None,
    ids: Sequence[str] = (),
    seed: int = 0,
    trainer: dict[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **data_options: Any,
) -> Run:
    """Trains the most accurate model that keeps a budget, and writes a run folder.

    Args:
        data: a table as `Study` takes it, a file, or "loans", "synthetic", "adult", "german" or "oulad".
        max_gap: the budget, 0.1 unless `penalty_weight` or `preset` is given.
        min_ratio: in place of `max_gap`, the lowest selection rate over the highest, at `threshold` or `top`.
        max_mean_gap: in place of those, the largest difference in mean predictions, as a share.
        only_at_cut_off: `max_gap` holds at `threshold` or `top` alone.
        equal: "selection", "opportunity" or "odds", as in `Budget`.
        favourable, reference: as in `Budget`. With "low", the favourable outcome is the class that is not positive.
        budget: a `Budget`, in place of those above.
        penalty_weight: train with this fixed weight in place of a budget.
        prove: aim so low that the test rows should show "met".
        threshold, top: the cut-off for the report's selection rates, as in `selection_rates`.
        preset: "paper" for the published method.
        backbone: `backbone(n_features, n_outputs)` makes the network. By default, two hidden layers of 64 units.
        ids: columns to leave out of the model and carry into predictions.
        trainer: options for Lightning's Trainer.
        out: the run folder; by default a new one under `runs/`. An unfinished run of the same work is resumed.
        data_options: the command's other flags, such as `target`, `sensitive`, `exogenous` and `read`, and
            the options of `datamodules.TabularDataModule`, such as `knowledge`.

    Under DDP every rank must make this call, and every rank gets the run.

    Examples:
        >>> from datamodules import loans
        >>> quickly = {"max_gap": 0.9, "trainer": {"max_epochs": 10}}
        >>> run = fit(loans(1000), target="repaid", sensitive="married", hide_sensitive=True, **quickly)
        >>> run.summary["verdict"], list(run.predict(loans(5).drop(columns="married")))
        ('met', ['prediction'])
    """
    data_options["id"] = [*as_names(ids), *names_in(data_options.get("id"))]
    # `options.yaml` holds these as they were given. `run_fit` adds the budget, in the form that `Terms` gives it.
    stored = {"penalty_weight": penalty_weight, "preset": preset, "seed": seed, "trainer": trainer}
    stored |= {"prove": prove or None, "threshold": threshold, "top": top}
    as_given = {"data": name_of(data)} | {key: value for key, value in stored.items() if value is not None}
    others = {
        "max_gap": max_gap,
        "min_ratio": min_ratio,
        "max_mean_gap": max_mean_gap,
        "only_at_cut_off": only_at_cut_off,
        "equal": equal,
        "favourable": favourable,
        "reference": reference,
        "budget": budget,
        "backbone": backbone,
        "out": out,
        "overwrite": overwrite,
    }
    given = data_options | stored | others | {"trainer": trainer or {}, "prove": prove}
    folder = run_fit(data, given, storable(as_given | data_options), str)
    training.Ranks.wait_for_all()
    return Run.load(folder, backbone=backbone)


def run_fit(source: Any, given: dict[str, Any], as_given: dict[str, Any], wording: Wording) -> Path:
    """Fits with the `given` options of `fit`, and returns the run's folder. `as_given` go to `options.yaml`.

    Every rank trains. Only rank 0 makes the folder, measures the models and writes the results.
    """
    request = Request.taken_from(given)
    settings = training.settings_of(request.preset)
    options = {**training.preset_options(request.preset, request.seed), **study_options(given), "seed": request.seed}
    ids = pop_ids(options)
    batch_size = options.pop("batch_size", None)
    balanced = options.pop("balanced", False)
    datamodules.check_batch_size(batch_size)
    study = study_with_splits(source, options, request.terms, request.prove)
    as_given = as_given | request.terms.as_options()

    def trainings_of(work: runs.Work, partial: Path) -> Trainings:
        resolved, budget = Resolved.from_dict(work.settings), request.budget or Budget(max_gap=COMMAND_DEFAULT_GAP)
        return Trainings(study, resolved, request.backbone, partial / "logs", budget, request.prove, request.trainer)

    if request.out is None and running_group() is not None:
        raise ValueError("In a running process group, give `out`, so that all ranks agree on the folder.")
    ranks = training.Ranks(request.trainer)
    if not ranks.is_first:
        name = request.out or os.environ.get(_FOLDER_VARIABLE)
        if not name:
            raise ValueError("With ranks started from outside, as by torchrun, give `out`: a folder all can reach.")
        _check_and_announce(study, request.terms)  # a mistake in the options stops every rank, not only the first
        ranks.meet()  # until now the folder may hold other work
        out = Path(name)
        _choose(trainings_of(runs.begun_by_first_rank(out), runs.partial_of(out)), request)
        ranks.wait_for_all()
        return out

    if request.out is not None:
        runs.check_writable(Path(request.out), request.overwrite)  # before the slow steps, not after
    with recorded() as notes:
        prepared = _check_and_announce(study, request.terms)
        notify_of_rows(study, study.table, source, ids, "small-groups-to-train")
        reference_in(study.table, request.terms.reference)  # for its check, before any training
        if study.encoded.task == "regression":
            disparity_of(request.budget).check_scores(study.encoded.truth, study.table, torch.arange(len(study.table)))
        resolved = Resolved.of(settings, study, request.trainer, batch_size, balanced)
        work = runs.Work(_fingerprint(study, as_given, request.backbone), dataclasses.asdict(resolved))
        out = _results.folder_for(request.out, source, work)
        with runs.building(out, work, request.overwrite) as (partial, begun):
            os.environ[_FOLDER_VARIABLE] = str(out.expanduser().resolve())
            ranks.meet()
            trainings = trainings_of(begun, partial)
            chosen = _choose(trainings, request)
            ranks.wait_for_all()  # all have read the results, so the folder may move
            kept = to_keep(as_given, options, request.terms)
            _write(partial, prepared, trainings, chosen, ids, kept, notes, wording)
    return out


def _check_and_announce(study: datamodules.Study, terms: Terms) -> PreparedStudy:
    """Takes the cheap steps first, so that a mistake in the options shows at once, and says what was read."""
    rows, encoded, budget = len(study.frame), study.encoded, terms.budget
    prepared = PreparedStudy.of_target(study, terms)
    if budget is not None and budget.threshold is not None:
        training.in_output_units(budget, encoded.target)
    notify_of_protected(encoded.encoder.names, study.sensitive, "model")
    say(f"{rows:,} rows, {encoded.n_features} encoded features, {encoded.task}. Learning the graph and the weights.")
    return prepared


def _fingerprint(study: datamodules.Study, as_given: dict[str, Any], backbone: Backbone | None) -> str:
    """Hashes the rows, groups, adjustment sets, options and any backbone, to tell whether unfinished work is the same.

    The devices and the strategy are left out, since they may change between attempts.
    """
    trainer = {k: v for k, v in as_given.get("trainer", {}).items() if k not in training.PLACING}
    encoded, table = study.encoded, study.table
    network = backbone and repr(backbone(encoded.n_features, encoded.n_outputs))
    digest = hashlib.sha256(
        json.dumps([as_given | {"trainer": trainer}, network, table.set_names], sort_keys=True).encode()
    )
    for tensor in (encoded.inputs, encoded.labels, table.group, table.stratum, table.sample_weight):
        digest.update(b"" if tensor is None else tensor.contiguous().numpy().data)
    return digest.hexdigest()


def _choose(trainings: Trainings, request: Request) -> Candidate:
    """Trains without the penalty, and then within the budget, at the given weight or over the published grid."""
    if request.penalty_weight != 0 and trainings.simulation is not None:
        say("Some weights rest on few rows, so the penalty also trains on simulated rows. Measures use real ones.")
    unpenalised = trainings.unpenalised()
    announce_target(trainings.provable, request.budget, request.prove)
    if request.budget is not None:
        return trainings.best_within_budget(unpenalised)
    if request.penalty_weight is None:
        return training.from_published_grid(unpenalised, trainings.penalised)
    return trainings.penalised(request.penalty_weight) if request.penalty_weight else unpenalised


def _write(
    folder: Path,
    prepared: PreparedStudy,
    trainings: Trainings,
    chosen: Candidate,
    ids: list[str],
    as_given: dict[str, Any],
    notes: list[Diagnostic],
    wording: Wording,
) -> None:
    """Measures the chosen model on the test rows, which played no part in choosing it, and writes the run."""
    study, encoded, budget = prepared.study, prepared.study.encoded, prepared.terms.budget
    baseline = trainings.candidates[0].name
    unpenalised, module = trainings.restored(baseline), trainings.restored(chosen.name)
    before, after = (prepared.measured(*trainings.points_and_scores(one, "test")) for one in (unpenalised, module))
    if budget is not None:
        with unless_met(after):
            notify_of_choice(chosen, trainings.aim, "model")
    emit(training.lost_skill(chosen, trainings.candidates, encoded.target.kind == "regression"))
    alternatives = _results.blends(before, after)
    if chosen.name == baseline + training.MAPPED:
        alternatives = Alternatives("maps", trainings.mapped_test_scores(unpenalised, _results.budgets_up_to(before)))
    result = Result(
        after, before, trainings.candidates, chosen, (trainings.scores(unpenalised), trainings.scores(module))
    )
    review = Review.of(prepared, result, ("Without the penalty", "Chosen model"))
    method, aim = training.label_of(chosen), budget and trainings.aim
    summary = {
        "data": as_given["data"],
        "task": encoded.target.kind,
        "target": encoded.target.columns,
        "classes": encoded.target.classes,
        "penalty_weight": chosen.penalty_weight,
        **_results.choice_summary(review, method, aim, alternatives, encoded.encoder.names, wording),
        "provable_budget": trainings.provable.budget,
        "true_gap": study.true_gap(lambda frame: module.scores_of(outputs_for(module, encoded.encode(frame)))),
        **_results.summary_of(review, wording),
        **_results.notes_summary(notes, wording),
    }
    network = None if trainings.backbone else trainings.resolved.settings.network
    runs.save_model(folder, module.backbone, network, study, ids, after)
    _results.write_results(folder, summary, review, as_given)
