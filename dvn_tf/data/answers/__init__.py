"""Kinds of answer, as sources write them. A new one is a subclass of `Kind` in this folder."""

from dvn_tf.data.answers.kind import Cell, Column, Encoded, Kind
from dvn_tf.data.answers.one_class import OneClassKind
from dvn_tf.data.answers.several_labels import SeveralLabelsKind
from dvn_tf.spec.discovery import subclasses_in

ONE_CLASS, SEVERAL_LABELS = OneClassKind(), SeveralLabelsKind()
KINDS: dict[str, Kind] = {kind.name: kind for kind in (ONE_CLASS, SEVERAL_LABELS)}
KINDS |= {kind.name: kind() for kind in subclasses_in(__name__, Kind) if kind.name not in KINDS}

__all__ = ["KINDS", "ONE_CLASS", "SEVERAL_LABELS", "Cell", "Column", "Encoded", "Kind"]
