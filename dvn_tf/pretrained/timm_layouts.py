"""Where timm keeps each step's weights: its names and shapes, for each backbone."""

from collections.abc import Iterator, Mapping

import numpy as np

from dvn_tf.spec import mobile, resnets
from dvn_tf.spec.steps import Backbone

_NORM = ("weight", "bias", "running_mean", "running_var")


def timm_architecture(name: str) -> str:
    """What timm calls the architecture of one of our backbones."""
    if name in mobile.FAMILIES:
        return mobile.FAMILIES[name].timm_name.partition(".")[0]
    return f"resnet{_resnet_depth(name)}"


def timm_names(backbone: Backbone) -> dict[int, list[str]]:
    """By the position of each step that has weights, timm's names for them."""
    if backbone.name not in mobile.FAMILIES:
        return dict(_resnet_names(backbone))
    return {
        at: [
            f"{conv}.weight",
            *([f"{norm}.{name}" for name in _NORM] if norm else [f"{conv}.bias"]),
        ]
        for at, (conv, norm) in mobile.describe(backbone.name)[1].items()
    }


def timm_shapes(backbone: Backbone) -> dict[str, tuple[int, ...]]:
    """Every tensor that timm stores for this backbone, up to its last block."""
    shapes: dict[str, tuple[int, ...]] = {}
    for at, names in timm_names(backbone).items():
        step = backbone.steps[at]
        shapes |= dict.fromkeys(names, (step.width,))
        if step.kind != "norm":
            inputs = {"input": 3, "depthwise": 1}.get(step.kind) or backbone.input_width(at)
            shapes[names[0]] = (step.width, inputs, step.kernel, step.kernel)
    return shapes


def by_position(
    backbone: Backbone, tensors: Mapping[str, np.ndarray]
) -> dict[int, list[np.ndarray]]:
    """By position, the arrays that the step's layer takes in `assign`."""
    found = {}
    for at, names in timm_names(backbone).items():
        arrays, kind = [tensors[name] for name in names], backbone.steps[at].kind
        if kind != "norm":
            kernel = arrays[0].transpose((2, 3, 0, 1) if kind == "depthwise" else (2, 3, 1, 0))
            arrays = [kernel, *_scale_and_offset(arrays[1:], backbone.norm_epsilon)]
        found[at] = arrays
    return found


def _scale_and_offset(arrays: list[np.ndarray], epsilon: float) -> list[np.ndarray]:
    """What follows a kernel: nothing, a bias, or a batch norm, whose statistics we freeze."""
    if len(arrays) < len(_NORM):
        return [each for bias in arrays for each in (np.ones_like(bias), bias)]
    weight, bias, mean, variance = arrays
    scale = weight / np.sqrt(variance + np.float32(epsilon))
    return [scale, bias - scale * mean]


def _resnet_names(backbone: Backbone) -> Iterator[tuple[int, list[str]]]:
    counts = resnets.DEPTHS[_resnet_depth(backbone.name)][0]
    blocks = (f"layer{stage}.{at}." for stage, n in enumerate(counts, 1) for at in range(n))
    block, number = "", 0
    for at, step in enumerate(backbone.steps):
        if step.kind in ("input", "conv"):
            number += 1
            is_shortcut = step.kind == "conv" and step.inputs[0] != at - 1
            conv, norm = (
                ("downsample.0", "downsample.1")
                if is_shortcut
                else (f"conv{number}", f"bn{number}")
            )
            kernel, norms = f"{block}{conv}.weight", [f"{block}{norm}.{name}" for name in _NORM]
            if step.per_channel:  # The batch norm is folded into this layer.
                yield at, [kernel, *norms]
            else:
                yield from ((at, [kernel]), (at + 1, norms))
        elif step.kind in ("pool", "add"):
            block, number = next(blocks, ""), 0


def _resnet_depth(name: str) -> int:
    return int(name.split("-")[1])
