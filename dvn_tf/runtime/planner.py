"""Chooses a level for each task that must run, within a budget."""

import contextlib
import math
import numbers
import reprlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.runtime import search
from dvn_tf.runtime.budgets import write_budget
from dvn_tf.runtime.costs import level_cost, one_copy, stored_cost
from dvn_tf.runtime.manifest import Manifest
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.tasks import Task, either
from dvn_tf.storage.manifests import Sharing

Accuracies = Mapping[tuple[str, int], float]
Levels = dict[str, int]
Tasks = int | str | Iterable[int | str] | Mapping[Any, int | None]
Timer = Callable[[str, int], float]

UNMEASURED_GAIN = 0.01
FRONTIER_ROWS = 12
_SCORE_STEPS = 10**10  # Whole scores make ties exact.


@dataclass(frozen=True)
class Request:
    """What a plan must do. `tasks` gives each one's fixed level, or None to leave it open."""

    tasks: Mapping[str, int | None]
    priorities: Mapping[str, float] = field(default_factory=dict)
    min_accuracy: Mapping[str, float] = field(default_factory=dict)
    max_milliseconds: float | None = None


class Planner:
    """Plans for one network, or for those `pairs` of its tasks and levels that a bundle holds.

    With `dense`, every level has its own copy of its kernels. `stored` is the manifest of a bundle
    whose weights stay in memory as they are stored; otherwise they count as float32.
    """

    def __init__(
        self,
        architecture: Architecture,
        accuracies: Accuracies,
        dense: bool = False,
        pairs: Sequence[tuple[str, int]] | None = None,
        sharing: Sharing = "units",
        stored: Manifest | None = None,
    ) -> None:
        self.architecture, self.accuracies, layout = architecture, accuracies, architecture.layout
        pairs = pairs or [(task, level) for task in layout.names for level in layout.levels(task)]
        self.whole = (
            sum(piece.bytes for piece in stored.pieces.values())
            if stored
            else one_copy(architecture, pairs)
        )
        self.levels: dict[str, list[int]] = {}
        self._sizes: dict[Hashable, int] = {}
        self._costs = {}
        for task, level in pairs:
            own, shared = (
                stored_cost(stored, task, level, dense)
                if stored
                else level_cost(architecture, task, level, None if dense else sharing)
            )
            self.levels.setdefault(task, []).append(level)
            self._sizes |= shared
            self._costs[task, level] = own, frozenset(shared)

    def level(self, task: str, level: int | None = None) -> int:
        """Checks a level that is asked for. None means the top one."""
        if task not in self.levels:
            raise DvnError(
                f'this bundle was exported without task "{task}"; it has {", ".join(self.levels)}'
            )
        if level is None:
            return self.levels[task][-1]
        if (level := self.architecture.layout.locate(task, level)[1]) not in self.levels[task]:
            raise DvnError(
                f'level must be {either(self.levels[task])} for task "{task}", as this bundle was '
                f"exported without the others; got {level}"
            )
        return level

    def request(
        self,
        tasks: Tasks | None = None,
        priorities: Mapping[Any, float] | None = None,
        min_accuracy: float | Mapping[Any, float] | None = None,
        max_milliseconds: float | None = None,
    ) -> Request:
        """Checks what a caller asks for, and puts names for task numbers."""
        if tasks is None:
            tasks = list(self.levels)
        elif isinstance(tasks, str | bytes) or not np.iterable(tasks):
            tasks = [tasks]  # type: ignore[list-item]
        asked = tasks.items() if isinstance(tasks, Mapping) else [(task, None) for task in tasks]
        named = [(named_task(self.architecture, task).name, at) for task, at in asked]
        checked = [(task, at, self.level(task, at)) for task, at in named]
        levels = {task: None if at is None else level for task, at, level in checked}
        if min_accuracy is not None and not isinstance(min_accuracy, Mapping):
            min_accuracy = dict.fromkeys(levels, min_accuracy)
        weights = self._by_name("priorities", priorities, levels)
        floors = self._by_name("min_accuracy", min_accuracy, levels)
        for value in weights.values():
            check_number("a priority must be a number above 0", value, lambda x: 0 < x < math.inf)
        for value in floors.values():
            check_number("min_accuracy must be from 0 to 1", value, lambda x: 0 <= x <= 1)
        if max_milliseconds is not None:
            check_number("max_milliseconds must be above 0", max_milliseconds, lambda x: x > 0)
        return Request(levels, weights, floors, max_milliseconds)

    def bytes(self, levels: Mapping[str, int]) -> int:
        """The weights that these levels keep resident."""
        options = [search.Option(at, 0, *self._costs[task, at]) for task, at in levels.items()]
        return search.total_bytes(options, self._sizes)

    def least(self, request: Request) -> int:
        """The smallest budget that meets a request, apart from its latency limit."""
        return search.total_bytes(
            search.cheapest(self._menu(request, 0, None), self._sizes), self._sizes
        )

    def plan(self, request: Request, budget: int, timer: Timer | None = None) -> Levels:
        """The levels with the highest sum of priority times accuracy; the smallest among equals."""
        if not request.tasks:
            return {}
        menu = self._menu(request, budget, timer)
        start = search.cheapest(menu, self._sizes)
        if (least := search.total_bytes(start, self._sizes)) > budget:
            raise DvnError(
                f"nothing fits in a budget of {budget:,} bytes: the least budget for "
                f"{', '.join(request.tasks)} is {least:,} bytes ({write_budget(least)}). "
                "Raise the budget, or ask for less"
            )
        choice = search.best(menu, self._sizes, budget, start)
        return {task: option.level for task, option in zip(request.tasks, choice, strict=True)}

    def _menu(self, request: Request, budget: int, timer: Timer | None) -> search.Menu:
        priorities = {task: request.priorities.get(task, 1) for task in request.tasks}
        menu = []
        for task, fixed in request.tasks.items():
            every = self.levels[task]
            measured = all((task, level) in self.accuracies for level in every)
            worth = {
                level: self.accuracies[task, level] if measured else UNMEASURED_GAIN * level
                for level in ([fixed] if fixed else every)
            }
            if floor := request.min_accuracy.get(task):
                worth = _accurate(task, worth if measured else {}, floor)
            if timer and request.max_milliseconds is not None:
                # A level that cannot fit is never loaded, not even to time it.
                times = {at: timer(task, at) for at in worth if self.bytes({task: at}) <= budget}
                worth = _quick(task, worth, times, request.max_milliseconds)
            scale = _SCORE_STEPS * (float(priorities[task]) / float(max(priorities.values())))
            menu.append(
                [
                    search.Option(level, round(scale * value), *self._costs[task, level])
                    for level, value in worth.items()
                ]
            )
        return menu

    def _by_name(self, what: str, given: Any, tasks: Mapping[str, Any]) -> dict[str, float]:
        if given is not None and not isinstance(given, Mapping):
            raise DvnError(f"{what} must be {{task: number}}; got {given!r}")
        named = {self.architecture.task(task).name: value for task, value in (given or {}).items()}
        if absent := [task for task in named if task not in tasks]:
            raise DvnError(f'{what} may name only tasks that are to run; got "{absent[0]}"')
        return named


