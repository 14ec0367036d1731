"""Applies fitted models to any rows, and checks the weights that result.

The checks give notices of values unlike those learned from, rows outside common support, covariate imbalance and poor
overlap.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from ..columns import check_usable
from ..diagnostics import Diagnostic, listing, notify
from ._balance_check import BalanceCheck
from ._checks import check_weights
from ._features import Features
from ._pooling import distinguishing_condition
from ._propensity import factor_imbalances
from ._roster import Chunk, Roster
from ._sets import Factor, causes_in, factors_of
from ._table import Covariates, PropensityWeights, has_only_prior_causes, observed_sizes, replaced, unchecked_table
from ._weigher import Weighed, Weigher, caps_of

MAX_CORRECTABLE = 0.05  # the largest imbalance that is left to an outcome model. Beyond it, the weights have failed.
_LOW_EFFECTIVE_SHARE = 0.1  # overlap is poor if weighting leaves a group less than this share of its effective size
_UNREACHABLE_SHARE = 0.05  # it is also poor if a group almost never has the parent values of this share of the rows
_OUTSIDE_SUPPORT_SHARE = 0.01  # this share of rows outside common support gets a notice

# New numbers get a notice if they lie beyond the learned range by this multiple of its width:
_FAR_FOR_ONE = 1.0  # in any row,
_FAR_FOR_MANY = 0.1  # or in a share of the rows that sampling would not explain.
_MANY = 0.01  # that share, before the allowance for sampling


def table_for(weigher: Weigher, **rows: Any) -> PropensityWeights:
    """Makes `PropensityWeights` with the weigher's groups, strata and sets. `rows` are the remaining fields."""
    grouping = weigher.grouping
    return unchecked_table(
        group_names=grouping.group_names,
        stratum_names=grouping.stratum_names,
        set_names=[
            _in_words(factors)
            for factors in factors_of(weigher.adjustment_sets, grouping.sensitive + weigher.admissible)
        ],
        adjustment_sets=weigher.adjustment_sets,
        sensitive=grouping.sensitive,
        admissible=weigher.admissible,
        group_values=dict(enumerate(grouping.group_values)),
        pooled=weigher.pooling is not None,
        unreachable=torch.from_numpy(weigher.unreachable),
        unlearned=(1 / weigher.learned_counts.clip(1)).tolist() if weigher.scales.encoders else None,
        **rows,
    )


def outside_support(count: int, total: int, who: str = "") -> tuple[float, str] | None:
    """Returns `PropensityWeights.uncompared`: the share of rows outside common support, and a sentence about them."""
    cause = "as some group has hardly anyone with such admissible values"
    return (count / total, f"{count:,} of {total:,} rows could not be compared, {cause}{who}.") if count else None


