"""Measures several tasks on one pretrained trunk: their speed in a float32 bundle.

    dvn train --pretrained=mobilenetv2 --task=flowers=... --task=trash=... --task=steel=... \
        --run_dir=runs/photos
    python -m experiments.benchmarks.device --run=runs/photos

Timings are for one image on one thread, and those that are compared take turns.
"""

import functools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

import dvn_tf as dvn
from dvn_tf.runtime import Runtime
from experiments.benchmarks.processes import fresh
from experiments.benchmarks.timing import Line, in_turns, onnx_model, print_lines

_RUN = flags.DEFINE_string("run", None, "A run of --pretrained=mobilenetv2.", required=True)
_ROUNDS = flags.DEFINE_integer("rounds", 100, "Turns that each timing takes.", lower_bound=1)


def prepare(run: str, folder: Path) -> tuple[int, ...]:
    """Writes the bundle, and Keras' own MobileNetV2 for each task. Returns the images' shape."""
    import keras
    import tensorflow as tf
    import tf2onnx

    dvn.export_model(run, folder / "bundle", "bundle")
    for number, task in enumerate(dvn.load(run).tasks):
        model = keras.applications.MobileNetV2(
            task.image_shape, weights=None, classes=len(task.classes)
        )
        for layer in model.layers:  # Otherwise the maps fade to denormal numbers, which are slow.
            if isinstance(layer, keras.layers.BatchNormalization):
                layer.beta.assign(np.full(layer.beta.shape, 0.5))
        given = [tf.TensorSpec((1, *task.image_shape), name="images")]
        path = str(folder / f"stock{number}.onnx")
        tf2onnx.convert.from_function(tf.function(model), given, opset=17, output_path=path)
    return task.image_shape


def speed(run: str, folder: Path) -> Iterator[Line]:
    shape = fresh(prepare, run, folder)
    image = np.random.default_rng(0).integers(0, 256, (1, *shape), np.uint8)
    stock = [onnx_model(path, image / 127.5 - 1) for path in folder.glob("stock*.onnx")]
    with Runtime(folder / "bundle") as runtime:
        levels = runtime.activate({row["task"]: row["level"] for row in dvn.info(run)})
        calls: list[Callable[[], object]] = [
            functools.partial(runtime.predict_all, image),
            functools.partial(runtime.predict, next(iter(levels)), image),
            lambda: [model() for model in stock],
        ]
        every, one, apart = in_turns(calls, _ROUNDS.value)
    yield f"predict_all / one task ({every:.2f} / {one:.2f} ms)", every / one, "<=", 1.15
    yield f"{len(stock)} stock models ({apart:.2f} ms) / predict_all", apart / every, ">=", 2.5


def main(argv: Sequence[str]) -> int:
    if argv[1:]:
        raise app.UsageError(f"this takes flags only; got {argv[1]!r}")
    with tempfile.TemporaryDirectory() as folder:
        return print_lines(speed(_RUN.value, Path(folder)))


if __name__ == "__main__":
    app.run(main)
