"""A listing to `Data`: chooses its rows, decodes them, and keeps near-copies together."""

import dataclasses
import hashlib
import logging
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvn_tf.data.answers import KINDS
from dvn_tf.data.cache import as_given, digest
from dvn_tf.data.checks import check_added
from dvn_tf.data.decoding import Decoded, decode_rows
from dvn_tf.data.groups import group_near_copies
from dvn_tf.data.labelled import Data, IndexedImages, Split
from dvn_tf.data.leaks import report_disagreements, without_leaks
from dvn_tf.data.listing import TEST, TRAIN, VAL, Listing, class_name
from dvn_tf.data.selection import choose_names, choose_rows
from dvn_tf.data.source import Source
from dvn_tf.data.survey import Survey, survey, warn_of_darkness
from dvn_tf.errors import DvnError
from dvn_tf.images.files import report_unreadable
from dvn_tf.images.pixels import Shape
from dvn_tf.spec.preprocessing import InputSpec, Preprocessing
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.words import some

_log = logging.getLogger(__name__)
_RARE = 10  # A smaller stratum could be all one object, which a class hardly is.


@dataclass(frozen=True)
class Request:
    """What a caller of `load_data` asks for, apart from the source's own options."""

    shape: Shape | None = None
    preprocessing: Preprocessing | None = None
    default_side: int | None = None
    classes: tuple[str, ...] | None = None
    for_evaluation: bool = False
    progress: Progress = silent
    target: str | None = None  # That of the trained task whose `classes` these are.
    more_classes: bool = False


