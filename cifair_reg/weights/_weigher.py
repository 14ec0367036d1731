"""All that is learned for the weights: `learn` fits a `Weigher` to a bounded sample, and it then weighs any rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..columns import SAMPLE_ROWS, Frame, check_columns, check_memory, check_usable, notify_of_codes
from ..diagnostics import notify
from ._balance_check import BalanceCheck
from ._cells import Grouping, check_sensitive, check_strata, pools
from ._checks import Rows, as_mask
from ._features import Features, Scales
from ._pooling import Pooling, PoolingFitter
from ._propensity import FactorModel, FitRows, PropensityFitter, ResponseModel
from ._roster import Chunk, Roster, RosterSample
from ._sets import Factor, Parents, causes_in, checked_roles, factors_of, group_factors

_MIN_GROUP_ROWS = 100  # a smaller group need not occur in every level of a wide column


class Weighed(NamedTuple):
    """The result of weighing some rows.

    Attributes:
        weights: (rows, sets).
        target_weight: each row's weight in the population that all groups are made to resemble: its sample weight times
            any nonresponse weight. It is 0 for a row that has no group or is not `comparable`.
        comparable: a mask of the rows within common support: their cell was learned, and their pooled admissible values
            occur in every sizeable group.
        slices: for pooled weights, a mask of each slice's rows.
    """

    weights: np.ndarray
    target_weight: np.ndarray
    comparable: np.ndarray
    slices: dict[str, np.ndarray]


class Weigher(NamedTuple):
    """The fitted models. Under a set, a row's weight is

        sample weight / P(group is on record) / product of the set's propensities * pooling's tilt,

    cut to at most its sample weight times its cell's cap.

    Attributes:
        adjustment_sets: as they were given.
        factors: the model of each distinct factor. Sets that have a factor in common share its model.
        set_factors: each set's factors. Pooled weights have only those of the sensitive columns.
        caps: (cells, sets), if there is a `clip`.
        learned_counts: for each cell, the fewest rows that any factor's model learned from.
        unmatched: for each wide column, a mask of the levels within which the groups cannot be compared: those that
            lack a sizeable group, and the rare ones.
    """

    adjustment_sets: list[Parents]
    admissible: list[Any]
    grouping: Grouping
    scales: Scales
    factors: dict[Factor, FactorModel]
    set_factors: list[list[Factor]]
    response: ResponseModel | None
    pooling: Pooling | None
    clip: float | None
    caps: np.ndarray | None
    learned_counts: np.ndarray
    unmatched: dict[Any, np.ndarray] = {}  # noqa: RUF012 (never changed)

    @property
    def columns(self) -> list[Any]:
        """The columns that `weighed` reads."""
        pooled = [] if self.pooling is None else self.admissible
        of_response = [] if self.response is None else self.response.propensity.parents
        return list(dict.fromkeys([*causes_in(self.adjustment_sets), *pooled, *of_response]))

    def features_of(self, chunk: Chunk) -> Features:
        return Features(chunk.frame, scales=self.scales, person_hashes=chunk.person_hashes)

    def weighed(self, chunk: Chunk, features: Features) -> tuple[Weighed, dict[Factor, np.ndarray]]:
        """Returns the rows' weights, and their propensities under each factor."""
        target_weight, comparable = chunk.sample_weight * chunk.known, chunk.is_learned
        if self.response is not None:
            target_weight = target_weight * self.response.factors(chunk.frame, chunk.person_hashes, chunk.known)
        slices = {}
        if self.pooling is not None:
            comparable = comparable & self.pooling.overlap.contains(features)
            slices = {name: rule.holds(chunk.frame[rule.column]) for name, rule in self.pooling.slices.items()}
        target_weight = target_weight * comparable
        propensities = {
            factor: model.propensity.of(features, model.class_of[chunk.cells]) for factor, model in self.factors.items()
        }
        weights = np.empty((len(target_weight), len(self.set_factors)), np.float32)
        for index, factors in enumerate(self.set_factors):
            column = target_weight / product_of(propensities, factors)
            if self.pooling is not None:
                column = column * self.pooling.tilts[index].factors(features, chunk.cells)
            if self.caps is not None:
                column = np.minimum(column, self.caps[chunk.cells, index] * chunk.sample_weight)
            weights[:, index] = column
        return Weighed(weights, target_weight, comparable, slices), propensities

    @property
    def unreachable(self) -> np.ndarray:
        """(cells, sets) the largest `FactorModel.unreachable` of each set's factors."""
        by_factor = {factor: model.unreachable[model.class_of] for factor, model in self.factors.items()}
        return np.column_stack([np.max([by_factor[one] for one in factors], 0) for factors in self.set_factors])


