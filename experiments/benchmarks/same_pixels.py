"""Compares the web page, the Android example and MediaPipe with `dvn predict`, on large photos.

    python -m experiments.benchmarks.same_pixels --run=runs/photos --photos=photos/flowers/test

Each photo is enlarged to 12 megapixels, given a sensor's noise, and stored as a JPEG under one of
the eight EXIF orientations. It needs Chromium, npm and a JDK, and takes about five minutes.
MediaPipe sends metrics to Google, unless the machine is offline.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from absl import app, flags
from PIL import Image

import dvn_tf as dvn
from dvn_tf.images.files import find_images
from dvn_tf.images.pixels import fit_image
from experiments.benchmarks import platforms
from experiments.benchmarks.timing import Line, print_lines

_RUN = flags.DEFINE_string("run", None, "A run whose tasks take RGB photos.", required=True)
_PHOTOS = flags.DEFINE_multi_string("photos", None, "A folder of photos.", required=True)
_COUNT = flags.DEFINE_integer("count", 48, "How many of the photos to use.", lower_bound=1)

SIZE = (4032, 3024)
NOISE = 8  # the standard deviation, of 255
Answers = list[np.ndarray]  # for each task, the probabilities [photos, classes]


def large_photos(sources: Sequence[Path], folder: Path) -> list[Path]:
    rng, photos = np.random.default_rng(0), []
    noise = rng.normal(0, NOISE, (*SIZE[::-1], 3)).astype(np.int16)
    for number, index in enumerate(rng.permutation(len(sources))[: _COUNT.value]):
        smooth = np.asarray(Image.fromarray(dvn.read_image(sources[index])).resize(SIZE))
        photo = Image.fromarray((smooth + noise).clip(0, 255).astype(np.uint8))
        path = folder / f"{number}.jpg"
        photos.append(platforms.save_as_camera(photo, path, 1 + number % 8, quality=92))
    return photos


def by_predict(tasks: Sequence[dvn.Task], images: Sequence[Path | np.ndarray]) -> Answers:
    rows = dvn.predict(_RUN.value, images)
    return [
        np.array([list(row["probabilities"].values()) for row in rows if row["task"] == task.name])
        for task in tasks
    ]


def in_page(folder: Path, photos: Sequence[Path]) -> Answers:
    dvn.export_model(_RUN.value, folder / "site", "web")
    with platforms.served(folder) as address, platforms.chromium() as browser:
        browser.get(f"{address}site/")
        found = [platforms.classify_in_page(browser, f"../{photo.name}") for photo in photos]
    return [np.array(task) for task in zip(*found, strict=True)]


def in_litert(tasks: Sequence[dvn.Task], folder: Path, images: Sequence[np.ndarray]) -> Answers:
    from ai_edge_litert.interpreter import Interpreter

    [row, *_] = dvn.export_model(_RUN.value, folder / "litert", "litert", together=True)
    run = Interpreter(row["path"]).get_signature_runner()
    found = [run(images=image[None]) for image in images]
    return [np.concatenate([outputs[task.name] for outputs in found]) for task in tasks]


def mediapipe(net: dvn.VirtualNetwork, folder: Path) -> Callable[[Iterator[np.ndarray]], Answers]:
    """Exports each task's top level, and gives the call that runs those files."""
    import mediapipe as mp

    paths = []
    for task in net.tasks:
        top = max(net.layout.levels(task.name))
        [row] = dvn.export_model(net, folder / "mediapipe", "mediapipe", task=task.name, level=top)
        paths.append(row["path"])

    def run(images: Iterator[np.ndarray]) -> Answers:
        classifiers = list(map(mp.tasks.vision.ImageClassifier.create_from_model_path, paths))
        answers: list[list[list[float]]] = [[] for _ in paths]
        for pixels in images:
            image = mp.Image(mp.ImageFormat.SRGB, pixels.astype(np.uint8))
            for classifier, rows in zip(classifiers, answers, strict=True):
                categories = classifier.classify(image).classifications[0].categories
                rows.append([c.score for c in sorted(categories, key=lambda c: c.index)])
        for classifier in classifiers:
            classifier.close()
        return list(map(np.array, answers))

    return run


def differences(found: Answers, wanted: Answers) -> tuple[float, float]:
    """The % of answers that differ, and the largest gap between probabilities, in points."""
    pairs = list(zip(found, wanted, strict=True))
    changed = np.mean([ours.argmax(1) != theirs.argmax(1) for ours, theirs in pairs])
    return 100 * float(changed), 100 * max(np.abs(ours - theirs).max() for ours, theirs in pairs)


def lines(folder: Path) -> Iterator[Line]:
    net = dvn.load(_RUN.value)
    first, photos = net.tasks[0], large_photos(find_images(_PHOTOS.value), folder)
    wanted, in_mediapipe = by_predict(net.tasks, photos), mediapipe(net, folder)
    resize = first.preprocessing.resize
    # `predict` decodes a large JPEG at a fraction of its size. Training decodes all of it.
    whole = [fit_image(dvn.read_image(photo), first.image_shape, resize) for photo in photos]
    as_trained = by_predict(net.tasks, whole)
    fitted = platforms.fit_in_java(
        [platforms.Fitting(photo, first.image_shape, resize) for photo in photos]
    )
    for what, found in (
        ("the page", in_page(folder, photos)),
        ("PhotoFitter and LiteRT", in_litert(net.tasks, folder, fitted)),
        ("PhotoFitter and MediaPipe", in_mediapipe(iter(fitted))),
    ):
        changed, gap = differences(found, wanted)
        yield f"{what}: other answers, %", changed, "<=", 1
        yield "  largest gap in a probability, points", gap, "<=", 5
        yield "  the same, against training's pixels", differences(found, as_trained)[1], "<=", 0.1
    changed, gap = differences(in_mediapipe(map(dvn.read_image, photos)), wanted)
    print(f"Where MediaPipe shrinks the upright photo itself: {changed:.1f}%, {gap:.1f} points.")


def main(argv: Sequence[str]) -> int:
    if argv[1:]:
        raise app.UsageError(f"this takes flags only; got {argv[1]!r}")
    with tempfile.TemporaryDirectory() as folder:
        return print_lines(lines(Path(folder)))


if __name__ == "__main__":
    app.run(main)
