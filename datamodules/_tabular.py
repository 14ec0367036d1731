"""A study as a Lightning data module: its batches, its sharing among ranks, and its state in checkpoints."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import lightning
import pandas as pd
from torch import Tensor

import graphs
from cifair_reg import GroupBalancedBatchSampler, PropensityWeights
from cifair_reg.columns import Frame, as_names

from ._batches import Batches, check_batch_size
from .builtin import PublicStudy
from .study import Encoded, RowsBySplit, Simulation, Study, TaskName

if TYPE_CHECKING:
    from matplotlib.figure import Figure


from .builtin import OULAD, Adult, German, Synthetic

_Value = TypeVar("_Value")
_Init = TypeVar("_Init", bound=Callable[..., None])
_MIN_EVAL_BATCH_SIZE = 8192


class Forwarded(Generic[_Value]):
    """A descriptor that reads and sets the attribute of the same name on the data module's `holder`."""

    def __init__(self, holder: str) -> None:
        self._holder = holder

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> _Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return getattr(getattr(instance, self._holder), self._name)

    def __set__(self, instance: object, value: _Value) -> None:
        setattr(getattr(instance, self._holder), self._name, value)


def showing_options_of(study: type) -> Callable[[_Init], _Init]:
    """Decorates an `__init__` to list `study`'s options in place of `**options`, for `help` and `LightningCLI`."""

    def decorate(init: Any) -> Any:
        *declared, rest = inspect.signature(init, eval_str=True).parameters.values()
        of_study = inspect.signature(study, eval_str=True).parameters.values()
        shown = [*declared, *(one for one in of_study if one.kind == one.KEYWORD_ONLY)]
        takes_more = any(one.kind == one.VAR_KEYWORD for one in of_study)
        init.__signature__ = inspect.Signature([*shown, rest] if takes_more else shown)
        init.__annotations__ = {one.name: one.annotation for one in shown[1:]}
        return init

    return decorate


