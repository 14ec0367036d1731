"""Whole-split fairness in the logs: scalars for every logger, and pictures for TensorBoard."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from cifair_reg import PropensityWeights
from cifair_reg.measures import Measured

from ._calling import from_datamodule

_MAX_CHARTS = 64  # of one kind; more would bury the dashboard


def tag(index: int, name: str) -> str:
    """A user's text as one tag that every logger accepts. The index keeps alike names apart."""
    return f"{index} " + " ".join(re.sub(r"[^\w -]", " ", name.replace("=", "-")).split())[:100]


def _writers(trainer: lightning.Trainer) -> list[Any]:
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    return [logger.experiment for logger in boards] if trainer.is_global_zero else []


def _cell_tags(table: PropensityWeights) -> Iterable[tuple[int, int, str]]:
    for index, (stratum, group) in enumerate(table.cells.ids[:_MAX_CHARTS]):
        place = f" in {table.stratum_names[stratum]}" if len(table.stratum_names) > 1 else ""
        yield stratum, group, tag(index, table.group_names[group] + place)


def log_values(module: lightning.LightningModule, stage: str, values: Mapping[str, float | Tensor]) -> None:
    for name, value in values.items():
        on_device = torch.as_tensor(value, dtype=torch.float32, device=module.device)
        module.log(f"{stage}/{name}", on_device, prog_bar=name in ("auc", "rmse", "gap"), sync_dist=True)


def log_fairness(
    module: lightning.LightningModule,
    stage: str,
    table: PropensityWeights,
    points: Tensor,
    scores: Tensor,
    rows: Tensor,
) -> float:
    """Logs a whole split's measures, and returns its unfairness.

    `points` are what the penalty sees, and `scores` what a decision would put a threshold on.
    """
    if not points.isfinite().all():  # a diverged model is for the trainer's own checks to stop
        log_values(module, stage, {"unfairness": torch.nan, "gap": torch.nan})
        return torch.nan
    measured = Measured.of(table, rows, points, scores)
    gap = measured.gap
    headline = {"unfairness": measured.unfairness, "gap": gap.value, "gap_low": gap.low, "gap_high": gap.high}
    log_values(module, stage, headline)

    trainer = module.trainer
    if not trainer.sanity_checking:
        details = {}
        for index, name in enumerate(table.set_names[:_MAX_CHARTS]):
            details[f"{stage}_unfairness_per_set/{tag(index, name)}"] = measured.unfairness_per_set[index]
            details[f"{stage}_gap_per_set/{tag(index, name)}"] = gap.per_set[index]
        sizes = table.effective_sizes(rows).amin(2).flatten().tolist()
        details |= {
            f"{stage}_effective_size/{cell[2]}": size for cell, size in zip(_cell_tags(table), sizes, strict=False)
        }
        for logger in trainer.loggers:
            logger.log_metrics(details, step=trainer.global_step)
        if gap.worst is not None:
            for writer in _writers(trainer):
                _log_distributions(writer, stage, measured, gap.worst.output, trainer.global_step)
    return measured.unfairness


def _log_distributions(writer: Any, stage: str, measured: Measured, output: int, step: int) -> None:
    """Each group's scores as they would be under intervention."""
    for stratum, group, name in _cell_tags(measured.table):
        if (quantiles := measured.quantiles(stratum, group, output, 200)) is not None:
            writer.add_histogram(f"{stage}_interventional_scores/{name}", quantiles, step, bins=30)


def log_graph(trainer: lightning.Trainer) -> None:
    if (figure := from_datamodule(trainer, "graph_figure")) is not None:
        for writer in _writers(trainer):
            writer.add_figure("graph", figure(), trainer.global_step, close=False)


def log_settings(trainer: lightning.Trainer, settings: Mapping[str, Any], compared: Iterable[str]) -> None:
    """TensorBoard's hparams page then sets each run's settings beside its `compared` scalars."""
    from torch.utils.tensorboard.summary import hparams

    plain = {name: value if isinstance(value, (int, float)) else str(value) for name, value in settings.items()}
    for logger in trainer.loggers:
        if not isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(plain)
    # Written directly, since the logger's own method would first plot a made-up value for each scalar.
    for writer in _writers(trainer):
        for summary in hparams(plain, dict.fromkeys(compared, 0.0)):
            writer.file_writer.add_summary(summary)
