"""Learning the models behind the weights, from a bounded sample of the rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..columns import SAMPLE_ROWS, Frame, check_columns, check_memory, check_usable, notify_of_codes
from ..diagnostics import notify
from ._balance_check import BalanceCheck
from ._checks import Rows, as_mask
from ._factors import FactorModel
from ._features import Features
from ._grouping import Grouping, check_sensitive, check_strata, pools
from ._nonresponse import ResponseModel
from ._pooling import PoolingFitter, group_factors
from ._propensity import FitRows, PropensityFitter
from ._roster import Roster, RosterSample
from ._sets import Parents, causes_in, checked_roles, factors_of
from ._weigher import Weigher, caps_of, product_of

_MERGED_LEVELS_SHARE = 0.2  # a column gets a notice if this share of the rows have levels too rare to tell apart


class Options(NamedTuple):
    """The arguments of `PropensityModel`, which describes them."""

    adjustment_sets: list[Parents]
    sensitive: list[Any]
    admissible: list[Any]
    pooled: bool | None
    missing: str
    weight: Any
    ids: Any
    fit_rows: Rows | None
    clip: float | None
    estimator: Any
    seed: int


def learn(data: Frame, options: Options) -> tuple[Weigher, Roster]:
    """The fitted models, and the rows that they were given."""
    source, sensitive, admissible = checked_roles(data, options.sensitive, options.admissible)
    check_columns(source, causes_in(options.adjustment_sets))
    check_memory_for(len(source), options)
    check_sensitive(source, sensitive, options.missing)
    pooled = pools(source, sensitive, admissible, options.pooled)
    stratifying = [] if pooled else admissible
    check_strata(source, stratifying)
    grouping = Grouping.of(source, sensitive, stratifying)
    roster = Roster.of(source, grouping, options.weight, options.ids, {})
    grouping = grouping._replace(counts=grouping.cells(roster.codes, roster.known).counts().numpy())

    needed = [*causes_in(options.adjustment_sets), *(admissible if pooled else [])]
    others = []  # the columns that may explain whose group is on record
    if roster.known is not None:  # a sensitive column that everyone has can tell who lacks the others
        unused = [name for name in sensitive if source[name].isna().any()]
        unused += [name for name in (options.weight, options.ids) if pd.api.types.is_scalar(name)]
        others = [name for name in source.columns if name not in unused]
    sample = roster.sample(list(dict.fromkeys(needed + others)), options.seed, _fitted_mask(options.fit_rows, roster))
    check_usable(sample.chunk.frame, needed)

    chunk, response = sample.chunk, None
    target_weight = chunk.sample_weight * sample.design_weights
    rows = FitRows(np.arange(len(target_weight)), target_weight, sample.person_ids, options.seed)
    if roster.known is not None:
        response = ResponseModel.fit(chunk.frame[others], chunk.person_hashes, chunk.known, rows)
        target_weight = target_weight * response.factors(chunk.frame, chunk.person_hashes, chunk.known)
        rows = rows._replace(positions=np.flatnonzero(chunk.known), sample_weight=target_weight)
    return _weigher(options, grouping, sample, rows, response, pooled), roster


def _weigher(
    options: Options,
    grouping: Grouping,
    sample: RosterSample,
    rows: FitRows,
    response: ResponseModel | None,
    pooled: bool,
) -> Weigher:
    chunk, cells, count = sample.chunk, sample.chunk.cells, len(grouping.counts)
    names = grouping.group_names
    unseen = sorted(set(names) - set((cells[rows.positions] % len(names)).tolist()))
    if unseen:
        notify("groups-without-training-rows", groups=(names[g] for g in unseen))

    own = (
        [group_factors(one, options.sensitive) for one in options.adjustment_sets]
        if pooled
        else options.adjustment_sets
    )
    sets = factors_of(own, grouping.sensitive + grouping.stratifying)
    distinct = list(dict.fromkeys(factor for factors in sets for factor in factors))
    notify_of_codes(chunk.frame.iloc[rows.positions], dict.fromkeys(name for _, causes in distinct for name in causes))
    features = Features(chunk.frame, rows.positions, person_hashes=chunk.person_hashes)
    models, propensities, learned_counts = {}, {}, []
    check = BalanceCheck(features, rows.positions, rows.sample_weight, rows.person_ids)
    for factor in tqdm(distinct, "Fitting propensities", delay=2, leave=False, disable=None):
        class_of, class_names = grouping.classes(factor[0])
        overall = np.bincount(class_of, grouping.counts) / grouping.counts.sum()
        fitted = PropensityFitter(features, class_of[cells], overall, rows, check, options.estimator).fitted(factor[1])
        is_balanced = fitted.is_balanced and options.clip is None
        models[factor] = FactorModel(fitted.model, class_of, class_names, fitted.unreachable, is_balanced)
        propensities[factor] = fitted.of_own_class
        learned_counts.append(np.bincount(cells[fitted.learned_from], minlength=count))
    _notify_of_merged_levels(features, causes_in(options.adjustment_sets))

    fitter = PoolingFitter(features, options.sensitive, options.admissible, cells, rows) if pooled else None
    caps = []
    for parents, factors in zip(
        tqdm(options.adjustment_sets, "Weighing", delay=2, leave=False, disable=None), sets, strict=True
    ):
        weights = rows.sample_weight / product_of(propensities, factors)
        weights = weights if fitter is None else fitter.add_set(parents, weights)
        if options.clip is not None:
            unweighted = weights / (chunk.sample_weight * sample.design_weights)
            caps.append(caps_of(unweighted[rows.positions], cells[rows.positions], options.clip, count))
    return Weigher(
        adjustment_sets=options.adjustment_sets,
        admissible=options.admissible,
        grouping=grouping,
        scales=features.scales,
        factors=models,
        set_factors=sets,
        response=response,
        pooling=None if fitter is None else fitter.pooling,
        clip=options.clip,
        caps=np.hstack(caps) if caps else None,
        learned_counts=np.min(learned_counts, 0),
    )


def check_memory_for(rows: int, options: Options) -> None:
    """Raises unless the peak memory of weighing so many rows is free.

    A row takes 14 bytes, 4 more for each adjustment set, 3 for each admissible column, 40 for a person id and 24 for a
    sample weight. A row of the sample takes 2,000 bytes, which covers the chunks and the libraries for fitting too.
    """
    has_ids, has_weight = options.ids is not None, options.weight is not None
    each = 14 + 4 * len(options.adjustment_sets) + 3 * len(options.admissible) + 40 * has_ids + 24 * has_weight
    check_memory(
        each * rows + 2000 * min(rows, SAMPLE_ROWS),
        f"Weighing {rows:,} rows at {each} bytes each, and learning from a sample of them,",
        "Give fewer rows or adjustment sets. Parquet files, in place of a frame, need not fit in memory themselves.",
    )


def _fitted_mask(fit_rows: Rows | None, roster: Roster) -> np.ndarray:
    is_fitted = np.ones(len(roster), bool) if fit_rows is None else as_mask(fit_rows, len(roster)).numpy()
    if not is_fitted.any():
        raise ValueError("Expected at least one row in fit_rows, but got none.")
    if roster.sample_weight is not None:
        is_fitted = is_fitted & (roster.sample_weight > 0)
    if not (is_fitted if roster.known is None else is_fitted & roster.known).any():
        raise ValueError("Expected a row with a group and a sample weight above 0 in fit_rows, but got none.")
    return is_fitted


def _notify_of_merged_levels(features: Features, names: list[Any]) -> None:
    for name in names:
        features.encoded(name)  # which learns its scale
        share = features.scales.unlisted.get(name, 0)
        if share >= _MERGED_LEVELS_SHARE:
            notify("too-many-levels-to-adjust", column=name, share=share)
