"""One case of each kind: how to make it, and what it means for dense maps and masked weights."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

import dvn_tf as dvn
from dvn_tf import layers

# Unequal units, and a level with a gap. A layer of 10 has units of 2, 3 and 5 channels.
LAYOUT = dvn.Layout([[[1], [3, 1]], [[2, 3], [2, 1, 3]]], [0.2, 0.3, 0.5], names=["a", "b"])
SIDES = (6, 8)


def channel_units(width):
    return np.repeat([1, 2, 3], [2 * width // 10, 3 * width // 10, 5 * width // 10])


def used(task, level, width):
    return np.isin(channel_units(width), LAYOUT.units(task, level))


def dense_conv(w, x, task, level):
    kernel = np.concatenate(
        [np.concatenate([w[f"_kernel_{i}_{o}"] for o in (1, 2, 3)], 3) for i in (1, 2, 3)], 2
    )
    return tf.nn.conv2d(x, kernel * used(task, level, 10)[:, None], 2, "SAME").numpy()


def scaled(w, y):
    scale, offset = (
        np.hstack([w[f"_{name}_{u}"] for u in (1, 2, 3)]) for name in ("scale", "offset")
    )
    return y * scale + offset


def dense_depthwise(w, x, task, level):
    kernel = np.concatenate([w[f"_kernel_{u}"] for u in (1, 2, 3)], 2) * np.eye(10)
    return scaled(w, tf.nn.conv2d(x, kernel, 2, "SAME").numpy())


def dense_input(w, x, task, level):
    shape = w[f"{task}_kernel_1"].shape[:3]
    kernel = [
        w.get(f"{task}_kernel_{u}", np.ones((*shape, n))) for u, n in enumerate((4, 6, 10), 1)
    ]
    return tf.nn.conv2d((x - 120) / 64, np.concatenate(kernel, 3), task, "SAME").numpy()


def dense_norm(w, x, task, level):
    name, y = f"{task}_{level}", x.copy()
    mean, variance = w[f"{name}_statistics"]
    y[..., used(task, level, 10)] = (x[..., used(task, level, 10)] - mean) / np.sqrt(
        variance + 1e-4
    ) * w[f"{name}_scale"] + w[f"{name}_offset"]
    return y


def dense_head(w, x, task, level):
    name, x = f"{task}_{level}", x[:, used(task, level, 10)]
    if task == 1:
        return x @ w[f"{name}_kernel_0"] + w[f"{name}_bias_0"]
    x = x / np.linalg.norm(x, axis=1, keepdims=True) * w[f"{name}_scale"]
    x = np.maximum(x @ w[f"{name}_kernel_0"] + w[f"{name}_bias_0"], 0)
    return x @ w[f"{name}_kernel_1"] + w[f"{name}_bias_1"]


def dense_detector(w, x, task, level):
    name, x = f"{task}_{level}", x[:, used(task, level, 10)][:, -2:]
    z = (x - w[f"{name}_mean"]) * w[f"{name}_scale"]
    closeness = z @ w[f"{name}_kernel"] + w[f"{name}_bias"]
    distance = np.min(np.sum(z**2, 1, keepdims=True) - closeness, 1, keepdims=True)
    return 1 / (1 + np.exp(25 * (1 - distance)))


def dense_shortcut(w, x, task, level):
    y = np.zeros((len(x), 3, 4, 20))
    y[..., [0, 1, 4, 5, 6, 10, 11, 12, 13, 14]] = x.reshape(-1, 3, 2, 4, 2, 10).mean((2, 4))
    return y


def dense_pool(w, x, task, level):
    padded = np.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)], constant_values=-np.inf)
    return np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (1, 2))[:, ::2, ::2].max((4, 5))


class Kind(NamedTuple):
    arguments: tuple
    dense: object
    shape: tuple = (*SIDES, 10)
    options: dict = {}  # noqa: RUF012
    inputs: int = 1


KINDS = {
    layers.UnitConv2D: Kind(
        (10, 20, 3, 2), lambda w, *a: scaled(w, dense_conv(w, *a)), options={"scaled": True}
    ),
    layers.UnitDepthwiseConv2D: Kind((10, 3, 2), dense_depthwise),
    layers.Pixels: Kind(((1, 2, 3), 4), lambda w, x, *_: (x - [1, 2, 3]) / 4, (*SIDES, 3)),
    layers.GlobalDeviation: Kind((), lambda w, x, *_: np.sqrt(x.var((1, 2), keepdims=True) + 1e-6)),
    layers.GlobalSpread: Kind(
        (), lambda w, x, *_: abs(x - x.mean((1, 2), keepdims=True)).mean((1, 2), keepdims=True) / 2
    ),
    layers.Multiply: Kind((), lambda w, x, *_: x[0] * x[1], inputs=2),
    layers.TaskConv2D: Kind((20, [(3, 1, 3), (5, 2, 3)]), dense_input, (*SIDES, 3)),
    layers.LevelBatchNormalization: Kind((10,), dense_norm),
    layers.LevelHead: Kind((10, [3, 4]), dense_head, (10,), {"hidden": [[], [6]]}),
    layers.UnknownDetector: Kind(([[2, 2], [2, 2]], [3, 4]), dense_detector, (10,)),
    layers.UnitShortcut: Kind((10, 20), dense_shortcut),
    layers.MaxPool: Kind((3, 2, True), dense_pool),
    layers.GlobalMean: Kind((), lambda w, x, *_: x.mean((1, 2), keepdims=True)),
    layers.Add: Kind((), lambda w, x, *_: x[0] + x[1], inputs=2),
}


def make(kind, **options):
    """The layer, with weights that matter."""
    layer, rng = (
        kind(LAYOUT, *KINDS[kind].arguments, **KINDS[kind].options, **options),
        np.random.default_rng(0),
    )
    for weight in layer.weights:
        low = 0.5 if weight.name.endswith(("statistics", "rate")) else -1
        weight.assign(rng.uniform(low, 1, weight.shape))
        if kind is layers.UnknownDetector:  # Near its threshold, the sigmoid is not flat.
            weight.assign(0.1 * weight.numpy() - weight.name.endswith("bias"))
    return layer


def case(kind, layer, task, level):
    """A level's input, and the output that the dense, masked layer gives."""
    known, rng = KINDS[kind], np.random.default_rng(1)
    whole = rng.uniform(0, 255 if known.shape[-1] == 3 else 1, (known.inputs, 4, *known.shape))
    weights = {w.name.removeprefix(layer.name): np.float64(w.numpy()) for w in layer.weights}
    y = known.dense(weights, whole if known.inputs > 1 else whole[0], task, level)
    x, y = (t[..., used(task, level, t.shape[-1])] if t.shape[-1] >= 10 else t for t in (whole, y))
    x = list(np.float32(x))
    return x if known.inputs > 1 else x[0], y
