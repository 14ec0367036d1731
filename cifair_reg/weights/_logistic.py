"""Multinomial logistic regression. It is written out here because importing scikit-learn's takes longer than a fit."""

from __future__ import annotations

import numpy as np

_MAX_STEPS = 200
_TOLERANCE = 1e-2  # it stops this many standard errors from the optimum


def fit_logistic(
    features: np.ndarray, labels: np.ndarray, weights: np.ndarray, classes: int, ridge: float
) -> np.ndarray:
    """(1 + features, classes) coefficients, the intercepts first. A class without rows gets no probability.

    They minimise the log loss summed over the rows, with weights of mean 1, plus `ridge` / 2 times the squared slopes.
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
