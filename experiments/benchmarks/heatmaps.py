"""How often a heat map's peak lies on a small mark that was pasted on a real photo.

    python -m experiments.benchmarks.heatmaps --photos=flowers --photos=trash --out=marks

Each task learns to tell photos with a mark from photos without. It is then asked about marked
photos of the test split, which are stored under each of the eight EXIF orientations in turn.
It takes a few minutes on 2 cores.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags
from PIL import ExifTags, Image, ImageDraw, ImageOps

import dvn_tf as dvn
from experiments.benchmarks.orientations import STORED_AS

Box = tuple[float, float, float, float]  # left, top, right and bottom, as shares of the photo

HEIGHT = 224
WIDTHS = {"stretch": 300, "crop": 400, "pad": 400}


def write_photos(
    photos: Sequence[Path], folder: Path, resize: str, mark: int = 0
) -> dict[str, Box]:
    """Writes copies of the photos, with a square of `mark` pixels. Returns each one's box."""
    rng, width, side = np.random.default_rng(len(photos)), WIDTHS[resize], mark
    margin = (width - HEIGHT) // 2 if resize == "crop" else 0  # A crop would cut the mark off.
    folder.mkdir(parents=True, exist_ok=True)
    boxes = {}
    for number, source in enumerate(photos):
        photo = ImageOps.fit(Image.fromarray(dvn.read_image(source)), (width, HEIGHT))
        path, orientation, exif = folder / f"{number}.jpg", number % 8 + 1, Image.Exif()
        if mark:
            x, y = (
                int(rng.integers(margin, width - margin - side)),
                int(rng.integers(HEIGHT - side)),
            )
            ImageDraw.Draw(photo).rectangle((x, y, x + side - 1, y + side - 1), "magenta")
            boxes[str(path)] = (x / width, y / HEIGHT, (x + side) / width, (y + side) / HEIGHT)
        exif[ExifTags.Base.Orientation] = orientation
        stored = photo.transpose(STORED_AS[orientation]) if orientation > 1 else photo
        stored.save(path, quality=92, exif=exif)
    return boxes


def is_inside(peak: Sequence[float], box: Box) -> bool:
    """Whether a point lies in a box, with no allowance."""
    return box[0] <= peak[0] <= box[2] and box[1] <= peak[1] <= box[3]


def shuffled(folders: Sequence[str | Path], split: str) -> list[Path]:
    """One split's photos, in a fixed random order."""
    found = sorted(path for folder in folders for path in Path(folder, split).rglob("*.jpg"))
    return [found[at] for at in np.random.default_rng(0).permutation(len(found))]


def main(_: Sequence[str]) -> None:
    given = flags.FLAGS
    out, train = Path(given.out), shuffled(given.photos, "train")[: 2 * given.each]
    test, tasks = shuffled(given.photos, "test")[: 2 * given.asked], {}
    boxes: dict[str, Box] = {}
    for resize in WIDTHS:
        for split, photos in (("train", train), ("test", test)):
            write_photos(photos[::2], out / resize / split / "clean", resize)
            boxes |= write_photos(photos[1::2], out / resize / split / "marked", resize, given.mark)
        tasks[resize] = f"{out / resize},resize={resize}"
    for scored in dvn.train(tasks, out / "run", pretrained=given.pretrained):
        task, level = scored["task"], scored["level"]
        asked = out / task / "test/marked"
        rows = dvn.predict(out / "run", asked, task, level=level, heatmaps=out / f"level{level}")
        hits = np.array([is_inside(row["peak"], boxes[row["path"]]) for row in rows])
        found = np.array([row["label"] == "marked" for row in rows])
        print(
            f"{task}, level {level}: accuracy {scored['accuracy']:.1%}; the peak is on the mark in "
            f"{hits.sum()} of {len(hits)}, and in {hits[found].sum()} of the {found.sum()} that "
            'were answered "marked"'
        )


if __name__ == "__main__":
    flags.DEFINE_multi_string("photos", None, "A folder with train and test.", required=True)
    flags.DEFINE_string("out", None, "A folder for the photos and the run.", required=True)
    flags.DEFINE_string("pretrained", "mobilenetv4-small", "The backbone.")
    flags.DEFINE_integer("mark", 25, "The mark's side, in photos that are 224 pixels high.")
    flags.DEFINE_integer("each", 250, "Training photos with a mark, and without.")
    flags.DEFINE_integer("asked", 100, "Test photos with a mark, and without.")
    app.run(main)
