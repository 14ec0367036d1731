"""Learning the models behind the weights, from a bounded sample of the rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..columns import SAMPLE_ROWS, Frame, check_columns, check_memory, check_usable, notify_of_codes
from ..diagnostics import notify
from ._checks import Rows, as_mask
from ._factors import fit_factors
from ._features import Features
from ._grouping import Grouping, check_sensitive, check_strata, pools
from ._nonresponse import ResponseModel
from ._pooling import PoolingFitter, group_factors
from ._propensity import FitRows
from ._roster import Roster, Sample
from ._sets import Parents, causes_in, checked_roles, factors_of
from ._weigher import Weigher, caps_of, product_of

# Peak memory. Each row also takes 4 bytes for each adjustment set, and 3 for each admissible column.
_BYTES_PER_SAMPLED_ROW = 2000  # with the chunks, and what the libraries for fitting take
_BYTES_PER_ROW = 14
_BYTES_FOR_IDS = 40  # more per row, if there are ids
_BYTES_FOR_WEIGHTS = 24  # more per row, if there are sample weights

_MERGED_LEVELS_SHARE = 0.2  # a column gets a notice if this share of the rows have levels too rare to tell apart


class Options(NamedTuple):
    """The arguments of `PropensityModel`, which describes them."""

    parents: list[Parents]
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
    check_columns(source, causes_in(options.parents))
    check_memory_for(len(source), options)
    check_sensitive(source, sensitive, options.missing)
    pooled = pools(source, sensitive, admissible, options.pooled)
    held = [] if pooled else admissible
    check_strata(source, held)
    grouping = Grouping.of(source, sensitive, held)
    roster = Roster.of(source, grouping, options.weight, options.ids, {})
    grouping = grouping._replace(counts=roster.cells(grouping).counts().numpy())

    needed = [*causes_in(options.parents), *(admissible if pooled else [])]
    others = []  # the columns that may explain whose group is on record
    if roster.known is not None:  # a sensitive column that everyone has can tell who lacks the others
        unused = [name for name in sensitive if source[name].isna().any()]
        unused += [name for name in (options.weight, options.ids) if pd.api.types.is_scalar(name)]
        others = [name for name in source.columns if name not in unused]
    sample = roster.sample(list(dict.fromkeys(needed + others)), options.seed, _fitted_mask(options.fit_rows, roster))
    check_usable(sample.chunk.frame, needed)

    chunk, response = sample.chunk, None
    counted = chunk.sample_weight * sample.design_weights
    rows = FitRows(np.arange(len(counted)), counted, sample.people, options.seed)
    if roster.known is not None:
        response = ResponseModel.fit(chunk.frame[others], chunk.person_hashes, chunk.known, rows)
        counted = counted * response.factors(chunk.frame, chunk.person_hashes, chunk.known)
        rows = rows._replace(positions=np.flatnonzero(chunk.known), sample_weight=counted)
    return _weigher(options, grouping, sample, rows, response, pooled), roster


def _weigher(
    options: Options, grouping: Grouping, sample: Sample, rows: FitRows, response: ResponseModel | None, pooled: bool
) -> Weigher:
    chunk, cells, count = sample.chunk, sample.chunk.cells, len(grouping.counts)
    names = grouping.group_names
    unseen = sorted(set(names) - set((cells[rows.positions] % len(names)).tolist()))
    if unseen:
        notify("groups-without-training-rows", groups=(names[g] for g in unseen))

    own = [group_factors(one, options.sensitive) for one in options.parents] if pooled else options.parents
    sets = factors_of(own, grouping.sensitive + grouping.held)
    distinct = list(dict.fromkeys(factor for factors in sets for factor in factors))
    notify_of_codes(chunk.frame.iloc[rows.positions], dict.fromkeys(name for _, causes in distinct for name in causes))
    features = Features(chunk.frame, rows.positions, people=chunk.person_hashes)
    models, propensities, learned_counts = {}, {}, []
    for factor, model, fitted in fit_factors(features, grouping, cells, distinct, rows, options.estimator):
        models[factor] = model._replace(is_balanced=model.is_balanced and options.clip is None)
        propensities[factor] = fitted.of_own_class
        learned_counts.append(np.bincount(cells[fitted.learned_from], minlength=count))
    _notify_of_merged_levels(features, causes_in(options.parents))

    fitter = PoolingFitter(features, options.sensitive, options.admissible, cells, rows) if pooled else None
    caps = []
    for parents, factors in zip(
        tqdm(options.parents, "Weighing", delay=2, leave=False, disable=None), sets, strict=True
    ):
        weights = rows.sample_weight / product_of(propensities, factors)
        weights = weights if fitter is None else fitter.add_set(parents, weights)
        if options.clip is not None:
            unweighted = weights / (chunk.sample_weight * sample.design_weights)
            caps.append(caps_of(unweighted[rows.positions], cells[rows.positions], options.clip, count))
    return Weigher(
        parents=options.parents,
        admissible=options.admissible,
        grouping=grouping,
        scales=features.scales,
        factors=models,
        sets=sets,
        response=response,
        pooling=None if fitter is None else fitter.pooling,
        clip=options.clip,
        caps=np.hstack(caps) if caps else None,
        learned_counts=np.min(learned_counts, 0),
    )


def check_memory_for(rows: int, options: Options) -> None:
    each = _BYTES_PER_ROW + 4 * len(options.parents) + 3 * len(options.admissible)
    each += 0 if options.ids is None else _BYTES_FOR_IDS
    each += 0 if options.weight is None else _BYTES_FOR_WEIGHTS
    check_memory(
        each * rows + _BYTES_PER_SAMPLED_ROW * min(rows, SAMPLE_ROWS),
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
