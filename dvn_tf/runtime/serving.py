"""`Runtime`: the active levels of a bundle, and changes to them while other threads predict."""

import collections
import contextlib
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.images.inputs import batches
from dvn_tf.runtime.active import ActiveLevel, drain
from dvn_tf.runtime.answers import Served, by_name, joined
from dvn_tf.runtime.budgets import Budget, parse_budget
from dvn_tf.runtime.bundle import Bundle
from dvn_tf.runtime.concurrency import Turns
from dvn_tf.runtime.engine import Engines, give_memory_back, run_together
from dvn_tf.runtime.models import planner_of
from dvn_tf.runtime.planner import Levels, Request, Tasks, named_task
from dvn_tf.storage.runs import PathLike

# The engine joins, folds and reorders a dense level's kernels, each time into a new copy.
_COPIES_WHILE_LOADING = 4


@dataclass(frozen=True, eq=False)
class _State:
    """What is being served. It is replaced whole, so that reading it takes no lock.

    A change appends itself to `successors`, and has taken effect if it stands first there. A
    deque's appends are thread-safe, and a signal handler cannot be left waiting for one.
    """

    request: Request
    budget: float  # infinite if none was given
    active: Mapping[str, ActiveLevel] = field(default_factory=dict)
    closed: bool = False
    successors: collections.deque["_State"] = field(default_factory=collections.deque, init=False)


