"""The classifiers that estimate propensities: a frequency table, a logistic model and a cross-fitted network.

Once fitted, the built-in ones are plain arrays that can be saved. Each has `probabilities(inputs, labels,
person_hashes)`, which gives (rows, classes) probabilities from encoded columns. Only cross-fitting reads the labels and
hashes, to find each row's fold. The result for a row depends on that row alone, so rows may come in any order and in
any chunks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.adam import adam

from ..columns import chunk_slices, uniform_hash

# The cross-fitted network.
FOLDS = 5
_HIDDEN = 48  # units of the one hidden layer
_NETWORK_RIDGE = 0.2  # on the slopes of its logistic part
_BATCH = 256
_STEPS = 1500  # at most
_STEPS_PER_CHECK = 50  # between evaluations on the held-out rows
_PATIENCE = 3  # evaluations without progress before training stops
_ADAM: dict[str, Any] = {
    "lr": 0.02,
    "beta1": 0.9,
    "beta2": 0.999,
    "eps": 1e-8,
    "weight_decay": 0,
    "amsgrad": False,
    "maximize": False,
    "fused": True,
}
_MAX_STEPS = 200
_TOLERANCE = 1e-2  # it stops this many standard errors from the optimum


def row_hashes(inputs: np.ndarray) -> np.ndarray:
    """Hashes each row of a float32 matrix to 64 bits. Equal rows get equal hashes."""
    draws = (uniform_hash(np.arange(inputs.shape[1])) * 2.0**63).astype(np.uint64)
    factors = (draws ^ (draws >> np.uint64(32))) | np.uint64(1)
    found = np.zeros(len(inputs), np.uint64)
    for span in chunk_slices(len(inputs), 2**13):
        bits = (inputs[span] + np.float32(0)).view(np.uint32).astype(np.uint64)
        found[span] = (bits ^ (bits >> np.uint64(23))) @ factors
    return found


class FrequencyTable(NamedTuple):
    """Class frequencies: one of the `lines` for each hash of the inputs in `keys`, and a last for all other inputs."""

    keys: np.ndarray
    lines: np.ndarray

    def probabilities(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        return self.lines[pd.Index(self.keys).get_indexer(row_hashes(inputs))]


def fit_logistic(
    features: np.ndarray, labels: np.ndarray, weights: np.ndarray, classes: int, ridge: float
) -> np.ndarray:
    """Fits a multinomial logistic regression, and returns (1 + features, classes) coefficients, the intercepts first.

    They minimise the log loss summed over the rows, with weights of mean 1, plus `ridge` / 2 times the squared slopes
    of all classes. A class without rows gets no probability.

    scikit-learn's solvers reach the same optimum, but more slowly than L-BFGS on whitened features. With them, an audit
    under 128 adjustment sets takes a sixth longer, and weighing six groups up to twice as long.
    """
    from scipy.optimize import minimize

    weights = (weights / weights.mean()).astype(np.float32)
    shares = np.bincount(labels, weights, classes) / len(labels)
    seen = np.flatnonzero(shares)
    centre = (weights @ features / len(labels)).astype(np.float32)
    design = np.vstack([np.ones(len(labels), np.float32), (features - centre).T.astype(np.float32)])
    truth = np.equal.outer(seen, labels)
    prior = np.log(shares[seen, None]).astype(np.float32)

    # In these coordinates the loss has about the same curvature every way, so few steps are needed.
    variances, axes = np.linalg.eigh(((design * weights) @ design.T).astype(float))
    scales = (np.outer(shares[seen], variances.clip(0)) + ridge) ** -0.5
    penalties = np.append(0, np.full(features.shape[1], ridge))

    def slopes_of(flat: np.ndarray) -> np.ndarray:
        return (flat.reshape(scales.shape) * scales) @ axes.T

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = slopes_of(flat)
        logits = slopes.astype(np.float32) @ design + prior
        logits -= logits.max(0)
        odds = np.exp(logits)
        totals = odds.sum(0)
        loss = np.dot(np.log(totals) - (logits * truth).sum(0), weights.astype(float))
        gradient = (odds / totals - truth) * weights @ design.T + penalties * slopes
        return loss + (penalties * slopes**2).sum() / 2, (gradient @ axes * scales).ravel()

    options = {"maxiter": _MAX_STEPS, "gtol": _TOLERANCE, "ftol": 1e-8}
    slopes = slopes_of(minimize(objective, np.zeros(scales.size), jac=True, method="L-BFGS-B", options=options).x)
    slopes[:, 0] += prior[:, 0] - slopes[:, 1:] @ centre
    found = np.zeros((len(design), classes))
    found[0] = -1e3  # the intercept of a class without rows
    found[:, seen] = slopes.T
    return found


def logistic_probabilities(coefficients: np.ndarray, features: np.ndarray) -> np.ndarray:
    """The (rows, classes) probabilities under coefficients from `fit_logistic`."""
    from scipy.special import softmax

    logits = coefficients[1:].T.astype(np.float32) @ features.T + coefficients[0, :, None].astype(np.float32)
    return softmax(logits, 0).T


class Logistic(NamedTuple):
    coefficients: np.ndarray

    def probabilities(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        return logistic_probabilities(self.coefficients, inputs)


class Folds(NamedTuple):
    """Tells a row's fold from a hash of its inputs, so that a training row is recognised without having been kept.

    Attributes:
        by_person: whether the person id is hashed instead, where a row has one. That is needed if a person's rows
            differ, since a model that saw the person's other rows would know the group.
        edges: (classes, folds - 1) quantiles of the hashes, which give each fold an equal part of each class.
        common: the hashes of inputs that five people or more share. A copy that saw none of those rows could not learn
            their propensity. So they are spread over the folds, and scored by the mean of all copies.
    """

    by_person: bool
    edges: np.ndarray
    common: np.ndarray
    seed: int

    @classmethod
    def dealt(
        cls, inputs: np.ndarray, labels: np.ndarray, person_ids: np.ndarray, person_hashes: np.ndarray | None, seed: int
    ) -> tuple[Folds, np.ndarray]:
        """Deals training rows into folds. Returns the `Folds` that recognise them later, and the fold of each row."""
        keys = row_hashes(inputs)
        pairs = pd.DataFrame({"key": keys, "person": person_ids}).drop_duplicates()
        count = pairs["person"].nunique()
        by_person = person_hashes is not None and FOLDS**2 <= count < len(pairs)
        sharing = pairs["key"].value_counts()
        common = np.sort(sharing.index[(sharing >= FOLDS) & (not by_person)].to_numpy(np.uint64))
        folds = cls(by_person, np.ones((labels.max() + 1, FOLDS - 1)), common, seed)
        draws = folds._draws(keys, person_hashes)
        draws = np.where(draws < 0, uniform_hash(person_ids, seed), draws)
        for label in np.unique(labels):
            folds.edges[label] = np.quantile(draws[labels == label], np.arange(1, FOLDS) / FOLDS)
        return folds, (draws[:, None] > folds.edges[labels]).sum(1)

    def of(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        """Each row's fold, or -1 for `common` inputs."""
        draws = self._draws(row_hashes(inputs), person_hashes)
        return np.where(draws < 0, -1, (draws[:, None] > self.edges[labels]).sum(1))

    def _draws(self, keys: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        """Returns a uniform number in [0, 1) for each row, which decides its fold; or -1 for `common` inputs."""
        if self.by_person and person_hashes is not None:
            keys = np.where(person_hashes > 0, person_hashes, keys)
        return np.where(np.isin(keys, self.common), -1, uniform_hash(keys, self.seed))


class UsersClassifier(NamedTuple):
    """Copies of a scikit-learn classifier, of which each row is scored by the one that did not train on it.

    The classes' overall `shares` get the weight `mix`, since some classifiers give held-out rows a probability of 0.
    """

    copies: list[Any]
    folds: Folds
    shares: np.ndarray
    mix: float = 0.0

    def probabilities(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        fold_of, totals = self.folds.of(inputs, labels, person_hashes), np.zeros((len(inputs), len(self.shares)))
        for fold, copy in enumerate(self.copies):
            if (rows := (fold_of == fold) | (fold_of < 0)).any():
                totals[np.ix_(rows, copy.classes_)] += copy.predict_proba(inputs[rows])
        return (1 - self.mix) * totals / totals.sum(1, keepdims=True) + self.mix * self.shares


class CrossFitted(NamedTuple):
    """Copies of a network, of which each row is scored by the one that did not, or would not, train on it.

    `steps` add inputs: for each (feature, edges), whether that feature is above each edge.
    """

    parameters: list[np.ndarray]
    folds: Folds
    steps: list[tuple[int, np.ndarray]]

    def probabilities(self, inputs: np.ndarray, labels: np.ndarray, person_hashes: np.ndarray | None) -> np.ndarray:
        fold_of, inputs = self.folds.of(inputs, labels, person_hashes), with_steps(inputs, self.steps)
        totals = np.zeros((len(inputs), self.parameters[0].shape[2]))
        for fold in range(FOLDS):
            rows = (fold_of == fold) | (fold_of < 0)
            totals[rows] += _network_probabilities(self.parameters, fold, inputs[rows])
        return totals / totals.sum(1, keepdims=True)


def with_steps(inputs: np.ndarray, steps: list[tuple[int, np.ndarray]]) -> np.ndarray:
    """Appends an indicator of `inputs[:, place] > edge` for each (place, edges) in `steps`, and each edge."""
    return np.hstack([inputs, *(np.greater.outer(inputs[:, place], edges) for place, edges in steps)], dtype=np.float32)


class Networks:
    """Trains a logistic model plus a small network for what that misses, in one copy for each fold.

        logits = log(shares) + shrinkage * (x @ slopes + intercepts + silu(x @ first + bias) @ last)

    The copies train side by side, as batched tensors with the fold first. Row i is held out of fold i % FOLDS.

    Args:
        inputs, labels, weight: the (rows, width) features x, each row's class, and sample weights of mean 1.
        shares: each class's overall share.
    """

    def __init__(
        self, inputs: Tensor, labels: Tensor, weight: Tensor, shares: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.inputs, self.labels, self.weight, self.rng = inputs, labels, weight, rng
        self.prior = torch.from_numpy(np.log(shares)).float()

    def fit(self, is_linear: bool) -> list[np.ndarray]:
        """Fits the logistic part and then, unless `is_linear`, the network.

        Returns the parameters for `CrossFitted`, with the shrinkage and the shares folded in.
        """
        parameters, shrinkage = self._initial_parameters(), 1.0
        count = len(self.labels) // FOLDS
        if count >= 2:
            held_out = torch.arange(count * FOLDS).view(count, FOLDS).T
            training = torch.stack([torch.cat([held_out[:k], held_out[k + 1 :]]).flatten() for k in range(FOLDS)])
            self._fit_linear(parameters[0], parameters[1], training)
            if not is_linear:
                parameters = self._fit_network(parameters, training, held_out)
            # Where the parents say little and rows are few, held-out rows favour shrinking towards the overall shares.
            logits = _logits(parameters, self.inputs[held_out]).detach()
            factors = np.linspace(0, 1.1, 23)
            shrinkage = min(factors, key=lambda factor: float(self._losses(factor * logits, held_out).mean()))
        slopes, intercepts, first, bias, last = (one.detach().numpy() for one in parameters)
        scale = np.float32(shrinkage)
        return [scale * slopes, scale * intercepts + self.prior.numpy(), first, bias, scale * last]

    def _initial_parameters(self) -> list[Tensor]:
        """Slopes, intercepts, and the network's first layer, bias and last layer. Together they give logits of 0."""
        width, n_classes = self.inputs.shape[1], len(self.prior)
        mean_square_norm = max(float(self.inputs.square().sum()) / max(len(self.inputs), 1), 1e-6)
        return [
            self._random_parameter(0, width, n_classes),
            self._random_parameter(0, 1, n_classes),
            self._random_parameter(2 / mean_square_norm**0.5, width, _HIDDEN),
            self._random_parameter(1.5, 1, _HIDDEN),
            self._random_parameter(0, _HIDDEN, n_classes),
        ]

    def _random_parameter(self, scale: float, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.normal(0, scale, (FOLDS, *shape))).float().requires_grad_()

    def _losses(self, logits: Tensor, rows: Tensor) -> Tensor:
        """The (folds, 1, rows) weighted log losses of these (folds, rows) positions."""
        log_likelihoods = (logits + self.prior).mT.contiguous().log_softmax(1).gather(1, self.labels[rows][:, None])
        return -log_likelihoods * self.weight[rows][:, None]

    @torch.no_grad()
    def _fit_linear(self, slopes: Tensor, intercepts: Tensor, training: Tensor) -> None:
        for fold, rows in enumerate(training):
            inputs, labels, weight = (part[rows].numpy() for part in (self.inputs, self.labels, self.weight))
            found = torch.from_numpy(fit_logistic(inputs, labels, weight, len(self.prior), _NETWORK_RIDGE)).float()
            # A class that this fold's rows lack keeps a small probability.
            intercepts[fold] = torch.where(found[0] > -999, found[0] - self.prior, -3)
            slopes[fold] = found[1:]

    def _fit_network(self, parameters: list[Tensor], training: Tensor, held_out: Tensor) -> list[Tensor]:
        """Trains all parameters by Adam, with early stopping. `training` and `held_out` are (folds, rows) positions.

        Returns the moving average of the parameters that did best on held-out rows: at worst, the logistic model.
        """
        # Making a `torch.optim.Adam` would import the compiler, which takes longer than a whole fit to few rows.
        means, squares = ([torch.zeros_like(parameter) for parameter in parameters] for _ in range(2))
        steps = [torch.zeros(()) for _ in parameters]
        inputs = self.inputs[held_out]
        average = [parameter.detach().clone() for parameter in parameters]
        best = [value.clone() for value in average]
        # The network must beat the linear model by more than luck would.
        best_loss = float(self._losses(_logits(best, inputs), held_out).sum()) - 3
        waited = 0
        for _ in range(_STEPS // _STEPS_PER_CHECK):
            for draw in torch.from_numpy(self.rng.integers(training.shape[1], size=(_STEPS_PER_CHECK, _BATCH))):
                rows = training[:, draw]
                mean_loss = self._losses(_logits(parameters, self.inputs[rows]), rows).mean()
                gradients = torch.autograd.grad(mean_loss, parameters)
                with torch.no_grad():
                    adam(parameters, [one.contiguous() for one in gradients], means, squares, [], steps, **_ADAM)
                for mean, parameter in zip(average, parameters, strict=True):
                    mean.lerp_(parameter.detach(), 0.04)
            loss = float(self._losses(_logits(average, inputs), held_out).sum())
            waited = 0 if loss < best_loss - 1 else waited + 1
            if loss < best_loss:
                best, best_loss = [value.clone() for value in average], loss
            if waited >= _PATIENCE:
                break
        return best


def _logits(parameters: list[Tensor], inputs: Tensor) -> Tensor:
    """(folds, rows, classes) logits, less the logarithms of the classes' overall shares."""
    slopes, intercepts, first, bias, last = parameters
    linear = torch.baddbmm(intercepts, inputs, slopes)
    return torch.baddbmm(linear, functional.silu(torch.baddbmm(bias, inputs, first)), last)


def _network_probabilities(parameters: list[np.ndarray], fold: int, inputs: np.ndarray) -> np.ndarray:
    """The (rows, classes) probabilities under the copy that did not train on this fold."""
    from scipy.special import softmax

    slopes, intercepts, first, bias, last = (one[fold] for one in parameters)
    halved = (inputs @ first + bias) / 2
    logits = (
        inputs @ slopes + intercepts + (halved * (1 + np.tanh(halved))) @ last
    )  # silu(x) = x / 2 * (1 + tanh(x / 2))
    return softmax(logits, 1)


Classifier = FrequencyTable | Logistic | UsersClassifier | CrossFitted
