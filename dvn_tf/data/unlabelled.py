"""Reads `unlabelled=`: a folder of photos and videos, or one video, as a task's pixels."""

import logging
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dvn_tf.data import cache
from dvn_tf.data.decoding import decode_rows
from dvn_tf.data.labelled import Data, Split
from dvn_tf.data.listing import Files, class_name
from dvn_tf.data.source import Source, parse_source
from dvn_tf.errors import DvnError
from dvn_tf.images.files import only_images, report_unreadable, walk
from dvn_tf.images.video import count_frames, is_video, video_frames
from dvn_tf.spec.preprocessing import InputSpec
from dvn_tf.spec.progress import Progress

SECONDS_BETWEEN_FRAMES = 0.5
_USUAL_FRAME_RATE = 30  # for a video that has no times
_FRAME_SIDE = 640

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Unlabelled:
    """A task's unlabelled photos, each once. The labels of `images` mean nothing.

    A video's frames are files in the cache. `videos` gives the video of each such file.
    """

    images: Split
    videos: Mapping[str, str]


def read_unlabelled(data: Data, skip_unreadable: bool, progress: Progress) -> Unlabelled:
    """The photos of `data.unlabelled`, with the size and the preprocessing of the labelled ones."""
    assert data.unlabelled
    location, source = data.unlabelled, parse_source(data.source) if data.source else Source()
    if not Path(location).exists():
        raise DvnError(f'unlabelled must be a folder or a video; there is no "{location}"')
    _check_is_no_class(Path(location), data)
    files = list(walk(location)) if Path(location).is_dir() else [location]
    photos = only_images(file for file in files if not is_video(file))
    videos, problems = dict[str, str](), []
    for video in filter(is_video, files):
        frames, problem = _frames(video, max(_FRAME_SIDE, *data.image_shape), progress)
        videos |= dict.fromkeys(frames, video)
        problems += [problem] if problem else []

    paths, spec = [*photos, *videos], InputSpec(data.image_shape, data.preprocessing)
    purpose = "unlabelled", location
    found = decode_rows(
        Files(paths), np.arange(len(paths)), spec, purpose, progress, thumbnails=False
    )
    problems += found.problems.values()
    report_unreadable(problems, skip_unreadable or source.skip_unreadable, f'"{location}"')
    names = [path for at, path in enumerate(paths) if at not in found.problems]
    if not names:
        raise DvnError(f'unlabelled must hold photos or videos; found none in "{location}"')
    nothing = np.zeros(len(names), np.int32)
    labels = np.zeros((len(names), *data.train.labels.shape[1:]), data.train.labels.dtype)
    images = Split(found.pixels, labels, nothing, names, found.digests, nothing - 1)
    _, first = np.unique(found.digests[:, 1], return_index=True)
    if repeats := len(images) - len(first):
        _log.info('Left out %d images of "%s" that repeat others in it.', repeats, location)
    return Unlabelled(images.select(np.sort(first)), videos)


def _check_is_no_class(folder: Path, data: Data) -> None:
    """Refuses a folder that lies among the class folders, and has been read as one of them."""
    is_inside = (name.startswith(f"{folder}{os.sep}") for name in data.train.names)
    if class_name(folder.name) in data.classes and any(is_inside):
        raise DvnError(
            f'the unlabelled folder "{folder}" was also read as a class. Move it out of the '
            f"source, or add ,exclude={folder.name}/*"
        )


def _frames(video: str, side: int, progress: Progress) -> tuple[list[str], str | None]:
    """Some of a video's frames as JPEG files in the cache, and why it ended early, if it did."""

    def build(folder: Path) -> None:
        names, problem, due, total = [], None, 0.0, count_frames(video)
        try:
            for number, seconds, image in video_frames(video):
                time = number / _USUAL_FRAME_RATE if seconds is None else seconds
                if time >= due:
                    due = (math.floor(time / SECONDS_BETWEEN_FRAMES) + 1) * SECONDS_BETWEEN_FRAMES
                    names.append(f"{Path(video).stem}_frame_{number:06}.jpg")
                    shrink = min(1, side / min(image.size))
                    image.thumbnail((shrink * image.width, shrink * image.height))
                    image.save(folder / names[-1], quality=95)
                progress("Reading videos", min(number + 1, total), total)
        except DvnError as error:
            if not names:  # Nothing is cached, since the cause may be a missing package.
                raise
            problem = str(error)
        cache.write_json(folder / "notes.json", {"names": names, "problem": problem})

    def is_sound(folder: Path) -> bool:
        notes = cache.read_json(folder / "notes.json")
        return notes is not None and all((folder / name).is_file() for name in notes["names"])

    try:
        entry = cache.cached(("frames", video, side), cache.file_stamp(video), build, is_sound)
    except DvnError as error:
        return [], str(error)
    notes = cache.read_json(entry / "notes.json")
    return [str(entry / name) for name in notes["names"]], notes["problem"]
