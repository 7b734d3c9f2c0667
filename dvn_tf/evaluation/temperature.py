"""Temperature scaling (Guo et al., 2017), with a logit adjustment for classes of unequal size."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

# The prior on the inverse temperature's logarithm is a Cauchy distribution of this scale. Its heavy
# tails let the data decide where they clearly disagree, as for a task that is close to chance.
PRIOR_SCALE = 0.2


class Scaling(NamedTuple):
    """Calibrated logits are `inverse_temperature * logits + shift`. `loss` is their log loss."""

    inverse_temperature: float
    shift: np.ndarray
    loss: float


class Prior(NamedTuple):
    """The inverse temperature that is expected, and how many independent photos are validated."""

    inverse_temperature: float
    photos: int


def fit_temperature(
    logits: np.ndarray,
    labels: np.ndarray,
    counts: np.ndarray | None = None,
    prior: Prior | None = None,
) -> Scaling:
    """The scaling with the least log loss on rows that the model has not seen.

    With the classes' `counts` in training, every class counts the same in that loss, and the logits
    are shifted by a multiple of the log counts. Without the shift, a rare class would seldom be the
    answer: a model fits its few images well, and so gives its new ones too low a logit.
    """
    weights, log_counts = np.ones(len(labels)), np.zeros(logits.shape[1])
    if counts is not None:
        weights = 1 / np.bincount(labels)[labels]
        # Of classes that are rarer than any that was validated, nothing more is known.
        log_counts = np.log(np.maximum(counts, counts[labels].min()))
        log_counts -= log_counts.mean()
    weights /= weights.sum()
    # As in Platt's scaling: without this, a fold with no mistake would ask for certainty.
    label_smoothing = 1 / (len(labels) + 2)

    def loss(values: np.ndarray) -> float:
        logs = special.log_softmax(np.exp(values[0]) * logits + values[1] * log_counts, axis=1)
        true = logs[np.arange(len(logs)), labels]
        total = -weights @ ((1 - label_smoothing) * true + label_smoothing * logs.mean(1))
        if prior:
            distance = (values[0] - np.log(prior.inverse_temperature)) / PRIOR_SCALE
            total += np.log1p(distance**2) / prior.photos
        return float(total)

    # With the prior, the loss may have two minima: start near the better one.
    start = min(([each, 0.0] for each in np.linspace(-3, 3, 13)), key=lambda x: loss(np.array(x)))
    found = optimize.minimize(loss, start, method="L-BFGS-B", bounds=[(-3, 3), (-5, 1)], tol=1e-6)
    return Scaling(float(np.exp(found.x[0])), found.x[1] * log_counts, float(found.fun))
