"""A target that the package does not have: a place in the photo, as x and y."""

from dataclasses import dataclass

import numpy as np

from dvn_tf.spec.targets.base import MAX_UNKNOWN, Target


@dataclass(frozen=True)
class Point(Target):
    kind = "point"
    loss = "huber"
    activation = "linear"
    output_name = "place"
    metric = step_metric = "distance"
    merit = "near"

    @classmethod
    def for_labels(cls, names, labels):
        return cls(names, float(labels.mean()), float(labels.std()))

    def activate(self, logits):
        return logits

    def _predicted_and_confidence(self, outputs):
        return outputs, np.full(len(outputs), np.nan, np.float32)

    def answer(self, outputs, unknown, min_confidence):
        return {"place": outputs.tolist() if unknown <= MAX_UNKNOWN else None}

    def probe_loss(self, raw, labels, smoothing=0.0):
        error = raw - (labels - self.offset) / self.scale
        return error**2 / 2, error

    def errors(self, predicted, labels):
        return np.linalg.norm(predicted - labels, axis=1)

    def agrees(self, ours, theirs):
        return self.distance(ours, theirs) < 0.5

    def distance(self, ours, theirs):
        return self.errors(ours, theirs) / self.scale

    def scores(self, labels, predicted):
        errors = self.errors(predicted, labels).astype(float)
        mean, margin = errors.mean(), 2 * errors.std() / len(errors) ** 0.5
        near = self.agrees(predicted, labels).mean()
        row = {"distance": mean, "low": mean - margin, "high": mean + margin, "near": near}
        return {name: float(value) for name, value in row.items()} | {"examples": len(errors)}

    def scores_by_class(self, labels, predicted):
        return []

    def confusion(self, labels, predicted):
        return []

    def in_words(self, label):
        return f"{label[0]:.1f} {label[1]:.1f}"

    @staticmethod
    def score_in_words(score, low=None, high=None):
        return f"{score:.2f}"