def frontier(architecture: Architecture, accuracies: Accuracies) -> list[tuple[int, Levels]]:
    """Best plans for all tasks together, with their bytes, from the least budget upwards."""
    planner = Planner(architecture, accuracies)
    request = planner.request()
    least = planner.least(request)
    top = planner.bytes(planner.plan(request, max(least, planner.whole)))
    # Few enough plans are all visited. Otherwise budgets fall by equal ratios.
    few = math.prod(map(len, architecture.layout.table)) <= 256
    marks = np.geomspace(least, top, FRONTIER_ROWS).round().astype(int).clip(least).tolist()
    rows: list[tuple[int, Levels]] = []
    budget = top
    while budget >= least:
        levels = planner.plan(request, budget)
        rows.insert(0, (planner.bytes(levels), levels))
        below = [mark for mark in marks if mark < rows[0][0]]
        budget = rows[0][0] - 1 if few else max(below, default=0)
    spread = np.linspace(0, len(rows) - 1, min(len(rows), FRONTIER_ROWS)).round().astype(int)
    return [rows[at] for at in spread]


def check_number(rule: str, value: object, holds: Callable[[float], bool]) -> None:
    """Refuses anything but a number for which the rule holds."""
    with contextlib.suppress(OverflowError):
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and holds(float(value)):
            return
    raise DvnError(f"{rule}; got {reprlib.repr(value)}")


def named_task(architecture: Architecture, task: object) -> Task:
    """A task by name or number. Images given in its place are not spelled out in the message."""
    if not isinstance(task, str | numbers.Number):
        raise DvnError(
            f"task must be a name or a number, such as {architecture.tasks[0].name!r}; "
            f"got {type(task).__name__}. Check the order of the arguments"
        )
    return architecture.task(task)  # type: ignore[arg-type]


def _accurate(task: str, accuracies: dict[int, float], floor: float) -> dict[int, float]:
    if not accuracies:
        raise DvnError(
            f'min_accuracy needs measured accuracies, and this model has none for "{task}"; '
            "use its run folder, or a bundle exported from that"
        )
    if max(accuracies.values()) < floor:
        raise DvnError(
            f'no budget gives task "{task}" an accuracy of {floor:g}: it reaches '
            f"{max(accuracies.values()):.4f} at best. Lower min_accuracy"
        )
    return {level: value for level, value in accuracies.items() if value >= floor}


def _quick(
    task: str, worth: dict[int, float], times: dict[int, float], limit: float
) -> dict[int, float]:
    if times and min(times.values()) > limit:
        raise DvnError(
            f'no level of task "{task}" answers in {limit:g} ms here: the quickest that is '
            f"allowed takes {min(times.values()):.3g} ms. Raise max_milliseconds"
        )
    return {level: value for level, value in worth.items() if times.get(level, 0) <= limit}
