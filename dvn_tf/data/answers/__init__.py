"""Kinds of answer, as sources write them. A new one is a subclass of `Kind`, listed in `KINDS`."""

from dvn_tf.data.answers.kind import Cell, Column, Encoded, Kind
from dvn_tf.data.answers.number import NumberKind
from dvn_tf.data.answers.one_class import OneClassKind
from dvn_tf.data.answers.several_labels import SeveralLabelsKind

ONE_CLASS, SEVERAL_LABELS = OneClassKind(), SeveralLabelsKind()
KINDS: dict[str, Kind] = {kind.name: kind for kind in (ONE_CLASS, SEVERAL_LABELS, NumberKind())}

__all__ = ["KINDS", "ONE_CLASS", "SEVERAL_LABELS", "Cell", "Column", "Encoded", "Kind"]
