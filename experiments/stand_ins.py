"""A few images of noise in each data set's official layout, for the `smoke` scale."""

from pathlib import Path

import numpy as np
from PIL import Image


def write_stand_ins(folder: Path) -> None:
    """Fills an empty folder, as the official downloads would."""
    rng = np.random.default_rng(0)

    def noise(*shape: int) -> np.ndarray:
        return rng.integers(0, 256, shape, np.uint8)

    def write(name: str, *columns: np.ndarray) -> None:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.column_stack(columns).astype(np.uint8).tofile(folder / name)

    ten = np.arange(10)
    for name in (*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"):
        write(f"cifar-10-batches-bin/{name}.bin", ten, noise(10, 3 * 32 * 32))
    for part in ("train", "test"):
        write(f"cifar-100-binary/{part}.bin", ten // 5, ten, noise(10, 3 * 32 * 32))
        write(f"stl10_binary/{part}_X.bin", noise(10, 3 * 96 * 96))
        write(f"stl10_binary/{part}_y.bin", ten + 1)

    tiny, names = folder / "tiny-imagenet-200", [f"n{number:08d}" for number in range(200)]
    for name in names:
        for path in (tiny / f"train/{name}/images/{name}_0.JPEG", tiny / f"val/images/{name}.JPEG"):
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(noise(64, 64, 3)).save(path)
    lines = (f"{name}.JPEG\t{name}\t0\t0\t63\t63\n" for name in names)
    (tiny / "val/val_annotations.txt").write_text("".join(lines))
