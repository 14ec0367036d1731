"""The words of every notice, by code. `Diagnostic` describes the fields in braces.

A released code stays, since pipelines filter on it. An option is written as Python between backticks, such as
`missing='drop'`, and the command shows that as its flag.
"""


class FairnessWarning(UserWarning):
    """The work went on, but something in the data limits what its result means. `code` names the finding."""

    code = ""


class BudgetWarning(FairnessWarning):
    """A budget is missed, or cannot be measured. A caller that judges the model by itself can leave these out."""


class GraphWarning(UserWarning):
    """The work went on, but something in the data limits what the graph means. `code` names the finding."""

    code = ""


_FILES = {
    "non-numbers-read-as-missing": """Column {column!r} holds numbers, but {count} cells do not and were read as
        missing: {cells:list}.""",
    "non-dates-read-as-missing": "These are not dates, and were read as missing: {cells:list}.",
    "ambiguous-comma": """Column {column!r}: read the comma in {example!r} as a thousands mark. If not, pass
        `FileFormat(decimal=',')`.""",
    "ambiguous-point": """Column {column!r}: read the point in {example!r} as a decimal mark. If it separates thousands,
        pass `FileFormat(decimal=',')`.""",
    "title-skipped": "Took line {line} of {path} as the header, and skipped the title above it.",
    "units-skipped": "Skipped line {line} of {path}, as units or descriptions of the columns.",
    "header-replaced": "Skipped a title or header of {path}, up to line {line}, and used the names given.",
    "short-lines": "{count} lines of {path} end early ({lines:list}); their last cells were read as missing.",
    "footnotes-skipped": "Skipped {count} lines below the table of {path}, from line {line}: {text!r}.",
    "repeated-headers-skipped": "Skipped {count} repeats of the header in {path}.",
    "index-column-skipped": "Skipped the unnamed first column of {path}, as a row index. Give it a header to keep it.",
    "sheet-guessed": "Read the longest sheet of {path}, {sheet!r}. Choose another with `FileFormat(sheet=...)`.",
    "uncomputed-formulas": """{path} holds formulas whose values were never worked out, in {cells:list3}. They were read
        as missing. Open the file in a spreadsheet and save it again.""",
    "encoding-guessed": """{path} is not UTF-8, and was read as {encoding}. If {example!r} looks wrong, pass
        `FileFormat(encoding=...)`.""",
    "stata-labels-repeat": """This Stata file repeats a value label, so its codes were read as numbers. See
        `categorical=`.""",
    "two-digit-years": """Years with two digits were read as 19{first} to 20{last}, so {example!r} is in {year}. If that
        is wrong, save the years with four digits.""",
    "non-parquet-skipped": "Left out {files:list3}: not Parquet.",
}
_COLUMNS = {
    "sentinel-values": """Column {column!r} repeats {values:list}, far from its other values, like a code for "unknown".
        Such cells are {fate}. To read them as missing, pass `na_values={values!r}`.""",
    "codes-read-as-amounts": """The whole numbers in {columns:list} look like codes, but were read as amounts. If they
        are codes, pass `categorical={names!r}`.""",
    "nested-columns-dropped": """Left out {columns:list}: lists, records and the like cannot be used as they are. Pass
        `drop=` to confirm, or spread them over columns of one value each.""",
    "identifiers-dropped": """Left out {columns:list}: too many distinct values, as in an identifier or free text. Pass
        `drop=` to confirm, or name it in `clusters=` to keep it.""",
    "incomplete-rows-dropped": "Dropped {count} of {rows} rows for a missing or infinite value: {columns:list}.",
    "numbers-taken-as-groups": "Took each of the {count} values of {column!r} as a group. To bin them, pass {bins}.",
    "scores-unlike-target": "The scores cannot be read as predictions of {target:list}, so no error rates are given.",
    "positive-unused": "The scores are not decisions and there is no target, so `positive={positive!r}` is not used.",
    "target-leakage": """{columns:list} alone predicts the target almost exactly, which suggests leakage. If it is known
        only after the outcome, the model is of no use: leave it out with `drop={names!r}`.""",
    "protected-column-read": """This {kind} reads {columns:list}, which may be a protected trait, so two people who
        differ only in that can be treated differently. To prevent it, list the columns that it may use with `read=`, or
        leave this one out.""",
    "numbers-taken-as-classes": """Took the {count} values of {column!r} as classes. For a quantity, pass
        `task='regression'`.""",
    "labels-taken-as-quantities": """The targets {columns:list} are each yes or no, but were taken as quantities. For a
        probability of each, pass `task='multilabel'`.""",
    "unordered-classes": """The classes {classes:list} have no known order, so the gap is that of the worst way to split
        them into selected and not. If they are grades, give them as numbers or as an ordered category, or name the
        selected ones with `positive=`.""",
    "positive-class-guessed": "Took {label!r} as the positive {role}. Choose the other class with {option}.",
    "copied-rows": """{copies:,} of {rows:,} rows are copies of others. Copies stay together and count once in
        intervals. The budget is for the rows as given; drop the copies if they are a mistake.""",
    "oversampled-class": """{copies:,} of {rows:,} rows are copies of others. Copies stay together and count once in
        intervals. One class seems oversampled. The budget is for the rows as given, and may not hold for the people
        behind them. To undo that, pass each row once and oversample inside the model, or weight each row by one over
        its number of copies.""",
}
_GRAPHS = {
    "too-many-levels-to-test": """Column {column!r} has {levels} levels in {rows} rows, and the independence tests tell
        only its {kept} commonest apart. If it causes the groups, say so with `Knowledge(required=...)`. If it is an
        identifier or free text, drop it.""",
    "clusters-merged": """Clusters {clusters:all} were merged into {kept!r}, because they hold copies or exact
        combinations of one another ({columns:all}). Drop the redundant columns to keep the clusters apart.""",
    "clusters-split": "A parent set was unidentifiable, so clusters {clusters:all} were split into their columns.",
    "cluster-cycle": """The clusters {clusters:all} lie on a cycle, so its edges are left undirected. Split one to break
        it.""",
    "nested-columns-untested": "Left out {columns:all}: lists or records cannot be tested.",
    "possible-cause-added": """The linear tests saw no link, but a flexible model predicts {effect:all} from
        {causes:all}. So the gap is measured both with and without adjusting for that, and the worse counts. If it is no
        cause, say so with `Knowledge(forbidden=...)`.""",
    "weak-causes-added": """No single test linked {causes:list} to {effect:all}, but a joint test does. So the gap is
        measured both with and without adjusting for them, and the worse counts. Say which come first with
        `Knowledge(tiers=...)`, or that nothing does with `Knowledge(exogenous=...)`.""",
    "earlier-tiers-not-searched": """The graph shows no edges among {clusters:list}. Your tiers put them before the
        groups, so the adjustment sets do not depend on those edges.""",
    "cause-inferred": """The data alone says that {causes:all} {verb} {columns:all}, so the gap is adjusted for that. If
        it is really an effect, adjusting hides unfairness. If nothing causes the sensitive columns, say so with
        `Knowledge(exogenous={columns!r})`.""",
    "cause-inferred-in-dense-graph": """The data alone says that {causes:all} {verb} {columns:all}, but the graph is too
        dense to be sure. So the gap is measured both with and without adjusting for that, and the worse counts. If
        nothing causes the sensitive columns, say so with `Knowledge(exogenous={columns!r})`.""",
    "conflicting-arrows": """The tests gave conflicting arrows or a cycle, so these edges stay undirected:
        {edges:list8}. Few rows, a hidden cause or clusters that cause each other can do this; background knowledge
        settles it.""",
}
_KNOWLEDGE = {
    "dense-graph-not-shown": """The graph is too dense or too wide to learn quickly, and shows only the edges that your
        knowledge gives. That knowledge fixes the adjustment set.""",
    "columns-not-in-graph": """The graph does not mention {columns:list}, so they are assumed not to cause the sensitive
        or admissible columns. To learn their edges from data, give yours as `Knowledge(required=...)` in place of a
        graph.""",
    "admissible-first-overrides": """Your knowledge says that {cause} causes {effect}, but `admissible_first=True` says
        that no other column influences the admissible ones. The latter wins, so {cause} is adjusted for only if it
        causes the groups.""",
    "knowledge-unused": "The knowledge does not fit `graph=`, and is not used. {conflict}",
}
_WEIGHTS = {
    "positions-like-labels": """The {rows} row positions hold only {distinct} values, all under {bound}, like class
        labels. If they are labels, the result means nothing: pass each prediction's position among the weights, as
        WithRows gives it. A MetricCollection passes labels, so update these metrics apart from it.""",
    "groups-without-training-rows": "No training row is in {groups:list;}, so those rows are not adjusted.",
    "spellings-merged": "In {column!r}, took {spellings:list}: they differ only in how they are written.",
    "sample-weights-in-other-units": """These rows' sample weights have a very different mean from those that the model
        was fitted to, so a budget would cap them wrongly. If they are in other units, rescale them.""",
    "sensitive-columns-hidden": """The model does not read {columns:list}, since some rows lack a value there. It could
        otherwise treat those rows unfairly, and no measure would show it.""",
    "miscalibrated-propensities": """Under these propensities, the weights of the groups {groups} add up to {totals}
        times the number of rows, where about 1 is expected. Check the order of the columns, and that the classifier is
        calibrated and has no class weights.""",
    "weights-like-propensities": """The weights all lie between 0 and 1, as propensities do. A weight is 1 over a
        propensity: to give probabilities, use PropensityWeights.from_propensities. If these are rescaled weights, all
        is well.""",
    "index-differs": """The index of the {role} differs from that of the weighed frame, and one of them is 0, 1, 2 and
        so on. Rows were matched by position, which is wrong unless one was only renumbered. {advice}""",
    "no-answer-is-a-group": """{levels:quoted} in {column!r} counts as a group of its own. If it means that the group is
        not on record, make those cells missing by `na_values={levels!r}`, and pass `missing='keep'`.""",
    "rows-without-group": """{count:,} of {rows:,} rows lack {columns:list or}, and count in no group. The other rows
        are weighted to represent all. That assumes the values are missing at random, given the other
        columns.{unrepresented:then}""",
    "new-rows-without-group": """Some rows lack {columns:list or}, as none did when the weights were learned. They count
        in no group, and the others are not reweighted to represent them.""",
    "new-group": """Some rows have a combination of {columns:list} that the weights were learned without. They get no
        weight, and are compared with nobody. Check that the column is written as before, or fit the model to rows like
        these.""",
    "new-values": """Column {column!r} {novelty}, so the weights cannot adjust for it in those rows. Check that the
        column is written as before, or fit the model to rows like these.""",
    "outside-common-support": "{finding} The result says nothing about them.",
    "unbalanced-weights": "The adjustment failed: {imbalances:list3;}. No verdict will be 'met'. {advice}",
    "poor-overlap": """Poor overlap: {finding}{unreachable:then} Rule out false causes with background knowledge, or
        cap the weights with `clip=20`.{advice:then}""",
    "by-weights-alone": """This estimate uses the weights alone, because the columns that they adjust for are not at
        hand. For the doubly robust estimate, pass those rows as data=, in place of any weights from transform().""",
    "small-groups": """Some groups have a small effective sample size: {groups:list;}. Their measured gaps are mostly
        noise.""",
}
_TRAINING = {
    "subset-renumbered": """WithRows was given part of a data set, so it numbers that part from 0. Unless the weights
        were fitted to just that part, in its order, rows get other people's groups and the penalty does nothing. Wrap
        the whole data set, and split afterwards: Subset(WithRows(dataset), indices).""",
    "batch-too-small": """In a batch of {rows} rows, {small} of {groups} groups have fewer than {minimum} rows, so the
        penalty can barely see them. Give the loss a memory, such as memory=1024, or use FairnessBudget, which has
        one.""",
    "no-saved-budget": "{folder} has no {file}, so the budget's weight begins at 0.",
    "best-model-ignores-budget": """The model was chosen by {metric}, which ignores the budget. Leave
        metric_for_best_model out, and the objective chooses.""",
    "several-forward-calls": """The module's step computes its scores several times. The budget is on the result of the
        first call.""",
    "loss-bypasses-scores": """The module's loss also depends on {parameters:list3}, which the scores under the budget
        do not. If those shape the predictions, the budget and its verdict are about the wrong scores. Let forward
        return the final ones, or name their source with output=.""",
    "nothing-to-monitor": """This trainer does not validate, so FairnessMonitor has nothing to measure. Give it
        val_batches.""",
    "one-hot-target": """Each row's targets add up to 1, but a target of this shape is read as separate yes-or-no
        labels. If the classes exclude each other, pass class indices: target.argmax(1).""",
    "no-better-than-constant": """On the test rows the model predicts no better than a constant, which meets every
        budget.""",
    "state-not-restored": "The penalty begins anew, without the checkpoint's state. {error}",
    "bandwidth-ignored": "A budget always standardises scores robustly, so the bandwidth is ignored.",
    "penalty-weight-ignored": """The budget chooses the penalty weight, so `penalty_weight={weight:g}` is ignored. Leave
        it out.""",
    "no-gradient": """The scores given to the budget have no gradient, so it does nothing. Pass the model's logits or
        probabilities, and not decisions or detached values. To only measure, call it under torch.no_grad().""",
    "eval-mode": """The budget is in eval mode while the model trains, so its weight does not move and the budget is not
        kept. Call its train() method, as you do the model's.""",
    "gap-of-training-rows": """This is the gap in recent training batches, and the model's gap on new rows can be far
        wider. Give held-out rows to observe(), or read scalars(), which names the two apart.""",
    "observed-training-rows": """Most of the observed rows are rows or positions that training has used. Give held-out
        rows. If they come from another file, let them carry their own weights from PropensityModel.transform.""",
    "one-held-out-group": """The held-out rows hold no two groups to compare, so they cannot tell the model's gap, and
        models rank by their loss alone. Hold out rows of every group.""",
    "threshold-selects-all-or-none": """The threshold of {threshold:g} selects {who} in the last batches, which meets
        every budget. Check that it is in the units of the scores that the budget gets.""",
    "threshold-in-other-units": """The threshold of {threshold:g} is put on the scores as they are given, and those are
        no probabilities. If they are logits and you mean a probability, give the budget their sigmoid.""",
    "rows-in-order-of-group": """A group is missing from many batches in a row, so the rows seem to be in order of
        group. The budget cannot compare groups that way. Shuffle the rows; or if they are shuffled, check that this
        group's scores are finite.""",
    "scores-collapsed": """Under the penalty the scores have collapsed to nearly a constant, which meets every budget.
        Check the model's accuracy. A wider budget, a lower learning rate or larger batches may keep more of it.""",
    "test-verdict-not-met": "The model misses its budget on {rows}. {verdict}",
}
_BUDGET = {
    "small-groups-to-train": """Some groups have a small effective sample size: {groups:list;}. The penalty holds these
        groups more loosely, and their measured gaps are mostly noise.""",
    "budget-unmeasurable": """A budget of {budget:limit} is tighter than these rows can measure: between the noisiest
        groups, even a fair model would show {chance:distance} by chance. The penalty does not act on differences that
        chance explains, so those groups may exceed the budget. Use more rows, or fewer groups.""",
    "groups-not-held-out": """The held-out rows have too few of {groups:list;} to measure. For those groups, models rank
        by the gap in the training batches, which can understate it. Hold out more of their rows.""",
    "weight-stuck-at-cap": """The training batches still show {gap:distance}, against a budget of {budget:limit}.
        {advice}""",
    "last-batches-over-budget": """Training has ended, and its last batches still show {gap:distance}, against a budget
        of {budget:limit}. {advice}""",
    "model-over-budget": """{model} is {how} beyond the budget on {rows:,} held-out rows: {where} {gap:distance},
        against a budget of {budget:limit}. {advice}""",
    "model-not-within-budget": """{model} was not found within the budget: {rows:,} held-out rows show {gap:distance},
        against a budget of {budget:limit}, which chance could explain. {advice}""",
    "unseen-groups-over-budget": """{model} was not found within the budget: for the groups that the held-out rows lack,
        the training batches show {gap:distance}, against a budget of {budget:limit}. {advice}""",
    "best-model-predates-penalty": """{model} is from before the penalty began, and may have learned little. The last
        model is beyond the budget. {advice}""",
    "no-candidate-within-budget": """No {kind} reached {budget:words} in the training and validation rows. The nearest
        has {gap:distance} in its training rows{elsewhere}.""",
    "correction-over-budget": """The correction does not reach {budget:words}. In the rows that it was fitted to, it has
        {gap:distance}.""",
    "repair-over-budget": "No repair keeps the budget on the {rows:,} rows that were held out. {gap:words}",
}
_REPAIR = {
    "one-group-only": "All rows are in one group, so there is nothing to repair. Check the sensitive columns.",
    "groups-too-small-to-repair": "Too small to measure: {groups}. The budget may not hold for them.",
    "hidden-columns-removed": """The estimator cannot be fitted with {columns:list} as a constant, so it gets X without.
        Any columns that it picks by position are counted among the others.""",
    "estimator-saw-these-rows": """The fitted estimator seems to have trained on these rows, so its clones stand in for
        it, and gap_ is not measured on rows that are new to it. Such rows are safer. If these are new, pass
        cv='prefit'.""",
    "clone-failed": """A clone of the fitted estimator could not be trained ({error}), so these rows are taken to be new
        to it. If they are, say so with cv='prefit'.""",
    "scores-look-memorised": """The scores predict the target far better than boosted trees can from the other columns.
        If their model trained on these rows, the repair and its measured gap will not hold on new ones: give scores for
        rows that the model has not seen.""",
    "unknown-group-unrepaired": "{count} rows are in a group or stratum that the repair never saw: left unrepaired.",
    "sample-weight-refused": "{estimator} takes no sample weights, so only the repair uses them.",
    "groups-refused": "{estimator} takes no groups, so its own folds may part one person's rows.",
    "too-few-rows-to-choose": """These rows are too few to hold a {kind} to {budget:words}. This one has {gap:distance}
        in its training rows, which chance could explain.""",
    "maps-from-few-rows": """The repair for {groups:list;} rests on under {minimum} effective rows. It is rough, so new
        rows of such a group can exceed the budget. A group without rows keeps its scores.""",
    "shift-from-few-rows": """The repair for {groups:list;} rests on under {minimum} effective rows. It is rough, so new
        rows of such a group can exceed the budget.""",
    "maps-miss-slices": """One adjustment for each whole group leaves the budget broken where {slices:list3;}. A
        correction from the features can differ within a group: see `method='network'`.""",
    "maps-miss-budget": "Monotone maps of the scores cannot reach {budget:words} here, only {gap:distance}: {obstacle}",
    "amounts-cut": """The repair {verb} the amounts of {count:,} of {rows:,} rows, by {mean:amount} on average and
        {total:amount} in all. With `level_up=True`, nobody's gets worse.""",
    "share-selected-moves": """To keep the budget, the overall share selected {verb} by {change:whole} points. Check
        that you can afford that, and check the accuracy. To keep the share fixed, state it as `top`.""",
    "loss-in-one-segment": "Much of the cost of fairness falls on one segment, {segment}.{advice:then}",
}
_COMMAND = {
    "target-not-found": """The rows lack the target {target!r}, so no accuracy is reported. If they hold the outcome
        under another name, give that, or it is taken for a feature.""",
    "separately-keeps-missing": """`separately=True` measures each column wherever it is on record, so `missing='keep'`
        is used.""",
    "positive-class-is-unfavourable": """The target's positive class, such as 1, is taken as the bad outcome, since it
        goes with the unfavourable scores. So in error rates and equal opportunity, a "positive" is someone with the
        good outcome.""",
    "repeated-ids": """The {rows:,} rows hold only {count:,} values of {column!r}, but are taken as independent. If
        people repeat, the interval is too narrow: pass `split_by={column!r}`.""",
    "like-without-groups": """The change is not broken down by group. That needs the same columns and the same names of
        groups in both runs, and a profile.json in the earlier one.""",
    "like-not-comparable": "No change is given, since {cause}.",
    "like-model-missing": "The rows lack {columns:list}, which the earlier run compared.",
    "like-lacks-estimator": """The earlier run had your own propensity model, which a run cannot keep. The built-in one
        is used, unless you pass estimator= again.""",
    "like-columns-dropped": "Left out {columns:list}, which the earlier run did not use.",
    "like-graph-relearned": "The graph is learned again, since {causes:list}.",
    "weak-causes-matter": """But the tests linked none of {columns:list3} to the groups, and adjusting for them all
        gives {gap:distance}. Together they may be weak causes that hide a gap. If they come before the groups, say so
        with `tier=`; if nothing causes the groups, with `exogenous=`.""",
    "several-score-columns": """Took {columns:list} as the outputs of one model, so the verdict is that of the least
        fair. If they are different models, name one with `prediction=` and the others with `compare=`.""",
    "contradictory-options": """{option}=True and {other}=True contradict each other. {option} wins; leave out the
        other.""",
    "option-given-twice": """{name!r} is given differently as {option} and as {other}. {option} wins; leave out the
        other.""",
    "strict-without-budget": "Without `max_gap` or another budget there is no verdict, so `strict=True` cannot fail.",
    "direction-in-doubt": "Note that {doubt}.",
    "ties-at-top-share": "Scores are tied at the cut-off. {selection}",
    "proof-out-of-reach": """There are too few test rows for `prove=True`, so the model aims at the budget itself.
        {provable}""",
    "model-predicts-poorly": """The chosen model predicts poorly: validation {accuracy}, against {unpenalised} without
        the penalty. {advice}. With many adjustment sets, background knowledge such as `exogenous=` can help.""",
    "unseen-values": "Values never seen in training were read as no known level, or as the mean: {columns:list;}.",
    "numbers-clipped": """Numbers over {limit:g} standard deviations from the training mean were clipped:
        {columns:list}. Check that the units are the same.""",
}

