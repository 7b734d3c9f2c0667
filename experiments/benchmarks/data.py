"""How reading scales with the number of images, and how fast batches come from the cache.

    python -m experiments.benchmarks.data --cifar_png=DIR --tiny_imagenet=DIR

`--cifar_png` holds CIFAR-10 as train/CLASS/*.png. Without it, only listing and reading are timed,
on empty files and tiny photos that it makes. It takes a few minutes, on Linux.

Each read runs in a fresh process without TensorFlow, whose memory would hide any growth. Private
memory is RssAnon: it leaves out the mapped cache, which the system can take back at any time.
"""

import functools
import json
import os
import re
import shutil
import tempfile
import threading
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from PIL import Image

import dvn_tf as dvn
from experiments.benchmarks.processes import fresh

_CIFAR = flags.DEFINE_string("cifar_png", None, "CIFAR-10 as train/CLASS/*.png.")
_TINY = flags.DEFINE_string("tiny_imagenet", None, "Tiny ImageNet's folder; left out if not given.")
_IMAGES = flags.DEFINE_integer("images", 50_000, "The larger read; the smaller is a tenth of it.")
_LISTED = flags.DEFINE_integer("listed", 100_000, "The larger listing, beside a tenth of it.")
_PHOTOS = flags.DEFINE_integer("photos", 100_000, "The larger read of tiny photos, beside a tenth.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Reads of each folder; the median is shown.")
_BATCH = flags.DEFINE_integer("batch_size", 128, "Images in a batch.")
_BATCHES = flags.DEFINE_integer("batches", 300, "Batches timed from each input pipeline.")
_DTYPE = flags.DEFINE_string("dtype", "float32", "WRN-14-2's; use the quickest that the CPU has.")
_STEPS = flags.DEFINE_integer("steps", 20, "Training steps timed.")


