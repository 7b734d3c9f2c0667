from pathlib import Path

import numpy as np
import pytest
from PIL import Image


@pytest.fixture
def paint():
    """Writes an image of one colour, whose red value identifies it."""

    def write(path, red, size=(8, 8), mode="RGB"):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new(mode, size, (red, 1, 2) if mode == "RGB" else red).save(path, "PNG")
        return path

    return write


@pytest.fixture
def pets(tmp_path, paint):
    """Class folders: cats with reds 0 to 9, and dogs with reds 100 to 109."""
    for number in range(10):
        paint(tmp_path / f"pets/cat/{number}.png", number)
        paint(tmp_path / f"pets/dog/{number}.png", 100 + number)
    return tmp_path / "pets"


@pytest.fixture
def seen():
    """{red value: class name} of a Data's named parts."""

    def look(data, *parts):
        found = {}
        for split in (getattr(data, part) for part in parts or ("train", "held_out")):
            reds = split.take(np.arange(len(split)))[:, 0, 0, 0].tolist()
            found |= dict(zip(reds, (data.classes[i] for i in split.labels), strict=True))
        return found

    return look


@pytest.fixture
def shared():
    folder = Path(__file__).resolve().parents[3] / "shared/data"
    if not folder.is_dir():
        pytest.skip("the sample data in ../shared/data is absent")
    return folder


@pytest.fixture
def table(tmp_path, paint):
    """Writes a table beside the images 0.png to 23.png, whose reds are their numbers."""
    for number in range(24):
        paint(tmp_path / f"set/{number}.png", number)

    def write(header, cells, name="labels.csv", delimiter=","):
        rows = [f"{number}.png{delimiter}{cell}" for number, cell in enumerate(cells)]
        (tmp_path / "set" / name).write_text("\n".join([header, *rows]) + "\n")
        return str(tmp_path / "set" / name)

    return write


@pytest.fixture
def rows_of():
    """A Data's labels as lists, in the order of its images' reds."""

    def look(data):
        images = data.train + data.held_out
        reds = images.take(np.arange(len(images)))[:, 0, 0, 0]
        return images.labels[np.argsort(reds)].tolist()

    return look
