"""Decodes images once, in parallel, into one file of pixels that is then memory-mapped."""

import hashlib
import importlib.util
import json
import math
import os
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import PIL

from dvn_tf.data import cache
from dvn_tf.data.listing import Images
from dvn_tf.errors import DvnError
from dvn_tf.images.pixels import Shape, fit_image
from dvn_tf.spec.progress import Progress

_KEPT_SIDE = 128
_CHUNK = 32


@dataclass(frozen=True)
class Decoded:
    """The readable images' pixels and digests, and why each other one failed, by position.

    `digest` is of all the pixels, and `digests` of each image; see `Split`.
    """

    pixels: np.ndarray
    digest: str
    digests: np.ndarray
    problems: dict[int, str]


def default_shape(images: Images, rows: np.ndarray, purpose: str, progress: Progress) -> Shape:
    """The one small size that the images share, or else a square of 32, 64 or 96."""

    def survey() -> Shape:
        shapes: Counter[Shape] = Counter()
        for done, row in enumerate(rows, 1):
            try:
                shapes[images.shape(row)] += 1
            except DvnError:
                pass  # Decoding names it.
            finally:
                if done % 512 == 0 or done == len(rows):
                    progress("Measuring images", done, len(rows))
        channels = max((shape[2] for shape in shapes), default=3)
        sizes = {shape[:2] for shape in shapes}
        if len(sizes) == 1 and max(size := sizes.pop()) <= _KEPT_SIDE:
            return (*size, channels)
        sides = sorted(min(shape[:2]) for shape in shapes.elements()) or [0]
        side = min(max(sides[len(sides) // 2] // 32 * 32, 32), 96)
        return side, side, channels

    def build(folder: Path) -> None:
        _write_json(folder / "shape.json", survey())

    if (stamp := images.stamp(rows)) is None:
        return survey()
    entry = cache.cached(
        ("shape", purpose),
        (stamp, _decoders()),
        build,
        lambda folder: _read_json(folder / "shape.json") is not None,
    )
    height, width, channels = _read_json(entry / "shape.json")
    return height, width, channels


def decode_rows(
    images: Images, rows: np.ndarray, shape: Shape, purpose: object, progress: Progress
) -> Decoded:
    """These rows at this shape, from the cache where they have not changed."""

    def build(folder: Path) -> None:
        with (folder / "pixels").open("wb") as file:
            notes = _write(images, rows, shape, file, progress)
            os.fsync(file.fileno())
        _write_json(folder / "notes.json", notes)

    def is_sound(folder: Path) -> bool:
        notes, pixels = _read_json(folder / "notes.json"), folder / "pixels"
        if notes is None or not pixels.is_file() or pixels.stat().st_size != notes["bytes"]:
            return False
        if "digests" not in notes:
            return False
        # A failure may have been passing, such as a network drive's, so those are tried again.
        return all(isinstance(_read(images, rows[at], shape), str) for at, _ in notes["problems"])

    if not len(rows):
        return Decoded(np.empty((0, *shape), np.uint8), "", np.empty((0, 2), np.int64), {})
    if (stamp := images.stamp(rows)) is None:
        try:
            with cache.scratch_file() as file:
                return _mapped(file, _write(images, rows, shape, file, progress), shape)
        except OSError as error:
            raise cache.cannot_write(error) from error
    entry = cache.cached(("pixels", purpose, shape), (stamp, _decoders()), build, is_sound)
    return _mapped(entry / "pixels", _read_json(entry / "notes.json"), shape)


def _write(
    images: Images, rows: np.ndarray, shape: Shape, file: IO[bytes], progress: Progress
) -> dict[str, Any]:
    cache.require_space(len(rows) * math.prod(shape), f"{len(rows):,} images of {shape}")
    hasher, digests, problems = hashlib.sha256(), bytearray(), []
    for at, result in enumerate(_in_parallel(lambda row: _read(images, row, shape), rows)):
        if isinstance(result, str):
            problems.append((at, result))
        else:
            pixels, both = result
            hasher.update(pixels)
            file.write(pixels)
            digests += both
        if (at + 1) % _CHUNK == 0 or at + 1 == len(rows):
            progress("Reading images", at + 1, len(rows))
    file.flush()
    notes = {"bytes": file.tell(), "digest": hasher.hexdigest(), "problems": problems}
    return notes | {"digests": digests.hex()}


def _read(images: Images, row: int, shape: Shape) -> tuple[bytes, bytes] | str:
    """An image's pixels and its two digests, or why it cannot be read."""
    try:
        pixels = fit_image(images.read(row), shape).tobytes()
        # Models store these digests, so how they are made must never change.
        forms = images.content(row), pixels
        return pixels, b"".join(hashlib.sha256(form).digest()[:8] for form in forms)
    except DvnError as error:
        return str(error)


def _in_parallel(work: Callable[[int], Any], rows: np.ndarray) -> Iterator[Any]:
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


def _mapped(file: Path | IO[bytes], notes: dict[str, Any], shape: Shape) -> Decoded:
    # Nothing writes to it, but only a writable array can be lent to tf.data without a copy.
    flat = np.asarray(np.memmap(file, np.uint8, "r+")) if notes["bytes"] else np.empty(0, np.uint8)
    digests = np.frombuffer(bytes.fromhex(notes["digests"]), "<i8").reshape(-1, 2) & (2**63 - 1)
    return Decoded(flat.reshape(-1, *shape), notes["digest"], digests, dict(notes["problems"]))


def _decoders() -> tuple[str, bool]:
    return PIL.__version__, importlib.util.find_spec("pillow_heif") is not None


def _write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value))


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return None
