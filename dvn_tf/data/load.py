"""`load_data`: list a source, choose its rows, decode them."""

import dataclasses
import hashlib
import logging
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from dvn_tf.data import checks
from dvn_tf.data.cache import as_given, digest
from dvn_tf.data.decoding import decode_rows, default_shape
from dvn_tf.data.labelled import Data, Split
from dvn_tf.data.leaks import without_leaks
from dvn_tf.data.listing import TEST, TRAIN, VAL, Arrays, Listing, class_name
from dvn_tf.data.readers import read_memory, read_source
from dvn_tf.data.selection import choose_classes, choose_rows
from dvn_tf.data.source import Source, absolute, parse_source
from dvn_tf.errors import DvnError
from dvn_tf.images.files import report_unreadable
from dvn_tf.images.pixels import Shape
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import MAX_SIDE

_log = logging.getLogger(__name__)


def load_data(
    source: Any,
    *,
    image_size: int | None = None,
    image_shape: Sequence[int] | None = None,
    classes: Sequence[str] | None = None,
    skip_unreadable: bool = False,
    for_evaluation: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Data:
    """Reads and checks one task's images.

    Examples:
        >>> load_data((np.zeros((10, 8, 8), np.uint8), ["cat", "dog"] * 5), flip=False).classes
        ('cat', 'dog')

    Args:
        source: A SOURCE string, a Path, `(images, labels)`, a `tf.data.Dataset`, a training and
            a held-out one of those last two as a pair, or a `Data`.
        image_size: The side of the square to fit images to, unless the SOURCE has its own.
        image_shape: A trained model's (height, width, channels). It overrides any image size.
        classes: A trained model's class names, to which labels are matched by name. One string
            is taken as the SOURCE option instead, such as "0-4".
        skip_unreadable: Leave unreadable files out, with a warning, instead of stopping.
        for_evaluation: Read only the held-out part, or all of a source that has none.
        progress: Told of long work.
        **options: SOURCE options, which override those in the string.
    """
    if isinstance(classes, str):
        options["classes"], classes = classes, None
    if skip_unreadable:
        options["skip_unreadable"] = skip_unreadable
    names = None if classes is None else tuple(map(str, classes))
    shape = None if image_shape is None else _checked_shape(image_shape)

    if isinstance(source, Data):
        if _suits(source, image_size, shape, names, options):
            return _with_switches(source, options)
        if source.source is None:
            options = {"flip": source.flip, "crop": source.crop, **options}
        elif image_size is not None:
            options["image_size"] = image_size
        source = source.source or source
    if isinstance(source, str):
        spec = parse_source(source)
    else:
        spec = Source(absolute(source) if isinstance(source, os.PathLike) else "")
    spec = spec.with_options({"image_size": spec.image_size or image_size, **options})

    if spec.location:
        try:
            listing = read_source(spec, names or (), progress)
        except DvnError as error:
            raise DvnError(as_given(str(error), spec.location)) from error
    else:
        spec.allow("data in memory")
        listing = _relist(source) if isinstance(source, Data) else read_memory(source, spec.names)
    if spec.names:
        listing = listing.named(spec.names)
    return _load(listing, spec, shape, names, for_evaluation, progress)


def _load(
    listing: Listing,
    spec: Source,
    shape: Shape | None,
    known: tuple[str, ...] | None,
    for_evaluation: bool,
    progress: Progress,
) -> Data:
    where = f'"{spec.location}"' if spec.location else "the data"
    if not len(listing.labels):
        raise DvnError(f"a source must hold labelled images; found none in {where}")
    chosen = choose_classes(listing.classes, spec.classes)
    train, held_out, share = choose_rows(listing, chosen, spec, for_evaluation)
    # The share is written down, so that evaluating this SOURCE never scores training images.
    spec = dataclasses.replace(spec, held_out=share or spec.held_out)
    classes = known or tuple(listing.classes[label] for label in chosen)
    mapping = checks.match_classes(listing, np.concatenate([train, held_out]), classes, where)
    labels = [mapping[listing.labels[rows]] for rows in (train, held_out)]

    def check() -> None:
        if not for_evaluation:
            may_be_empty = listing.fixed_classes or known is not None
            checks.check_counts(classes, labels[0], labels[1], where, may_be_empty=may_be_empty)
        elif not len(labels[1]):
            raise DvnError(f"evaluation needs images; {where} has no readable held-out ones")

    check()
    purpose = str(
        dataclasses.replace(spec, flip=True, crop=True, image_size=None, skip_unreadable=False)
    )
    if shape is None:
        rows = held_out if for_evaluation else train
        shape = default_shape(listing.images, rows, f"{for_evaluation} {purpose}", progress)
        if spec.image_size:
            shape = (spec.image_size, spec.image_size, shape[2])

    splits, digests, skipped = [], [], []
    problems: list[str] = []
    for part, rows in enumerate((train, held_out)):
        decoded = decode_rows(listing.images, rows, shape, (purpose, part), progress)
        labels[part] = np.delete(labels[part], list(decoded.problems))
        kept = np.delete(rows, list(decoded.problems))
        names = list(map(listing.images.name, kept.tolist()))
        # Only an archive's names change. Other sources' are not copied, as they are many.
        if names and as_given(names[0], spec.location) != names[0]:
            names = as_given("\0".join(names), spec.location).split("\0")
        facts = names, decoded.digests, listing.group_numbers[kept]
        splits.append(Split(decoded.pixels, labels[part], *facts))
        digests += [decoded.digest, hashlib.sha256(labels[part].astype("<i4").data).hexdigest()]
        skipped += [
            as_given(listing.images.name(rows[at]), spec.location) for at in decoded.problems
        ]
        problems += [as_given(text, spec.location) for text in decoded.problems.values()]
    report_unreadable(problems, spec.skip_unreadable, where)
    check()
    data = Data(
        classes=classes,
        image_shape=shape,
        train=splits[0],
        held_out=splits[1],
        flip=spec.flip,
        crop=spec.crop,
        fingerprint=digest([classes, shape, *digests]),
        held_out_digest=digest(
            (os.path.basename(listing.images.name(row)), listing.classes[listing.labels[row]])  # noqa: PTH119
            for row in held_out.tolist()
        ),
        source=str(spec) if spec.location else None,
        skipped=tuple(skipped),
        split_made=share is not None,
        layout=as_given(listing.layout, spec.location),
        parts={
            name: count
            for name, part in (("train", TRAIN), ("val", VAL), ("test", TEST))
            if (count := int((listing.parts == part).sum()))
        },
        left_out={**listing.left_out, **({"unreadable images": len(skipped)} if skipped else {})},
    )
    drawn, data = data, without_leaks(data, where)
    if for_evaluation:
        nothing = data.train.select(np.arange(0))
        return dataclasses.replace(data, train=nothing, first_draw=drawn)
    if share:
        _log.info(
            "Held out %d images of %s: a stratified split of %g%% of each class, with seed %d.",
            *(len(data.held_out), where, 100 * share, spec.seed),
        )
    checks.warn_of_counts(classes, data.train.labels, data.held_out.labels, where)
    return data


def _checked_shape(shape: Sequence[int]) -> Shape:
    if len(shape) != 3 or shape[2] not in (1, 3) or not all(1 <= n <= MAX_SIDE for n in shape):
        raise DvnError(
            f"image_shape must be (height, width, 1 or 3), with sides up to {MAX_SIDE}; got {shape}"
        )
    return int(shape[0]), int(shape[1]), int(shape[2])


def _suits(
    data: Data,
    size: int | None,
    shape: Shape | None,
    classes: tuple[str, ...] | None,
    options: dict[str, Any],
) -> bool:
    """Whether the data has the images and labels asked for already."""
    shape = shape or (data.image_shape if size is None else (size, size, data.image_shape[2]))
    same = shape == data.image_shape and classes in (None, data.classes)
    return same and options.keys() <= {"flip", "crop", "skip_unreadable"}


def _with_switches(data: Data, options: dict[str, Any]) -> Data:
    spec = parse_source(data.source) if data.source else Source()
    spec = dataclasses.replace(spec, flip=data.flip, crop=data.crop).with_options(options)
    if (spec.flip, spec.crop) == (data.flip, data.crop):
        return data
    source = str(spec) if data.source else None
    return dataclasses.replace(data, flip=spec.flip, crop=spec.crop, source=source)


def _relist(data: Data) -> Listing:
    splits = (data.train, data.held_out)
    return Listing(
        Arrays([split.pixels for split in splits]),
        tuple(map(class_name, data.classes)),
        np.concatenate([split.labels for split in splits]),
        np.repeat([TRAIN, VAL], [len(split) for split in splits]),
        fixed_classes=True,
        layout=data.layout,
    )
