"""The formats of a single (task, level): how each is written, and run by its own engine."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.layers.lone_image import pad_lone_image
from dvn_tf.layers.windows import FLOAT32
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.runtime.engine import onnxruntime
from dvn_tf.spec.targets import Target
from dvn_tf.spec.tasks import Task

Outputs = dict[str, np.ndarray]
Write = Callable[[VirtualNetwork, int, int, Path], None]
"""Writes one (task, level) of a network to a path."""


@dataclass(frozen=True)
class Runner:
    """An opened file. Call it with float32 images of `image_shape`."""

    image_shape: tuple[int, ...]
    run: Callable[[np.ndarray], Outputs]

    def __call__(self, images: np.ndarray) -> Outputs:
        return self.run(images)

    def of_task(self, task: Task) -> "Runner":
        """One task's part of a file that holds several."""
        return Runner(
            self.image_shape, lambda images: {task.target.output_name: self(images)[task.name]}
        )


@dataclass(frozen=True)
class Converter:
    """`suffix` follows `level-L` in the path. `needs` are modules of the extra of that name."""

    suffix: str
    write: Write
    open: Callable[[Path], Runner]
    needs: tuple[str, ...] = ()


def activated(target: Target, outputs: Outputs) -> np.ndarray:
    """A file's answers. They come from its logits if it has those, which int8 holds finer."""
    return (
        target.activate(outputs["logits"]) if "logits" in outputs else outputs[target.output_name]
    )


def with_named_outputs(net: VirtualNetwork, task: int, level: int) -> keras.Model:
    """One level in Keras' own layers, which gives its logits and its target's outputs by name."""
    model, target = net.extract(task, level), net.tasks[task - 1].target
    outputs = keras.layers.Activation(target.activation, **FLOAT32)(model.output)
    named = {"logits": model.output, target.output_name: outputs}
    return keras.Model(model.input, named, **FLOAT32)


def _serving(model: keras.Model) -> Any:
    signature = [tf.TensorSpec(model.input_shape, tf.float32, name="images")]
    return tf.function(
        lambda images: model(images, training=False), input_signature=signature, autograph=False
    )


def _write_saved_model(model: keras.Model, path: Path) -> None:
    # Tracking the variables alone, and not the model as well, stores each of them once.
    module = tf.Module()
    module.weights = [weight.value for weight in model.weights]
    module.serve = _serving(model)
    try:
        tf.saved_model.save(module, str(path), signatures={"serving_default": module.serve})
    except tf.errors.OpError as error:  # how TensorFlow reports a full disk
        raise OSError(error.message) from error


def _open_saved_model(path: Path) -> Runner:
    with tf.device("CPU"):
        loaded = tf.saved_model.load(str(path))

    def serve(images: tf.Tensor) -> dict[str, tf.Tensor]:
        return loaded.signatures["serving_default"](images=images)

    def run(images: np.ndarray) -> Outputs:
        with tf.device("CPU"):
            outputs = pad_lone_image(serve, tf.constant(images))
        return {name: value.numpy() for name, value in outputs.items()}

    _, given = loaded.signatures["serving_default"].structured_input_signature
    return Runner(tuple(given["images"].shape[1:]), run)


def _write_keras(net: VirtualNetwork, task: int, level: int, path: Path) -> None:
    net.extract(task, level).save(path)


def _open_keras(path: Path) -> Runner:
    with tf.device("CPU"):
        model = keras.saving.load_model(path)

    def run(images: np.ndarray) -> Outputs:
        with tf.device("CPU"):
            return {"logits": pad_lone_image(model, images).numpy()}

    return Runner(tuple(model.input_shape[1:]), run)


def write_litert(model: keras.Model, path: Path, calibration: np.ndarray | None = None) -> None:
    """With calibration images, every tensor is an integer, the input and outputs too."""
    with tempfile.TemporaryDirectory() as folder:
        _write_saved_model(model, Path(folder))
        converter = tf.lite.TFLiteConverter.from_saved_model(folder)
        if calibration is not None:

            def batches() -> Iterator[list[np.ndarray]]:
                return ([image[None].astype(np.float32)] for image in calibration)

            converter.optimizations = [tf.lite.Optimize.DEFAULT]
            converter.representative_dataset = batches
            converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
            converter.inference_input_type = converter.inference_output_type = tf.int8
        path.write_bytes(converter.convert())


def open_litert(path: Path) -> Runner:
    """Runs a float or an int8 file, from float pixels to float outputs."""
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(model_content=path.read_bytes()).get_signature_runner()
    given, returned = runner.get_input_details()["images"], runner.get_output_details()

    def run(images: np.ndarray) -> Outputs:
        if given["dtype"] == np.float32:
            return dict(runner(images=images.astype(np.float32)))
        scale, zero = given["quantization"]
        outputs = runner(images=np.rint(images / scale + zero).clip(-128, 127).astype(np.int8))
        for name, details in returned.items():
            scale, zero = details["quantization"]
            outputs[name] = (outputs[name].astype(np.float32) - zero) * scale
        return dict(outputs)

    return Runner(tuple(given["shape"][1:].tolist()), run)


def _write_onnx(net: VirtualNetwork, task: int, level: int, path: Path) -> None:
    from dvn_tf.export.graphs import Graph
    from dvn_tf.export.stages import Level

    graph, one = Graph(), Level(net.body, task, level)
    one.add_outputs(graph, one.whole(graph), net.tasks[task - 1].target.size)
    path.write_bytes(graph.serialised())


def _open_onnx(path: Path) -> Runner:
    session = onnxruntime().InferenceSession(path.read_bytes(), providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]

    def run(images: np.ndarray) -> Outputs:
        return dict(zip(names, session.run(names, {"images": images}), strict=True))

    return Runner(tuple(session.get_inputs()[0].shape[1:]), run)


def _from_keras(write: Callable[[keras.Model, Path], None]) -> Write:
    return lambda net, task, level, path: write(with_named_outputs(net, task, level), path)


CONVERTERS = {
    "saved_model": Converter("/1", _from_keras(_write_saved_model), _open_saved_model),
    "keras": Converter(".keras", _write_keras, _open_keras),
    "litert": Converter(
        ".tflite", _from_keras(write_litert), open_litert, ("ai_edge_litert.interpreter",)
    ),
    "onnx": Converter(".onnx", _write_onnx, _open_onnx, ("onnx", "onnxruntime")),
}
