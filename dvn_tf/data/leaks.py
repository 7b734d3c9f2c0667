"""Keeps copies of an image, in one task or in several, on one side of the split."""

import dataclasses
import logging
from collections.abc import Mapping

import numpy as np

from dvn_tf.data.cache import digest
from dvn_tf.data.labelled import Data
from dvn_tf.data.sides import FREE, HELD_OUT, TRAINS, families, redraw
from dvn_tf.storage.digests import Digests, among

_log = logging.getLogger(__name__)


def without_leaks(data: Data, where: str) -> Data:
    """Mends a split that was drawn here. The leaks in a source's own parts are only reported."""
    if not data.split_made:
        _report_copies(data, where)
        return data
    # Without copies the draw stands, since it already keeps groups together.
    digests = np.sort(np.concatenate([data.train.digests, data.held_out.digests]), axis=0)
    if not (digests[1:] == digests[:-1]).any():
        return data
    mended = _mend({"": data}, Digests())[""]
    if mended is not data:
        _log.info("%s holds copies of some images. Each one's copies are on one side.", where)
    return mended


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
    # Classes and groups are numbered within a task.
    labels = np.concatenate([pool.labels for pool in pools]).astype(np.int64) * len(pools) + task
    groups = np.concatenate([pool.groups for pool in pools]).astype(np.int64) * len(pools) + task
    drawn = np.array([each.split_made for each in data.values()])[task]
    fixed = np.where(drawn, FREE, held)
    fixed[drawn & earlier.was_held_out(digests)] = HELD_OUT
    fixed[drawn & earlier.was_trained(digests)] = TRAINS
    family = families(*digests.T, np.where(drawn, groups, -1))
    # The others follow the first task, unless a side would then lose a class.
    leads = (task == 0) & ~np.isin(family, family[fixed != FREE]) & (len(pools) > 1)
    sides = redraw(held, labels, family, np.where(leads, held, fixed))
    if not all(np.isin(labels[a], labels[b]).all() for a, b in ((held, sides), (~held, ~sides))):
        sides = redraw(held, labels, family, fixed)

    mended = dict(data)
    for number, ((name, each), pool) in enumerate(zip(data.items(), pools, strict=True)):
        side = sides[task == number]
        # Where no split is free of leaks, the first one stays, and scoring leaves its leaks out.
        usable = side.any() and np.isin(each.train.labels, pool.labels[~side]).all()
        if each.split_made and usable and (side != held[task == number]).any():
            mended[name] = dataclasses.replace(
                each,
                train=pool.select(np.flatnonzero(~side)),
                held_out=pool.select(np.flatnonzero(side)),
                fingerprint=digest([each.fingerprint, side.tobytes()]),
                first_draw=each.as_drawn(),
            )
    return mended


def _report_copies(data: Data, where: str) -> None:
    train, held_out = data.train, data.held_out
    if len(copies := np.flatnonzero(among(held_out.digests, train.digests))):
        pairs = [
            f'"{held_out.names[at]}" is "{train.names[original]}"'
            for at in copies[:3]
            for original in [among(train.digests, held_out.digests[[at]]).argmax()]
        ]
        _log.warning(
            "%s has %d held-out images that are copies of training images, so they will not be "
            "scored: %s.",
            *(where, len(copies), "; ".join(pairs + ["and more"] * (len(copies) > 3))),
        )
