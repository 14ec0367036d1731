"""`PropensityModel`: weights that are learned once, and then given to any rows."""

# ruff: noqa: SLF001  (the functions at the end belong to the class)
from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from ..columns import Encoder, Frame, Recoding, as_source, check_columns, column_names
from ..diagnostics import listing, notify
from ._calibration import GroupTilt, Tilt
from ._cells import Grouping
from ._checks import Rows
from ._classifiers import CrossFitted, Folds, FrequencyTable, Logistic
from ._features import NormalScores, Scales
from ._files import File, load_archive, save_archive
from ._host import ignoring_default_device
from ._pooling import Overlap, Pooling, SliceRule
from ._propensity import FactorModel, Propensity, ResponseModel
from ._readers import CarriedReader, Reader, Scaling, TableReader
from ._roster import Roster
from ._sets import AdjustmentSet, as_parents, check_distinct
from ._table import PropensityWeights
from ._weigher import Options, Weigher, check_memory_for, learn
from ._weighing import Weighing, table_for

_MAX_RESCALING = 5  # new sample weights get a notice if their mean is this many times the learned one, or as small


class _Fit(NamedTuple):
    """What a fitted `PropensityModel` holds.

    Attributes:
        fingerprint: `Weighing.fingerprint` of the fitted rows.
        weight_scale: the mean of the fitted rows' sample weights, if they had any.
        scalings: the fitted rows' `Scaling` for a loss, and for a budget.
        unbalanced, imbalance, imbalance_by_set: as in the fitted rows' `PropensityWeights`.
        recodings: by column, a recoding that is applied to other rows before they are weighed.
    """

    weigher: Weigher
    fingerprint: int
    weight_scale: float | None
    has_ids: bool
    scalings: tuple[Scaling, Scaling]
    unbalanced: str | None
    imbalance: float | None
    recodings: Mapping[Any, Recoding]
    imbalance_by_set: list[float] | None = None


# A saved model names these types and their fields, so renaming either needs a new format version.
_RECORDS: dict[str, type] = {
    kind.__name__.lstrip("_"): kind
    for kind in (
        *(_Fit, Options, Weigher, Grouping, Scales, Encoder, NormalScores, Recoding, Scaling),
        *(FactorModel, Propensity, FrequencyTable, Logistic, CrossFitted, Folds, ResponseModel),
        *(Pooling, Overlap, SliceRule, Tilt, GroupTilt),
    )
}


