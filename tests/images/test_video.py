"""Video files and cameras in `predict`. A camera is stood in for by FFmpeg's test picture."""

import itertools
import json
import signal
import sys
import time
from fractions import Fraction

import av
import numpy as np
import pytest

import dvn_tf as dvn
from dvn_tf.cli.main import dispatch
from dvn_tf.images import video
from tests import toys
from tests.export.networks import network

RATE = 10
WITH_A_CAMERA = """
import signal
import av
from dvn_tf.cli.main import main
from dvn_tf.images import video
video._open_camera = lambda _: av.open("testsrc=size=64x48:rate=10,realtime", format="lavfi")
# A job that a shell starts in the background inherits an ignored SIGINT.
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


def pictures(count):
    """Frames of 96 x 64 that grow brighter, with a red corner at the top left."""
    for number in range(count):
        pixels = np.full((64, 96, 3), 20 + 4 * number, np.uint8)
        pixels[:16, :32] = (220, 40, 30)
        pixels[48:] = np.random.default_rng(number).integers(0, 255, (16, 96, 1))
        yield pixels


def write_video(path, count=40, codec="libx264", prepare=None, sound=0, **options):
    with av.open(f"file:{path}", "w", options=options) as container:
        stream = container.add_stream(codec, RATE, width=96, height=64, pix_fmt="yuv420p")
        audio = sound and container.add_stream("aac", 8000, layout="mono")
        if prepare:
            prepare(stream)
        for pixels in pictures(count):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())
        if sound:
            silence = np.zeros((1, 8000 * sound), np.float32)
            frame = av.AudioFrame.from_ndarray(silence, "fltp", "mono")
            frame.sample_rate, frame.pts = 8000, 0
            container.mux([*audio.encode(frame), *audio.encode()])
    return path


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    out = tmp_path_factory.mktemp("video") / "bundle"
    dvn.export_model(network("paper"), out, "bundle", task="signs", level=1)
    return out


@pytest.fixture
def camera(monkeypatch):
    source = "testsrc=size=64x48:rate=10:duration=100"
    monkeypatch.setattr(video, "_open_camera", lambda _: av.open(source, format="lavfi"))


def test_each_frame_gets_the_answer_of_its_picture(bundle, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clip, told = write_video("12:30.MP4"), []
    rows = dvn.predict(bundle, clip, progress=lambda *each: told.append(each[1:]))
    assert [(r["path"], r["frame"], r["seconds"]) for r in rows] == [
        (clip, number, number / RATE) for number in range(40)
    ]
    assert told[0] == (32, 40)
    with av.open(f"file:{clip}") as container:
        stills = dvn.predict(bundle, [frame.to_image() for frame in container.decode()])
    assert [row["probabilities"] for row in rows] == [row["probabilities"] for row in stills]
    assert "frame" not in stills[0]


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_a_video_is_turned_as_it_says(tmp_path, turns, mirrored):
    path = write_video(
        tmp_path / "a.mov", 1, prepare=lambda s: s.set_display_rotation(90 * turns, mirrored)
    )
    wanted = np.rot90(next(pictures(1)), turns)[:, :: -1 if mirrored else 1]
    (frame,) = video.video_frames(path)
    assert np.abs(np.asarray(frame.image, int) - wanted).mean() < 8


def test_wide_pixels_are_made_square(tmp_path):
    def widen(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    (frame,) = video.video_frames(write_video(tmp_path / "a.mp4", 1, prepare=widen))
    assert frame.image.size == (128, 64)


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.mp4", "libx264"), ("a.mkv", "libx264"), ("a.avi", "mpeg4"), ("a.flv", "libx264")],
)
def test_a_whole_video_is_read_and_a_cut_one_is_named(tmp_path, name, codec):
    options = {"movflags": "faststart"} if name == "a.mp4" else {}
    path = write_video(tmp_path / name, codec=codec, **options)
    assert len(list(video.video_frames(path))) == 40
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(dvn.DvnError, match=rf'{name}" after frame \d+: it is (damaged|cut off)'):
        list(video.video_frames(path))


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts"])
def test_sound_may_outlast_the_picture(tmp_path, name):
    assert len(list(video.video_frames(write_video(tmp_path / name, 10, sound=3)))) == 10


def test_a_hole_that_ffmpeg_would_skip_is_named(tmp_path):
    path = write_video(tmp_path / "a.webm", codec="libvpx")
    whole, middle = path.read_bytes(), path.stat().st_size // 2
    path.write_bytes(whole[:middle] + bytes(2000) + whole[middle + 2000 :])
    with pytest.raises(dvn.DvnError, match="it is damaged"):
        list(video.video_frames(path))


def test_bad_videos_are_named_or_skipped(bundle, tmp_path, capsys):
    good = write_video(tmp_path / "good.mp4")
    whole, middle = good.read_bytes(), good.stat().st_size // 2
    bad = {
        "empty.mp4": b"",
        "text.mov": b"no video",
        "unfinished.mp4": whole[:middle],
        "overwritten.mp4": whole[:middle] + bytes(2000) + whole[middle + 2000 :],
        "playlist.mp4": b"ffconcat version 1.0\nfile good.mp4\n",
    }
    for name, content in bad.items():
        (tmp_path / name).write_bytes(content)
        assert dispatch(["predict", str(bundle), str(tmp_path / name)]) == 2
        assert f'cannot read the video "{tmp_path / name}"' in capsys.readouterr().err
    assert len(dvn.predict(bundle, [tmp_path / "text.mov", good], skip_unreadable=True)) == 40


def test_the_extra_is_named(bundle, tmp_path, monkeypatch):
    clip = write_video(tmp_path / "a.mp4", 1)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(dvn.DvnError, match='"video" extra'):
        dvn.predict(bundle, clip, skip_unreadable=True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("camera:9999", "cannot open camera:9999"),
        ("camera:front", "as in camera:0"),
        ("camera:0 photo.jpg", "give it alone"),
    ],
)
def test_a_wrong_camera_is_named(bundle, capsys, given, message):
    assert dispatch(["predict", str(bundle), "--skip_unreadable", *given.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_slow_reader_gets_the_cameras_present_frame(bundle, camera):
    with pytest.raises(dvn.DvnError, match="stream=True"):
        dvn.predict(bundle, "camera:0")
    rows = dvn.predict(bundle, "camera:0", stream=True)
    first = next(rows)
    time.sleep(0.35)
    assert (first["path"], first["frame"]) == ("camera:0", 0)
    assert next(rows)["frame"] >= 4
    with pytest.raises(dvn.DvnError, match="camera:0 stopped sending"):
        list(rows)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["--json", "--nojson"])
def test_a_cameras_rows_come_at_once_and_ctrl_c_ends_them(bundle, form):
    with toys.start("-c", WITH_A_CAMERA, "predict", bundle, "camera:0", form) as process:
        lines = list(itertools.islice(process.stdout, 20))
        process.send_signal(signal.SIGINT)
        lines += itertools.islice(process.stdout, 1000)
    assert process.returncode == 0
    if form == "--json":
        assert 1 < len(json.loads("".join(lines))) < 32
    else:
        assert lines[0].split()[:4] == ["path", "frame", "seconds", "task"]
        assert all(line.startswith("camera:0") for line in lines[1:]) and len(lines) < 32
