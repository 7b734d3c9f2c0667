"""How a table writes that target: two numbers in one cell."""

import numpy as np

from dvn_tf.data.answers.kind import Encoded, Kind


class PointKind(Kind):
    name = "point"
    disagreement = "with different places"

    def from_columns(self, columns, known):
        return self.from_arrays([[c.texts[0].split() for c in x.cells] for x in columns], known)

    def from_arrays(self, parts, known):
        return Encoded(("x", "y"), np.concatenate(parts).astype(np.float32))

    def strata(self, classes, labels):
        return (labels[:, 0] > np.median(labels[:, 0])).astype(np.int32)

    def match(self, listing, used, classes, where):
        return listing.labels

    def check(self, classes, train, held_out, where, *, fixed):
        """Any places can be trained on."""

    def in_words(self, classes, label):
        return f"{label[0]:g} {label[1]:g}"

    def describe(self, classes, train):
        return f"places (training images): around {self.in_words(classes, train.mean(axis=0))}"
