"""What a task predicts. Each file here is one kind of answer; `base.Target` says what it holds."""

from collections.abc import Iterable, Mapping
from typing import Any

from dvn_tf.spec.discovery import subclasses_in
from dvn_tf.spec.targets.base import MAX_UNKNOWN, Decisions, Target
from dvn_tf.spec.targets.one_class import OneClass

__all__ = ["MAX_UNKNOWN", "TARGETS", "Decisions", "OneClass", "Target"]

TARGETS: dict[str, type[Target]] = {
    each.kind: each for each in [OneClass, *subclasses_in(__name__, Target)]
}


def target_of(row: Mapping[str, Any]) -> type[Target]:
    """The kind of target whose scores a row holds, or whose `metric` it names."""
    others = (kind for kind in TARGETS.values() if kind is not OneClass)
    return next((k for k in others if k.metric in row or k.metric == row.get("metric")), OneClass)


def top_levels_in_words(rows: Iterable[Mapping[str, Any]]) -> str:
    """Each task's last row, as in `pets level 2 accuracy 83.3% (72.0-90.7) of 60`."""
    return ", ".join(
        f"{row['task']} level {row['level']} {kind.metric} "
        f"{kind.score_in_words(row[kind.metric], row['low'], row['high'])} of {row['examples']:,}"
        for row in {row["task"]: row for row in rows}.values()
        for kind in [target_of(row)]
    )
