"""Heads on the teacher's features, which give the unlabelled photos their soft labels."""

from dataclasses import dataclass, field

import numpy as np

from dvn_tf.evaluation.cross_validation import Head, Rows, fit_head
from dvn_tf.evaluation.unknown import fit_detector, is_unknown
from dvn_tf.pretrained.linear_probe import Features, SoftLabels
from dvn_tf.spec.targets import Target

# The share of related photos that may be lost, to be rid of the unrelated ones.
UNKNOWN_SHARE = 0.03
_CHUNK = 4096


@dataclass(frozen=True)
class Labeller:
    """Labels one task's unlabelled photos, from all of its labelled ones or from a fold's.

    Attributes:
        features: The teacher's, of the labelled photos and then of the unlabelled ones.
        rows: The labelled photos.
        relatives: For each unlabelled photo, the labelled one that it is a near-copy of, or -1.
    """

    features: Features
    rows: Rows
    relatives: np.ndarray
    target: Target
    seed: int
    _fitted: dict[bytes, tuple[Head, SoftLabels]] = field(default_factory=dict)

    @property
    def everything(self) -> np.ndarray:
        """The mask of all labelled photos."""
        return np.ones(len(self.rows.labels), bool)

    def head(self, learns: np.ndarray) -> Head:
        """The head that has learnt from these labelled photos alone."""
        return self._fit(learns)[0]

    def label(self, learns: np.ndarray) -> SoftLabels:
        """That head's answers. Unrelated photos do not train, nor relatives of the other ones."""
        return self._fit(learns)[1]

    def fold_masks(self) -> list[np.ndarray]:
        """The photos that each fold learns from. These are the folds of `fit_head`."""
        fold_of = self.rows.folds(np.random.default_rng(self.seed))
        return [fold_of != number for number in np.unique(fold_of[fold_of >= 0])]

    def logits(self, head: Head, rows: np.ndarray) -> np.ndarray:
        """A head's dense outputs for these rows of the features."""
        return np.concatenate(
            [self.features[each] @ head.kernel + head.bias for each in _cut(rows)]
        )

    def outputs(self, logits: np.ndarray) -> np.ndarray:
        """The probabilities or the values that dense outputs stand for."""
        target = self.target
        return target.activate(target.scale * logits + target.offset).astype(np.float32)

    def _fit(self, learns: np.ndarray) -> tuple[Head, SoftLabels]:
        if (key := learns.tobytes()) not in self._fitted:
            known = self.features[np.flatnonzero(learns)]
            rows, target = self.rows.select(learns), self.target
            head = fit_head(known, rows, target, self.seed)
            detector = fit_detector(
                known, rows, known.shape[1], target.prototypes, UNKNOWN_SHARE, self.seed
            )
            unlabelled = len(learns) + np.arange(len(self.relatives))
            unrelated = [is_unknown(detector, self.features[each]) for each in _cut(unlabelled)]
            trains = ~np.concatenate(unrelated) & ((self.relatives < 0) | learns[self.relatives])
            outputs = self.outputs(self.logits(head, unlabelled))
            self._fitted[key] = head, SoftLabels(outputs, trains)
        return self._fitted[key]


def _cut(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, len(rows) // _CHUNK + 1)
