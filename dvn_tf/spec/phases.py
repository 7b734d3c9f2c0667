"""A method as data: a layout, and phases that say what learns, from what, and for how long."""

import hashlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from dvn_tf.errors import DvnError
from dvn_tf.spec.layout import Layout


@dataclass(frozen=True)
class Part:
    """A piece of the network, which trains or is frozen as a whole.

    - `block`: the kernels from `units[0]` to `units[1]`. It belongs to no task.
    - `input`: the channels of `task`'s input layer that feed `units[0]`.
    - `norm`, `head`: the batch norms and the head of (`task`, `level`), which uses `units`.
    """

    kind: Literal["block", "input", "norm", "head"]
    units: tuple[int, ...]
    task: int | None = None
    level: int | None = None


def parts_of_level(layout: Layout, task: int, level: int) -> list[Part]:
    """The parts that one (task, level) runs through."""
    units = layout.table[task - 1][level - 1]
    return [
        *(Part("block", pair) for pair in itertools.product(units, units)),
        *(Part("input", (unit,), task) for unit in units),
        Part("norm", units, task, level),
        Part("head", units, task, level),
    ]


def everything(part: Part) -> bool:
    """The default of `Phase.trains`: no part is frozen."""
    return True


def full_rate(part: Part) -> float:
    """The default of `Phase.rate`: every part learns at the recipe's rate."""
    return 1.0


@dataclass(frozen=True)
class Phase:
    """A stretch of training, with a fresh optimizer and a learning-rate schedule of its own.

    Every level of the `labelled` tasks gets cross-entropy. Every level of the `distilled` tasks
    imitates the old network, on the labelled task's images. Tasks are numbers from 1. The phase
    lasts `share` of the recipe's steps. Of the parts that `trains` picks, each learns at
    `rate(part)` times the recipe's learning rate. With `starts_from`, the labelled tasks' input
    layers and batch norms begin as copies of that task's.

    A `solved` phase is a linear probe: it takes no gradient steps, and fits the labelled tasks'
    heads to the frozen features. `training/phases/` carries out each kind.
    """

    name: str
    labelled: Sequence[int]
    distilled: Sequence[int] = ()
    trains: Callable[[Part], bool] = everything
    share: float = 1.0
    rate: Callable[[Part], float] = full_rate
    starts_from: int | None = None
    solved: bool = False

    def __post_init__(self) -> None:
        if not self.labelled or (self.distilled and len(self.labelled) > 1):
            raise DvnError(
                f'phase "{self.name}" must have a labelled task, and only one if it distils; '
                f"got {list(self.labelled)}"
            )
        if not self.share > 0:
            raise DvnError(f'share must be above 0 in phase "{self.name}"; got {self.share}')
        if not (callable(self.trains) and callable(self.rate)):
            raise DvnError(f'trains and rate must be functions of a part in phase "{self.name}"')

    def trained_parts(self, layout: Layout) -> list[Part]:
        """The parts that this phase's losses reach, and that it does not freeze."""
        reached = [
            part
            for task in (*self.labelled, *self.distilled)
            for level in layout.levels(task)
            for part in parts_of_level(layout, task, level)
        ]
        return list(filter(self.trains, dict.fromkeys(reached)))


@dataclass(frozen=True)
class Plan:
    """All that a method decides. On a frozen trunk, the `tune` setting may add fine-tuning.

    The last two fields shape the task that `extend` adds. `hidden` is its `Task.hidden`. With
    `old_input`, its images are fitted to the widest old task's, so that it can reuse that
    task's input layer.
    """

    layout: Layout
    phases: Sequence[Phase]
    hidden: tuple[int, ...] = ()
    old_input: bool = False

    def check(self, tasks: int, old_tasks: int) -> None:
        """Refuses phases that label a task with no data, or distil one with no old network."""
        if not self.phases:
            raise DvnError("a plan must have at least one phase; got none")
        if any(later.solved > phase.solved for phase, later in itertools.pairwise(self.phases)):
            raise DvnError("a plan's solved phases must come before those that take steps")
        for phase in self.phases:
            for role, given, valid in (
                ("labelled", phase.labelled, range(old_tasks + 1, tasks + 1)),
                ("distilled", phase.distilled, range(1, old_tasks + 1)),
                ("starts_from", {phase.starts_from} - {None}, range(1, tasks + 1)),
            ):
                if not set(given) <= set(valid):
                    raise DvnError(
                        f'the {role} tasks of phase "{phase.name}" must be among {list(valid)}; '
                        f"got {list(given)}"
                    )
        if len(self.layout.table) == tasks:  # Otherwise the architecture names the mismatch.
            for phase in self.phases:
                if not phase.trained_parts(self.layout):
                    raise DvnError(
                        f'phase "{phase.name}" must train something; it freezes every weight'
                    )

    def digest(self) -> str:
        """Changes with anything that the phases do."""
        facts = [
            (
                *(list(phase.labelled), list(phase.distilled), phase.share, phase.starts_from),
                [(part, phase.rate(part)) for part in phase.trained_parts(self.layout)],
            )
            + (("solved",) if phase.solved else ())
            for phase in self.phases
        ]
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
