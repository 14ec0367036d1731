"""From a frame and its adjustment sets to a table of weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from ..columns import (
    CHUNK_ROWS,
    SAMPLE_ROWS,
    Frame,
    Source,
    as_numbers,
    check_columns,
    check_memory,
    check_usable,
    chunks_of,
    listing,
    notify,
)
from ._checks import Rows, as_mask, check_weights, checked_sample_weight, person_numbers
from ._grouping import Grouping, check_sensitive, check_strata, pools
from ._parts import with_weights
from ._prognosis import MAX_CORRECTABLE, set_columns_of
from ._sets import AdjustmentSet, Factor, as_parents, causes_in, checked_roles, factors_of
from ._slices import distinguishing_condition
from ._table import PropensityWeights, assembled_table
from ._weigher import Sample, Weighed, Weigher

_VALUES_PER_CHUNK = 2**23

# Peak memory. Each row also takes 4 bytes for each adjustment set, and 3 for each admissible column.
_BYTES_PER_SAMPLED_ROW = 2000  # with the chunks, and what the libraries for fitting take
_BYTES_PER_ROW = 14
_BYTES_FOR_IDS = 40  # more per row, if there are ids
_BYTES_FOR_WEIGHTS = 24  # more per row, if there are sample weights

_LOW_EFFECTIVE_SHARE = 0.1  # overlap is poor if weighting leaves a group less than this share of its effective size
_UNREACHABLE_SHARE = 0.05  # it is also poor if a group almost never has the parent values of this share of the rows
_UNCOMPARED_SHARE = 0.01  # this share of rows without counterparts in another group gets a notice
_ADVICE_IF_POOLED = (
    "Make such columns admissible too, or drop them. If only the groups and their causes come before the admissible "
    "columns, say so with `admissible_first=True`."
)
_ADVICE_IF_STRATIFIED = (
    "Loosen any `clip=`, bin or merge those columns, or rule out false causes with background knowledge."
)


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
    """Weighs each row by one over the product of its propensities, under each adjustment set.

    The table remembers the sets and the columns, so `balance_weights` needs only the frame. If the weights leave a
    set's columns a little unbalanced, the measures correct for that. If they fail, a notice says so, and no verdict
    from them is "met". The models learn from at most about 200,000 rows, and the rest are weighed in chunks.

    Args:
        data: a pandas or polars DataFrame, an Arrow table, or a 2-D array with positions for names; or the path of a
            Parquet file, or of a folder or pattern of them, which may be larger than memory. Rows are positions.
        adjustment_sets: each maps tuples of intervened columns to the columns their propensity is conditioned on.
            A plain list of columns conditions one joint propensity on them; `[[]]` adjusts for nothing.
        sensitive: discrete columns whose combinations are the groups.
        admissible: columns that are held fixed, so that like is compared with like.
        pooled: True gives one comparison over all admissible values, of any type. False compares within each
            combination of them, a stratum. By default they are pooled if they have missing cells or too many values.
        missing: "keep" lets rows lack a group. They get no weight, and the others are weighted to stand for all, which
            assumes that the other columns of `data` explain whose group is on record.
        weight: a column of sample weights, as surveys have, or the weights themselves.
        ids: a column of people's ids, or the ids themselves, if people have several rows. Intervals then count people.
        fit_rows: positions, or a mask, of the rows to learn from. All rows get a weight.
        clip: caps each weight at this multiple of its group's mean weight. It trades bias for variance.
        estimator: a scikit-learn classifier to use in place of the built-in model. It is not cross-fitted.
        seed: fixes the sample, the folds and the model's start.

    Examples:
        >>> from datamodules import loans
        >>> fit_weights(loans(2000), [["region"], []], "married")
        PropensityWeights(rows=2000, sets=2, groups=2, strata=1)
    """
    source, sensitive, admissible = checked_roles(data, sensitive, admissible)
    if clip is not None and not clip >= 1:
        raise ValueError(f"Expected `clip` to be a multiple of the mean weight, 1 or more, but got {clip}.")
    parents = as_parents(adjustment_sets, sensitive + admissible)
    check_columns(source, causes_in(parents))
    _check_memory_for(len(source), len(parents), len(admissible), ids is not None, weight is not None)
    check_sensitive(source, sensitive, missing)
    pooled = pools(source, sensitive, admissible, pooled)
    held = [] if pooled else admissible
    check_strata(source, held)
    grouping = Grouping.of(source, sensitive, held)

    sample_weight = None if weight is None else sample_weights_in(source, weight)
    people = None if ids is None else person_numbers(_column_or_values(source, ids), len(source)).numpy()
    others = []
    if grouping.known is not None:  # a sensitive column that everyone has can tell who lacks the others
        unused = [name for name in sensitive if source[name].isna().any()]
        unused += [name for name in (weight, ids) if pd.api.types.is_scalar(name)]
        others = [name for name in source.columns if name not in unused]
    weigher = Weigher(
        source=source,
        grouping=grouping,
        sample=Sample.of(grouping, _fitted_mask(fit_rows, sample_weight, grouping), people, seed),
        parents=parents,
        sensitive=sensitive,
        admissible=admissible,
        pooled=pooled,
        others=others,
        sample_weight=sample_weight,
        people=people,
        clip=clip,
        estimator=estimator,
        seed=seed,
    )
    table = _table_of(weigher, _all_weighed(weigher))
    check_weights(table.weights)
    _record_imbalances(table, weigher.imbalances())
    _report_overlap(table, weigher)
    return table


def _check_memory_for(rows: int, sets: int, admissible: int, has_ids: bool, has_weights: bool) -> None:
    each = _BYTES_PER_ROW + 4 * sets + 3 * admissible
    each += _BYTES_FOR_IDS if has_ids else 0
    each += _BYTES_FOR_WEIGHTS if has_weights else 0
    check_memory(
        each * rows + _BYTES_PER_SAMPLED_ROW * min(rows, SAMPLE_ROWS),
        f"Weighing {rows:,} rows at {each} bytes each, and learning from a sample of them,",
        "Give fewer rows or adjustment sets. Parquet files, in place of a frame, need not fit in memory themselves.",
    )


def _fitted_mask(fit_rows: Rows | None, sample_weight: np.ndarray | None, grouping: Grouping) -> np.ndarray:
    count = len(grouping.cells.codes)
    is_fitted = np.ones(count, bool) if fit_rows is None else as_mask(fit_rows, count).numpy()
    if not is_fitted.any():
        raise ValueError("Expected at least one row in fit_rows, but got none.")
    if sample_weight is not None:
        is_fitted = is_fitted & (sample_weight > 0)
    if not (is_fitted if grouping.known is None else is_fitted & grouping.known).any():
        raise ValueError("Expected a row with a group and a sample weight above 0 in fit_rows, but got none.")
    return is_fitted


def _all_weighed(weigher: Weigher) -> Weighed:
    """Weighs every row, in chunks. The sampled rows keep the weights from fitting, which may be out of fold."""
    count = len(weigher.source)
    sample, in_sample = weigher.sample.rows, weigher.in_sample
    found = Weighed(
        np.empty((count, in_sample.weights.shape[1]), np.float32),
        np.empty(count, np.float32),
        np.empty(count, bool),
        {name: np.empty(count, bool) for name in in_sample.slices},
    )

    def store(rows: np.ndarray | slice, weighed: Weighed) -> None:
        found.weights[rows] = weighed.weights
        found.counted[rows] = weighed.counted
        found.comparable[rows] = weighed.comparable
        for name, mask in weighed.slices.items():
            found.slices[name][rows] = mask

    if len(sample) < count:
        width = weigher.features.width + len(weigher.factors.fitted) + len(weigher.parents)
        chunk_rows = min(max(_VALUES_PER_CHUNK // width, 4096), CHUNK_ROWS)
        chunks = chunks_of(weigher.source, weigher.names, chunk_rows)
        with tqdm(
            desc="Weighing", total=count, unit=" rows", unit_scale=True, delay=2, leave=False, disable=None
        ) as bar:
            for span, frame in chunks:
                store(span, weigher.weighed(frame, np.arange(span.start, span.stop)))
                bar.update(len(frame))
    store(sample, in_sample)
    return found


def _table_of(weigher: Weigher, weighed: Weighed) -> PropensityWeights:
    grouping, source = weigher.grouping, weigher.source
    intervened = weigher.sensitive + weigher.admissible

    def tensor(array: np.ndarray | None) -> torch.Tensor | None:
        return None if array is None else torch.from_numpy(array)

    table = assembled_table(
        torch.from_numpy(weighed.weights),
        grouping.cells,
        tensor(grouping.known),
        group_names=grouping.group_names,
        stratum_names=grouping.stratum_names,
        set_names=[_in_words(own) for own in factors_of(weigher.parents, intervened)],
        adjustment_sets=weigher.parents,
        sensitive=weigher.sensitive,
        admissible=weigher.admissible,
    )
    table.sample_weight = tensor(weigher.sample_weight)
    table.people = tensor(weigher.people)
    table.group_values = grouping.group_values
    table.pooled = weigher.pooled
    table.unlearned = weigher.unlearned()
    table.slices = {name: torch.from_numpy(mask) for name, mask in weighed.slices.items()}
    shared = weigher.shared_columns()
    if shared is not None and isinstance(source, pd.DataFrame):
        table.set_columns = set_columns_of(source, shared, weighed.counted)
    left_out = len(table) - int(np.count_nonzero(weighed.comparable))
    if left_out:
        _record_uncompared(table, weigher, left_out)
    return table


def _record_imbalances(table: PropensityWeights, imbalances: dict[str, float]) -> None:
    if not imbalances:
        return
    worst = sorted(imbalances, key=lambda words: -imbalances[words])
    table.unbalanced = listing(worst, 3, "; ")
    table.imbalance = imbalances[worst[0]]
    if table.set_columns is not None:
        table.set_columns = table.set_columns._replace(are_unbalanced=True)
        if table.imbalance <= MAX_CORRECTABLE:
            return
    advice = _ADVICE_IF_POOLED if table.pooled else _ADVICE_IF_STRATIFIED
    notify(f"The weights do not balance their columns: {table.unbalanced}. No verdict will be 'met'. {advice}")


def _record_uncompared(table: PropensityWeights, weigher: Weigher, count: int) -> None:
    left_out = ~weigher.in_sample.comparable
    who = f"; {distinguishing_condition(weigher.frame, weigher.admissible, left_out)}" if left_out.any() else ""
    words = (
        f"{count:,} of {len(table):,} rows could not be compared, as some group has hardly anyone with such admissible "
        f"values{who}."
    )
    table.uncompared = count / len(table), words
    if count >= _UNCOMPARED_SHARE * len(table):
        notify(f"{words} The gap and the budget say nothing of them.")


def sample_weights_in(frame: Source, given: Any) -> np.ndarray:
    """Sample weights with mean 1, from a column's name or the weights themselves."""
    given = _column_or_values(frame, given)
    if isinstance(given, pd.Series):
        try:
            given = as_numbers(given)
        except ValueError:
            raise ValueError(f"Sample weights must be numbers, but {given.name!r} holds text. Name another.") from None
    return checked_sample_weight(given, len(frame)).numpy()


