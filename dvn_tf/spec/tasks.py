"""What a task is, and how a caller names one."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from dvn_tf.errors import DvnError
from dvn_tf.spec.checks import either, is_whole
from dvn_tf.spec.preprocessing import InputSpec, Preprocessing
from dvn_tf.spec.targets import TARGETS, Target

MAX_TASKS = 64
MAX_CLASSES = 100_000
MAX_SIDE = 1024
FEATURE_MAP_SIDE = 32


def check_task_name(name: str) -> None:
    """Refuses a name that could not be a folder's, or be told from a task's number."""
    ok = (
        isinstance(name, str)
        and 0 < len(name.encode(errors="replace")) <= 128
        and all(c in "_-. " or unicodedata.category(c)[0] in "LMN" for c in name)
        and name[0] not in "-. "
        and name[-1] not in ". "
        and not re.fullmatch(r"\d+", name)
    )
    if not ok:
        raise DvnError(
            "a task's name must be up to 128 bytes of letters, digits and `_`, with `-`, `.` or "
            f"spaces between them, and not just a number; got {name!r}"
        )


@dataclass(frozen=True, init=False)
class Task:
    """One classification problem.

        Task("cifar10", classes=10, image_shape=(32, 32, 3))
        Task("pets", classes=["cat", "dog"], image_shape=(96, 96, 3))

    `classes` is a count or the names; the attribute always holds names. `hidden` gives the sizes
    of dense layers before each head, whose input is L2-normalised, as DA-CNN's is. `target` is
    the kind of answer: "class", "labels" or "number", whose one name or count of 1 is `classes`.
    The attribute is the object that knows its loss and its metrics. With `detects_unknown`, each
    level can tell photos that are unrelated to the task, once `train` has fitted that.
    `preprocessing` is how a photo becomes its pixels; take it from the `Data` that you train on.
    """

    name: str
    target: Target
    image_shape: tuple[int, int, int]
    _: KW_ONLY
    hidden: tuple[int, ...]
    preprocessing: Preprocessing
    detects_unknown: bool

    def __init__(
        self,
        name: str,
        classes: int | Sequence[str],
        image_shape: Sequence[int],
        *,
        hidden: Sequence[int] = (),
        target: str | Target = "class",
        detects_unknown: bool = False,
        preprocessing: Preprocessing | None = None,
    ) -> None:
        check_task_name(name)
        shape = tuple(image_shape) if isinstance(image_shape, Sequence) else ()
        if not (
            len(shape) == 3 and all(is_whole(n, 1, MAX_SIDE) for n in shape) and shape[2] in (1, 3)
        ):
            raise DvnError(
                f"image_shape must be (height, width, 1 or 3), with sides up to {MAX_SIDE}, "
                f'for task "{name}"; got {image_shape!r}'
            )
        if not all(is_whole(size) for size in hidden):
            raise DvnError(f'hidden must be positive sizes for task "{name}"; got {hidden!r}')
        kind = target.kind if isinstance(target, Target) else target
        if kind not in TARGETS:
            raise DvnError(f'target must be {either(list(TARGETS))} for "{name}"; got {target!r}')
        if not isinstance(preprocessing, Preprocessing | None):
            raise DvnError(f"preprocessing must be that of a Data; got {preprocessing!r}")
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "preprocessing", preprocessing or Preprocessing())
        names = _class_names(name, classes, TARGETS[kind].min_names)
        target = (
            dataclasses.replace(target, names=names)
            if isinstance(target, Target)
            else TARGETS[kind](names)
        )
        object.__setattr__(self, "target", target)
        object.__setattr__(self, "detects_unknown", bool(detects_unknown))
        object.__setattr__(self, "image_shape", tuple(map(int, shape)))
        object.__setattr__(self, "hidden", tuple(map(int, hidden)))

    def to_json(self) -> dict[str, Any]:
        """The plain form that stored files hold."""
        return {
            "name": self.name,
            "classes": self.classes,
            "image_shape": self.image_shape,
            "hidden": self.hidden,
            "target": {
                "kind": self.target.kind,
                "offset": self.target.offset,
                "scale": self.target.scale,
            },
            "detects_unknown": self.detects_unknown,
            "preprocessing": dataclasses.asdict(self.preprocessing),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_json`."""
        target = dict(stored["target"])
        fields: dict[str, Any] = {
            "preprocessing": Preprocessing(**stored["preprocessing"]),
            "target": TARGETS[target.pop("kind")]((), **target),
        }
        return cls(**stored | fields)

    @property
    def input(self) -> InputSpec:
        """All that decides which pixels a photo gives."""
        return InputSpec(self.image_shape, self.preprocessing)

    @property
    def classes(self) -> tuple[str, ...]:
        """The classes' names, in the order of the logits."""
        return self.target.names

    @property
    def stride(self) -> int:
        """The input layer's stride, which brings the images to about 32 x 32 features."""
        return max(1, int(min(self.image_shape[:2]) / FEATURE_MAP_SIDE + 0.5))


def _class_names(task: str, classes: Any, least: int) -> tuple[str, ...]:
    if is_whole(classes, least, MAX_CLASSES):
        return tuple(str(index) for index in range(classes))
    listed = hasattr(classes, "__len__") and not isinstance(classes, str)
    names = tuple(str(name) for name in classes) if listed else ()
    if not least <= len(names) <= MAX_CLASSES or len(set(names)) < len(names):
        raise DvnError(
            f"classes must be a count from {least} to {MAX_CLASSES:,}, or as many different names, "
            f'for task "{task}"; got {classes!r}'
        )
    return names


def check_tasks(tasks: Sequence[Task]) -> None:
    """Refuses a list that cannot be one network's tasks."""
    if not isinstance(tasks, Sequence) or not all(isinstance(task, Task) for task in tasks):
        raise DvnError(f"tasks must be a list of Task; got {tasks!r}")
    if not 1 <= len(tasks) <= MAX_TASKS:
        raise DvnError(f"a network has 1 to {MAX_TASKS} tasks; got {len(tasks)}")
    # Exports make a folder for each task, and some file systems ignore case.
    folded = [task.name.casefold() for task in tasks]
    for task in tasks:
        if folded.count(task.name.casefold()) > 1:
            raise DvnError(f'task names must differ by more than case; got "{task.name}" twice')


def task_number(names: Sequence[str], task: Any) -> int:
    """The number, from 1, of the task given by name or by number."""
    if isinstance(task, str) and task in names:
        return names.index(task) + 1
    if is_whole(task, 1, len(names)):
        return int(task)
    valid = [f'"{name}" ({number})' for number, name in enumerate(names, 1)]
    raise DvnError(f"task must be {either(valid) or 'known'}; got {task!r}")
