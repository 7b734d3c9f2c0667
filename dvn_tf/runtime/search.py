"""Picks one option for each task: the highest score whose bytes fit, shared blocks counted once.

This is a knapsack with shared costs. The search extends partial plans one task at a time. Of those
that hold the same blocks it keeps only the ones that no cheaper one matches in score, and it drops
any that cannot beat a greedy plan. That is exact until more than `MAX_BLOCK_SETS` or `MAX_PLANS`
are left at once; it then keeps the most promising.
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

MAX_BLOCK_SETS = 6_000
MAX_PLANS = 60_000


@dataclass(frozen=True)
class Option:
    """A level that a task may take, with the bytes that are its own and the blocks it shares."""

    level: int
    score: int
    private: int
    blocks: frozenset[Hashable]


Choice = list[Option]
Menu = Sequence[Sequence[Option]]
Sizes = Mapping[Any, int]


def total_bytes(choice: Sequence[Option], sizes: Sizes) -> int:
    """The bytes of options that are resident together."""
    blocks = set().union(*(option.blocks for option in choice))
    return sum(option.private for option in choice) + sum(sizes[block] for block in blocks)


def cheapest(menu: Menu, sizes: Sizes) -> Choice:
    """The choice with the fewest bytes."""
    flat = [_undominated([dataclasses.replace(o, score=0) for o in row]) for row in menu]
    start = [min(row, key=lambda option: total_bytes([option], sizes)) for row in flat]
    found = best(flat, sizes, total_bytes(start, sizes), start)
    return [
        next(option for option in row if option.level == pick.level)
        for row, pick in zip(menu, found, strict=True)
    ]


def best(menu: Menu, sizes: Sizes, budget: int, start: Choice) -> Choice:
    """The best choice within the budget, the smallest among equals. `start` must fit."""
    table = _Table([_undominated(row) for row in menu], sizes, budget)
    known = [start, table.improve(start)]
    if found := table.search(floor=sum(option.score for option in known[-1])):
        known.append(table.improve(found))
    return max(known, key=lambda c: (sum(option.score for option in c), -total_bytes(c, sizes)))


def _undominated(row: Sequence[Option]) -> list[Option]:
    kept: list[Option] = []
    for option in sorted(row, key=lambda o: (-o.score, o.private, len(o.blocks), -o.level)):
        if not any(k.private <= option.private and k.blocks <= option.blocks for k in kept):
            kept.append(option)
    return kept


class _Table:
    """Every task's options, end to end, as arrays. Bytes are whole numbers, exact in float64."""

    def __init__(self, menu: Menu, sizes: Sizes, budget: int) -> None:
        self.options = [option for row in menu for option in row]
        self.edges = np.cumsum([0, *map(len, menu)])
        self.owners = np.repeat(np.arange(len(menu)), np.diff(self.edges))
        self.scores = np.array([option.score for option in self.options], np.int64)
        self.private = np.array([option.private for option in self.options], np.float64)
        self.blocks = [None, *sizes]  # None keeps a column where nothing is shared
        self.sizes = np.array([sizes.get(block, 0) for block in self.blocks], np.float64)
        self.needs = self._needs(self.options)
        self.costs = (self.needs * self.sizes).T  # [block, option]
        self.budget = min(budget, 2**53)

    def _needs(self, options: Sequence[Option]) -> np.ndarray:
        return np.array([[block in option.blocks for block in self.blocks] for option in options])

    def improve(self, choice: Choice) -> Choice:
        """Changes one task at a time, by the most score for each byte, while that fits."""
        choice, needs = list(choice), self._needs(choice)
        while True:
            others = needs.sum(0) - needs > 0  # [task, block]
            private = np.array([option.private for option in choice])
            rest = others @ self.sizes + private.sum() - private
            added = (~others[self.owners] * self.costs.T).sum(1) + self.private
            after = rest[self.owners] + added
            gain = self.scores - np.array([option.score for option in choice])[self.owners]
            extra = np.maximum(after - needs.any(0) @ self.sizes - private.sum(), 1)
            worth = np.where(after <= self.budget, gain / extra, 0)
            if worth.max() <= 0:
                return choice
            pick = int(worth.argmax())
            choice[self.owners[pick]] = self.options[pick]
            needs[self.owners[pick]] = self.needs[pick]

    def search(self, floor: int) -> Choice | None:
        """The best choice that scores at least `floor`."""
        sets = np.zeros((1, len(self.blocks)), bool)
        held, private, score = np.zeros(1, np.intp), np.zeros(1), np.zeros(1, np.int64)
        picks = np.zeros((1, 0), np.intp)
        for task in range(len(self.edges) - 1):
            row = np.arange(self.edges[task], self.edges[task + 1])
            sets, renamed = _distinct((sets[:, None] | self.needs[row]).reshape(-1, sets.shape[1]))
            held = renamed.reshape(-1, len(row))[held].ravel()
            private = (private[:, None] + self.private[row]).ravel()
            score = (score[:, None] + self.scores[row]).ravel()

            least, most, likely = self._outlook(sets, held, private, task + 1)
            keep = np.flatnonzero((least <= self.budget) & (score + most >= floor))
            if not len(keep):
                return None
            keep = keep[_pareto(held[keep], private[keep], score[keep])]
            keep = keep[np.lexsort((least[keep], -(score + likely)[keep]))]
            width = np.diff(self.edges)[task + 1 :].max(initial=1)
            keep = keep[: MAX_PLANS // width]
            firsts = np.sort(np.unique(held[keep], return_index=True)[1])
            keep = keep[np.isin(held[keep], held[keep[firsts[: MAX_BLOCK_SETS // width]]])]

            picks = np.column_stack([picks[keep // len(row)], row[keep % len(row)]])
            used, held = np.unique(held[keep], return_inverse=True)
            sets, private, score = sets[used], private[keep], score[keep]
        return [self.options[pick] for pick in picks[0]]

    def _outlook(
        self, sets: np.ndarray, held: np.ndarray, private: np.ndarray, task: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each partial plan: the least bytes it ends with, and the most and likely gain."""
        shared = sets @ self.sizes
        first, starts = self.edges[task], self.edges[task:-1] - self.edges[task]
        if not len(starts):
            return shared[held] + private, np.zeros_like(held), np.zeros_like(held)
        missing = (~sets).astype(np.float64) @ self.costs[:, first:]  # [set, option]
        floors = np.minimum.reduceat(self.private[first:], starts)
        above = self.private[first:] - floors[self.owners[first:] - task]
        lightest = np.full(len(sets), np.inf)
        np.minimum.at(lightest, held, private)
        room = self.budget - shared - lightest - floors.sum()

        def gain(limit: np.ndarray) -> np.ndarray:
            scores = np.where(missing + above <= limit[:, None], self.scores[first:], 0)
            return np.maximum.reduceat(scores, starts, axis=1).sum(1)

        least = shared + floors.sum() + np.minimum.reduceat(missing + above, starts, axis=1).max(1)
        most = gain(room)
        likely = (most + 3 * gain(room / np.sqrt(len(starts)))) // 4
        return least[held] + private, most[held], likely[held]


def _distinct(sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows, and where each given row is among them."""
    packed = np.ascontiguousarray(np.packbits(sets, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return sets[firsts], inverse


def _pareto(group: np.ndarray, cost: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The positions that score more than everything as cheap in their group."""
    order = np.lexsort((-score, cost, group))
    rising = (group * (int(score.max()) + 1) + score)[order]
    return order[np.append(True, rising[1:] > np.maximum.accumulate(rising)[:-1])]
