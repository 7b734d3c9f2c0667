"""The arithmetic of examples/android, on a desktop's Java."""

import itertools
import shutil

import numpy as np
import pytest

from experiments.benchmarks.platforms import Fitting, fit_in_java, save_as_camera
from tests.photos import RESIZES, TWELVE_MEGAPIXELS, picture, pillows_pixels


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("javac"), reason="needs a JDK on the PATH")
def test_the_fitter_gives_pillows_pixels_in_every_orientation(tmp_path):
    photos = [
        save_as_camera(picture(size), tmp_path / f"{size[0]}-{turn}.jpg", turn)
        for size in ((301, 203), (13, 21))
        for turn in range(9)
    ]
    shapes = (24, 37, 3), (31, 16, 1)
    fittings = [Fitting(*case) for case in itertools.product(photos, shapes, RESIZES)]
    large = save_as_camera(picture(TWELVE_MEGAPIXELS), tmp_path / "large.jpg", 6)
    fittings.append(Fitting(large, (112, 224, 3), "stretch"))
    for fitting, pixels in zip(fittings, fit_in_java(fittings), strict=True):
        np.testing.assert_array_equal(pixels, pillows_pixels(*fitting), str(fitting))
