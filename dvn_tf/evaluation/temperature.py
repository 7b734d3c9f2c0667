"""Temperature scaling (Guo et al., 2017), with a shift for classes of unequal size."""

import numpy as np
from scipy import optimize, special


def fit_temperature(
    logits: np.ndarray, labels: np.ndarray, counts: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """The least loss on unseen rows, and the inverse temperature and the shift that give it.

    The shift leans towards the classes with high `counts`, half-way between treating all classes
    alike and treating all photos alike.
    """
    prior = np.log(np.maximum(counts, counts[labels].min()))  # Of rarer classes, nothing is known.
    prior -= prior.mean()
    share = counts[labels] ** -0.5 / np.sum(counts[labels] ** -0.5)
    # As in Platt's scaling: without this, a fold with no mistake would ask for certainty.
    label_smoothing = 1 / (len(labels) + 2)

    def loss(values: np.ndarray) -> float:
        logs = special.log_softmax(np.exp(values[0]) * logits + values[1] * prior, axis=1)
        return -share @ (
            (1 - label_smoothing) * logs[np.arange(len(logs)), labels]
            + label_smoothing * logs.mean(1)
        )

    found = optimize.minimize(loss, [0, 0], method="L-BFGS-B", bounds=[(-2, 3), (0, 1)], tol=1e-6)
    return float(found.fun), float(np.exp(found.x[0])), found.x[1] * prior
