"""`Target`: a kind of answer, with its encoding, loss, activation, metrics and wording.

Readers, training, exporters, the planner and the report ask a task's target, and assume nothing
themselves. This needs NumPy alone, so that a device can use it. The loss that gradient steps need
is therefore named here, and computed in `network/losses.py`.
"""

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

Row = dict[str, Any]

MAX_UNKNOWN = 0.5
"""An image whose probability of being unrelated to the task is above this gets no answer."""


class Decisions(NamedTuple):
    """For each image: the answer, encoded as the labels are, and the confidence in it.

    `confidence` is NaN where a target has none. `unknown` is the probability that the image is
    unrelated to the task. `ranking` is what `Target.ranking` keeps of the outputs.
    """

    predicted: np.ndarray
    confidence: np.ndarray
    unknown: np.ndarray
    ranking: np.ndarray


@dataclass(frozen=True)
class Target(abc.ABC):
    """A kind of answer, for a task whose outputs have these `names`.

    A head's logits are its dense layer's outputs times `scale`, plus `offset`. That lets the layer
    learn values near 1, whatever the units of the labels are.
    """

    names: tuple[str, ...]
    offset: float = 0.0
    scale: float = 1.0

    kind: ClassVar[str]
    """What stored files and a source's `target=` call it."""
    min_names: ClassVar[int] = 1
    label_dtype: ClassVar[str] = "float32"
    loss: ClassVar[str]
    """A key of `network.losses.LOSSES`."""
    activation: ClassVar[str]
    """The Keras activation from a head's logits to what users get."""
    output_name: ClassVar[str] = "probabilities"
    """What exports call those outputs."""
    has_unknown_output: ClassVar[bool] = True
    """Whether `unknown` is an output of its own. Otherwise `with_unknown` puts it in the others."""
    can_gain_classes: ClassVar[bool] = False
    """Whether the labels of old images stay true when a name is added."""
    metric: ClassVar[str]
    """The column of `scores` that people see first, and that `low` and `high` bound."""
    merit: ClassVar[str]
    """The column of `scores` that the planner maximises. It is 1 at best."""
    step_metric: ClassVar[str]
    """What the logs of training call the score of a batch."""

    @classmethod
    def for_labels(cls, names: tuple[str, ...], labels: np.ndarray) -> Self:
        """The target of a task that trains on these labels."""
        return cls(names)

    @property
    def size(self) -> int:
        """How many logits a head has."""
        return len(self.names)

    @property
    def gives_probabilities(self) -> bool:
        """Whether its outputs are probabilities, whose temperature changes no answer."""
        return self.output_name == "probabilities"

    @property
    def prototypes(self) -> int:
        """How many typical images a task keeps, to tell unrelated ones by."""
        return 6

    # From logits to answers

    @abc.abstractmethod
    def activate(self, logits: np.ndarray) -> np.ndarray:
        """`activation`, along the last axis."""

    def with_unknown(self, outputs: Any, unknown: Any) -> Any:
        """The outputs that users get, given `unknown` as [images, 1]. Both may be tensors."""
        return outputs

    def decide(self, outputs: np.ndarray, unknown: np.ndarray | None = None) -> Decisions:
        """The answers that these outputs [images, size] stand for."""
        unknown = np.zeros(len(outputs), np.float32) if unknown is None else unknown.reshape(-1)
        return Decisions(*self._predicted_and_confidence(outputs), unknown, self.ranking(outputs))

    def ranking(self, outputs: np.ndarray) -> np.ndarray:
        """[images, n]: the little that scores need of the outputs, beyond the best answer."""
        return np.zeros((len(outputs), 0))

    @abc.abstractmethod
    def _predicted_and_confidence(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abc.abstractmethod
    def answer(self, outputs: np.ndarray, unknown: float, min_confidence: float) -> Row:
        """One image's columns in the rows of `predict`."""

    def logit_shift(self, costs: Mapping[str, float]) -> np.ndarray:
        """What moves the decision, if missing each of these names costs so many other mistakes."""
        return np.log([costs.get(name, 1.0) for name in self.names])

    # Fitting and calibrating a linear probe, on the dense layer's own outputs

    @abc.abstractmethod
    def probe_loss(
        self, raw: np.ndarray, labels: np.ndarray, smoothing: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The loss, as [images, 1] or [images, size], and its gradient [images, size].

        `labels` may also be soft: another model's outputs.
        """

    def probe_weights(self, labels: np.ndarray, calibrating: bool = False) -> np.ndarray:
        """The weight of each value of `probe_loss`. They sum to 1."""
        return np.full((len(labels), 1), 1 / len(labels))

    def bias_directions(self, trained: np.ndarray, validated: np.ndarray) -> np.ndarray:
        """[n, size]: the ways in which calibration may shift the logits, given the labels."""
        return np.eye(self.size)

    def usual_inverse_temperature(self, penalty: float) -> float | None:
        """What calibration tends to find at this L2 penalty, where that is known."""
        return None

    def class_weights(self, labels: np.ndarray) -> list[float]:
        """Loss weights for gradient steps, if some classes are so rare that they need them."""
        return []

    # Scoring

    @abc.abstractmethod
    def errors(self, predicted: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """For each image, how wrong its answer is. 0 is right."""

    def agrees(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """For each image, whether two answers, or an answer and a label, count as the same."""
        return self.errors(ours, theirs) == 0

    @abc.abstractmethod
    def distance(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """For each image, how far two models' outputs are apart. 1 is very far."""

    @abc.abstractmethod
    def scores(self, labels: np.ndarray, predicted: np.ndarray) -> Row:
        """The metrics, with `low`, `high` and `examples`. They are None where there is no image."""

    @abc.abstractmethod
    def scores_by_class(self, labels: np.ndarray, predicted: np.ndarray) -> list[Row]:
        """The rows of `evaluate --by=class`."""

    @abc.abstractmethod
    def confusion(self, labels: np.ndarray, predicted: np.ndarray) -> list[list[Any]]:
        """What the report keeps of all the answers."""

    def ranking_scores(self, labels: np.ndarray, ranking: np.ndarray) -> Row:
        """The metrics that need more than each image's best answer."""
        return {}

    def log_odds(self, labels: np.ndarray, ranking: np.ndarray) -> list[list[Any]]:
        """What the report needs to move a decision's threshold, where there is just one."""
        return []

    def change(self, before: Mapping[str, Any] | None, after: Mapping[str, Any]) -> Row:
        """Two rows of `scores` on the same images, as one. `low` and `high` bound `after`."""
        was = before or {}
        return {
            "metric": self.metric,
            "before": was.get(self.metric),
            "before_low": was.get("low"),
            "before_high": was.get("high"),
            "after": after[self.metric],
        } | {name: after[name] for name in ("low", "high", "examples")}

    # Wording

    @abc.abstractmethod
    def in_words(self, label: Any) -> str:
        """One encoded label or answer, as people read it."""

    def as_cell(self, label: Any) -> str:
        """The same, as the cell of a table that is read back as this very label."""
        return self.in_words(label)

    @staticmethod
    def score_in_words(score: float, low: float | None = None, high: float | None = None) -> str:
        """A value of `metric`, with its interval if one is given, as in `83.3% (72.0-90.7)`."""
        bounds = "" if low is None or high is None else f" ({100 * low:.1f}-{100 * high:.1f})"
        return f"{score:.1%}{bounds}"