class Weighing:
    """Weighs all rows of a roster, on construction. A bounded sample of them stays in memory, for the checks.

    Attributes:
        weighed: the weights of all rows.
        fingerprint: a hash of the sample, whatever its order.
        are_fitted_rows: whether these are the rows that the models were fitted to, as told by the fingerprint.
    """

    def __init__(self, weigher: Weigher, roster: Roster, seed: int, fitted_fingerprint: int | None) -> None:
        """Without a `fitted_fingerprint`, these are the rows that the weigher was just fitted to."""
        self.weigher, self.roster = weigher, roster
        self._sample = roster.sample(weigher.columns, seed)
        chunk = self._sample.chunk
        check_usable(chunk.frame, weigher.columns)
        cells = pd.Series(chunk.cells, chunk.frame.index)
        hashes = pd.util.hash_pandas_object(pd.concat([chunk.frame, cells], axis=1, ignore_index=True), index=False)
        self.fingerprint = int(hashes.to_numpy().sum() >> np.uint64(1))
        self.are_fitted_rows = fitted_fingerprint in (None, self.fingerprint)
        self._features = weigher.features_of(chunk)
        if not self.are_fitted_rows:
            _notify_of_novel_values(weigher, chunk, self._features)
        self._in_sample, self._propensities = weigher.weighed(chunk, self._features)
        self.weighed = self._in_sample if len(chunk.frame) == len(roster) else self._in_chunks()
        check_weights(torch.from_numpy(self.weighed.weights))

    def _in_chunks(self) -> Weighed:
        weigher, count = self.weigher, len(self.roster)
        weighed = Weighed(
            np.empty((count, len(weigher.set_factors)), np.float32),
            np.empty(count, np.float32),
            np.empty(count, bool),
            {name: np.empty(count, bool) for name in self._in_sample.slices},
        )
        with tqdm(
            desc="Weighing", total=count, unit=" rows", unit_scale=True, delay=2, leave=False, disable=None
        ) as bar:
            for span, chunk in self.roster.chunks(weigher.columns):
                part, _ = weigher.weighed(chunk, weigher.features_of(chunk))
                weighed.weights[span], weighed.target_weight[span], weighed.comparable[span] = part[:3]
                for name, mask in part.slices.items():
                    weighed.slices[name][span] = mask
                bar.update(len(chunk.frame))
        return weighed

    def checked_table(self) -> PropensityWeights:
        """Returns the weights, with notices of rows without a group or a counterpart, imbalance and poor overlap."""
        weigher, roster, weighed = self.weigher, self.roster, self.weighed
        frame = roster.source if isinstance(roster.source, pd.DataFrame) else None
        arrays = {"known": roster.known, "sample_weight": roster.sample_weight, "people": roster.person_ids}
        if weigher.response is not None and roster.known is not None:
            arrays["target_weight"] = weighed.target_weight
            lacking = [name for name in weigher.grouping.sensitive if roster.source[name].isna().any()]
            weigher.response.notify(roster.known, lacking)
        table = table_for(
            weigher,
            weights=torch.from_numpy(weighed.weights),
            cells=weigher.grouping.cells(roster.codes, roster.known),
            **{name: None if array is None else torch.from_numpy(array) for name, array in arrays.items()},
            slices={
                name: torch.from_numpy(np.require(mask, requirements="W")) for name, mask in weighed.slices.items()
            },
            uncompared=self._outside_support(),
            fitted_counts=weigher.grouping.counts.tolist() if self.are_fitted_rows else None,
            index=None if frame is None else frame.index,
            set_columns=self._covariates(),
        )
        table = self._with_imbalances(table)
        _report_overlap(table, weigher)
        return table

    def _covariates(self) -> Covariates | None:
        """Keeps the sample if it has all rows. Of more rows, it keeps the frame's columns or the way to the files."""
        source, sampled, rows = self.roster.source, self._sample.chunk.frame, pd.RangeIndex(len(self.roster))
        if not self.weigher.columns:
            return None
        if len(sampled) == len(rows):
            return Covariates(sampled, rows, {})
        source = source[self.weigher.columns] if isinstance(source, pd.DataFrame) else source
        return Covariates(source, rows, self.roster.recodings)

    def _outside_support(self) -> tuple[float, str] | None:
        left_out, who = ~self._in_sample.comparable, ""
        if self.weigher.pooling is not None and left_out.any() and not left_out.all():
            who = f"; {distinguishing_condition(self._sample.chunk.frame, self.weigher.admissible, left_out)}"
        found = outside_support(
            len(self.roster) - int(np.count_nonzero(self.weighed.comparable)), len(self.roster), who
        )
        if found and found[0] >= _OUTSIDE_SUPPORT_SHARE:
            notify("outside-common-support", finding=found[1])
        return found

    def fails_balance(self) -> bool:
        """Whether the weights fail to balance new rows, with a notice if so. It is quick enough for every chunk."""
        imbalances = [] if self.are_fitted_rows else self._imbalances(uses_trees=False)
        has_failed = max((one.values["size"] for one in imbalances), default=0) > MAX_CORRECTABLE
        if has_failed:
            self._notify_of_imbalance(imbalances)
        return has_failed

    def _with_imbalances(self, table: PropensityWeights) -> PropensityWeights:
        """Records any imbalance in the weights. It gives a notice only if an outcome model cannot mend that."""
        imbalances = self._imbalances(uses_trees=True)
        if not imbalances:
            return table
        size = imbalances[0].values["size"]
        is_correctable = has_only_prior_causes(table) and all(
            one.code == "imbalance" or (one.code == "unmatched-levels" and one.values["size"] <= MAX_CORRECTABLE)
            for one in imbalances
        )
        if not is_correctable or size > MAX_CORRECTABLE:
            self._notify_of_imbalance(imbalances)
        by_set = [
            max((one.values["size"] for one in imbalances if set(one.values["columns"]) <= names), default=0.0)
            for names in ({*causes_in([one]), *table.admissible} for one in self.weigher.adjustment_sets)
        ]
        words = listing(imbalances, 3, "; ")
        return replaced(table, unbalanced=words, imbalance=size, imbalance_by_set=by_set, is_correctable=is_correctable)

    def _notify_of_imbalance(self, imbalances: list[Diagnostic]) -> None:
        advice = "balance-strata" if self.weigher.pooling is None else "balance-pooled"
        advice = advice if self.are_fitted_rows else "balance-new-rows"
        notify("unbalanced-weights", imbalances=imbalances, advice=Diagnostic(advice))

    def _imbalances(self, uses_trees: bool) -> list[Diagnostic]:
        """Tests the sample for covariate imbalance. Each finding has its `size`, and the largest comes first."""
        weigher, sample, cells = self.weigher, self._sample, self._sample.chunk.cells.astype(int)
        target_weight = self._in_sample.target_weight * sample.design_weights
        if not target_weight.any():
            return []
        check = BalanceCheck(
            self._features, np.flatnonzero(target_weight), target_weight, sample.person_ids, uses_trees
        )
        found = []
        for name, levels in self._features.levels(list(weigher.unmatched)).items():
            share = float(np.average(weigher.unmatched[name][levels], weights=target_weight))
            found += [Diagnostic("unmatched-levels", columns=[name], size=share)] * (share > _OUTSIDE_SUPPORT_SHARE)
        if weigher.pooling is None:
            found += factor_imbalances(weigher.factors, self._clipped(cells, target_weight > 0), cells, check)
        else:
            found += weigher.pooling.imbalances(check, cells, self._in_sample.weights, self._in_sample.target_weight)
        largest = {(one.code, *one.values["columns"]): one for one in sorted(found, key=lambda one: one.values["size"])}
        return sorted(largest.values(), key=lambda one: -one.values["size"])

    def _clipped(self, cells: np.ndarray, rows: np.ndarray) -> dict[Factor, np.ndarray]:
        """Returns the sample's propensities, raised as far as any `clip` does among the rows in this mask."""
        weigher = self.weigher
        propensities = dict(self._propensities)
        if weigher.clip is not None:
            for factor, unclipped in propensities.items():
                classes = weigher.factors[factor].class_of[cells]
                caps = caps_of(1 / unclipped[rows], classes[rows], weigher.clip, classes.max() + 1)
                propensities[factor] = np.maximum(unclipped, 1 / caps[classes, 0])
        return propensities


