"""Writing to the trainer's loggers: scalars for all of them, and charts, histograms and text for TensorBoard."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import lightning
import torch
from torch import Tensor

from cifair_reg import Budget, DecisionGap, PropensityWeights
from cifair_reg.budget import HeldOut
from cifair_reg.diagnostics import notify
from cifair_reg.measures import DISPARITIES, VERDICT_SIGNS, Measured, deciding_outputs, disparity_of, large_groups_of
from cifair_reg.ranks import running_group, sum_over_ranks

from ._calling import from_datamodule, group_of

_MAX_CHARTS = 64  # of one kind; more would bury the dashboard


def _dashboard(budget: Budget | None) -> dict[str, Any]:
    """Returns TensorBoard's custom scalars layout. Each chart has a list of regular expressions for tags."""
    disparity = disparity_of(budget)
    name, title, limit = disparity.name, disparity.noun, disparity.option
    charts = {
        f"Validation {title} and budget": [f"val/{name}(/|$)", f"budget/{limit}$"],
        "Over the budget, in validation": ["val/over_budget(/|$)"],
        "Validation AUC or RMSE": ["val/(auc|rmse)(/|$)"],
        f"Training {title} and aim": [f"train/{name}$", "budget/aim$"],
        "Both gaps with their sign": ["val/signed_gap(/|$)", "train/signed_gap$"],
        "Penalty weight": ["budget/(penalty|simulated)_weight$", "train_step/penalty_weight$"],
    }
    return {"Fairness": {name: ["Multiline", tags] for name, tags in charts.items()}}


def _tag(index: int, name: str) -> str:
    """Reduces a user's text to a tag that every logger accepts. The index keeps alike names apart."""
    return f"{index} " + " ".join(re.sub(r"[^\w -]", " ", name.replace("=", "-")).split())[:100]


def _is_tensorboard(logger: object) -> bool:
    """Checks the class by its name, since `pytorch_lightning` has another class of that name."""
    return any(kind.__name__ == "TensorBoardLogger" for kind in type(logger).__mro__)


def _writers(trainer: lightning.Trainer) -> list[Any]:
    boards: list[Any] = [logger for logger in trainer.loggers if _is_tensorboard(logger)]
    return [logger.experiment for logger in boards] if trainer.is_global_zero else []


def _logged_step(trainer: lightning.Trainer) -> int:
    """Returns the step at which Lightning plots what `self.log` is given, which is not `global_step`."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped  # noqa: SLF001  (it has no public name)


def is_written(trainer: lightning.Trainer) -> bool:
    """Whether the loggers get the present training batch: the last of an accumulation, every so many steps."""
    every = getattr(trainer, "log_every_n_steps", 0)
    is_due = every and (_logged_step(trainer) + 1) % every == 0
    return bool(is_due) and not trainer.fit_loop._should_accumulate()  # noqa: SLF001  (it has no public name)


def averaged(trainer: lightning.Trainer, values: Tensor, process_group: Any = None) -> Tensor:
    """Returns the mean over the ranks, by one all-reduce. Lightning's own would add a barrier, for each value."""
    ranks = running_group(trainer.world_size > 1, process_group)
    if ranks is None:
        return values.detach()
    return sum_over_ranks(ranks, values.detach().float().to(trainer.strategy.root_device))[0] / ranks.size()


def _cell_tags(table: PropensityWeights) -> Iterable[tuple[int, int, str]]:
    """Yields the stratum, the group and a tag for each cell, which is one group in one stratum."""
    for index, (stratum, group) in enumerate(table.cells.ids[:_MAX_CHARTS]):
        place = f" in {table.stratum_names[stratum]}" if len(table.stratum_names) > 1 else ""
        yield stratum, group, _tag(index, table.group_names[group] + place)


def log_values(
    module: lightning.LightningModule, stage: str, values: Mapping[str, float | Tensor], suffix: str = ""
) -> None:
    """Logs each value as STAGE/NAME. Headline figures go to the progress bar too.

    All ranks hold the same values, so nothing is reduced, and numbers stay on the host. Only where each rank has a
    penalty of its own are they averaged.
    """
    are_shared = getattr(module, "shares_penalty", True)
    for name, value in values.items():
        tensor = value.float() if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float32, device="cpu")
        shown = stage != "train" and name in ("auc", "rmse", *(kind.name for kind in DISPARITIES), "gap")
        module.log(
            f"{stage}/{name}{suffix}",
            tensor if are_shared else tensor.to(module.device),
            prog_bar=shown,
            sync_dist=True,  # or Lightning would advise it
            rank_zero_only=are_shared,  # which only turns the reduction off: every rank keeps its value
            sync_dist_group=group_of(module),
            add_dataloader_idx=False,
        )


