"""Makes the Fashion-MNIST sample that `dvn demo` trains on.

    apt-get install dataset-fashion-mnist
    python -m experiments.make_demo_sample

It takes a few seconds, and writes the same files every time: the first images of each class in
the official training and test sets, as IDX files packed with xz.
"""

import gzip
import lzma
from pathlib import Path

import numpy as np
from absl import app, flags

from dvn_tf.data.demo import SAMPLE, TASKS

_SOURCE = flags.DEFINE_string(
    "source", "/usr/share/datasets/fashion-mnist", "The folder of the four official .gz files."
)
_OUT = flags.DEFINE_string("out", str(SAMPLE), "The folder to write to.")

CLASSES: tuple[str, ...] = ("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat")
CLASSES += ("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot")
IMAGES_PER_TASK = {"train": 3600, "t10k": 1008}


def write_idx(path: Path, array: np.ndarray) -> None:
    header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
    # A pixel is best predicted from its neighbour's high bits, wherever it lies in the file.
    filters = [{"id": lzma.FILTER_LZMA2, "preset": 6 | lzma.PRESET_EXTREME, "lc": 4, "pb": 0}]
    path.write_bytes(lzma.compress(header + array.tobytes(), filters=filters))


def main(argv: list[str]) -> None:
    source, out = Path(_SOURCE.value), Path(_OUT.value)
    out.mkdir(parents=True, exist_ok=True)
    for part, count in IMAGES_PER_TASK.items():
        names = f"{part}-images-idx3-ubyte", f"{part}-labels-idx1-ubyte"
        raw = [gzip.decompress((source / f"{name}.gz").read_bytes()) for name in names]
        images = np.frombuffer(raw[0], np.uint8, offset=16).reshape(-1, 28, 28)
        labels = np.frombuffer(raw[1], np.uint8, offset=8)
        firsts = [
            np.flatnonzero(labels == label)[: count // len(task)]
            for task in TASKS.values()
            for label in task
        ]
        rows = np.sort(np.concatenate(firsts))
        write_idx(out / f"{names[0]}.xz", images[rows])
        write_idx(out / f"{names[1]}.xz", labels[rows])
    (out / "classes.txt").write_text("\n".join(CLASSES) + "\n")
    print(f"{out}: {sum(file.stat().st_size for file in out.iterdir()):,} bytes")


if __name__ == "__main__":
    app.run(main)
