"""Runs the web page in Chromium, and the Android example's arithmetic on a desktop's Java."""

import contextlib
import functools
import http.server
import os
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image
from selenium import webdriver

from experiments.benchmarks.orientations import STORED_AS

ANDROID = Path(__file__).parents[2] / "examples/android"
_FLAGS = (
    *("headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"),
    *("disable-background-networking", "disable-component-update"),
    "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # The browser is offline.
)
_CLASSIFY = """
window.classifier ??= await (await import("./classifier.js")).load();
const rows = await classifier.classify(await (await fetch(arguments[0])).blob());
return rows.map((row) => [...row.probabilities.values()]);
"""


class Fitting(NamedTuple):
    """A photo, and the input that it is fitted to."""

    photo: Path
    shape: tuple[int, int, int]
    resize: str


def save_as_camera(upright: Image.Image, path: Path, orientation: int, **options: Any) -> Path:
    """Stores a picture turned, with the EXIF orientation that turns it back."""
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    stored = upright.transpose(STORED_AS[orientation]) if orientation in STORED_AS else upright
    stored.save(path, exif=exif, **options)
    return path


def chromium(*flags: str) -> webdriver.Chrome:
    """A headless Chromium that can reach only this machine."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or "chromium"
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*_FLAGS, *flags, *(["no-sandbox"] if is_root else [])):
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(
        options, webdriver.ChromeService(shutil.which("chromedriver") or "chromedriver")
    )


class _QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass


@contextlib.contextmanager
def served(folder: Path) -> Iterator[str]:
    """Serves a folder on this machine alone, and gives its address."""
    handler = functools.partial(_QuietHandler, directory=str(folder))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def classify_in_page(browser: webdriver.Remote, url: str) -> list[list[float]]:
    """Each task's probabilities, from the open page, for the photo at this address."""
    return list(browser.execute_script(_CLASSIFY, url))


def fit_in_java(fittings: Sequence[Fitting]) -> list[np.ndarray]:
    """The pixels that `PhotoFitter` gives. Java decodes the files, and Pillow reads their EXIF."""
    lines = []
    for photo, (height, width, channels), resize in fittings:
        with Image.open(photo) as image:
            orientation = image.getexif().get(ExifTags.Base.Orientation, 0)
        lines.append(f"{width} {height} {channels} {resize} {orientation} {photo}\n")
    with tempfile.TemporaryDirectory() as classes:
        subprocess.run(["javac", "-d", classes, *ANDROID.glob("*.java")], check=True)
        command = ["java", "-Djava.awt.headless=true", "-cp", classes, "FitFiles"]
        output = subprocess.check_output(command, input="".join(lines).encode())
    ends = np.cumsum([np.prod(fitting.shape) for fitting in fittings])
    parts = np.split(np.frombuffer(output, ">f4"), ends[:-1])
    return [
        part.reshape(fitting.shape).astype(np.float32)
        for part, fitting in zip(parts, fittings, strict=True)
    ]
