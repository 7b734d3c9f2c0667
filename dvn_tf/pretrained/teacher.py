"""The teacher: a large, frozen network whose features label photos. It is never shipped."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import safetensors.numpy
import tensorflow as tf

from dvn_tf.errors import DvnError
from dvn_tf.pretrained import dinov2, hub
from dvn_tf.spec.settings import DEFAULT_TEACHER
from dvn_tf.storage.files import user_path
from dvn_tf.storage.records import PretrainedRecord

PATCHES = 144
"""About so many patches cover a photo, in its proportions. A square one has 168 × 168 pixels."""
_REPOSITORY = f"facebook/{DEFAULT_TEACHER}"
_FILE, _CONFIG = "model.safetensors", "config.json"


@dataclass(frozen=True)
class Teacher:
    """DINOv2's published weights. `fingerprint` is the digest of their file."""

    source: str
    fingerprint: str
    tensors: dinov2.Tensors = field(repr=False)
    _graphs: dict[tuple[int, int], Callable[[tf.Tensor], tf.Tensor]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        """How many features an image has."""
        return 2 * len(self.tensors["layernorm.bias"])

    def features(self, images: np.ndarray) -> np.ndarray:
        """[n, width] of uint8 images [n, h, w, 1 or 3]."""
        stretch = math.sqrt(images.shape[1] / images.shape[2])
        grid = tuple(max(1, round(math.sqrt(PATCHES) * each)) for each in (stretch, 1 / stretch))
        rows, columns = grid
        if (rows, columns) not in self._graphs:
            model = dinov2.build(self.tensors, rows, columns)
            signature = [tf.TensorSpec(model.input_shape)]
            self._graphs[rows, columns] = tf.function(
                lambda x: model(x), input_signature=signature, autograph=False
            )
        size = rows * dinov2.PATCH, columns * dinov2.PATCH
        pixels = tf.image.resize(images, size, "bicubic", antialias=True)
        pixels = tf.broadcast_to(tf.clip_by_value(pixels, 0, 255), (len(images), *size, 3))
        return np.asarray(self._graphs[rows, columns](pixels))

    def record(self) -> PretrainedRecord:
        """Where the weights came from, and their digest."""
        return PretrainedRecord(source=self.source, fingerprint=self.fingerprint)


def read_teacher(source: str) -> Teacher:
    """Takes "dinov2-small", or a folder with the two files of a DINOv2 from Hugging Face."""
    folder = user_path(source)
    if source in (DEFAULT_TEACHER, _REPOSITORY) and not (folder / _FILE).exists():
        path, config = (hub.download(_REPOSITORY, name, "teacher") for name in (_FILE, _CONFIG))
    elif (folder / _FILE).is_file():
        path, config = folder / _FILE, folder / _CONFIG
    else:
        raise DvnError(
            f"teacher must be {DEFAULT_TEACHER}, none, or a folder with the {_FILE} and {_CONFIG} "
            f'of a DINOv2; there is no "{folder / _FILE}"'
        )
    try:
        content = path.read_bytes()
        stored = safetensors.numpy.load(content)
    except (OSError, KeyError, TypeError, safetensors.SafetensorError) as error:
        raise DvnError(f"{path} is not a readable safetensors file: {error}") from error
    if {name: values.shape for name, values in stored.items()} != _expected_shapes(config):
        raise DvnError(f"teacher must hold the plain DINOv2 of {config}; {path} has other layers")
    tensors = {name: values.astype(np.float32, copy=False) for name, values in stored.items()}
    for name, values in tensors.items():
        if not np.isfinite(values).all():
            raise DvnError(f"{path} is damaged: {name} holds impossible values")
    return Teacher(source, hashlib.sha256(content).hexdigest(), tensors)


def _expected_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """Reads `config.json`. Models with the same weights may compute otherwise, so it is checked."""
    try:
        config = json.loads(path.read_bytes())
        width, depth = config["hidden_size"], config["num_hidden_layers"]
        supported = {
            "model_type": "dinov2",
            "hidden_act": "gelu",
            "layer_norm_eps": dinov2.EPSILON,
            "num_attention_heads": width // dinov2.HEAD_WIDTH,
        }
        others = [name for name, value in supported.items() if config[name] != value]
        shapes = dinov2.shapes(width, depth, config["image_size"] // dinov2.PATCH)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DvnError(f"{path} is missing, damaged or not DINOv2's: {error!r}") from error
    if others:
        raise DvnError(
            f"a teacher's {others[0]} must be {supported[others[0]]}; {path} has "
            f"{config[others[0]]}"
        )
    return shapes
