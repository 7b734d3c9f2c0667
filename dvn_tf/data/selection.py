"""Which rows of a listing are trained on, and which are held out."""

import logging
import re
from functools import partial

import numpy as np

from dvn_tf.data.answers import KINDS
from dvn_tf.data.listing import TEST, TRAIN, VAL, Listing, is_number
from dvn_tf.data.listing import class_name as normal
from dvn_tf.data.sides import families, redraw
from dvn_tf.data.source import Source
from dvn_tf.errors import DvnError
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
DEFAULT_SHARE = 0.2


def choose_names(listing: Listing, source: Source) -> tuple[Listing, tuple[str, ...], np.ndarray]:
    """The listing after `classes=`, the task's names, and a mask of the rows that it may use."""
    chosen = partial(_positions, listing.classes, source.classes) if source.classes else None
    return KINDS[listing.target].choose(listing, chosen)


def _positions(classes: tuple[str, ...], option: str) -> list[int]:
    """The positions of the classes that `classes=` asks for, in the source's order."""
    # Where the names are numbers themselves, a number means a name and never a position.
    numbers = list(map(int, classes)) if all(map(is_number, classes)) else range(len(classes))
    pieces, chosen = [normal(option)], set()
    while pieces:
        piece = pieces.pop()
        span = re.fullmatch(r"([0-9]{1,18})(?: ?- ?([0-9]{1,18}))?", piece)
        low, high = (int(span[1]), int(span[2] or span[1])) if span else (1, 0)
        if piece in classes:
            chosen.add(classes.index(piece))
        elif low <= high and low in numbers and high in numbers:
            chosen.update(label for label, number in enumerate(numbers) if low <= number <= high)
        elif "," in piece or "+" in piece:
            pieces += map(normal, piece.split("," if "," in piece else "+"))
        else:
            raise DvnError(
                f"classes= takes numbers and ranges within {numbers[0]}-{numbers[-1]}, and the "
                f'names {some(classes, 20)}, joined by +; got "{piece}"'
            )
    return sorted(chosen)


def choose_rows(
    listing: Listing, wanted: np.ndarray, source: Source, for_evaluation: bool
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """The training rows, the held-out rows, and their share if they were drawn here.

    Evaluation needs the training rows too, to find copies and groups across the split.
    """
    kind = KINDS[listing.target]
    strata = kind.strata(listing.classes, listing.labels)
    train = np.flatnonzero(wanted & (listing.parts == TRAIN))
    share = source.held_out if isinstance(source.held_out, float) else None
    own = None if share else _own_part(listing, source)
    if own is not None:
        held_out = np.flatnonzero(wanted & (listing.parts == own))
        _warn_of_shared_groups(listing, train, held_out, source)
    elif for_evaluation and share is None:
        train, held_out = train[:0], train
    else:
        share = share or DEFAULT_SHARE
        drawn = _draw(listing, strata, train, share, source.seed)
        if not drawn.any() and not kind.strata_are_classes:
            drawn = _draw_spare(listing, train, share, source.seed)
        if listing.groups and not drawn.any():
            option = f"group={source.group}" if source.group else f"group_by={source.group_by}"
            raise DvnError(
                f"{option} leaves nothing to hold out, as every class must keep a "
                "group to train on. It needs more groups; check that it names the right thing"
            )
        train, held_out = train[~drawn], train[drawn]
    if source.limit is not None and source.limit < len(train):
        rank, count = _ranks(strata, train, source.seed)
        if kind.strata_are_classes and source.limit < (rank == 0).sum():
            raise DvnError(
                f"limit must leave an image for each of the {(rank == 0).sum()} classes; "
                f"got {source.limit}"
            )
        # Every class's first image, and then the classes in proportion.
        order = np.argsort(np.where(rank == 0, 0, (rank + 0.5) / count), kind="stable")
        labels = listing.labels[train[order]]
        if kind.needed(labels, np.arange(len(order)) >= source.limit):
            first = np.unique(kind.needed(labels, np.ones(len(order), bool)))
            order = np.concatenate([order[first], np.delete(order, first)])
        train = np.sort(train[order[: source.limit]])
    return train, held_out, share


def _draw(
    listing: Listing, strata: np.ndarray, rows: np.ndarray, share: float, seed: int
) -> np.ndarray:
    """Which of the rows to hold out: a share of each stratum, in whole groups."""
    rank, count = _ranks(strata, rows, seed)
    drawn = rank < np.minimum(np.maximum(np.floor(count * share + 0.5), 1), count - 1)
    family = families(listing.group_numbers[rows])
    if listing.groups:
        drawn = redraw(drawn, strata[rows], family)
    needed = KINDS[listing.target].needed(listing.labels[rows], drawn)
    return drawn & ~np.isin(family, family[needed])


def _draw_spare(listing: Listing, rows: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Where the strata are too small to give up an image, holds out what training can spare."""
    kind, labels = KINDS[listing.target], listing.labels[rows]
    rank, _ = _ranks(np.zeros(len(listing.labels), int), rows, seed)
    family, drawn = families(listing.group_numbers[rows]), np.zeros(len(rows), bool)
    for first in dict.fromkeys(family[np.argsort(rank)].tolist()):
        more = drawn | (family == first)
        if not more.all() and not kind.needed(labels, more):
            drawn = more
        if drawn.mean() >= share:
            break
    return drawn


def _warn_of_shared_groups(
    listing: Listing, train: np.ndarray, held_out: np.ndarray, source: Source
) -> None:
    names = listing.groups
    if names and (both := {names[row] for row in train} & {names[row] for row in held_out} - {""}):
        _log.warning(
            "%s has groups in both its training and its held-out part: %s. Their held-out "
            "images will not be scored. Mend its split, or add ,held_out=0.2 to draw one from the "
            "training part.",
            *(source.where, some(sorted(both))),
        )


def _own_part(listing: Listing, source: Source) -> int | None:
    present = {n: part for n, part in (("val", VAL), ("test", TEST)) if part in listing.parts}
    if isinstance(source.held_out, str):
        if source.held_out not in present:
            raise DvnError(
                f"held_out must be a share such as 0.2, or a labelled part of the source "
                f'(it has {some(present)}); got "{source.held_out}"'
            )
        return present[source.held_out]
    if len(present) == 2:
        _log.info(
            "%s: the validation part is held out and the test part is not used; "
            "add ,held_out=test to score on that instead.",
            source.location,
        )
    return next(iter(present.values()), None)


def _ranks(strata: np.ndarray, rows: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place in a shuffle of its stratum, and that stratum's size.

    One lot is drawn for every row of the source, so `classes=` does not move an image between
    the parts. RandomState's stream, unlike Generator's, is the same in every NumPy version.
    """
    lots = np.random.RandomState(seed).random_sample(len(strata))[rows]
    labels = strata[rows]
    counts = np.bincount(labels)
    order = np.lexsort((lots, labels))
    rank = np.empty(len(rows), np.int64)
    rank[order] = np.arange(len(rows)) - (np.cumsum(counts) - counts)[labels[order]]
    return rank, counts[labels]
