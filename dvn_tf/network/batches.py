"""Reads and checks the batches that `fit`, `evaluate` and `predict` are given."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.tasks import Task

ByTask = dict[str, tf.Tensor]
_FORM = "a batch must be {task name: (images, labels)} or {task name: (images, labels, weights)}"


class Batch(NamedTuple):
    """Keras' x, y and sample_weight, each by task name. A task may have no weights."""

    images: ByTask
    labels: ByTask
    weights: ByTask


def unpack(architecture: Architecture, data: Any) -> Batch:
    """Takes {task: (images, labels[, weights])}, or Keras' own (x, y[, weights]) by task."""
    x, y, weights = keras.utils.unpack_x_y_sample_weight(data)
    if y is not None and not isinstance(x, Mapping) and len(architecture.tasks) == 1:
        x = {1: (x, y, weights)}
    elif isinstance(x, Mapping) and isinstance(y, Mapping) and x.keys() == y.keys():
        if not (weights is None or (isinstance(weights, Mapping) and weights.keys() <= x.keys())):
            raise DvnError("sample_weight must be {task name: weights}, like x and y")
        x = {name: (x[name], y[name], (weights or {}).get(name)) for name in x}
    elif y is not None or weights is not None:
        raise DvnError(_FORM)
    if not (x and isinstance(x, Mapping)):
        raise DvnError(_FORM)
    batch = Batch({}, {}, {})
    for name, given in x.items():
        if not (isinstance(given, tuple | list) and len(given) in (2, 3)):
            raise DvnError(_FORM)
        task, (images, labels, weights) = architecture.task(name), (*given, None)[:3]
        batch.images[task.name] = checked_images(task, images)
        with tf.device("CPU"):  # An assertion would otherwise wait for the GPU.
            batch.labels[task.name] = _checked_labels(task, tf.convert_to_tensor(labels))
        if weights is not None:
            batch.weights[task.name] = tf.cast(tf.reshape(weights, [-1]), tf.float32)
    return batch


def checked_images(task: Task, images: Any) -> tf.Tensor:
    """Refuses images of another shape than the task's."""
    images = tf.convert_to_tensor(images)
    if not images.shape.is_compatible_with((None, *task.image_shape)):
        raise DvnError(
            f"images must have the shape (batch, {', '.join(map(str, task.image_shape))}) "
            f'for task "{task.name}"; got {images.shape}'
        )
    return tf.ensure_shape(images, (None, *task.image_shape))


def _checked_labels(task: Task, labels: tf.Tensor) -> tf.Tensor:
    """Class numbers [batch], or float32 shares [batch, classes]."""
    if task.target.label_dtype == "float32":
        return _checked_rows(task, labels)
    rule = (
        f'labels must be class numbers from 0 to {len(task.classes) - 1} for task "{task.name}", '
        f"or a row of {len(task.classes)} shares for each image"
    )
    if labels.shape.rank == 2 and labels.shape[1] == len(task.classes):
        return tf.cast(labels, tf.float32)
    if labels.dtype == tf.string or ((labels.shape.rank or 0) > 1 and labels.shape[1:] != (1,)):
        raise DvnError(f"{rule}; got {labels.dtype.name} of the shape {labels.shape}")
    labels = tf.reshape(labels, [-1])
    numbers = tf.cast(labels, task.target.label_dtype)
    sound = (
        (tf.cast(numbers, labels.dtype) == labels) & (numbers >= 0) & (numbers < len(task.classes))
    )
    first_bad = labels[tf.argmin(tf.cast(sound, tf.int32))]
    # It goes first, or the loss's own complaint might.
    checked = tf.debugging.Assert(tf.reduce_all(sound), [f"{rule}; got", first_bad])
    with tf.control_dependencies([checked]):
        return tf.where(sound, numbers, -1)  # XLA drops assertions, and gives -1 a loss of NaN.


def _checked_rows(task: Task, labels: tf.Tensor) -> tf.Tensor:
    """float32 [batch, outputs]. With one output, that axis may be left out."""
    size = task.target.size
    fits = labels.shape.is_compatible_with((None, size)) or (labels.shape.rank, size) == (1, 1)
    if labels.dtype == tf.string or not fits:
        raise DvnError(
            f'labels must be numbers of the shape (batch, {size}) for task "{task.name}"; '
            f"got {labels.dtype.name} of the shape {labels.shape}"
        )
    return tf.reshape(tf.cast(labels, tf.float32), (-1, size))


@contextlib.contextmanager
def explaining_bad_labels() -> Iterator[None]:
    """Turns the check of labels, which runs inside the graph, into a message."""
    try:
        yield
    except tf.errors.InvalidArgumentError as error:
        if found := re.search(r"(labels must be class .*?; got)\W*?(-?[\w.]+)", error.message):
            raise DvnError(" ".join(found.groups()).replace('\\"', '"')) from error
        raise


def resize_images(images: tf.Tensor, shape: tuple[int, int, int]) -> tf.Tensor:
    """Brings the new task's images to an old task's size and colours."""
    images = tf.cast(images, tf.float32)
    for axis, size in ((1, shape[0]), (2, shape[1])):
        if (side := images.shape[axis]) != size:
            # Resizing with antialiasing has no GPU kernel, but along an axis it is this matrix.
            with tf.init_scope(), tf.device("CPU"):
                weights = tf.image.resize(tf.eye(side)[..., None], (size, side), antialias=True)
            images = tf.einsum(
                "nhwc,th->ntwc" if axis == 1 else "nhwc,tw->nhtc", images, weights[..., 0]
            )
    if images.shape[3] != shape[2]:
        convert = tf.image.rgb_to_grayscale if shape[2] == 1 else tf.image.grayscale_to_rgb
        images = convert(images)
    return images
