"""Lists a level's operators, by letting its layers write their ONNX form into a `Tracer`."""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.export.int8.operators import HEAD, Kind, Operator, Tensor, Window, images
from dvn_tf.layers import activations
from dvn_tf.layers.base import Pair
from dvn_tf.layers.body import Body
from dvn_tf.layers.pixels import LUMA
from dvn_tf.layers.slices import WeightView

MAX_JOINED = 4  # XNNPACK's limit for one concatenation. TFLite Micro's is 10.
# Beyond these inputs, a gate is 0 or 1 to the precision of int8.
_GATE_RANGES = {"sigmoid": 8.0, "hard_sigmoid": 3.0}
GATES = {"silu": "sigmoid", "hard_silu": "hard_sigmoid"}
_SPATIAL_ATTRIBUTES = {"auto_pad", "dilations", "kernel_shape", "pads", "strides"}
_POOLS: dict[str, Kind] = {"MaxPool": "max_pool", "AveragePool": "average_pool"}


def trace(body: Body, pair: Pair, from_rgb: bool = False) -> list[Operator]:
    """A level's operators. The last gives the logits. With `from_rgb`, a grey task takes RGB."""
    architecture, tracer = body.architecture, Tracer()
    steps, units = architecture.backbone.steps, body.layout.units(*pair)
    keys, read = architecture.output_keys(*pair), architecture.read_by(*pair)
    colours = architecture.task(pair[0]).image_shape[2]
    tracer.begin("grey", 0, None)
    pixels = tracer.given(images(3 if from_rgb else colours))
    if from_rgb and colours == 1:
        pixels = tracer.node("Conv", pixels, tracer.constant(np.reshape(LUMA, (1, 3, 1, 1))))
    maps: dict[int, str] = {}
    features = {}
    # A map is pooled within its block, so that its memory is free for the next block.
    for at in sorted(keys, key=lambda at: steps[at].block):
        (layer, options), step = body.steps[at], steps[at]
        if step.kind == "deviation":
            raise DvnError(
                "this model's heads read standard deviations, which integers cannot compute. "
                "Train it again, as new models read a spread instead, or use --quantize=float16"
            )
        so_far = {u for b in range(step.block + 1) for u in body.layout.cut.units_in(units, b)}
        tracer.begin("map" + "_".join(map(str, (at, *sorted(so_far)))), at, keys[at])
        inputs = [maps[source] for source in step.inputs] or [pixels]
        y = layer.onnx(tracer, inputs if inputs[1:] else inputs[0], *pair, **options)
        maps[at] = tracer.activate(y, step.activation)
        if at in read:
            features[at] = tracer.standardise(maps[at])
    tracer.begin("head{}_{}".format(*pair), HEAD, pair)
    body.head.onnx(tracer, tracer.concatenate([features[at] for at in read]), *pair)
    return tracer.operators