def product_of(propensities: dict[Factor, np.ndarray], factors: list[Factor]) -> np.ndarray:
    return np.prod([propensities[factor] for factor in factors], axis=0)


def caps_of(weights: np.ndarray, cells: np.ndarray, clip: float, count: int) -> np.ndarray:
    """Returns (cells, 1) caps: `clip` times each cell's mean weight. A cell without rows has in effect no cap."""
    means = pd.DataFrame(weights).groupby(cells).mean()
    return clip * means.reindex(range(count), fill_value=np.finfo(np.float32).max / clip / 1e9).to_numpy()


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
    """Checks the data, places its rows in cells, and fits all models. Returns the models and the rows."""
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
    return _fit_weigher(options, grouping, sample, rows, response, pooled), roster


def _fit_weigher(
    options: Options,
    grouping: Grouping,
    sample: RosterSample,
    rows: FitRows,
    response: ResponseModel | None,
    pooled: bool,
) -> Weigher:
    """Fits each distinct factor's propensity, and then each set's pooling and caps."""
    chunk, cells, n_cells = sample.chunk, sample.chunk.cells, len(grouping.counts)
    names = grouping.group_names
    unseen = sorted(set(names) - set((cells[rows.positions] % len(names)).tolist()))
    if unseen:
        notify("groups-without-training-rows", groups=(names[g] for g in unseen))

    modelled = (
        [group_factors(one, options.sensitive) for one in options.adjustment_sets]
        if pooled
        else options.adjustment_sets
    )
    sets = factors_of(modelled, grouping.sensitive + grouping.stratifying)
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
        propensities[factor] = fitted.propensities
        learned_counts.append(np.bincount(cells[fitted.learned_from], minlength=n_cells))

    fitter = PoolingFitter(features, options.sensitive, options.admissible, cells, rows) if pooled else None
    caps = []
    for parents, factors in zip(
        tqdm(options.adjustment_sets, "Weighing", delay=2, leave=False, disable=None), sets, strict=True
    ):
        weights = rows.sample_weight / product_of(propensities, factors)
        weights = weights if fitter is None else fitter.add_set(parents, weights)
        if options.clip is not None:
            without_sample_weights = weights / (chunk.sample_weight * sample.design_weights)
            caps.append(caps_of(without_sample_weights[rows.positions], cells[rows.positions], options.clip, n_cells))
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
        unmatched=_unmatched_levels(features, cells % len(names), rows.positions),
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
    """Returns a mask of the rows that may be learned from: those in `fit_rows` with a sample weight above 0."""
    is_fitted = np.ones(len(roster), bool) if fit_rows is None else as_mask(fit_rows, len(roster)).numpy()
    if not is_fitted.any():
        raise ValueError("Expected at least one row in fit_rows, but got none.")
    if roster.sample_weight is not None:
        is_fitted = is_fitted & (roster.sample_weight > 0)
    if not (is_fitted if roster.known is None else is_fitted & roster.known).any():
        raise ValueError("Expected a row with a group and a sample weight above 0 in fit_rows, but got none.")
    return is_fitted


def _unmatched_levels(features: Features, group: np.ndarray, rows: np.ndarray) -> dict[Any, np.ndarray]:
    found = {}
    for name, levels in features.levels(list(features.scales.levels)).items():
        counts = np.zeros((len(features.scales.levels[name]) + 1, group.max() + 1))
        np.add.at(counts, (levels[rows], group[rows]), levels[rows] > 0)
        sizes = np.bincount(group[rows], minlength=counts.shape[1])
        found[name] = (counts[:, sizes >= min(_MIN_GROUP_ROWS, sizes.max())] == 0).any(1)
    return found
