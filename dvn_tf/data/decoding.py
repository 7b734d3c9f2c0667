"""Decodes images once, in parallel, into one file of pixels that is then memory-mapped."""

import hashlib
import importlib.util
import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import PIL
from PIL import Image

from dvn_tf.data import cache
from dvn_tf.data.listing import Images
from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import Shape, fit_image
from dvn_tf.spec.preprocessing import InputSpec
from dvn_tf.spec.progress import Progress

THUMBNAIL = 32
_CHUNK = 32
_FILES = ("pixels", "thumbnails")


@dataclass(frozen=True)
class Decoded:
    """The readable images' pixels and digests, and why each other one failed, by position.

    `digest` is of all the pixels, and `digests` of each image; see `Split`. `thumbnails` are
    small grey squares of the whole images, if they were asked for, to find near-copies by.
    """

    pixels: np.ndarray
    digest: str
    digests: np.ndarray
    problems: dict[int, str]
    thumbnails: np.ndarray


def decode_rows(
    images: Images,
    rows: np.ndarray,
    spec: InputSpec,
    purpose: object,
    progress: Progress,
    *,
    thumbnails: bool,
) -> Decoded:
    """These rows for this input, from the cache where they have not changed."""
    shape = spec.shape

    def read(row: int) -> tuple[bytes, bytes, bytes] | str:
        return _read(images, row, spec, thumbnails)

    def write(pixels: IO[bytes], small: IO[bytes]) -> dict[str, Any]:
        size = math.prod(shape) + thumbnails * THUMBNAIL**2
        cache.require_space(len(rows) * size, f"{len(rows):,} images of {shape}")
        return _write(in_parallel(read, rows), len(rows), pixels, small, progress)

    def build(folder: Path) -> None:
        with (folder / "pixels").open("wb") as pixels, (folder / "thumbnails").open("wb") as small:
            notes = write(pixels, small)
            os.fsync(pixels.fileno())
            os.fsync(small.fileno())
        cache.write_json(folder / "notes.json", notes)

    def is_sound(folder: Path) -> bool:
        notes, files = cache.read_json(folder / "notes.json"), [folder / name for name in _FILES]
        if notes is None or not all(file.is_file() for file in files):
            return False
        if [file.stat().st_size for file in files] != notes["bytes"]:
            return False
        # A failure may have been passing, such as a network drive's, so those are tried again.
        return all(isinstance(read(rows[at]), str) for at, _ in notes["problems"])

    if not len(rows):
        nothing = {"bytes": [0, 0], "digest": "", "digests": "", "problems": []}
        return _mapped([Path(), Path()], nothing, shape)
    if (stamp := images.stamp(rows)) is None:
        with cache.scratch_file() as pixels, cache.scratch_file() as small:
            return _mapped([pixels, small], write(pixels, small), shape)
    entry = cache.cached(
        ("pixels", purpose, spec, thumbnails), (stamp, decoders()), build, is_sound
    )
    return _mapped([entry / name for name in _FILES], cache.read_json(entry / "notes.json"), shape)


def _write(
    results: Iterator[Any], count: int, file: IO[bytes], small: IO[bytes], progress: Progress
) -> dict[str, Any]:
    hasher, digests, problems = hashlib.sha256(), bytearray(), []
    for at, result in enumerate(results):
        if isinstance(result, str):
            problems.append((at, result))
        else:
            pixels, both, thumbnail = result
            hasher.update(pixels)
            file.write(pixels)
            small.write(thumbnail)
            digests += both
        if (at + 1) % _CHUNK == 0 or at + 1 == count:
            progress("Reading images", at + 1, count)
    file.flush()
    small.flush()
    notes = {"bytes": [file.tell(), small.tell()], "digest": hasher.hexdigest()}
    return notes | {"problems": problems, "digests": digests.hex()}


def _read(
    images: Images, row: int, spec: InputSpec, thumbnail: bool
) -> tuple[bytes, bytes, bytes] | str:
    """An image's pixels, its two digests and its thumbnail, or why it cannot be read."""
    try:
        whole = images.read(row, spec.preprocessing)
        pixels = fit_image(whole, spec.shape, spec.preprocessing.resize).tobytes()
        # Models store these digests, so how they are made must never change.
        forms = images.content(row) or str(whole.shape).encode() + whole.tobytes(), pixels
        digests = b"".join(hashlib.sha256(form).digest()[:8] for form in forms)
        return pixels, digests, thumbnail_of(whole) if thumbnail else b""
    except DvnError as error:
        return str(error)


def thumbnail_of(pixels: np.ndarray) -> bytes:
    """Blank for a smaller image, such as a digit, in which a copy looks like any other."""
    if min(pixels.shape[:2]) < THUMBNAIL:
        return bytes(THUMBNAIL**2)
    green = Image.fromarray(pixels[..., pixels.shape[2] // 2])  # It stands for grey, and is quick.
    size = THUMBNAIL, THUMBNAIL
    return green.resize(size, Image.Resampling.BILINEAR, reducing_gap=3).tobytes()


def in_parallel(work: Callable[[int], Any], rows: np.ndarray) -> Iterator[Any]:
    """Results in order, with few in flight. Pillow decodes and resizes outside the GIL."""

    def work_through(chunk: np.ndarray) -> list[Any]:
        return [work(row) for row in chunk.tolist()]

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, 8)
    size = min(_CHUNK, math.ceil(len(rows) / workers))
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[list[Any]]] = deque()
    try:
        for start in range(0, len(rows), size):
            pending.append(pool.submit(work_through, rows[start : start + size]))
            if len(pending) > 2 * workers:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _mapped(files: Sequence[Path | IO[bytes]], notes: dict[str, Any], shape: Shape) -> Decoded:
    # Nothing writes to them, but only a writable array can be lent to tf.data without a copy.
    pixels, small = (
        np.asarray(np.memmap(file, np.uint8, "r+")) if size else np.empty(0, np.uint8)
        for file, size in zip(files, notes["bytes"], strict=True)
    )
    digests = np.frombuffer(bytes.fromhex(notes["digests"]), "<i8").reshape(-1, 2) & (2**63 - 1)
    return Decoded(
        pixels.reshape(-1, *shape),
        notes["digest"],
        digests,
        dict(notes["problems"]),
        small.reshape(-1, THUMBNAIL, THUMBNAIL),
    )


def decoders() -> tuple[object, ...]:
    """What changes when a decoder does."""
    optional = (importlib.util.find_spec(name) for name in ("pillow_heif", "imagecodecs"))
    return PIL.__version__, *(found is not None for found in optional)