class Tracer:
    """A `layers.Graph` that notes operators in place of ONNX nodes."""

    def __init__(self) -> None:
        self.operators: list[Operator] = []
        self._tensors: dict[str, Tensor] = {}
        self._constants: dict[str, np.ndarray] = {}
        self._views: dict[str, WeightView] = {}
        self._means: dict[str, str] = {}

    def begin(self, name: str, position: int, key: Hashable) -> None:
        """Says which step the next operators belong to."""
        self._name, self._position, self._key = name, position, key
        self._numbers, self._private = itertools.count(), position == HEAD

    def given(self, tensor: Tensor) -> str:
        """Names a tensor."""
        self._tensors[tensor.name] = tensor
        return tensor.name

    def constant(self, values: Any, dtype: type = np.float32) -> str:
        name = f"constant{len(self._constants)}"
        self._constants[name] = np.asarray(values, np.float32)
        return name

    def weight(
        self, view: WeightView, values: np.ndarray | None = None, order: Sequence[int] = ()
    ) -> str:
        values = np.asarray(view.tensor() if values is None else values)
        name = self.constant(values.transpose(order or range(values.ndim)))
        self._views[name] = view
        self._private |= view.sliced.parts[view.keys[0]].task is not None
        return name

    def window(self, x: str, kernel: int, stride: int, centred: bool) -> dict[str, Any]:
        return {"window": Window(kernel, stride, centred)}

    def node(self, op: str, *inputs: str, **attributes: Any) -> str:
        x, constants = inputs[0], [self._constants.get(name) for name in inputs[1:]]
        known = [each for each in constants if each is not None]
        window = attributes.get("window", Window())
        if _SPATIAL_ATTRIBUTES & attributes.keys():  # They would be ignored here.
            op = f"{op} with a window that is not from graph.window"
        match op, known:
            case "MaxPool" | "AveragePool", []:
                return self._add(_POOLS[op], [x], window=window)
            case "GlobalAveragePool", []:
                return self._mean(x)
            case "ReduceMax", [] if attributes == {"axes": [1]}:
                return self._add("channel_max", [x], channels=1)
            case "LpNormalization", [] if attributes.get("p", 2) == 2:
                return self._add("l2_normalize", [self.affine(x)])
            case "Sub", [] if inputs[1] == self._means.get(x):
                return self._add("subtract", inputs)
            case "Add" | "Sub", []:
                # The terms of a sum must agree in their channels' factors. Rescaling them keeps
                # one block's large channels from coarsening the whole chain of residual blocks.
                terms = [self.affine(term) for term in inputs]
                return self._add("add" if op == "Add" else "subtract", terms)
            case "Mul", []:
                return self._add("multiply", inputs)
            case "Conv", [kernel, *bias] if attributes.get("group", 1) == 1:
                view = self._views.get(inputs[1])
                return self._conv("conv", x, kernel.transpose(2, 3, 1, 0), bias, window, view)
            case "Conv", [kernel, *bias] if len(kernel) == attributes["group"]:
                view = self._views.get(inputs[1])
                return self._conv("depthwise", x, kernel.transpose(2, 3, 0, 1), bias, window, view)
            case "Gemm", [kernel, *bias] if attributes == {"transB": 1}:
                return self._conv("conv", x, kernel.T[None, None], bias, window)
            case "BatchNormalization", [scale, offset, mean, variance]:
                gain = scale / np.sqrt(variance + attributes["epsilon"])
                return self.affine(x, gain, offset - gain * mean)
            case "Add" | "Sub", [shift]:
                return self.affine(x, shift=shift if op == "Add" else -shift)
            case "Mul" | "Div", [gain]:
                return self.affine(x, gain if op == "Mul" else 1 / gain)
            case "Relu", []:
                return self._clip(x, 0, math.inf)
            case "Clip", [low, high] if low <= 0 <= high:
                return self._clip(x, float(low), float(high))
            case "Sigmoid", []:
                limit = _GATE_RANGES["sigmoid"]
                return self._add("sigmoid", [self._clip(x, -limit, limit)])
        raise DvnError(
            f"step {self._position} of this backbone uses the ONNX operator {op}, which has no "
            "int8 form here. Use --quantize=float16"
        )

    def activate(self, x: str, activation: str | None) -> str:
        """Applies an activation by its name in Keras."""
        if gate := GATES.get(activation or ""):
            x = self._clip(x, -_GATE_RANGES[gate], math.inf)
            return self.node("Mul", x, activations.ONNX[gate](self, x))
        return activations.ONNX[activation](self, x) if activation else x

    def affine(self, x: str, gain: Any = 1, shift: Any = 0) -> str:
        """Each channel times a gain, plus a shift. One grey channel may become three."""
        channels = self._tensors[x].channels
        gain, shift, _ = np.broadcast_arrays(np.ravel(gain), np.ravel(shift), np.empty(channels))
        if len(gain) > channels:
            return self._conv("conv", x, gain.reshape(1, 1, 1, -1), [shift], Window())
        return self._conv("depthwise", x, gain.reshape(1, 1, -1, 1), [shift], Window())

    def standardise(self, x: str) -> str:
        """Gives each channel of a pooled vector a range of its own. Its values stay the same."""
        self.affine(x)
        output = self.operators[-1].output._replace(standardised=True)
        self.operators[-1] = dataclasses.replace(self.operators[-1], output=output)
        return self.given(output)

    def concatenate(self, parts: list[str]) -> str:
        """Joins vectors that have one scale and zero point, as standardised ones do."""
        while parts[1:]:
            groups = (parts[at : at + MAX_JOINED] for at in range(0, len(parts), MAX_JOINED))
            parts = [self._join(group) if group[1:] else group[0] for group in groups]
        return parts[0]

    def _mean(self, x: str) -> str:
        """A map's mean is computed once, though its spread needs it too."""
        if x in self._means:
            next(self._numbers)  # Later names do not depend on who asked first.
        else:
            self._means[x] = self._add("mean", [x])
        return self._means[x]

    def _join(self, parts: Sequence[str]) -> str:
        return self._add("concatenate", parts, sum(self._tensors[x].channels for x in parts))

    def _clip(self, x: str, low: float, high: float) -> str:
        y = self.affine(x)
        self.operators[-1] = dataclasses.replace(self.operators[-1], low=low, high=high)
        return y

    def _conv(
        self,
        kind: Kind,
        x: str,
        kernel: np.ndarray,
        bias: Sequence[np.ndarray],
        window: Window,
        view: WeightView | None = None,
    ) -> str:
        channels = kernel.shape[2 if kind == "depthwise" else 3]
        weights = {"kernel": np.float32(kernel), "bias": np.float32(sum(bias, np.zeros(channels)))}
        return self._add(
            kind, [x], channels, window=window, view=view, private=self._private, **weights
        )

    def _add(self, kind: Kind, inputs: Sequence[str], channels: int = 0, **fields: Any) -> str:
        joins = kind == "concatenate"
        if not joins and "kernel" not in fields:  # Only a convolution can undo the offsets.
            inputs = [self.affine(x) if self._tensors[x].standardised else x for x in inputs]
        given = tuple(self._tensors[name] for name in inputs)
        channels = channels or given[0].channels
        name = f"{self._name}.{next(self._numbers)}x{channels}"
        output = Tensor(name, channels, self._key, standardised=joins)
        self.operators.append(Operator(kind, given, output, self._position, **fields))
        return self.given(output)
