"""DINOv2 (Oquab et al., 2023) as a frozen Keras model, from the weights that transformers reads."""

from collections.abc import Mapping

import keras
import numpy as np
from keras import layers, ops

PATCH, HEAD_WIDTH, EPSILON = 14, 64, 1e-6
PIXEL_MEAN, PIXEL_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])

Tensors = Mapping[str, np.ndarray]


def shapes(width: int, depth: int, side: int) -> dict[str, tuple[int, ...]]:
    """The weights of a model that was trained on `side` × `side` patches, by their names."""
    found: dict[str, tuple[int, ...]] = {
        "embeddings.cls_token": (1, 1, width),
        "embeddings.mask_token": (1, width),
        "embeddings.position_embeddings": (1, side * side + 1, width),
    }
    kernels = {"embeddings.patch_embeddings.projection": (width, 3, PATCH, PATCH)}
    with_bias: dict[str, tuple[int, ...]] = {**kernels, "layernorm": (width,)}
    for block in (f"encoder.layer.{number}" for number in range(depth)):
        for name in ("attention.query", "attention.key", "attention.value", "output.dense"):
            with_bias[f"{block}.attention.{name}"] = width, width
        with_bias[f"{block}.mlp.fc1"] = 4 * width, width
        with_bias[f"{block}.mlp.fc2"] = width, 4 * width
        for half in (1, 2):
            with_bias[f"{block}.norm{half}"] = (width,)
            found[f"{block}.layer_scale{half}.lambda1"] = (width,)
    for name, shape in with_bias.items():
        found |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    return found


def build(tensors: Tensors, rows: int, columns: int) -> keras.Model:
    """From RGB pixels of 0 to 255 to the class token, followed by the mean of the patches' tokens.

    The input has `rows` × `columns` patches of 14 pixels.
    """
    pixels = keras.Input((rows * PATCH, columns * PATCH, 3), dtype="float32")
    x = _embed(pixels, tensors, rows, columns)
    for number in range(sum(name.endswith("norm1.weight") for name in tensors)):
        x = _block(x, tensors, f"encoder.layer.{number}")
    x = _norm(x, tensors, "layernorm")
    return keras.Model(pixels, ops.concatenate([x[:, 0], ops.mean(x[:, 1:], axis=1)], axis=1))


def _embed(
    pixels: keras.KerasTensor, tensors: Tensors, rows: int, columns: int
) -> keras.KerasTensor:
    name = "embeddings.patch_embeddings.projection"
    kernel = tensors[f"{name}.weight"].transpose(2, 3, 1, 0)
    width = kernel.shape[-1]
    x = (pixels - np.float32(255 * PIXEL_MEAN)) / np.float32(255 * PIXEL_STD)
    projection = layers.Conv2D(width, PATCH, PATCH, kernel_initializer="zeros", dtype="float32")
    x = ops.reshape(projection(x), (-1, rows * columns, width))
    projection.set_weights([kernel, tensors[f"{name}.bias"]])

    positions = tensors["embeddings.position_embeddings"][0]
    side = round((len(positions) - 1) ** 0.5)
    grid = positions[1:].reshape(side, side, width)
    grid = np.einsum(
        "ia,jb,abc->ijc", _bicubic(side, rows), _bicubic(side, columns), grid, optimize=True
    )
    class_token = tensors["embeddings.cls_token"][0] + positions[:1]
    added = np.concatenate([class_token, grid.reshape(-1, width)], dtype=np.float32)
    return ops.pad(x, ((0, 0), (1, 0), (0, 0))) + added


def _bicubic(old: int, new: int) -> np.ndarray:
    """[new, old]: PyTorch's bicubic resizing. Its kernel has a = -0.75, and TensorFlow's -0.5."""
    centres = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
    taps = np.floor(centres).astype(int) + np.arange(-1, 3)
    t, a = np.abs(taps - centres), -0.75
    weights = np.where(t <= 1, (a + 2) * t**3 - (a + 3) * t**2 + 1, a * (t - 1) * (t - 2) ** 2)
    matrix = np.zeros((new, old))
    np.add.at(matrix, (np.arange(new)[:, None], taps.clip(0, old - 1)), weights)
    return matrix


def _block(x: keras.KerasTensor, tensors: Tensors, name: str) -> keras.KerasTensor:
    _, tokens, width = x.shape
    y = _norm(x, tensors, f"{name}.norm1")
    heads = (-1, tokens, width // HEAD_WIDTH, HEAD_WIDTH)
    query, key, value = (
        ops.reshape(_dense(y, tensors, f"{name}.attention.attention.{part}"), heads)
        for part in ("query", "key", "value")
    )
    y = ops.reshape(ops.dot_product_attention(query, key, value), (-1, tokens, width))
    y = _dense(y, tensors, f"{name}.attention.output.dense")
    x = x + y * tensors[f"{name}.layer_scale1.lambda1"]

    y = _dense(_norm(x, tensors, f"{name}.norm2"), tensors, f"{name}.mlp.fc1", "gelu")
    y = _dense(y, tensors, f"{name}.mlp.fc2")
    return x + y * tensors[f"{name}.layer_scale2.lambda1"]


def _dense(
    x: keras.KerasTensor, tensors: Tensors, name: str, activation: str | None = None
) -> keras.KerasTensor:
    kernel, bias = tensors[f"{name}.weight"].T, tensors[f"{name}.bias"]
    layer = layers.Dense(len(bias), activation, kernel_initializer="zeros", dtype="float32")
    y = layer(x)
    layer.set_weights([kernel, bias])
    return y


def _norm(x: keras.KerasTensor, tensors: Tensors, name: str) -> keras.KerasTensor:
    layer = layers.LayerNormalization(epsilon=EPSILON, dtype="float32")
    y = layer(x)
    layer.set_weights([tensors[f"{name}.weight"], tensors[f"{name}.bias"]])
    return y
