"""The formats of a file: how each is written, and run by its own engine."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.export import metadata, saved_models
from dvn_tf.export.contents import Contents
from dvn_tf.layers.lone_image import pad_lone_image
from dvn_tf.runtime.answers import is_scaled_by_unknown, unknown_output
from dvn_tf.runtime.engine import onnxruntime
from dvn_tf.spec.tasks import Task

Outputs = dict[str, np.ndarray]


@dataclass(frozen=True)
class Runner:
    """An opened file. Call it with any number of float32 images of `image_shape`, or grey ones."""

    image_shape: tuple[int, ...]
    run: Callable[[np.ndarray], Outputs]
    batch_size: int | None = None  # if the file has a fixed one

    def __call__(self, images: np.ndarray) -> Outputs:
        count, size = len(images), self.batch_size or len(images)
        filled = np.zeros((count + -count % size, *self.image_shape), np.float32)
        filled[:count] = images
        batches = [self.run(batch) for batch in np.split(filled, len(filled) // size)]
        return {name: np.concatenate([b[name] for b in batches])[:count] for name in batches[0]}

    def of_task(self, task: Task) -> "Runner":
        """One task's part of a file that holds several."""
        return Runner(self.image_shape, lambda images: outputs_of(task, self(images)))


@dataclass(frozen=True)
class Converter:
    """`suffix` follows `level-L` in the path. `needs` are modules of the extra of that name."""

    suffix: str
    write: Callable[[Contents, Path], None]
    open: Callable[[Path], Runner]
    needs: tuple[str, ...] = ()


def outputs_of(task: Task, together: Outputs) -> Outputs:
    """From a file of several tasks, one's outputs under the names that its own file would give."""
    outputs = {task.target.output_name: together[task.name]}
    if name := unknown_output(task):
        outputs[name] = together[name]
    return outputs


def answers_of(task: Task, outputs: Outputs) -> tuple[np.ndarray, np.ndarray | None]:
    """A file's outputs as the target decides on them, and `unknown` if that is apart.

    They come from its logits where those tell all.
    """
    target = task.target
    if is_scaled_by_unknown(task):
        has_answer = target.output_name in outputs  # A Keras file has only its logarithm.
        return outputs[target.output_name] if has_answer else np.exp(outputs["logits"]), None
    has_logits = "logits" in outputs
    values = target.activate(outputs["logits"]) if has_logits else outputs[target.output_name]
    name = unknown_output(task)
    return values, outputs[name] if name else None


def _write_saved_model(contents: Contents, path: Path) -> None:
    names = [output.name for output in contents.all_outputs()]
    saved_models.save(contents.keras_model(names), path)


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


def _write_keras(contents: Contents, path: Path) -> None:
    contents.keras_model([output.name for output in contents.all_outputs()]).save(path)


def _open_keras(path: Path) -> Runner:
    with tf.device("CPU"):
        model = keras.saving.load_model(path)

    def run(images: np.ndarray) -> Outputs:
        with tf.device("CPU"):
            outputs = pad_lone_image(model, images)
        named = outputs if isinstance(outputs, dict) else {"logits": outputs}
        return {name: value.numpy() for name, value in named.items()}

    return Runner(tuple(model.input_shape[1:]), run)


def _write_litert(contents: Contents, path: Path) -> None:
    from dvn_tf.export.litert import write_litert

    write_litert(contents, path)


def _open_litert(path: Path) -> Runner:
    """Runs a file from float pixels to float outputs, even if its own are int8."""
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(model_content=path.read_bytes()).get_signature_runner()
    given, returned = runner.get_input_details()["images"], runner.get_output_details()
    record = metadata.read(path)
    offsets = {level.output: level.output_offset for level in record.levels} if record else {}

    def run(images: np.ndarray) -> Outputs:
        if given["dtype"] == np.float32:
            return dict(runner(images=images))
        scale, zero = given["quantization"]
        outputs = runner(images=np.rint(images / scale + zero).clip(-128, 127).astype(np.int8))
        for name, details in returned.items():
            scale, zero = details["quantization"]
            outputs[name] = (outputs[name].astype(np.float32) - zero) * scale + offsets.get(name, 0)
        return dict(outputs)

    batch_size, *shape = given["shape_signature"].tolist()
    return Runner(tuple(shape), run, batch_size if batch_size > 0 else None)


def _write_onnx(contents: Contents, path: Path) -> None:
    from dvn_tf.export.onnx_files import write_onnx

    write_onnx(contents, path)


def _open_onnx(path: Path) -> Runner:
    session = onnxruntime().InferenceSession(path.read_bytes(), providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]

    def run(images: np.ndarray) -> Outputs:
        return dict(zip(names, session.run(names, {"images": images}), strict=True))

    batch_size, *shape = session.get_inputs()[0].shape
    return Runner(tuple(shape), run, batch_size if isinstance(batch_size, int) else None)


CONVERTERS = {
    "saved_model": Converter("/1", _write_saved_model, _open_saved_model),
    "keras": Converter(".keras", _write_keras, _open_keras),
    "litert": Converter(".tflite", _write_litert, _open_litert, ("ai_edge_litert.interpreter",)),
    "onnx": Converter(".onnx", _write_onnx, _open_onnx, ("onnx", "onnxruntime")),
}