def build_data(listing: Listing, spec: Source, request: Request) -> Data:
    """Reads and checks the images of a listing."""
    where, for_evaluation = spec.where, request.for_evaluation
    kind = KINDS[listing.target]
    listing, own_classes, wanted = choose_names(listing, spec)
    train, held_out, share = choose_rows(listing, wanted, spec, for_evaluation)
    # The share is written down, so that evaluating this SOURCE never scores training images.
    spec = dataclasses.replace(spec, held_out=share or spec.held_out)
    # To evaluate a source's own held-out part, its training part is only searched for near-copies.
    used = train[:0] if for_evaluation and share is None else train
    classes = request.classes or own_classes
    if request.more_classes:
        known = set(map(class_name, classes))
        classes += tuple(name for name in own_classes if name not in known)
    if spec.classes and kind.may_be_empty and (lacked := set(classes) - set(own_classes)):
        raise DvnError(
            f"classes= must keep each of the task's labels; got {spec.classes}, "
            f"without {some(sorted(lacked))}"
        )
    labels = kind.match(listing, np.concatenate([used, held_out]), classes, where)
    kind.check_costs(classes, spec.costs, where)

    def check(train: np.ndarray, held_out: np.ndarray) -> None:
        if for_evaluation:
            if not len(held_out):
                raise DvnError(f"evaluation needs images; {where} has no readable held-out ones")
            return
        if not len(train):
            raise DvnError(
                f"training needs images; {where} has no readable ones in its training part"
            )
        fixed = listing.fixed_classes or request.classes is not None
        if request.more_classes:
            check_added(classes, len(request.classes or ()), labels[train], where)
        else:
            kind.check(classes, labels[train], labels[held_out], where, fixed=fixed)
        if not len(held_out):
            raise DvnError(
                f"training needs images to hold out; {where} leaves none. Give a class at least "
                "2 images, or draw a held-out part with ,held_out=0.2"
            )

    check(train, held_out)
    inputs, spec = _choose_input(listing, spec, used, held_out, request)
    searches = _searches(listing, spec)
    rows = [train if searches or listing.groups else used, held_out]
    decoded = [
        decode_rows(
            listing.images,
            each,
            inputs,
            (_purpose(spec), part),
            request.progress,
            thumbnails=searches,
        )
        for part, each in enumerate(rows)
    ]
    skipped, problems = [], []
    for each, found in zip((used, held_out), decoded, strict=True):
        if len(each):
            skipped += listing.names(each[list(found.problems)].tolist(), spec.location)
            problems += [as_given(text, spec.location) for text in found.problems.values()]
    report_unreadable(problems, spec.skip_unreadable, where)
    kept = [
        np.delete(each, list(found.problems)) for each, found in zip(rows, decoded, strict=True)
    ]
    check(*kept)

    answers = labels, kind.strata(classes, labels)
    splits, twins = _grouped_splits(listing, spec, kept, answers, decoded, request.progress)
    if not len(used):
        splits[0] = splits[0].select(np.arange(0))
    digests = []
    for split, found in zip(splits, decoded, strict=True):
        of_labels = hashlib.sha256(
            split.labels.astype(labels.dtype.newbyteorder("<")).tobytes()
        ).hexdigest()
        digests += [found.digest if len(split) else "", of_labels]
    drawn = Data(
        classes=classes,
        image_shape=inputs.shape,
        train=splits[0],
        held_out=splits[1],
        flip=True if spec.flip is None and listing.official else spec.flip,
        crop=spec.crop,
        fingerprint=digest([classes, inputs.shape, *digests]),
        held_out_digest=digest(
            (
                os.path.basename(listing.images.name(row)),  # noqa: PTH119
                kind.in_words(listing.classes, listing.labels[row]),
            )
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
        preprocessing=inputs.preprocessing,
        target=kind.name,
        costs=spec.costs,
        unlabelled=spec.unlabelled,
    )
    data = without_leaks(drawn, where)
    if for_evaluation:
        nothing = data.train.select(np.arange(0))
        return dataclasses.replace(data, train=nothing, first_draw=drawn)
    if share:
        _log.info(
            "Held out %d images of %s: a stratified split of %g%%, with seed %d.",
            *(len(data.held_out), where, 100 * share, spec.seed),
        )
    if not listing.official:
        report_disagreements(drawn, twins, where)
    if not request.more_classes:
        kind.warn(classes, data.train.labels, data.held_out.labels, where)
    return data


def look_at(
    listing: Listing, spec: Source, train: np.ndarray, held_out: np.ndarray, request: Request
) -> Survey:
    """Surveys the rows that will be used."""
    rows = (held_out, train) if request.for_evaluation else (train, held_out)
    purpose = request.for_evaluation, _purpose(spec)
    try:
        return survey(listing.images, *rows, spec.bits, purpose, request.progress)
    except DvnError as error:
        raise DvnError(f"in {spec.where}, {error}") from error


def _purpose(spec: Source) -> str:
    """Names a source's entries in the cache, without the options that choose no rows."""
    unset: dict[str, Any] = dict.fromkeys(
        ("flip", "image_size", "resize", "bits", "cost", "target", "unlabelled")
    )
    return str(dataclasses.replace(spec, crop=True, skip_unreadable=False, **unset))


def _choose_input(
    listing: Listing, spec: Source, train: np.ndarray, held_out: np.ndarray, request: Request
) -> tuple[InputSpec, Source]:
    """The shape and the preprocessing, and a SOURCE that gives that size again."""
    shape, preprocessing = request.shape, request.preprocessing
    if shape and preprocessing:
        return InputSpec(shape, preprocessing), spec
    found = look_at(listing, spec, train, held_out, request)
    if preprocessing is None:
        warn_of_darkness(found, spec.where)
        preprocessing = Preprocessing(
            resize=spec.resize or "stretch",
            white=found.white,
            float_white=found.float_white,
            background=found.background,
            color_profiles=not listing.official,
        )
    if shape is None:
        size = spec.image_size or found.size(request.default_side, preprocessing.resize)
        shape = size.height, size.width, found.channels
        if request.default_side is not None:
            spec = dataclasses.replace(spec, image_size=size)
    return InputSpec(shape, preprocessing), spec


def _searches(listing: Listing, spec: Source) -> bool:
    return spec.group_by != "none" and not listing.official


def _search_strata(listing: Listing, rows: np.ndarray) -> np.ndarray:
    """No group of near-copies may be most of a stratum, so rare ones join the largest."""
    kind = KINDS[listing.target]
    strata = kind.strata(listing.classes, listing.labels)[rows]
    if kind.strata_are_classes:
        return strata
    counts = np.bincount(strata)
    return np.where(counts[strata] < _RARE, counts.argmax(), strata).astype(np.int32)


def _grouped_splits(
    listing: Listing,
    spec: Source,
    kept: list[np.ndarray],
    answers: tuple[np.ndarray, np.ndarray],
    decoded: list[Decoded],
    progress: Progress,
) -> tuple[list[Split], np.ndarray | None]:
    """Both splits with their groups and, if we search, each image's nearest near-copy in them.

    `answers` are the task's labels and strata, for every row of the listing.
    """
    rows = np.concatenate(kept)
    names = listing.names(rows.tolist(), spec.location)
    labels, strata = (each[rows] for each in answers)
    groups, twins = listing.group_numbers[rows], None
    digests = np.concatenate([each.digests for each in decoded])
    if _searches(listing, spec):
        # In the source's own order, so that the groups do not depend on how the split was drawn.
        order = np.argsort(rows)
        back = np.argsort(order)
        found = group_near_copies(
            [names[at] for at in order.tolist()],
            _search_strata(listing, rows[order]),
            groups[order],
            IndexedImages([each.thumbnails for each in decoded], order),
            _purpose(spec) if spec.location else None,
            progress,
        )
        groups, twins = found.groups[back], np.where(found.twins < 0, -1, order[found.twins])[back]
        if found.alike > len(rows) / 2:
            _log.warning(
                "%d images of %s are so like many others that we take them for different objects "
                "of one kind. If they show the same objects or videos, the accuracy will be too "
                "high: name those with ,group_by=, or hold out photos from another occasion.",
                *(found.alike, spec.where),
            )
    grouped = groups[groups >= 0], digests[groups >= 0]
    parts = slice(len(kept[0])), slice(len(kept[0]), None)
    splits = [
        Split(
            each.pixels,
            labels[part],
            strata[part],
            names[part],
            each.digests,
            groups[part],
            grouped,
        )
        for each, part in zip(decoded, parts, strict=True)
    ]
    return splits, twins