def copy_sample(source: Path, count: int, out: Path) -> Path:
    """A folder with equally many images of each class. Copying also warms the system's cache."""
    classes = sorted(path for path in source.iterdir() if path.is_dir())
    for folder in classes:
        (out / folder.name).mkdir(parents=True)
        for file in sorted(folder.glob("*.png"))[: count // len(classes)]:
            shutil.copyfile(file, out / folder.name / file.name)
    return out


def tiny_photos(count: int, out: Path) -> Path:
    """Random 32-pixel JPEGs in ten classes. One in ten is a darker exposure of an earlier one."""
    for number in range(count):
        is_second = number % 10 == 9
        scene = number // 2 if is_second else number
        values = np.random.default_rng(scene).integers(0, 256, (12, 12, 3)) * (
            0.7 if is_second else 1
        )
        folder = out / str(scene // 10 % 10)
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(values.astype(np.uint8)).resize((32, 32)).save(folder / f"{number}.jpg")
    return out


def read(source: str, cache: str) -> dict[str, float]:
    """Reads a source into an empty cache, takes every training image, and reads it again."""
    os.environ["DVN_CACHE"] = cache
    load_data, peak, finished = dvn.load_data, 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.01):
            status = Path("/proc/self/status").read_text()
            peak = max(peak, int(re.findall(r"RssAnon:\s*(\d+)", status)[0]))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start, start_cpu = time.perf_counter(), time.process_time()
    data = load_data(source)
    first, first_cpu = time.perf_counter() - start, time.process_time() - start_cpu
    for row in range(0, len(data.train), 128):
        data.train.take(range(row, min(row + 128, len(data.train))))
    finished.set()
    watcher.join()
    start = time.perf_counter()
    load_data(source)
    return {
        "images": len(data.train) + len(data.held_out),
        "first_read_s": round(first, 2),
        "first_read_cpu_s": round(first_cpu, 2),
        "cached_read_s": round(time.perf_counter() - start, 2),
        "peak_private_mib": round(peak / 1024, 1),
    }


def read_afresh(source: Path, scratch: Path, repeats: int) -> dict[str, float]:
    results = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory(dir=scratch) as cache:
            results.append(fresh(read, str(source), cache))
    return {key: sorted(result[key] for result in results)[repeats // 2] for key in results[0]}


def ratios(small: dict[str, float], large: dict[str, float]) -> dict[str, float]:
    return {key: round(large[key] / max(small[key], 0.01), 2) for key in small}


def listing_seconds(folder: Path, count: int) -> dict[str, float]:
    """The quickest of a few listings, without decoding, of the same files in three ways."""
    from dvn_tf.data.readers import read_source
    from dvn_tf.data.source import parse_source
    from dvn_tf.spec.progress import silent

    labels = {f"{'abcdefghij'[n % 10]}_{n}.jpg": "abcdefghij"[n % 10] for n in range(count)}
    for name, label in labels.items():
        (folder / label).mkdir(parents=True, exist_ok=True)
        (folder / label / name).touch()
    table = folder.with_suffix(".csv")
    table.write_text("file,label\n" + "".join(f"{name},{labels[name]}\n" for name in labels))
    sources = {
        "class_folders": parse_source(str(folder)),
        "file_names": parse_source(f"{folder},labels_from=file_name"),
        "bare_names_in_a_table": parse_source(f"{table},root={folder}"),
    }
    runs = {way: functools.partial(read_source, s, (), silent) for way, s in sources.items()}
    return {
        way: round(
            min(timeit.repeat(run, "import gc; gc.enable()", repeat=_REPEATS.value, number=1)), 3
        )
        for way, run in runs.items()
    }


def images_per_second(dataset: Any) -> float:
    batches = iter(dataset)
    next(batches)
    start = time.perf_counter()
    for _ in range(_BATCHES.value):
        next(batches)
    return _BATCHES.value * _BATCH.value / (time.perf_counter() - start)


def rates(folder: Path) -> dict[str, float]:
    """Images a second: ours with crops and flips, Keras' without, and the network's appetite."""
    import keras

    from dvn_tf.data.batches import training_batches

    batches = training_batches({"a": dvn.load_data(folder)}, batch_size=_BATCH.value, seed=0)
    ours = images_per_second(batches)
    stock = keras.utils.image_dataset_from_directory(
        folder, image_size=(32, 32), batch_size=_BATCH.value, seed=0, verbose=False
    )
    theirs = images_per_second(stock.repeat())

    task = dvn.Task("a", classes=10, image_shape=(32, 32, 3))
    net = dvn.VirtualNetwork([task], backbone="wrn-14-2", dtype=_DTYPE.value)
    net.compile(optimizer=keras.optimizers.SGD(0.01, momentum=0.9, nesterov=True))
    ends: list[float] = []
    clock = keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: ends.append(time.perf_counter())
    )
    # The first steps trace and warm up.
    net.fit(batches, steps_per_epoch=_STEPS.value + 3, verbose=0, callbacks=[clock], shuffle=False)
    consumed = _STEPS.value * _BATCH.value / (ends[-1] - ends[2])
    return {
        "cache_images_per_s": round(ours),
        "keras_images_per_s": round(theirs),
        "wrn_14_2_images_per_s": round(consumed),
        "cache_over_keras": round(ours / theirs, 1),
        "cache_over_wrn_14_2": round(ours / consumed, 1),
    }


def main(argv: list[str]) -> None:
    def show(name: str, figures: dict[str, float]) -> None:
        print(json.dumps({"case": name, **figures}), flush=True)

    with tempfile.TemporaryDirectory() as temporary:
        scratch, reads = Path(temporary), []
        counts = (_LISTED.value // 10, _LISTED.value)
        few, many = (listing_seconds(scratch / f"listed{count}", count) for count in counts)
        show(f"seconds to list {counts[0]:,} files", few)
        show(f"seconds to list {counts[1]:,} files", many)
        show("larger over smaller", {way: round(many[way] / few[way], 1) for way in few})
        for count in (_PHOTOS.value // 10, _PHOTOS.value):
            folder = tiny_photos(count, scratch / f"photos{count}")
            reads.append(read_afresh(folder, scratch, _REPEATS.value))
            show("tiny photos", reads[-1])
        show("larger over smaller", ratios(*reads))
        if not _CIFAR.value:
            return
        for count in (_IMAGES.value // 10, _IMAGES.value):
            folder = copy_sample(Path(str(_CIFAR.value), "train"), count, scratch / str(count))
            reads.append(read_afresh(folder, scratch, _REPEATS.value))
            show("CIFAR-10 as PNG files", reads[-1])
        show("larger over smaller", ratios(*reads[-2:]))
        if _TINY.value:
            show("Tiny ImageNet", read_afresh(Path(_TINY.value), scratch, 1))
        os.environ["DVN_CACHE"] = str(scratch / "cache")
        show("batches", rates(folder))


if __name__ == "__main__":
    app.run(main)
