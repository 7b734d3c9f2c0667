"""Where a task goes wrong: its weakest classes, and the pairs that it confuses."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from dvn_tf.report.reading import Cells, RunFiles
from dvn_tf.spec.tasks import Task

MAX_PAIRS = 10
MAX_IN_THE_MATRIX = 20
# These are shared among the tasks, so that the page stays small however many there are.
CLASSES_IN_A_PAGE = 2000
MATRIX_CELLS_IN_A_PAGE = 8000


class ClassScore(NamedTuple):
    """`recalls` has one for each level. `recall` and `precision` are the diagnosed level's."""

    name: str
    examples: int
    recalls: list[float]
    recall: float
    precision: float | None  # None if the class is never the answer


class Pair(NamedTuple):
    """`images` of the class's `examples` were taken for `answer`."""

    label: str
    answer: str
    images: int
    examples: int


class MatrixRow(NamedTuple):
    """A class's images by answer: one count for each row of the matrix, and the `other` answers."""

    name: str
    examples: int
    counts: list[int]
    other: int


@dataclass(frozen=True)
class Diagnosis:
    """One task's faults, at one `level` of its `levels`. `classes` run from the weakest up."""

    task: Task
    level: int
    levels: list[int]
    wrong: int
    classes: list[ClassScore]
    unscored: list[str]
    pairs: list[Pair]
    matrix: list[MatrixRow]


def images_by_class(cells: Cells, column: int = 0) -> Counter[int]:
    """How many images each class has; with `column=1`, how many were taken for it."""
    images: Counter[int] = Counter()
    for cell in cells:
        images[cell[column]] += cell[2]
    return images


def hits_by_class(cells: Cells) -> Counter[int]:
    """How many of each class's images were answered rightly."""
    return Counter({true: count for true, predicted, count in cells if true == predicted})


def diagnose(run: RunFiles, task: Task, level: int) -> Diagnosis:
    """From the confusion matrices of the task's levels."""
    levels = {at: cells for (name, at), cells in run.confusion.items() if name == task.name}
    shown, names, tasks = levels[level], task.classes, len(run.architecture.tasks)
    images, answered = images_by_class(shown), images_by_class(shown, 1)
    hits = {at: hits_by_class(cells) for at, cells in levels.items()}
    weakest = sorted(
        images, key=lambda true: (hits[level][true] / images[true], -images[true], true)
    )
    classes = [
        ClassScore(
            names[true],
            images[true],
            [right[true] / images[true] for right in hits.values()],
            hits[level][true] / images[true],
            hits[level][true] / answered[true] if answered[true] else None,
        )
        for true in weakest[: CLASSES_IN_A_PAGE // tasks]
    ]
    wrong = sorted((cell for cell in shown if cell[0] != cell[1]), key=lambda cell: -cell[2])
    side = min(MAX_IN_THE_MATRIX, int((MATRIX_CELLS_IN_A_PAGE / tasks) ** 0.5))
    return Diagnosis(
        task,
        level=level,
        levels=list(levels),
        wrong=sum(count for _, _, count in wrong),
        classes=classes,
        unscored=[name for true, name in enumerate(names) if true not in images],
        pairs=[Pair(names[t], names[p], n, images[t]) for t, p, n in wrong[:MAX_PAIRS]],
        matrix=_matrix(names, shown, wrong, side),
    )


def _matrix(names: tuple[str, ...], cells: Cells, wrong: Cells, side: int) -> list[MatrixRow]:
    """Every class if they fit, or else those of the most confused pairs, side by side."""
    confused = dict.fromkeys(label for true, predicted, _ in wrong for label in (true, predicted))
    shown = range(len(names)) if len(names) <= side else list(confused)[:side]
    counts, images = (
        Counter({(t, predicted): n for t, predicted, n in cells}),
        images_by_class(cells),
    )
    rows = {true: [counts[true, predicted] for predicted in shown] for true in shown}
    return [MatrixRow(names[t], images[t], row, images[t] - sum(row)) for t, row in rows.items()]