SECTIONS: dict[str, tuple[type[FairnessWarning | GraphWarning], dict[str, str]]] = {
    "Reading files": (FairnessWarning, _FILES),
    "Columns and rows": (FairnessWarning, _COLUMNS),
    "Learning a graph": (GraphWarning, _GRAPHS),
    "Background knowledge": (FairnessWarning, _KNOWLEDGE),
    "Weights": (FairnessWarning, _WEIGHTS),
    "Training": (FairnessWarning, _TRAINING),
    "A budget that is missed, or cannot be measured": (BudgetWarning, _BUDGET),
    "Repairs": (FairnessWarning, _REPAIR),
    "The command": (FairnessWarning, _COMMAND),
}

# Causes and advice, which are values of the notices above and are never given by themselves.
CLAUSES = {
    "direction": """high scores go with the negative outcome, so it is unclear which end of them people want. Say so
        with `favourable='low'` or `favourable='high'`""",
    "decisions": """the decisions that count as selected go with the opposite of the positive outcome. Check
        `positive=`, which can name a class of either column. If the decisions are right, say so with
        `favourable='high'`""",
    "outcome": """the favourable scores go with a target of 0, but equal opportunity compares those with a target of 1.
        Give a target that is 1 for the outcome that people want""",
    "selective outcomes": """outcomes are on record mostly or only for those with favourable scores, so the errors among
        the others are unknown. Get outcomes for a sample of those too, or use `equal='selection'`""",
    "probable groups": """the ids' weights add up to 1 over several groups, as when people are weighted by their
        probable group. That understates a gap, often by half. Measure on people whose group is on record""",
    "align-rows": """Put it in the order of the frame that was weighed, as with .loc[frame.index], or weigh these very
        rows with PropensityModel.weigh. If it is in that order already, pass its .to_numpy() or
        .reset_index(drop=True).""",
    "unrepresented": """For {share:.0%} of rows, hardly any similar row has a group on record, so the gap says little
        about those.""",
    "new-levels": "has levels that the weights were learned without ({levels:list})",
    "new-missing-cells": "has missing cells, where it had none when the weights were learned",
    "new-range": "has numbers far outside those that the weights were learned from",
    "imbalance": "{who} still differs from the whole population in {columns:list}, by {size:whole} points",
    "unmatched-levels": """{size:.0%} of the rows are in levels of {columns:list} that are too rare to compare the
        groups in, or that lack a group""",
    "inseparable": """{columns:list} is nearly a function of {parents:list}, so it cannot be held fixed apart from
        them""",
    "balance-pooled": """Make such columns admissible too, or drop them. If no other column influences the admissible
        ones, say so with `admissible_first=True`.""",
    "balance-strata": """Loosen any `clip=`, bin or merge those columns, or rule out false causes with background
        knowledge.""",
    "balance-new-rows": "These rows may differ from those that the model learned from. Fit it to rows like them.",
    "few-effective-rows": "the effective sample size of {group} falls to {size:.0f} of {rows} rows.",
    "unreachable": """{group} almost never occurs with the values of {columns:list} that {share:.0%} of rows have, and
        no weighting can make up for that.""",
    "pool-strata": "One comparison over all admissible values, `pooled=True`, needs far less overlap.",
    "first-ranked-model": "The model that ranks first",
    "last-model": "The last model",
    "best-checkpoint": "The best checkpoint by {monitor}",
    "in-held-out-rows": "they show",
    "in-a-slice": "in part of the admissible columns' range, they show at best",
    "over-elsewhere": ", but more in the validation rows or in part of the admissible columns' range",
    "weight-at-cap": """The penalty weight is at its limit. Check that the term is added to the loss, that the task's
        loss is a mean near 1 and not a sum or in large units, and that the learning rate lets the model move.""",
    "too-few-calls": "The budget has had too few training calls to steer. Call it at each step, with a gradient.",
    "weight-rising": "The penalty weight was still rising. Train for longer, or take more steps.",
    "weight-rising-to-loss": "The penalty weight was still rising to match a large task loss. Scale that to about 1.",
    "gap-swings": "The gap swings. Let the learning rate fall before you stop, or use larger batches.",
    "overfitted": """Recent training batches show {gap:distance}. So the model overfits, or differs from the one in
        training, as under dropout, averaged weights or a high learning rate. Regularise it more, let the learning rate
        fall, or validate more often to have more checkpoints to choose from.""",
    "monitor-objective": """{cause:first}Choose with ModelCheckpoint(monitor='val/objective', mode='min'), which puts
        the budget first.""",
    "load-best-model": "{cause} With load_best_model_at_end=True, the budget comes first.",
    "no-better-checkpoint": "No checkpoint ranked better. {cause}",
    "heavy-rows": "single rows weigh too much in their groups. Merge small groups, or fit on more rows.",
    "tied-scores": "too many scores are tied, as deciles are, and tied scores stay together. Repair finer scores.",
    "conflicting-sets": "the adjustment sets conflict. Rule some out with background knowledge, or use a correction.",
    "conflicting-outcomes": """one map for each group cannot even out both outcomes' rates. Use a correction from the
        features.""",
    "level-up": "With `level_up=True`, nobody loses.",
    "other-weight": "`penalty_weight={weight:g}` gave {accuracy} at a gap of {gap:points} points",
    "smaller-weight": "Try a smaller `penalty_weight`",
}