def log_fairness(
    module: lightning.LightningModule,
    stage: str,
    suffix: str,
    measured: Measured,
    held_out: HeldOut | None,
    steps_ago: int,
) -> None:
    """Logs a whole split's measures, and under a budget the test's verdict.

    `held_out` is the gap in the terms of any budget. The details are plotted `steps_ago` before the current step.
    """
    gap, judged = large_groups_of(measured.gap), measured.judged
    step = _logged_step(module.trainer) - steps_ago
    headline = {"unfairness": measured.unfairness, **disparity_of(None).figures(gap.value, gap.low, gap.high)}
    if held_out is not None and judged.budget is not None:
        headline = held_out.scalars(judged.budget) | headline
    if judged.selection is not None and judged.selection.threshold is not None:
        shares = [judged.selection.shares[output] for output in deciding_outputs(measured.scores)]
        headline["share_selected"] = sum(shares) / len(shares)
    log_values(module, stage, headline, suffix)
    if stage == "test" and held_out is not None:
        _log_verdict(module, suffix, judged, step)
    if not module.trainer.sanity_checking:
        _log_details(module.trainer, stage, suffix, measured, step)


def _log_verdict(module: lightning.LightningModule, suffix: str, gap: DecisionGap, step: int) -> None:
    verdict, words = gap.verdict(), gap.in_words()
    log_values(module, "test", {"verdict": VERDICT_SIGNS[verdict]}, suffix)
    for writer in _writers(module.trainer):  # indented, so that the users' labels are not read as Markdown
        writer.add_text(f"test/verdict{suffix}", "    " + " ".join(words.split()), step)
    if verdict == "not met" and module.trainer.is_global_zero:
        notify("test-verdict-not-met", rows="the test rows", verdict=words)
    elif module.trainer.test_loop.verbose:
        module.print(words)


def _log_details(trainer: lightning.Trainer, stage: str, suffix: str, measured: Measured, step: int) -> None:
    """Logs measures by adjustment set and by cell, and for TensorBoard each cell's scores under intervention."""
    table = measured.table
    gap = large_groups_of(measured.gap)
    details = {}
    for index, name in enumerate(table.set_names[:_MAX_CHARTS]):
        details[f"{stage}_unfairness_per_set/{_tag(index, name)}{suffix}"] = measured.unfairness_per_set[index]
        details[f"{stage}_gap_per_set/{_tag(index, name)}{suffix}"] = gap.per_set[index]
    sizes = table.effective_sizes(measured.rows).amin(2).flatten().tolist()
    writers = _writers(trainer)
    for (stratum, group, name), size in zip(_cell_tags(table), sizes, strict=False):
        details[f"{stage}_effective_size/{name}{suffix}"] = size
        sample = measured.quantiles(stratum, group, gap.worst.output, 200) if writers and gap.worst else None
        if sample is not None:
            for writer in writers:
                writer.add_histogram(f"{stage}_interventional_scores/{name}{suffix}", sample, step, bins=30)
    for logger in trainer.loggers:
        logger.log_metrics(details, step=step)


def log_graph(trainer: lightning.Trainer) -> None:
    figure = from_datamodule(trainer, "graph_figure")
    if figure is not None:
        for writer in _writers(trainer):
            writer.add_figure("graph", figure(), trainer.global_step, close=False)


def log_settings(
    trainer: lightning.Trainer, settings: Mapping[str, Any], compared: Iterable[str], budget: Budget | None
) -> None:
    """Logs the hyperparameters. TensorBoard's hparams page sets them beside the `compared` scalars."""
    from torch.utils.tensorboard.summary import hparams

    plain = {name: value if isinstance(value, (int, float)) else str(value) for name, value in settings.items()}
    for logger in trainer.loggers:
        if not _is_tensorboard(logger):
            logger.log_hyperparams(plain)
    for writer in _writers(trainer):
        writer.add_custom_scalars(_dashboard(budget))  # this also opens a writer again that an earlier stage closed
        # Written directly, since the logger's `log_hyperparams` would first plot a made-up value for each scalar.
        for summary in hparams(plain, dict.fromkeys(compared, 0.0)):
            writer.file_writer.add_summary(summary)
