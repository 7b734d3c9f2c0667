"""The usual way to ship a photo task: a head on a frozen MobileNetV2 at 224 pixels, in int8.

It has timm's weights in Keras' own layers, and TensorFlow's converter quantises it.
"""

import itertools
from pathlib import Path
from typing import Any

import huggingface_hub
import keras
import numpy as np
import tensorflow as tf
from safetensors.numpy import load_file

import dvn_tf as dvn
from dvn_tf.evaluation.cross_validation import Rows, fit_head

SHAPE = (224, 224, 3)
_STRIDES = (1, 2, 2, 2, 1, 2, 1)
_CALIBRATION_IMAGES = 100


def write_stock(source: Path, path: Path) -> tuple[float, float]:
    """Writes one task's file, and returns its held-out accuracy in float32 and in int8."""
    from ai_edge_litert.interpreter import Interpreter

    data, trunk = dvn.load_data(source, image_shape=SHAPE), _trunk()
    train, test = (_normalised(s.take(range(len(s)))) for s in (data.train, data.held_out))
    with_mirrors = np.stack([train, train[:, :, ::-1]], axis=1).reshape(-1, *SHAPE)
    features, target = trunk.predict(with_mirrors, verbose=0), data.as_task("stock").target
    head, dense = fit_head(features, Rows.of(data.train, 2), target), _dense(len(data.classes))
    model = keras.Model(trunk.input, dense(trunk.output))
    dense.set_weights([head.kernel, head.bias])

    model.export(path.with_suffix(""), verbose=False, input_signature=[tf.TensorSpec((1, *SHAPE))])
    converter = tf.lite.TFLiteConverter.from_saved_model(str(path.with_suffix("")))
    chosen = np.random.default_rng(0).permutation(train)[:_CALIBRATION_IMAGES]
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([image[None]] for image in chosen)
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
    path.write_bytes(converter.convert())

    run = Interpreter(str(path)).get_signature_runner()
    [name] = run.get_input_details()
    rounded = np.concatenate([next(iter(run(**{name: image[None]}).values())) for image in test])
    exact = model.predict(test, verbose=0)
    before, after = (np.mean(each.argmax(1) == data.held_out.labels) for each in (exact, rounded))
    return float(before), float(after)


def _dense(classes: int) -> keras.layers.Dense:
    return keras.layers.Dense(classes, activation="softmax")


def _normalised(pixels: np.ndarray) -> np.ndarray:
    return ((pixels / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)).astype(np.float32)


def _trunk() -> keras.Model:
    name = "timm/mobilenetv2_100.ra_in1k"
    tensors = load_file(huggingface_hub.hf_hub_download(name, "model.safetensors"))

    def layer(x: Any, conv: str, norm: str, stride: int = 1, activates: bool = True) -> Any:
        kernel = tensors[f"{conv}.weight"]
        side, options = kernel.shape[2], {"use_bias": False, "padding": "same"}
        if stride > 1:  # as Keras' own MobileNetV2 has it, with PyTorch's side
            x, options["padding"] = keras.layers.ZeroPadding2D(((1, 0), (1, 0)))(x), "valid"
        if conv.endswith("_dw"):
            first, order = keras.layers.DepthwiseConv2D(side, stride, **options), (2, 3, 0, 1)
        else:
            first, order = keras.layers.Conv2D(len(kernel), side, stride, **options), (2, 3, 1, 0)
        second = keras.layers.BatchNormalization(epsilon=1e-5)
        x = second(first(x))
        first.set_weights([kernel.transpose(order)])
        parts = ("weight", "bias", "running_mean", "running_var")
        second.set_weights([tensors[f"{norm}.{part}"] for part in parts])
        return keras.layers.ReLU(6)(x) if activates else x

    images = keras.Input(SHAPE)
    x = layer(images, "conv_stem", "bn1", stride=2)
    x = layer(x, "blocks.0.0.conv_dw", "blocks.0.0.bn1")
    x = layer(x, "blocks.0.0.conv_pw", "blocks.0.0.bn2", activates=False)
    for stage, index in itertools.product(range(1, len(_STRIDES)), range(4)):
        if f"{(at := f'blocks.{stage}.{index}.')}conv_pw.weight" in tensors:
            y = layer(x, f"{at}conv_pw", f"{at}bn1")
            y = layer(y, f"{at}conv_dw", f"{at}bn2", 1 if index else _STRIDES[stage])
            y = layer(y, f"{at}conv_pwl", f"{at}bn3", activates=False)
            x = x + y if index else y
    return keras.Model(images, keras.layers.GlobalAveragePooling2D()(layer(x, "conv_head", "bn2")))