def _in_words(factors: list[Factor]) -> str:
    def joined(names: tuple[Any, ...]) -> str:
        return ", ".join(map(str, names)) or "nothing"

    return "; ".join(f"{joined(columns)} given {joined(parents)}" for columns, parents in factors)


def _report_overlap(table: PropensityWeights, weigher: Weigher) -> None:
    """One warning if weights rest on a few rows, or if a group has no rows at all for some parent values."""
    sizes, findings = table.effective_sizes().amin(2).flatten(), []
    shares = (sizes / observed_sizes(table)[:, 0]).nan_to_num(1)
    if shares.min() < _LOW_EFFECTIVE_SHARE:
        cell = int(shares.argmin())
        stratum, group = table.cells.ids[cell]
        place = table.group_names[group] + f" with {table.stratum_names[stratum]}" * (table.cells.n_strata > 1)
        size, rows = float(sizes[cell]), int(table.cells.counts()[cell])
        findings.append(Diagnostic("few-effective-rows", group=place, size=size, rows=rows))
    factor, model = max(weigher.factors.items(), key=lambda item: item[1].unreachable.max())
    if (share := model.unreachable.max()) >= _UNREACHABLE_SHARE:
        rarest = model.class_names[int(model.unreachable.argmax())]
        findings.append(Diagnostic("unreachable", group=rarest, columns=factor[1], share=share))
    if findings:
        advice = Diagnostic("pool-strata") if table.cells.n_strata > 1 else None
        notify("poor-overlap", finding=findings[0], unreachable=(*findings, None)[1], advice=advice)


def _notify_of_novel_values(weigher: Weigher, chunk: Chunk, features: Features) -> None:
    """Warns of new rows that are unlike those learned from: in levels, missing values, range or cells."""
    grouping = weigher.grouping
    by_chance = _MANY + 5 / weigher.learned_counts.sum() + 3 / len(features)
    all_features = [features]
    if weigher.response is not None:
        all_features.append(Features(chunk.frame, scales=weigher.response.scales))
    owners = {name: owner for owner in reversed(all_features) for name in owner.scales.encoders}
    for name, owner in owners.items():
        novelty = None if name in grouping.sensitive + grouping.stratifying else _novelty(owner, name, by_chance)
        if novelty:
            notify("new-values", column=name, novelty=novelty)
    if not chunk.is_learned.all():
        notify("new-group", columns=grouping.sensitive + grouping.stratifying)
    if weigher.response is None and not chunk.known.all():
        notify("new-rows-without-group", columns=grouping.sensitive)


def _novelty(features: Features, name: Any, by_chance: float) -> Diagnostic | None:
    """Says what is new in one column, if anything. `by_chance` is the share of unusual rows that is tolerated."""
    scales, encoded = features.scales, features.encoded(name)
    unseen = scales.encoders[name].unseen(features.frame).get(name, ())
    if name in scales.unlisted:
        # Where some levels were too rare to be kept, new rows are expected to have as many such.
        share, usual = features.is_unlisted(name).mean(), scales.unlisted[name]
        is_new = share > (2 * usual + by_chance if usual else 0)
        return Diagnostic("new-levels", levels=unseen) if is_new else None
    if unseen:
        return Diagnostic("new-missing-cells")
    low, high = scales.ranges[name]
    beyond = np.maximum(low - encoded[:, 0], encoded[:, 0] - high) / max(high - low, 1e-6)
    if beyond.max() > _FAR_FOR_ONE or (beyond > _FAR_FOR_MANY).mean() > by_chance:
        return Diagnostic("new-range")
    return None
