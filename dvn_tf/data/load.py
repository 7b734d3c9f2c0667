"""`load_data`: list a source, choose its rows, decode them."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from dvn_tf.data.answers import KINDS, ONE_CLASS
from dvn_tf.data.building import Request, build_data, look_at
from dvn_tf.data.cache import as_given
from dvn_tf.data.groups import with_path_groups
from dvn_tf.data.labelled import Data
from dvn_tf.data.listing import TRAIN, VAL, Arrays, Listing, class_name
from dvn_tf.data.readers import read_memory, read_source
from dvn_tf.data.selection import choose_names, choose_rows
from dvn_tf.data.source import Source, absolute, parse_source
from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import Shape
from dvn_tf.spec.preprocessing import Preprocessing
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import MAX_SIDE

ImageSize = int | str | tuple[int, int]


def load_data(
    source: Any,
    *,
    image_size: ImageSize | None = None,
    default_side: int | None = None,
    image_shape: Sequence[int] | None = None,
    preprocessing: Preprocessing | None = None,
    classes: Sequence[str] | None = None,
    more_classes: bool = False,
    target: str | None = None,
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
        image_size: The size to fit images to, unless the SOURCE has its own: a square's side,
            "224x112", or (width, height).
        default_side: Without an image size, the input has about as many pixels as a square of
            this side, in the photos' proportions. A `Data` keeps its own shape.
        image_shape: A trained model's (height, width, channels). It overrides any image size.
        preprocessing: A trained model's. It overrides `resize=`, `bits=` and the source's own.
        classes: A trained model's class names, to which labels are matched by name. One string
            is taken as the SOURCE option instead, such as "0-4".
        more_classes: The source's other classes follow `classes`, and may be the only ones in it.
        target: The kind of answer, as the SOURCE option. With a trained model's `classes` it is
            that model's kind, and a table's columns are found by those names.
        skip_unreadable: Leave unreadable files out, with a warning, instead of stopping.
        for_evaluation: Give only the held-out part, or all of a source that has none.
        progress: Told of long work.
        **options: SOURCE options, which override those in the string.
    """
    if isinstance(classes, str):
        options["classes"], classes = classes, None
    if skip_unreadable:
        options["skip_unreadable"] = skip_unreadable
    names = None if classes is None else tuple(map(str, classes))
    shape = None if image_shape is None else _checked_shape(image_shape)
    if not isinstance(preprocessing, Preprocessing | None):
        raise DvnError(f"preprocessing must be a Preprocessing; got {preprocessing!r}")
    target = Source().with_options({"target": target}).target
    if target and names is None and not (isinstance(source, Data) and source.target == target):
        options["target"] = target
    trained = None if names is None else target
    request = Request(
        shape, preprocessing, default_side, names, for_evaluation, progress, trained, more_classes
    )

    if isinstance(source, Data):
        if _suits(source, image_size, request, options):
            return _with_switches(source, options)
        request = dataclasses.replace(request, default_side=None)
        if source.source is None:
            options = {"cost": source.costs or None, "unlabelled": source.unlabelled, **options}
            # Its pixels are uint8 by now, and its groups have been found.
            options = {"flip": source.flip, "crop": source.crop, "group_by": "none", **options}
            resize = options.get("resize") or source.preprocessing.resize
            kept = dataclasses.replace(source.preprocessing, resize=resize)
            request = dataclasses.replace(request, preprocessing=preprocessing or kept)
        elif image_size is not None:
            options["image_size"] = image_size
        source = source.source or source
    return build_data(*_list(source, image_size, options, request), request)


def photo_proportions(source: Any, progress: Progress = silent) -> float | None:
    """Width over height of the input that suits a source, or None if its photos disagree.

    This lists the source and reads its images' headers, which `load_data` then finds in the cache.
    `input_size` turns the proportions of several sources into one size for them all.
    """
    if isinstance(source, Data):
        return source.image_shape[1] / source.image_shape[0]
    request = Request(progress=progress)
    listing, spec = _list(source, None, {}, request)
    if spec.image_size:
        return spec.image_size.width / spec.image_size.height
    if spec.resize == "crop":
        return 1.0
    listing, _, wanted = choose_names(listing, spec)
    train, held_out, share = choose_rows(listing, wanted, spec, for_evaluation=False)
    spec = dataclasses.replace(spec, held_out=share or spec.held_out)
    return look_at(listing, spec, train, held_out, request).proportions


