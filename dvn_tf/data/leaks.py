"""Keeps copies of an image, in one task or in several, on one side of the split."""

import dataclasses
import logging
from collections.abc import Mapping

import numpy as np

from dvn_tf.data.answers import KINDS
from dvn_tf.data.cache import digest
from dvn_tf.data.labelled import Data, Split
from dvn_tf.data.sides import FREE, HELD_OUT, TRAINS, families, redraw
from dvn_tf.spec.words import counted
from dvn_tf.storage.digests import Digests, among

_log = logging.getLogger(__name__)
_MOST_COMPARED = 1000
_MOST_NAMED = 3
# Saving a photo again changes its pixels by less than these. A small defect changes a few by more.
_MEAN_CHANGE, _MOST_CHANGE = 3, 48


def without_leaks(data: Data, where: str) -> Data:
    """Mends a split that was drawn here. Leaks that remain are reported, and are not scored."""
    mended = data
    digests = np.sort(np.concatenate([data.train.digests, data.held_out.digests]), axis=0)
    has_copies = (digests[1:] == digests[:-1]).any() or _in_trained_group(data).any()
    if data.split_made and has_copies:
        mended = _mend({"": data}, Digests())[""]
    if mended is not data:
        _log.info("%s holds copies or near-copies of some images. Each set is on one side.", where)
    _report_copies(mended, where)
    return mended


def report_disagreements(data: Data, twins: np.ndarray | None, where: str) -> None:
    """Names the photos that have two answers. `twins` has each one's nearest near-copy, or -1."""
    images, kind = data.train + data.held_out, KINDS[data.target]
    labels = np.unique(images.labels, axis=0, return_inverse=True)[1].ravel()
    same = families(*images.digests.T)

    def photo(at: int | np.integer) -> str:
        return f'"{images.names[at]}" ({kind.in_words(data.classes, images.labels[at])})'

    if twins is not None:
        for at in np.flatnonzero((twins >= 0) & (labels != labels[twins]))[:_MOST_COMPARED]:
            one, other = images.take([at, twins[at]]).astype(int)
            change = np.abs(one - other)
            if change.mean() < _MEAN_CHANGE and change.max() < _MOST_CHANGE:
                same[at] = twins[at]
    differing = np.flatnonzero(labels != labels[same])
    if pairs := sorted({tuple(sorted((at, same[at]))) for at in differing}):
        named = [" and ".join(map(photo, pair)) for pair in pairs[:_MOST_NAMED]]
        _log.warning(
            "%s seems to have the same photo %s, %s: %s. Check their labels.",
            *(where, kind.disagreement, counted(len(pairs), "time"), _listed(named, len(pairs))),
        )


def share_split(data: Mapping[str, Data], earlier: Digests) -> dict[str, Data]:
    """Gives each image one side in all tasks: the side that it had `earlier`, if it had one."""
    mended = _mend(data, earlier)
    for name, each in mended.items():
        if each is not data[name]:
            _log.info(
                'Task "%s" shares images with another, and so their split: it trains on %d, and '
                "holds out %d.",
                *(name, len(each.train), len(each.held_out)),
            )
    return mended


def _mend(data: Mapping[str, Data], earlier: Digests) -> dict[str, Data]:
    pools = [each.train + each.held_out for each in data.values()]
    task = np.repeat(np.arange(len(pools)), [len(pool) for pool in pools])
    held = np.concatenate(
        [np.repeat([False, True], [len(each.train), len(each.held_out)]) for each in data.values()]
    )
    digests = np.concatenate([pool.digests for pool in pools])
    # Strata and groups are numbered within a task.
    labels = np.concatenate([pool.strata for pool in pools]).astype(np.int64) * len(pools) + task
    groups = np.concatenate([pool.groups for pool in pools]).astype(np.int64) * len(pools) + task
    drawn = np.array([each.split_made for each in data.values()])[task]
    fixed = np.where(drawn, FREE, held)
    fixed[drawn & earlier.was_held_out(digests)] = HELD_OUT
    fixed[drawn & earlier.was_trained(digests)] = TRAINS
    family = families(*digests.T, np.where(drawn, groups, -1))
    # The others follow the first task, unless a side would then lose a class.
    leads = (task == 0) & ~np.isin(family, family[fixed != FREE]) & (len(pools) > 1)
    # Its own draw first makes room for its earlier held-out images, or it would hold out both.
    first, lead = task == 0, held.copy()
    lead[first] = redraw(held[first], labels[first], family[first], fixed[first])
    sides = redraw(held, labels, family, np.where(leads, lead, fixed))
    if not all(np.isin(labels[a], labels[b]).all() for a, b in ((held, sides), (~held, ~sides))):
        sides = redraw(held, labels, family, fixed)

    mended = dict(data)
    for number, ((name, each), pool) in enumerate(zip(data.items(), pools, strict=True)):
        side = sides[task == number]
        # Where no split is free of leaks, the first one stays, and scoring leaves its leaks out.
        usable = side.any() and _can_train(each, pool, side)
        if each.split_made and usable and (side != held[task == number]).any():
            mended[name] = dataclasses.replace(
                each,
                train=pool.select(np.flatnonzero(~side)),
                held_out=pool.select(np.flatnonzero(side)),
                fingerprint=digest([each.fingerprint, side.tobytes()]),
                first_draw=each.as_drawn(),
            )
    return mended


def _can_train(data: Data, pool: Split, held: np.ndarray) -> bool:
    """Whether the images that are not `held` have all that the first training part taught."""
    kind = KINDS[data.target]
    if kind.strata_are_classes:
        return bool(np.isin(data.train.strata, pool.strata[~held]).all())
    return not held.all() and not kind.needed(pool.labels, held)


def _in_trained_group(data: Data) -> np.ndarray:
    return (data.held_out.groups >= 0) & np.isin(data.held_out.groups, data.train.groups)


def _report_copies(data: Data, where: str) -> None:
    train, held_out = data.train, data.held_out

    def pair(at: int) -> str:
        if (same := among(train.digests, held_out.digests[[at]])).any():
            return f'"{held_out.names[at]}" is "{train.names[same.argmax()]}"'
        related = train.groups == held_out.groups[at]
        return f'"{held_out.names[at]}" goes with "{train.names[related.argmax()]}"'

    copies = np.flatnonzero(among(held_out.digests, train.digests) | _in_trained_group(data))
    if len(copies):
        _log.warning(
            "In %s, copies, near-copies or groups of training images make up %d of the held-out "
            "images. Those will not be scored: %s.",
            *(where, len(copies), _listed(list(map(pair, copies[:_MOST_NAMED])), len(copies))),
        )


def _listed(named: list[str], count: int) -> str:
    return "; ".join(named + ["and more"] * (count > len(named)))
