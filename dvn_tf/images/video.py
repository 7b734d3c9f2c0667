"""The frames of a video file or a camera, upright and one at a time, through PyAV."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.images.pixels import PathLike

_SUFFIXES: tuple[str, ...] = (".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".wmv")
_SUFFIXES += (".flv", ".ogv", ".mpg", ".mpeg", ".ts", ".mts", ".m2ts", ".h264", ".h265", ".mjpeg")
# What FFmpeg may find inside those. Playlists are left out, since they open other files and hosts.
_CONTAINERS = "mov,matroska,avi,asf,flv,ogg,mpeg,mpegts,mpegvideo,h264,hevc,mjpeg,jpeg_pipe"
_CAMERA = "camera:"
# A whole file's packets may end this much before the duration in its header.
_SLACK_SECONDS = 0.5


class VideoFrame(NamedTuple):
    """A frame's number from 0, its time since the first frame if that is known, and its picture."""

    number: int
    seconds: float | None
    image: Image.Image


def is_video(source: object) -> bool:
    """Whether this is the path of a file that claims to be a video."""
    return isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(_SUFFIXES)


def is_camera(source: object) -> bool:
    """Whether this names a camera, as "camera:0" does."""
    return isinstance(source, str) and source.startswith(_CAMERA)


def count_frames(path: PathLike) -> int:
    """About how many frames a video has, by its header; 1 if that does not tell."""
    av = _pyav()
    with contextlib.suppress(DvnError, av.FFmpegError, OSError), _open_file(path) as container:
        stream, seconds = _stream(container), (container.duration or 0) / av.time_base
        return stream.frames or round(seconds * (stream.average_rate or 0)) or 1
    return 1  # Reading it will say what is wrong.


def video_frames(path: PathLike) -> Iterator[VideoFrame]:
    """Every frame of a file. Damage raises DvnError, after the frames before it."""
    av, count = _pyav(), 0
    try:
        with _open_file(path) as container:
            stream = _stream(container)
            for number, seconds, frame in _numbered(_decode_whole(container, stream)):
                yield VideoFrame(number, seconds, _upright(frame, stream))
                count += 1
        if not count:
            raise DvnError("it has no frames")
    except (DvnError, av.FFmpegError, OSError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        if isinstance(error, av.FFmpegError) and not isinstance(error, OSError):
            reason = "it is damaged" if count else f"it is damaged, or is no video ({reason})"
        where = f" after frame {count - 1:,}" if count else ""
        raise DvnError(f'cannot read the video "{path}"{where}: {reason}') from error


def camera_frames(name: str) -> Iterator[VideoFrame]:
    """A camera's frames, without end. Those that it takes while the caller is busy are skipped."""
    av, number = _pyav(), name.removeprefix(_CAMERA)
    if not number.isdecimal():
        raise DvnError(f'a camera is named by its number, as in camera:0; got "{name}"')
    try:
        container = _open_camera(int(number))
    except (av.FFmpegError, OSError) as error:
        raise DvnError(
            f"cannot open {name}: {error.strerror}. Check that it is plugged in, that you may use "
            "it, and that no other program does; or try another number"
        ) from error
    with container:
        stream, last, busy = _stream(container), 0.0, 0.0
        try:
            for at, seconds, frame in _numbered(container.decode(stream)):
                if seconds is None or not last < seconds < last + busy:
                    started = time.monotonic()
                    yield VideoFrame(at, seconds, _upright(frame, stream))
                    last, busy = seconds or 0, time.monotonic() - started
        except (av.FFmpegError, OSError) as error:
            raise DvnError(f"{name} failed: {error.strerror}. Check its cable") from error
    raise DvnError(f"{name} stopped sending frames. Check its cable")


def _pyav() -> ModuleType:
    return import_extra("av", "video", "A video or a camera")


def _open_file(path: PathLike) -> Any:
    options = {"format_whitelist": _CONTAINERS}
    # Without "file:", a name such as 12:30.mp4 would be taken for a URL.
    return _pyav().open(f"file:{path}", container_options=options, metadata_errors="replace")


def _open_camera(number: int) -> Any:
    av = _pyav()
    if sys.platform == "darwin":  # FFmpeg would ask for 29.97 frames a second, which few can give.
        return av.open(f"{number}:none", format="avfoundation", options={"framerate": "30"})
    if sys.platform == "win32":
        cameras = [d for d in av.enumerate_input_devices("dshow") if "video" in d.media_types]
        if number >= len(cameras):
            raise FileNotFoundError(0, "there is no such camera")
        return av.open(f"video={cameras[number].name}", format="dshow")
    if not os.path.exists(device := f"/dev/video{number}"):  # noqa: PTH110
        raise FileNotFoundError(0, f"there is no {device}")
    return av.open(device, format="v4l2")


def _stream(container: Any) -> Any:
    stream = container.streams.best("video")
    if stream is None:
        raise DvnError("it holds no picture")
    if stream.codec_context is None:
        raise DvnError("its codec is unknown; convert it to H.264")
    return stream


def _decode_whole(container: Any, stream: Any) -> Iterator[Any]:
    """The stream's frames. FFmpeg itself would paint over damage, and end a cut file quietly."""
    stream.codec_context.options = {"err_detect": "explode"}
    # A duration is the longest stream's, so all are read. An AVI's header counts frames instead.
    promised = (container.duration or 0) / _pyav().time_base
    if container.format.name == "avi":
        promised = float(stream.frames * stream.time_base)
    end = None
    for packet in _packets(container):
        if (start := packet.dts if packet.pts is None else packet.pts) is not None:
            end = max(end or 0, float((start + (packet.duration or 0)) * packet.time_base))
        for frame in packet.decode() if packet.stream is stream else ():
            if frame.is_corrupt:
                raise DvnError("it is damaged")
            yield frame
    if end is not None and end < promised - _SLACK_SECONDS:
        raise DvnError(f"it is cut off at {end:.1f} of its {promised:.1f} seconds")


def _packets(container: Any) -> Iterator[Any]:
    """Every stream's packets. Of a damaged stretch that it skips, FFmpeg tells only in its log."""
    log, packets = _pyav().logging, container.demux()
    while True:
        level, skips = log.get_level(), log.get_skip_repeated()  # These are the program's own.
        log.set_level(log.ERROR)
        log.set_skip_repeated(False)
        try:
            with log.Capture() as errors:
                packet = next(packets, None)
        finally:
            log.set_level(level)
            log.set_skip_repeated(skips)
        if any(writer == container.format.name for _, writer, _ in errors):
            raise DvnError("it is damaged")
        if packet is None:
            return
        if packet.is_corrupt:
            raise DvnError("it is damaged")
        yield packet


def _numbered(frames: Iterator[Any]) -> Iterator[tuple[int, float | None, Any]]:
    first = None
    for number, frame in enumerate(frames):
        first = frame.time if first is None else first
        yield number, None if frame.time is None else round(frame.time - first, 3), frame


def _upright(frame: Any, stream: Any) -> Image.Image:
    """The frame as a player shows it: with square pixels, and turned or mirrored as it says."""
    width = round(frame.width * (stream.sample_aspect_ratio or 1))
    pixels = frame.to_ndarray(width=width, height=frame.height, format="rgb24")
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is not None:
        # A pixel at (x, y) is shown at (a x + c y, b x + d y).
        a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5].tolist()
        if abs(b) > abs(a):
            pixels, a, d = pixels.swapaxes(0, 1), c, b
        pixels = pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]
    return Image.fromarray(pixels)
