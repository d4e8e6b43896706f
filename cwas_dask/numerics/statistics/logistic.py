"""Logistic regression's deviance."""

import numpy as np
from scipy import special

_MOST_STEPS = 60


def deviance(design: np.ndarray, outcome: np.ndarray) -> float:
    """−2·log-likelihood at its maximum, by Newton's method. If the classes separate, it approaches 0.

    It is 2·Σ (log(1 + exp ηᵢ) − yᵢ·ηᵢ), where η = X·β, X is the `design` (subject, column), and y is the `outcome`
    (subject), which is 0 or 1.
    """

    def deviance_at(linear: np.ndarray) -> float:
        return float(2 * (np.logaddexp(0, linear) - outcome * linear).sum())

    linear = np.zeros(len(outcome))
    current = deviance_at(linear)
    for _ in range(_MOST_STEPS):
        fitted = special.expit(linear)
        curvature = (design.T * (fitted * (1 - fitted))) @ design + 1e-12 * np.eye(design.shape[1])
        step = design @ np.linalg.solve(curvature, design.T @ (outcome - fitted))
        while deviance_at(linear + step) > current + 1e-9:
            step /= 2
        linear += step
        previous = current
        current = deviance_at(linear)
        if previous - current < 1e-7:
            break
    return current
