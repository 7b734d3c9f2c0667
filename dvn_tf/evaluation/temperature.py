"""Temperature scaling (Guo et al., 2017), with any shift of the logits that a target asks for."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from dvn_tf.spec.targets import Target

# The prior on the inverse temperature's logarithm is a Cauchy distribution of this scale. Its heavy
# tails let the data decide where they clearly disagree, as for a task that is close to chance.
PRIOR_SCALE = 0.2


class Scaling(NamedTuple):
    """Calibrated logits are `inverse_temperature * logits + shift`. `loss` is their log loss."""

    inverse_temperature: float
    shift: np.ndarray
    loss: float

    def apply(self, logits: np.ndarray) -> np.ndarray:
        """The calibrated logits."""
        return self.inverse_temperature * logits + self.shift


class Prior(NamedTuple):
    """The inverse temperature that is expected, and how many independent photos are validated."""

    inverse_temperature: float
    photos: int


def fit_temperature(
    logits: np.ndarray,
    labels: np.ndarray,
    target: Target,
    trained: np.ndarray | None = None,
    prior: Prior | None = None,
) -> Scaling:
    """The scaling with the least loss on rows that the model has not seen.

    Given the labels that it was `trained` on, the target also weighs the rows and shifts the
    logits, so that rare answers are given too. Without those, no answer changes.
    """
    logits = logits.astype(np.float64)
    weights, directions = np.full((len(labels), 1), 1 / len(labels)), np.zeros((0, target.size))
    if trained is not None:
        weights = target.probe_weights(labels, calibrating=True)
        directions = target.bias_directions(trained, labels)
    # As in Platt's scaling: without this, a fold with no mistake would ask for certainty.
    label_smoothing = 1 / (len(labels) + 2)

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = np.exp(values[0]) * logits
        losses, slopes = target.probe_loss(
            scaled + values[1:] @ directions, labels, label_smoothing
        )
        loss, slopes = float(np.sum(weights * losses)), weights * slopes
        gradient = np.concatenate([[np.sum(slopes * scaled)], directions @ slopes.sum(axis=0)])
        if prior:
            distance = (values[0] - np.log(prior.inverse_temperature)) / PRIOR_SCALE
            loss += np.log1p(distance**2) / prior.photos
            gradient[0] += 2 * distance / (1 + distance**2) / PRIOR_SCALE / prior.photos
        return loss, gradient

    # With the prior, the loss may have two minima: start near the better one.
    starts = (
        np.concatenate([[each], np.zeros(len(directions))]) for each in np.linspace(-3, 3, 13)
    )
    start = min(starts, key=lambda values: loss_and_gradient(values)[0])
    bounds = [(-3, 3), *[(-5, 5)] * len(directions)]
    found = optimize.minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-8
    )
    return Scaling(float(np.exp(found.x[0])), found.x[1:] @ directions, float(found.fun))