@ignoring_default_device
class PropensityModel:
    """Learns each group's propensity under each adjustment set, and then weighs any rows that have the columns.

    A row's weight is one over the product of its propensities, and depends on that row alone. `transform` gives weights
    that travel with their rows, for training, and `weigh` gives `PropensityWeights`, for measuring. The models learn
    from at most about 200,000 rows.

    Args:
        adjustment_sets: each maps tuples of intervened columns to the columns their propensity is conditioned on.
            A plain list of columns conditions one joint propensity on them; `[[]]` adjusts for nothing.
        sensitive: discrete columns whose combinations are the groups.
        admissible: columns that are held fixed, so that like is compared with like.
        pooled: True gives one comparison over all admissible values, of any type. False compares within each
            combination of them, a stratum. By default they are pooled if they have missing cells or many values.
        missing: "keep" lets rows lack a group. They get no weight, and the others are weighted to stand for all, which
            assumes that the other columns of the fitted data explain whose group is on record.
        weight: a column of sample weights, as surveys have; or the weights themselves, of the rows given to `fit`.
        ids: a column of people's ids, or the ids themselves, if people have several rows. Intervals then count people.
        fit_rows: positions, or a mask, of the rows given to `fit` that it may learn from.
        clip: caps each weight at this multiple of its group's mean weight. It trades bias for variance.
        estimator: a scikit-learn classifier to use in place of the built-in model. It is cross-fitted in five
            folds. The model then cannot be saved.
        seed: fixes the sample, the folds and the model's start.

    Examples:
        >>> from datamodules import loans
        >>> propensity = PropensityModel([["age", "region"]], "married").fit(loans(2000))
        >>> next_month = loans(500, seed=1)
        >>> propensity.transform(next_month).shape, propensity.weigh(next_month)
        ((500, 7), PropensityWeights(rows=500, sets=1, groups=2, strata=1))
    """

    def __init__(
        self,
        adjustment_sets: Sequence[AdjustmentSet],
        sensitive: Sequence[Any],
        admissible: Sequence[Any] = (),
        *,
        pooled: bool | None = None,
        missing: Literal["error", "keep"] = "error",
        weight: Any = None,
        ids: Any = None,
        fit_rows: Rows | None = None,
        clip: float | None = None,
        estimator: Any = None,
        seed: int = 0,
    ) -> None:
        roles = column_names(sensitive, "sensitive column"), column_names(admissible, "admissible column")
        check_distinct(*roles)
        if clip is not None and not clip >= 1:
            raise ValueError(f"Expected `clip` to be a multiple of the mean weight, 1 or more, but got {clip}.")
        parents = as_parents(adjustment_sets, roles[0] + roles[1])
        self._options = Options(parents, *roles, pooled, missing, weight, ids, fit_rows, clip, estimator, seed)
        self._fitted: _Fit | None = None

    def __repr__(self) -> str:
        options, state = self._options, "fitted" if self._fitted else "not fitted"
        return f"PropensityModel({listing(options.sensitive)}; sets={len(options.adjustment_sets)}, {state})"

    def fit(self, data: Frame) -> Self:
        """Learns from these rows, and returns the model. A notice says if the weights fail to balance them.

        Args:
            data: a pandas or polars DataFrame, an Arrow table, or a 2-D array with positions for names; or the path of
                a Parquet file, or of a folder or pattern of them, which may be larger than memory.
        """
        fitted_table(self, data)
        return self

    def weigh(self, data: Frame, *, weight: Any = None, ids: Any = None) -> PropensityWeights:
        """The weights of these rows, in their order, for `decision_gap` and the other measures.

        It checks that the weights balance these rows too. Intervals allow for the error of having learned on others.

        Args:
            data: as in `fit`.
            weight, ids: a column or the values, in place of the columns that the model was given.
        """
        return self._weighing(data, weight, ids).checked_table()

    def transform(self, data: Frame, *, weight: Any = None, ids: Any = None) -> np.ndarray:
        """A line of int32 for each row, which holds its weights and its group. The arguments are those of `weigh`.

        Keep each line with its row, as you keep its label: `frame["fairness"] = list(model.transform(frame))`. A
        budget, a loss or a metric that was given this model takes a batch of them. Never cast them to floats.
        """
        if weight is not None and self._fit.weight_scale is None:
            raise ValueError("The model was fitted without sample weights. Fit it with `weight=` too.")
        weighing = self._weighing(data, weight, ids)
        scale = weighing.roster.weight_scale / (self._fit.weight_scale or 1)
        if not 1 / _MAX_RESCALING < scale < _MAX_RESCALING:
            notify("sample-weights-in-other-units")
        return self._reader.lines(weighing, scale)

    def save(self, file: File) -> None:
        """Writes what was learned, as arrays and JSON, and none of the rows. If that fails, any earlier file stays."""
        options = self._options
        if options.estimator is not None:
            raise ValueError(
                f"A model with an estimator of your own, here {type(options.estimator).__name__}, cannot be saved, as "
                "that would take pickle. Fit it without one, or store what transform() or weigh() gives."
            )
        names = {name: _name_or_none(getattr(options, name)) for name in ("weight", "ids")}
        save_archive((options._replace(**names, fit_rows=None), self._fit), file, _RECORDS)

    @classmethod
    def load(cls, file: File) -> PropensityModel:
        """Reads a model that `save` wrote. Nothing in the file is run."""
        options, fitted = load_archive(file, _RECORDS)
        model = cls(options.adjustment_sets, options.sensitive, options.admissible)
        model._options, model._fitted = options, fitted
        return model

    @property
    def _fit(self) -> _Fit:
        if self._fitted is None:
            raise ValueError("This PropensityModel has not been fitted. Call its fit() with the training rows.")
        return self._fitted

    def _learn(self, data: Frame) -> Weighing:
        return Weighing(*learn(data, self._options), self._options.seed, None)

    def _weighing(self, data: Frame, weight: Any, ids: Any) -> Weighing:
        fit, options, source = self._fit, self._options, as_source(data)
        grouping = fit.weigher.grouping
        check_columns(source, [*grouping.sensitive, *grouping.stratifying, *fit.weigher.columns])
        if len(source) == 0:
            raise ValueError("Expected some rows to weigh, but got none.")
        weight = _given_or_column(weight, options.weight, fit.weight_scale is not None, "weight")
        ids = _given_or_column(ids, options.ids, fit.has_ids, "ids")
        check_memory_for(len(source), options)
        roster = Roster.of(source, grouping, weight, ids, fit.recodings)
        if roster.known is not None and options.missing != "keep":
            lacking = listing(grouping.sensitive, separator=" or ")
            raise ValueError(
                f"{np.count_nonzero(~roster.known)} of {len(roster)} rows lack {lacking}. "
                "Drop them, or fit the model with `missing='keep'`."
            )
        return Weighing(fit.weigher, roster, options.seed, fit.fingerprint)

    @cached_property
    def _reader(self) -> CarriedReader:
        fit, weigher = self._fit, self._fit.weigher
        no_rows = torch.zeros(0)
        layout = table_for(
            weigher,
            weights=torch.zeros(0, len(weigher.set_factors)),
            cells=weigher.grouping.cells(np.zeros(0, np.int16), None),
            sample_weight=None if fit.weight_scale is None else no_rows.double(),
            slices=dict.fromkeys(weigher.pooling.slices if weigher.pooling else (), no_rows.bool()),
            unbalanced=fit.unbalanced,
            imbalance=fit.imbalance,
            imbalance_by_set=fit.imbalance_by_set,
        )
        return CarriedReader(layout, fit.scalings, weigher.grouping.counts.tolist(), fit.fingerprint)