def _column_or_values(frame: Source, given: Any) -> Any:
    if not pd.api.types.is_scalar(given):
        return given
    check_columns(frame, [given])
    column = frame[given]
    check_usable(column.to_frame(), [given])
    return column


def _in_words(factors: list[Factor]) -> str:
    def joined(names: tuple[Any, ...]) -> str:
        return ", ".join(map(str, names)) or "nothing"

    return "; ".join(f"{joined(columns)} given {joined(parents)}" for columns, parents in factors)


def _report_overlap(table: PropensityWeights, weigher: Weigher) -> None:
    """One warning if weights rest on a few rows, or if a group has no rows at all for some parent values."""
    lines = table.summary()
    fitted = weigher.factors.fitted
    observed = torch.ones(1).expand(len(table)) if table.sample_weight is None else table.sample_weight
    observed = observed if table.known is None else observed * table.known
    unadjusted = with_weights(table, observed[:, None]).summary()
    shares = (lines["effective_size"] / unadjusted["effective_size"]).fillna(1)
    worst = lines.iloc[int(shares.argmin())]
    factor = max(fitted, key=lambda one: fitted[one].unreachable.max())
    unreachable = fitted[factor].unreachable
    if shares.min() >= _LOW_EFFECTIVE_SHARE and unreachable.max() < _UNREACHABLE_SHARE:
        return
    place = worst["group"] + (f" with {worst['stratum']}" if len(table.stratum_names) > 1 else "")
    message = (
        f"Poor overlap: the effective sample size of {place} falls to {worst['effective_size']:.0f} "
        f"of {worst['rows']} rows."
    )
    if unreachable.max() >= _UNREACHABLE_SHARE:
        name = weigher.factors.class_name(factor[0], int(unreachable.argmax()))
        message += (
            f" {name} almost never occurs with the values of {listing(factor[1])} that {unreachable.max():.0%} of rows "
            "have, and no weighting can stand in for those rows."
        )
    message += " Rule out false causes with background knowledge, or cap the weights with `clip=20`."
    if table.cells.n_strata > 1:
        message += " One comparison over all strata, `pooled=True`, needs far less overlap."
    notify(message)
