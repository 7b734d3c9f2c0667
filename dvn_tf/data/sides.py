"""Draws a held-out part in which images that belong together fall on one side."""

from collections import Counter, defaultdict

import numpy as np

FREE, TRAINS, HELD_OUT = -1, 0, 1


def families(*keys: np.ndarray) -> np.ndarray:
    """For each image, the first of those that a chain of equal keys links it to.

    Each array has one key for each image. A negative key links nothing.
    """
    family = np.arange(len(keys[0]))
    links = [(at, np.unique(key[at], return_inverse=True)[1]) for key in keys for at in [key >= 0]]
    while True:
        before = family.copy()
        for at, link in links:
            first = np.full(len(link), len(family))
            np.minimum.at(first, link, family[at])
            family[at] = first[link]
        family = family[family]
        if (family == before).all():
            return family


def redraw(
    held: np.ndarray, labels: np.ndarray, family: np.ndarray, fixed: np.ndarray | None = None
) -> np.ndarray:
    """Which images to hold out, so that no family is divided. A draw that divides none stands.

    Each class holds out about as many as in the first draw, `held`, and keeps a training image.
    An image that is `fixed` to TRAINS or HELD_OUT takes its family with it; TRAINS wins.
    """
    fixed = np.full(len(held), FREE) if fixed is None else fixed
    trains = np.isin(family, family[fixed == TRAINS])
    stays_out = np.isin(family, family[fixed == HELD_OUT]) & ~trains
    if (held == held[family]).all() and not (held & trains).any() and held[stays_out].all():
        return held
    count = int(labels.max()) + 1
    total, quota, taken = (
        np.bincount(part, minlength=count).tolist()
        for part in (labels, labels[held], labels[stays_out])
    )
    members: dict[int, Counter[int]] = defaultdict(Counter)
    free = ~(trains | stays_out)
    for first, label in zip(family[free].tolist(), labels[free].tolist(), strict=True):
        members[first][label] += 1
    # Families that were drawn go first, so little moves. RandomState is the same in every NumPy.
    lots = (np.random.RandomState(0).random_sample(len(held)) - held).tolist()
    order, chosen = sorted(members, key=lots.__getitem__), set()

    def take(first: int) -> None:
        if all(taken[label] + n < total[label] for label, n in members[first].items()):
            chosen.add(first)
            for label, n in members[first].items():
                taken[label] += n

    for first in order:
        # The fall in the sum of (quota - taken)² / quota.
        gains = (
            n * (2 * (quota[c] - taken[c]) - n) / max(quota[c], 1)
            for c, n in members[first].items()
        )
        if sum(gains) > 0:
            take(first)
    # A class whose families are all too large for its quota still gives up the smallest.
    for first in sorted(order, key=lambda first: members[first].total()):
        if first not in chosen and any(quota[c] and not taken[c] for c in members[first]):
            take(first)
    return stays_out | np.isin(family, list(chosen))
