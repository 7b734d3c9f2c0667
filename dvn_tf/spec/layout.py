"""Units, levels and orders: which part of the network each (task, level) uses."""

import copy
import itertools
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from dvn_tf.errors import DvnError
from dvn_tf.spec.tasks import either, is_whole, task_number
from dvn_tf.spec.units import Block, ByDepth, ByWidth, Cut, Units

MAX_UNITS = 64
MAX_UNITS_IN_A_LEVEL = 16


def unit_order(own: int, units: int) -> Units:
    """Equation 3's order: a task's own unit, then the nearest, ties to the lower number."""
    return tuple(sorted(range(1, units + 1), key=lambda unit: (abs(unit - own), unit)))


def prefixes(order: Sequence[int]) -> tuple[Units, ...]:
    """The levels of an order, each with one more unit than the one before."""
    return tuple(tuple(order[:size]) for size in range(1, len(order) + 1))


def check_unit_count(units: Any) -> None:
    """Refuses a number of units that no level could hold."""
    if not is_whole(units, 1, MAX_UNITS_IN_A_LEVEL):
        raise DvnError(f"units must be from 1 to {MAX_UNITS_IN_A_LEVEL}; got {units!r}")


@dataclass(frozen=True, init=False)
class Layout:
    """A table of the units that each (task, level) uses, and of how wide each unit is.

        Layout.paper(tasks=3)                                   # orders 123, 213, 321
        Layout([[[1], [1, 2]], [[2], [2, 1]]], widths=[0.25, 0.75])

    `table[task - 1][level - 1]` lists units. `widths` are shares of the backbone's channels,
    equal and summing to 1 by default. A grown network's sum to more. A network gives its layout
    the tasks' `names`.

    With `spans`, a unit is not a share of the channels but a run of the backbone's blocks, given
    by its first and last. A level's units must then follow one another from block 0.
    """

    table: tuple[tuple[Units, ...], ...]
    cut: Cut
    names: tuple[str, ...] = field(compare=False)

    def __init__(
        self,
        table: Iterable[Iterable[Iterable[int]]],
        widths: Iterable[float] | None = None,
        *,
        spans: Iterable[Sequence[int]] = (),
        names: Sequence[str] = (),
    ) -> None:
        rows = _checked_table(table)
        count = max(unit for row in rows for level in row for unit in level)
        runs = _checked_spans(rows, spans, count)
        shares = (1 / count,) * count if widths is None else tuple(widths)
        if len(shares) != count or not all(
            isinstance(share, numbers.Real) and 0 < float(share) <= 16 for share in shares
        ):
            raise DvnError(
                f"widths must be a share above 0 and up to 16 for each of the {count} units; "
                f"got {shares!r}"
            )
        if names and len(names) != len(rows):
            raise DvnError(f"the layout must have a row for each of {len(names)} tasks; got {rows}")
        object.__setattr__(self, "table", rows)
        object.__setattr__(
            self, "cut", ByDepth(runs) if runs else ByWidth(tuple(map(float, shares)))
        )
        object.__setattr__(self, "names", tuple(names))

    @property
    def widths(self) -> tuple[float, ...]:
        """Each unit's share of the backbone's channels."""
        return self.cut.widths

    @property
    def spans(self) -> tuple[tuple[int, int], ...]:
        """Each unit's first and last block, if units are runs of blocks."""
        return self.cut.spans

    @classmethod
    def paper(cls, tasks: int, units: int | None = None) -> Self:
        """The paper's layout. `units` defaults to the number of tasks, but from 2 to 4."""
        if not is_whole(tasks):
            raise DvnError(f"tasks must be a count of at least 1; got {tasks!r}")
        units = min(max(tasks, 2), 4) if units is None else units
        check_unit_count(units)
        # With more tasks than units, neighbouring tasks share their own unit.
        own = [task * units // max(tasks, units) + 1 for task in range(tasks)]
        return cls([prefixes(unit_order(unit, units)) for unit in own])

    @classmethod
    def by_depth(cls, tasks: int, exits: Sequence[int]) -> Self:
        """Every task has a level that ends at each of these blocks. All share every unit."""
        spans = [(start + 1, end) for start, end in itertools.pairwise([-1, *exits])]
        return cls([prefixes(range(1, len(exits) + 1))] * tasks, spans=spans)

    def at(self, block: int) -> Self:
        """What the layers of one block see: each level has only its units that lie there."""
        rows = tuple(tuple(self.cut.units_in(units, block) for units in row) for row in self.table)
        layout = copy.copy(self)
        object.__setattr__(layout, "table", rows)
        return layout

    def of_tasks(self, tasks: Sequence[int]) -> Self:
        """These tasks' rows, in this order. The units that they use are numbered afresh."""
        rows = [self.table[task - 1] for task in tasks]
        kept = sorted({unit for row in rows for units in row for unit in units})
        table = [[[kept.index(unit) + 1 for unit in units] for units in row] for row in rows]
        return type(self)(table, **self.cut.keeping(kept).to_json())

    def used_units(self) -> list[int]:
        """The units that some level has."""
        return sorted({unit for row in self.table for units in row for unit in units})

    def locate(self, task: int | str, level: int | None = None) -> tuple[int, int]:
        """Checks a (task, level) and returns it as numbers. No level means the top one."""
        if self.names:
            number = task_number(self.names, task)
        elif is_whole(task, 1, len(self.table)):
            number = int(task)
        else:
            raise DvnError(f"task must be {either(range(1, len(self.table) + 1))}; got {task!r}")
        levels = range(1, len(self.table[number - 1]) + 1)
        if level is not None and not is_whole(level, 1, len(levels)):
            name = f'"{self.names[number - 1]}"' if self.names else number
            raise DvnError(f"level must be {either(levels)} for task {name}; got {level!r}")
        return number, levels[-1] if level is None else int(level)

    def units(self, task: int | str, level: int | None = None) -> Units:
        """A level's units, in the order in which they joined."""
        task, level = self.locate(task, level)
        return self.table[task - 1][level - 1]

    def levels(self, task: int | str) -> range:
        """A task's levels, from 1."""
        return range(1, self.locate(task)[1] + 1)

    def pairs(self) -> list[tuple[int, int]]:
        """Every (task, level), as numbers."""
        tasks = range(1, len(self.table) + 1)
        return [(task, level) for task in tasks for level in self.levels(task)]

    def widest_task(self) -> int:
        """The task whose top level has the most channels, the latest among equals."""

        def rank(task: int) -> tuple[float, int]:
            return round(sum(self.widths[unit - 1] for unit in self.units(task)), 9), task

        return max(range(1, len(self.table) + 1), key=rank)

    def blocks(self) -> list[Block]:
        """The (input unit, output unit) pairs that some level uses. No other is stored."""
        groups = (g for row in self.table for units in row for g in self.cut.kernel_groups(units))
        return sorted(set(itertools.chain(*groups)))

    def channels(self, width: int) -> dict[int, int]:
        """Each unit's channels, in a layer where the backbone has `width`."""
        return self.cut.channels(width)

    def level_channels(self, task: int | str, level: int, width: int) -> list[int]:
        """The channels of each of a level's units, by rising number, as tensors hold them."""
        sizes = self.channels(width)
        return [sizes[unit] for unit in sorted(self.units(task, level))]

    def to_json(self) -> dict[str, Any]:
        """The keywords that make this layout again, but for the tasks' names."""
        return {"table": self.table} | self.cut.to_json()


def _checked_spans(
    rows: Sequence[Sequence[Units]], spans: Iterable[Sequence[int]], count: int
) -> tuple[tuple[int, int], ...]:
    runs = [tuple(span) for span in spans]
    if not runs:
        return ()
    if len(runs) != count or not all(
        len(run) == 2 and is_whole(run[0], 0) and is_whole(run[1], run[0]) for run in runs
    ):
        raise DvnError(
            f"spans must be the first and last block of each of {count} units; got {runs}"
        )
    for units in itertools.chain(*rows):
        ends = [-1, *(runs[unit - 1][1] for unit in units)]
        if any(runs[unit - 1][0] != end + 1 for unit, end in zip(units, ends, strict=False)):
            raise DvnError(f"a level's units must follow one another from block 0; got {units}")
    return tuple((int(first), int(last)) for first, last in runs)


def _checked_table(table: Any) -> tuple[tuple[Units, ...], ...]:
    try:
        rows = [[list(level) for level in row] for row in table]
    except TypeError:
        rows = []
    if not rows or not all(rows):
        raise DvnError(
            "a layout must list, for each task, its levels, and for each level, its units, "
            f"like [[[1], [1, 2]], [[2], [2, 1]]]; got {table!r}"
        )
    for task, row in enumerate(rows, 1):
        for level, units in enumerate(row, 1):
            known = all(is_whole(unit, 1, MAX_UNITS) for unit in units)
            if not (known and 1 <= len(units) == len(set(units)) <= MAX_UNITS_IN_A_LEVEL):
                raise DvnError(
                    f"a level must have 1 to {MAX_UNITS_IN_A_LEVEL} different units, numbered "
                    f"from 1 to {MAX_UNITS}; got {units!r} for task {task}, level {level}"
                )
    used = {unit for row in rows for units in row for unit in units}
    if unused := sorted(set(range(1, max(used))) - used):
        raise DvnError(f"every unit must be in some level; unit {unused[0]} is in none")
    return tuple(tuple(tuple(map(int, units)) for units in row) for row in rows)
