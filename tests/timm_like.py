"""Tiny ResNets with timm's names, and what they compute, written apart from the library."""

import itertools

import numpy as np
import tensorflow as tf
from safetensors.numpy import save_file

BLOCKS = {18: (2, 2, 2, 2), 34: (3, 4, 6, 3), 50: (3, 4, 6, 3)}


def tensors(depth=18, first=4, seed=0):
    rng, found = np.random.default_rng(seed), {}

    def add(conv, norm, inputs, outputs, side):
        found[f"{conv}.weight"] = rng.normal(0, inputs**-0.5 / side, (outputs, inputs, side, side))
        for name in ("weight", "running_var"):
            found[f"{norm}.{name}"] = rng.uniform(0.5, 1.5, outputs)
        for name in ("bias", "running_mean"):
            found[f"{norm}.{name}"] = rng.normal(0, 0.2, outputs)
        found[f"{norm}.num_batches_tracked"] = np.array(7)

    add("conv1", "bn1", 3, first, 7)
    width = first
    for stage, count in enumerate(BLOCKS[depth]):
        inner = first * 2**stage
        layers = [(inner, 1), (inner, 3), (4 * inner, 1)] if depth == 50 else [(inner, 3)] * 2
        for block in range(count):
            at, before = f"layer{stage + 1}.{block}.", width
            for number, (outputs, side) in enumerate(layers, 1):
                add(f"{at}conv{number}", f"{at}bn{number}", width, outputs, side)
                width = outputs
            if width != before:
                add(f"{at}downsample.0", f"{at}downsample.1", before, width, 1)
    found["fc.weight"], found["fc.bias"] = np.zeros((5, width)), np.zeros(5)
    return {name: values.astype(np.float32) for name, values in found.items()}


def write(path, *arguments, **options):
    save_file(tensors(*arguments, **options), path)
    return path


def normalised(pixels):
    return (pixels / 255 - np.array([0.485, 0.456, 0.406])) / np.array([0.229, 0.224, 0.225])


def features(found, pixels):
    def padded(x, n):
        return tf.pad(x, [(0, 0), (n, n), (n, n), (0, 0)])

    def layer(x, conv, norm, stride=1):
        kernel = found[f"{conv}.weight"].transpose(2, 3, 1, 0).astype(np.float64)
        y = tf.nn.conv2d(padded(x, len(kernel) // 2), kernel, stride, "VALID")
        y = (y - found[f"{norm}.running_mean"]) / np.sqrt(found[f"{norm}.running_var"] + 1e-5)
        return y * found[f"{norm}.weight"] + found[f"{norm}.bias"]

    x = tf.nn.relu(layer(normalised(pixels), "conv1", "bn1", 2))
    x = tf.nn.max_pool2d(padded(x, 1), 3, 2, "VALID")
    for stage, block in itertools.product(range(1, 5), range(6)):
        at, stride = f"layer{stage}.{block}.", 2 if stage > 1 and not block else 1
        if f"{at}conv1.weight" in found:
            y = x
            for n, step in enumerate((1, stride, 1) if f"{at}bn3.bias" in found else (stride, 1)):
                y = layer(tf.nn.relu(y) if n else y, f"{at}conv{n + 1}", f"{at}bn{n + 1}", step)
            if f"{at}downsample.0.weight" in found:
                x = layer(x, f"{at}downsample.0", f"{at}downsample.1", stride)
            x = tf.nn.relu(x + y)
    return x.numpy().mean((1, 2))
