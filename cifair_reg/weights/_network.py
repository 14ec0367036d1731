"""A logistic model plus a small network for what that misses. Five copies train side by side, each without one fold."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.adam import adam

from ._logistic import fit_logistic

FOLDS = 5
_HIDDEN = 48  # units of the one hidden layer
_RIDGE = 0.2  # of the logistic part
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


class Networks:
    """One model per fold, as batched tensors with the fold first. Row i is held out of fold i % FOLDS."""

    def __init__(
        self, inputs: Tensor, labels: Tensor, weight: Tensor, shares: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.inputs, self.labels, self.weight, self.rng = inputs, labels, weight, rng
        self.prior = torch.from_numpy(np.log(shares)).float()

    def fit(self, is_linear: bool) -> list[np.ndarray]:
        """Fits the logistic part and then, unless `is_linear`, the network."""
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
            found = torch.from_numpy(fit_logistic(inputs, labels, weight, len(self.prior), _RIDGE)).float()
            # A class that this fold's rows lack keeps a small probability.
            intercepts[fold] = torch.where(found[0] > -999, found[0] - self.prior, -3)
            slopes[fold] = found[1:]

    def _fit_network(self, parameters: list[Tensor], training: Tensor, held_out: Tensor) -> list[Tensor]:
        """Keeps the running average of the parameters that does best on held-out rows: at worst, the linear model."""
        # Making a `torch.optim.Adam` would import the compiler, which takes longer than a small table's whole fit.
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


def network_probabilities(parameters: list[np.ndarray], fold: int, inputs: np.ndarray) -> np.ndarray:
    """The (rows, classes) probabilities under the copy that did not train on this fold."""
    from scipy.special import softmax

    slopes, intercepts, first, bias, last = (one[fold] for one in parameters)
    halved = (inputs @ first + bias) / 2
    logits = inputs @ slopes + intercepts + (halved * (1 + np.tanh(halved))) @ last  # that is SiLU
    return softmax(logits, 1)