class Runtime:
    """Serves a bundle's tasks, with only the weights of their active levels in memory.

        runtime = Runtime("bundle/", budget="40MB")
        runtime.activate(["signs", "weather"])      # {"signs": 2, "weather": 1}
        runtime.predict("signs", images)            # probabilities
        runtime.predict_all(images)                 # {"signs": probabilities, "weather": ...}
        runtime.set_budget("10MB")                  # {"signs": 1, "weather": 1}

    Args:
        bundle: A folder from `dvn export --format=bundle`.
        budget: The bytes of resident weights: a number, or `40MB`, `1.5 GiB`, `25%`. The default
            is 100%, one copy of all the bundle's weights, or more if fixed levels need it.
        dense: Whether levels run as dense models, which are a little quicker but share nothing. By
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
        if not (dense is None or (np.isscalar(dense) and dense in (True, False))):
            raise DvnError(f"dense must be True, False or None; got {dense!r}")
        self._bundle, self._dense = Bundle(bundle), dense
        self._planner = planner_of(self._bundle, bool(dense))
        self._known_state = _State(Request({}), self._parsed(budget))
        self._engines = Engines(self._bundle, threads)
        self._changing = Turns()

    @property
    def classes(self) -> dict[str, tuple[str, ...]]:
        """Every task's class names, in the order of `predict`'s columns."""
        return {
            task: self._planner.architecture.task(task).classes for task in self._planner.levels
        }

    @property
    def budget(self) -> int:
        """The budget, in bytes."""
        state = self._state
        return self._limit(state.request, state.budget)

    @property
    def levels(self) -> dict[str, int]:
        """The level of each active task."""
        return {task: active.level for task, active in self._state.active.items()}

    @property
    def dense_tasks(self) -> tuple[str, ...]:
        """The active tasks that run as dense models."""
        return tuple(task for task, active in self._state.active.items() if active.dense)

    @property
    def resident_bytes(self) -> int:
        """The bytes of weights that the active levels hold."""
        active, count = self._state.active, self._planner.bytes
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
        limit = None if budget is None else parse_budget(budget, self._planner.whole)
        return self._change(request, limit)

    def set_budget(self, budget: Budget | None) -> dict[str, int]:
        """Plans the last `activate` again within a new budget, and returns the levels.

        Any thread, signal handler or forked child may call this. It waits up to a second for
        predictions on the old levels; one that runs on gives its level's memory back as it ends.
        If nothing fits, this raises `DvnError` and the runtime goes on as it was.
        """
        return self._change(None, self._parsed(budget))

    def predict(self, task: int | str, images: object) -> np.ndarray:
        """The probabilities [images, classes], or the number [images, 1], at the active level.

        `images` is a path, a file's bytes, a Pillow image, an array or a batch, of any size, or a
        list or generator of them. They are read a few at a time.
        """
        name = named_task(self._planner.architecture, task).name
        return by_name(self._predict(name, images))[name]

    def predict_all(self, images: object) -> dict[str, np.ndarray]:
        """Every active task's outputs, and `TASK_unknown` for several labels or a number.

        Each image is decoded once, and the layers that tasks have in common run once.
        """
        return by_name(self._predict(None, images))

    def answers(self, images: object) -> dict[str, list[dict[str, Any]]]:
        """For every active task, a row for each image, as `dvn.predict` gives but with no path."""
        return {found.task.name: found.rows() for found in self._predict(None, images)}

    def close(self) -> None:
        """Gives back the memory and the bundle's files. Running predictions finish."""
        with self._changing.take():
            before = self._state
            while not self._publish(before, replace(before, active={}, closed=True)):
                before = self._state
            drain(list(before.active.values()))
            self._bundle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _predict(self, task: str | None, images: object) -> list[Served]:
        """The answers of one task, or with None, of all the active ones."""
        while True:
            active = self._open_state().active
            if task and task not in active:
                self._planner.level(task)
                raise DvnError(f'task "{task}" is not active; call activate({[task]}) first')
            if not active:
                raise DvnError("no task is active; call activate() first")
            chosen = {task: active[task]} if task else active
            with contextlib.ExitStack() as stack:
                # A level is not served if a change has just replaced it.
                if all(stack.enter_context(level.use()) for level in chosen.values()):
                    return self._run(chosen, images)

    def _run(self, levels: Mapping[str, ActiveLevel], images: object) -> list[Served]:
        tasks = [self._planner.architecture.task(name) for name in levels]
        found = [
            run_together([level.engine for level in levels.values()], pixels)
            for pixels in batches(images, [task.input for task in tasks])
        ]
        return [
            Served(task, levels[task.name].level, joined(task, [batch[at] for batch in found]))
            for at, task in enumerate(tasks)
        ]

    def _change(self, request: Request | None, budget: float | None) -> Levels:
        """Serves a request within a budget. None keeps the present one."""
        with self._changing.take():
            planned = None
            while True:  # Again only if another change, such as a handler's, has come between.
                before = self._open_state()
                wanted = request or before.request, budget or before.budget
                if wanted != planned:
                    planned, limit = wanted, self._limit(*wanted)
                    levels = self._planner.plan(wanted[0], limit, self._milliseconds)
                    dense = self._dense_choice(levels, limit, wanted[0])
                state = _State(*wanted, self._staged(before, levels, dense))
                kept = [self._engines.resident(t, at) for t, at in levels.items() if t not in dense]
                if self._publish(before, state):
                    break
            # The old levels leave before the new are read, so the two never add up in memory.
            drain([old for task, old in before.active.items() if state.active.get(task) is not old])
            for task in levels.keys() - dense:
                state.active[task].load()
            self._make_dense(state, [task for task in levels if task in dense])
            del kept
            give_memory_back()
        return levels

    def _parsed(self, budget: Budget | None) -> float:
        return math.inf if budget is None else parse_budget(budget, self._planner.whole)

    def _limit(self, request: Request, budget: float) -> int:
        """Without a budget: one copy of the weights, or more if the request cannot do with that."""
        if budget < math.inf:
            return int(budget)
        return max(self._planner.whole, self._planner.least(request) if request.tasks else 0)

    def _staged(self, before: _State, levels: Levels, dense: set[str]) -> dict[str, ActiveLevel]:
        """The levels that can stay as they are, and the others as shared ones, not yet loaded."""
        staged = {}
        for task, level in levels.items():
            now = before.active.get(task)
            if now is None or now.level != level or (now.dense and task not in dense):
                self._bundle.check_unchanged()
                now = self._level(task, level, dense=False)
            elif task in dense and not now.dense:
                self._bundle.check_unchanged()
            staged[task] = now
        return staged

    def _make_dense(self, state: _State, tasks: list[str]) -> None:
        """Puts dense models in place of shared kernels, until a newer change takes over."""
        for task in tasks:
            if self._state is state and not state.active[task].dense:
                copy = self._level(task, state.active[task].level, dense=True)
                copy.load()
                before, state = state, replace(state, active={**state.active, task: copy})
                self._publish(before, state)

    def _level(self, task: str, level: int, dense: bool) -> ActiveLevel:
        return ActiveLevel(level, dense, functools.partial(self._engines.load, task, level, dense))

    def _milliseconds(self, task: str, level: int) -> float:
        return self._engines.median(task, level, bool(self._dense))

    def _dense_choice(self, levels: Levels, budget: int, request: Request) -> set[str]:
        """The tasks whose dense model can be made beside the shared kernels, within the budget."""
        if self._dense is not None:
            return set(levels) if self._dense else set()
        if self._planner.architecture.layout.cut.shares_activations:
            return set()  # With no private batch norm, the shared stages are dense already.
        room, chosen = budget - self._planner.bytes(levels), set()
        for task in sorted(levels, key=lambda task: -request.priorities.get(task, 1)):
            copy = self._planner.bytes({task: levels[task]})
            if _COPIES_WHILE_LOADING * copy <= room:
                room -= copy
                chosen.add(task)
        return chosen

    def _publish(self, before: _State, after: _State) -> bool:
        """Serves `after` and retires what it leaves out, unless `before` is out of date."""
        before.successors.append(after)
        if current := before.successors[0] is after:
            self._known_state = after
            for task, old in before.active.items():
                if after.active.get(task) is not old:
                    old.retire()
        return current

    @property
    def _state(self) -> _State:
        """The newest state. `_known_state` may lag, if a change was interrupted as it ended."""
        state = self._known_state
        while state.successors:
            state = state.successors[0]
        return state

    def _open_state(self) -> _State:
        if (state := self._state).closed:
            raise DvnError("this Runtime is closed; make a new one")
        return state