def _name_or_none(given: Any) -> Any:
    return given if pd.api.types.is_scalar(given) else None


def _given_or_column(given: Any, at_fit: Any, was_given: bool, option: str) -> Any:
    """Chooses the `weight` or `ids` of new rows: what is `given`, or else the column that was named `at_fit`."""
    chosen = _name_or_none(at_fit) if given is None else given
    if chosen is None and was_given:
        raise ValueError(f"The model was fitted with values for {option}=. Pass those of these rows too.")
    return chosen


@ignoring_default_device
def fit_weights(
    data: Frame,
    adjustment_sets: Sequence[AdjustmentSet],
    sensitive: Sequence[Any],
    admissible: Sequence[Any] = (),
    *,
    pooled: bool | None = None,
    missing: Literal["error", "keep"] = "error",
    weight: Any = None,
    ids: Any = None,
    fit_rows: Rows | None = None,
    clip: float | None = None,
    estimator: Any = None,
    seed: int = 0,
) -> PropensityWeights:
    """Fits a `PropensityModel`, which describes the options, and returns the weights of all rows of `data`.

    The result remembers the sets and the columns, so `balance_weights` needs only the frame. If the weights leave a
    set's columns a little unbalanced, the measures correct for that. If they fail, a notice says so, and no verdict
    from them is "met".

    Examples:
        >>> from datamodules import loans
        >>> fit_weights(loans(2000), [["region"], []], "married")
        PropensityWeights(rows=2000, sets=2, groups=2, strata=1)
    """
    model = PropensityModel(
        adjustment_sets,
        sensitive,
        admissible,
        pooled=pooled,
        missing=missing,
        weight=weight,
        ids=ids,
        fit_rows=fit_rows,
        clip=clip,
        estimator=estimator,
        seed=seed,
    )
    return model._learn(data).checked_table()


# These serve the library's other folders. They are functions so that they do not become public methods of the model.


def fitted_table(model: PropensityModel, data: Frame) -> PropensityWeights:
    """Fits the model, and returns the weights of the rows that it was given."""
    weighing = model._learn(data)
    table, roster = weighing.checked_table(), weighing.roster
    model._fitted = _Fit(
        weighing.weigher,
        weighing.fingerprint,
        weight_scale=None if roster.sample_weight is None else roster.weight_scale,
        has_ids=roster.ids is not None,
        scalings=(Scaling.of(table, for_budget=False), Scaling.of(table, for_budget=True)),
        unbalanced=table.unbalanced,
        imbalance=table.imbalance,
        recodings={},
        imbalance_by_set=table.imbalance_by_set,
    )
    vars(model).pop("_reader", None)
    return table


def read_rows_with(model: PropensityModel, recodings: Mapping[Any, Recoding], weight: Any, ids: Any) -> None:
    """Tells a model that was fitted to recoded columns how to recode new rows, and their `weight` and `ids` columns."""
    model._options = model._options._replace(weight=weight, ids=ids, fit_rows=None)
    model._fitted = model._fit._replace(recodings=recodings, has_ids=ids is not None)


Weights = PropensityModel | PropensityWeights


def reader_of(weights: Weights) -> Reader:
    """Returns the reader of a batch's keys: carried weights for a model, and positions for `PropensityWeights`."""
    if isinstance(weights, PropensityModel):
        return weights._reader
    if not isinstance(weights, PropensityWeights):
        raise TypeError(f"Expected a PropensityModel or PropensityWeights, but got {type(weights).__name__}.")
    return TableReader(weights)
