"""How a level's outputs reach users, whether a network, a file or a bundle gave them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.spec.tasks import Task

Outputs = tuple[np.ndarray, np.ndarray | None]
"""A target's outputs for some images, and `unknown` [images, 1] if that is an output apart."""

UNKNOWN = "unknown"
"""What a bundle's graphs call that output. Tasks share graphs, so it has no task's name."""


def unknown_output(task: Task) -> str | None:
    """The name under which users get a task's `unknown`, if that is an output of its own."""
    is_apart = task.detects_unknown and task.target.has_unknown_output
    return f"{task.name}_{UNKNOWN}" if is_apart else None


def is_scaled_by_unknown(task: Task) -> bool:
    """Whether a task's outputs are multiplied by 1 less `unknown` instead."""
    return task.detects_unknown and not task.target.has_unknown_output


def joined(task: Task, batches: Sequence[Outputs]) -> Outputs:
    """Any number of batches' outputs as one."""
    values = [np.zeros((0, task.target.size), np.float32), *(each for each, _ in batches)]
    unknown = [np.zeros((0, 1), np.float32), *(each for _, each in batches if each is not None)]
    return np.concatenate(values), np.concatenate(unknown) if unknown_output(task) else None


class Served(NamedTuple):
    """What one level gave for some images."""

    task: Task
    level: int | None  # None for an exported file that does not say
    outputs: Outputs

    def rows(self, min_confidence: float = 0) -> list[dict[str, Any]]:
        """For each image: task, level, the target's answer, and unknown."""
        task, values = self.task, self.outputs[0]
        if not np.isfinite(values).all():
            raise DvnError(f'task "{task.name}" gives NaN at level {self.level}; train it again')
        unrelated = task.target.decide(*self.outputs).unknown * task.detects_unknown
        return [
            {"task": task.name, "level": self.level}
            | task.target.answer(each, unknown, min_confidence)
            | {"unknown": unknown}
            for each, unknown in zip(values, unrelated.tolist(), strict=True)
        ]


def by_name(served: Sequence[Served]) -> dict[str, np.ndarray]:
    """The outputs under the names that a file of several tasks gives them."""
    named = {}
    for task, _, (values, unknown) in served:
        named[task.name] = values
        if unknown is not None and (name := unknown_output(task)):
            named[name] = unknown
    return named