def _list(
    source: Any, image_size: ImageSize | None, options: dict[str, Any], request: Request
) -> tuple[Listing, Source]:
    if isinstance(source, str):
        spec = parse_source(source)
    else:
        spec = Source(absolute(source) if isinstance(source, os.PathLike) else "")
    spec = spec.with_options({"image_size": spec.image_size or image_size, **options})
    if spec.target and request.target not in (None, spec.target):
        raise DvnError(
            f"the task was trained with target={request.target}; {spec.where} has "
            f"target={spec.target}. Remove that option, or give the task's own source"
        )
    target, known = spec.target or request.target, request.classes or ()
    if spec.location:
        try:
            listing = read_source(dataclasses.replace(spec, target=target), known, request.progress)
        except DvnError as error:
            raise DvnError(as_given(str(error), spec.location)) from error
    else:
        spec.allow("data in memory")
        if isinstance(source, Data):
            listing = _relist(source)
        else:
            listing = read_memory(source, spec.names, target, known)
    if spec.names:
        listing = KINDS[listing.target].named(listing, spec.names)
    if target not in (None, listing.target):
        if listing.target != ONE_CLASS.name:
            raise DvnError(f"target={target} needs other labels; got target={listing.target}")
        listing = KINDS[str(target)].from_classes(listing, known, spec.where)
    if request.target and listing.target != ONE_CLASS.name:
        spec = dataclasses.replace(spec, target=target, label=spec.label or listing.label_option)
    if not len(listing.labels):
        raise DvnError(f"a source must hold labelled images; found none in {spec.where}")
    return with_path_groups(listing, spec), spec


def _checked_shape(shape: Sequence[int]) -> Shape:
    if len(shape) != 3 or shape[2] not in (1, 3) or not all(1 <= n <= MAX_SIDE for n in shape):
        raise DvnError(
            f"image_shape must be (height, width, 1 or 3), with sides up to {MAX_SIDE}; got {shape}"
        )
    return int(shape[0]), int(shape[1]), int(shape[2])


def _suits(
    data: Data, image_size: ImageSize | None, request: Request, options: dict[str, Any]
) -> bool:
    """Whether the data has the images and labels asked for already."""
    shape = request.shape or data.image_shape
    if not request.shape and (size := Source().with_options({"image_size": image_size}).image_size):
        shape = size.height, size.width, shape[2]
    same = (
        shape == data.image_shape
        and request.classes in (None, data.classes)
        and not request.more_classes
    )
    same = same and request.preprocessing in (None, data.preprocessing)
    same = same and request.target in (None, data.target)
    return same and options.keys() <= {"cost", "flip", "crop", "skip_unreadable"}


def _with_switches(data: Data, options: dict[str, Any]) -> Data:
    spec = parse_source(data.source) if data.source else Source()
    spec = dataclasses.replace(spec, flip=data.flip, crop=data.crop).with_options(options)
    costs = spec.costs or data.costs
    if (spec.flip, spec.crop, costs) == (data.flip, data.crop, data.costs):
        return data
    KINDS[data.target].check_costs(data.classes, costs, spec.where)
    source = str(spec) if data.source else None
    return dataclasses.replace(data, flip=spec.flip, crop=spec.crop, costs=costs, source=source)


def _relist(data: Data) -> Listing:
    splits = (data.train, data.held_out)
    groups = [str(group) if group >= 0 else "" for split in splits for group in split.groups]
    return Listing(
        Arrays([split.pixels for split in splits]),
        tuple(map(class_name, data.classes)),
        np.concatenate([split.labels for split in splits]),
        np.repeat([TRAIN, VAL], [len(split) for split in splits]),
        fixed_classes=True,
        groups=groups if any(groups) else None,
        target=data.target,
        layout=data.layout,
    )