class TabularDataModule(lightning.LightningDataModule):
    """A `Study` as batches of `(inputs, target, rows)`.

    Args:
        data: a `Study`; or a table or a file, with `target`, `sensitive` and any other options of `Study`.
        batch_size: rows in the global batch, over all devices. By default 1,024, or more for many groups.
        balanced: draw small groups more often, and correct the task loss for it.

    Examples:
        >>> from datamodules import loans
        >>> data = TabularDataModule(loans(1000), target="repaid", sensitive="married", batch_size=100)
        >>> [tuple(part.shape) for part in next(iter(data.train_dataloader()))]
        [(100, 10), (100,), (100,)]
    """

    frame = Forwarded[pd.DataFrame]("study")
    sensitive = Forwarded[list[str]]("study")
    admissible = Forwarded[list[str]]("study")
    splits = Forwarded[RowsBySplit]("study")
    cpdag = Forwarded[graphs.ClusterCPDAG]("study")
    adjustment_sets = Forwarded[list[dict[tuple[str, ...], tuple[str, ...]]]]("study")
    table = Forwarded[PropensityWeights]("study")
    fit_table = Forwarded[PropensityWeights]("study")
    n_features = Forwarded[int]("_encoded")
    n_outputs = Forwarded[int]("_encoded")
    task = Forwarded[TaskName]("_encoded")
    target_coding = Forwarded[Any]("_encoded")  # for a regression, its `mean` and `scale` undo the standardising
    simulation = Forwarded[Simulation | None]("_encoded")

    @showing_options_of(Study)
    def __init__(
        self,
        data: Frame,
        target: str | Sequence[str] | None = None,
        sensitive: str | Sequence[str] = (),
        *,
        batch_size: int | None = None,
        balanced: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        check_batch_size(batch_size)
        if not isinstance(data, Study):
            data = Study(data, () if target is None else target, sensitive, **options)
        elif target is not None or as_names(sensitive) or options:
            option = "target" if target is not None else "sensitive" if as_names(sensitive) else next(iter(options))
            raise TypeError(f"A Study has its own options. Give `{option}=` to the Study instead.")
        self.study = data
        self._batch_size = batch_size
        self._balanced = balanced
        self._restored: Encoded | None = None

    @property
    def batch_size(self) -> int:
        return self._batch_size or self.study.usual_batch_size

    @batch_size.setter
    def batch_size(self, rows: int | None) -> None:
        self._batch_size = rows

    @property
    def loss_weights(self) -> Tensor | None:
        """With `balanced`, the factor for each row's task loss that undoes the oversampling of small groups."""
        sampler = self._sampler()
        return None if sampler is None else sampler.loss_weights

    def encode(self, frame: Frame) -> Tensor:
        """The model's inputs for other rows."""
        return self._encoded.encode(frame)

    def graph_figure(self) -> Figure:
        return self.study.graph_figure()

    def prepare_data(self) -> None:
        if isinstance(self.study, PublicStudy):
            self.study.fetch()

    def setup(self, stage: str | None = None) -> None:
        """Under DDP, rank 0 learns the graph and the weights and the others receive them."""
        self.study.share("cpu" if self.trainer is None else self.trainer.strategy.root_device)

    def train_dataloader(self) -> Batches:
        return self._batches("train", self.batch_size, self.study.seed, self._sampler())

    def val_dataloader(self) -> Batches:
        return self._batches("val", max(self.batch_size, _MIN_EVAL_BATCH_SIZE))

    def test_dataloader(self) -> Batches:
        return self._batches("test", max(self.batch_size, _MIN_EVAL_BATCH_SIZE))

    def predict_dataloader(self) -> Batches:
        return self._batches("test", max(self.batch_size, _MIN_EVAL_BATCH_SIZE))

    def state_dict(self) -> dict[str, Any]:
        """How columns are encoded, which gives a checkpoint's parameters their meaning. Nothing in it is per row."""
        return self._encoded.state()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._restored = self.study.encoded_as(state_dict)

    @property
    def _encoded(self) -> Encoded:
        return self._restored or self.study.encoded

    @property
    def _process_group(self) -> Any:
        """The process group of the module's penalty, whose ranks divide each batch among them."""
        return getattr(self.trainer and self.trainer.lightning_module, "fairness_process_group", None)

    def _sampler(self) -> GroupBalancedBatchSampler | None:
        if not self._balanced:
            return None
        options = {"rows": self.splits["train"], "seed": self.study.seed, "process_group": self._process_group}
        return GroupBalancedBatchSampler(self.table, self.batch_size, **options)

    def _batches(
        self, split: str, size: int, seed: int | None = None, sampler: GroupBalancedBatchSampler | None = None
    ) -> Batches:
        inputs, labels = self._encoded.inputs, self._encoded.labels
        return Batches(inputs, labels, self.splits[split], size, seed, sampler, process_group=self._process_group)


class AdultDataModule(TabularDataModule):
    """Income over 50K, by sex and race (White or not). `adult.test` is the test split."""

    def __init__(self, *, batch_size: int | None = None, balanced: bool = False, **options: Any) -> None:
        super().__init__(Adult(**options), batch_size=batch_size, balanced=balanced)


class GermanDataModule(TabularDataModule):
    """Good credit risk, by sex and age (over 25 or not). The file's coding does not truly recover sex."""

    def __init__(self, *, batch_size: int | None = None, balanced: bool = False, **options: Any) -> None:
        super().__init__(German(**options), batch_size=batch_size, balanced=balanced)


class OULADDataModule(TabularDataModule):
    """A pass or distinction, by disability. A student's rows stay in one split."""

    def __init__(self, *, batch_size: int | None = None, balanced: bool = False, **options: Any) -> None:
        super().__init__(OULAD(**options), batch_size=batch_size, balanced=balanced)


class SyntheticDataModule(TabularDataModule):
    """Rows drawn from `SCM.random`, or from a given `scm`. The attribute `scm` samples the true interventions.

    Args:
        rows: how many to draw.
        with_admissible: make a child of the sensitive cluster admissible.
        scm_seed: chooses the SCM, while `seed` chooses its rows. The default is confounded and has good overlap, which
            many random SCMs lack.
    """

    @showing_options_of(Synthetic)
    def __init__(self, *, batch_size: int | None = None, balanced: bool = False, **options: Any) -> None:
        study = Synthetic(**options)
        super().__init__(study, batch_size=batch_size, balanced=balanced)
        self.scm = study.scm
