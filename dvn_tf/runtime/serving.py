"""`Runtime`: the active levels of a bundle, and changes to them while other threads predict."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import load_pixels
from dvn_tf.runtime.budgets import Budget, parse_budget
from dvn_tf.runtime.bundle import Bundle
from dvn_tf.runtime.engine import Engine, Engines, give_memory_back
from dvn_tf.runtime.planner import Levels, Planner, Request, Tasks
from dvn_tf.storage.runs import PathLike

# The engine joins, folds and reorders a dense level's kernels, each time into a new copy.
_COPIES_WHILE_LOADING = 4


@dataclass(eq=False)
class _Active:
    """A task's present level. `users` counts the predictions that are running on it."""

    level: int
    dense: bool
    engine: Engine
    users: int = 0

    def retire(self) -> None:
        """Lets the weights go now, whoever still holds this record."""
        del self.engine


class Runtime:
    """Serves a bundle's tasks, with only the weights of their active levels in memory.

        runtime = Runtime("bundle/", budget="40MB")
        runtime.activate(["signs", "weather"])      # {"signs": 2, "weather": 1}
        runtime.predict("signs", images)            # probabilities
        runtime.set_budget("10MB")                  # {"signs": 1, "weather": 1}

    Args:
        bundle: A folder from `dvn export --format=bundle`.
        budget: The bytes of resident weights: a number, or `40MB`, `1.5 GiB`, `25%`. The default
            is 100%, one copy of all the bundle's weights.
        dense: Whether levels run as dense models, which are quicker but share no blocks. By
            default a level does where the budget has room to make its copy.
        threads: The threads that one prediction uses.
    """

    def __init__(
        self,
        bundle: PathLike,
        budget: Budget | None = None,
        *,
        dense: bool | None = None,
        threads: int = 1,
    ) -> None:
        if dense not in (None, True, False):
            raise DvnError(f"dense must be True, False or None; got {dense!r}")
        self._bundle, self._dense = Bundle(bundle), dense
        self._planner = Planner(self._bundle.architecture, self._bundle.accuracies, bool(dense))
        self._budget = parse_budget(budget, self._planner.whole)
        self._engines = Engines(self._bundle, threads)
        self._request = Request({})
        self._active: dict[str, _Active] = {}  # replaced whole, never changed
        self._changing = threading.RLock()
        self._using = threading.Condition()

    @property
    def classes(self) -> dict[str, tuple[str, ...]]:
        """Every task's class names, in the order of `predict`'s columns."""
        return {task.name: task.classes for task in self._bundle.architecture.tasks}

    @property
    def budget(self) -> int:
        """The budget, in bytes."""
        return self._budget

    @property
    def levels(self) -> dict[str, int]:
        """The level of each active task."""
        return {task: active.level for task, active in self._active.items()}

    @property
    def dense_tasks(self) -> tuple[str, ...]:
        """The active tasks that run as dense models."""
        return tuple(task for task, active in self._active.items() if active.dense)

    @property
    def resident_bytes(self) -> int:
        """The bytes of weights that the active levels hold."""
        active, count = self._active, self._planner.bytes
        shared = count({task: now.level for task, now in active.items() if not now.dense})
        return shared + sum(count({task: now.level}) for task, now in active.items() if now.dense)

    def activate(
        self,
        tasks: Tasks | None = None,
        *,
        budget: Budget | None = None,
        priorities: Mapping[Any, float] | None = None,
        min_accuracy: float | Mapping[Any, float] | None = None,
        max_milliseconds: float | None = None,
    ) -> dict[str, int]:
        """Makes these the active tasks, at the best levels that fit, and returns the levels.

        If nothing fits, this raises `DvnError` and the runtime goes on as it was.

        Args:
            tasks: Names or numbers; all tasks by default. `{task: level}` fixes levels.
            budget: A new budget, to change along with the tasks.
            priorities: How much each task's accuracy counts. The default is 1.
            min_accuracy: The least accuracy, from 0 to 1, for every task or by task.
            max_milliseconds: The most that one image may take, as measured on this machine.
        """
        request = self._planner.request(tasks, priorities, min_accuracy, max_milliseconds)
        with self._changing:
            return self._change(request, self._budget if budget is None else budget)

    def set_budget(self, budget: Budget | None) -> dict[str, int]:
        """Plans the last `activate` again within a new budget, and returns the levels.

        Memory that is no longer needed has been given back when this returns. If nothing fits,
        this raises `DvnError` and the runtime goes on as it was.
        """
        with self._changing:
            return self._change(self._request, budget)

    def predict(self, task: int | str, images: Any) -> np.ndarray:
        """The probabilities [images, classes] at the task's active level.

        `images` is a path, an image array, a batch, or a list of paths and arrays, of any size.
        """
        known = self._bundle.architecture.task(task)
        pixels = load_pixels(images, known.image_shape)
        with self._using:
            self._check_open()
            if (active := self._active.get(known.name)) is None:
                raise DvnError(
                    f'task "{known.name}" is not active; call activate({[known.name]}) first'
                )
            active.users += 1
        try:
            self._bundle.check_unchanged()
            if not len(pixels):
                return np.zeros((0, len(known.classes)), np.float32)
            return active.engine.run(pixels)
        finally:
            with self._using:
                active.users -= 1
                self._using.notify_all()

    def close(self) -> None:
        """Waits for running predictions, then gives back the memory and the bundle's files."""
        with self._changing:
            self._swap({})
            self._bundle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _change(self, request: Request, written: Budget | None) -> Levels:
        self._check_open()
        budget = parse_budget(written, self._planner.whole)
        levels = self._planner.plan(
            request, budget, lambda task, at: self._engines.median(task, at, bool(self._dense))
        )
        dense = self._dense_choice(levels, budget, request)
        # Mapped blocks take no memory until they are read. So the new levels start on those, and
        # the old ones leave before anything large is read or copied, with no pause in service.
        staged = {}
        for task, level in levels.items():
            now = self._active.get(task)
            if now is None or now.level != level or (now.dense and task not in dense):
                now = _Active(level, False, self._engines.load(task, level, dense=False))
            staged[task] = now
        self._request, self._budget = request, budget
        self._swap(staged)
        for task, now in staged.items():
            if task not in dense:
                now.engine.touch()
            elif not now.dense:
                copy = _Active(now.level, True, self._engines.load(task, now.level, dense=True))
                self._swap(self._active | {task: copy})
        return levels

    def _dense_choice(self, levels: Levels, budget: int, request: Request) -> set[str]:
        """The tasks whose dense model can be made beside the shared blocks, within the budget."""
        if self._dense is not None:
            return set(levels) if self._dense else set()
        room, chosen = budget - self._planner.bytes(levels), set()
        for task in sorted(levels, key=lambda task: -request.priorities.get(task, 1)):
            copy = self._planner.bytes({task: levels[task]})
            if _COPIES_WHILE_LOADING * copy <= room:
                room -= copy
                chosen.add(task)
        return chosen

    def _swap(self, active: dict[str, _Active]) -> None:
        with self._using:
            leaving = [old for task, old in self._active.items() if active.get(task) is not old]
            self._active = active
            self._using.wait_for(lambda: not any(old.users for old in leaving))
        for old in leaving:
            old.retire()
        give_memory_back()

    def _check_open(self) -> None:
        if self._bundle.closed:
            raise DvnError("this Runtime is closed; make a new one")
