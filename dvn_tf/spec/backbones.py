"""Backbones by name: the paper's WRN and ResNet, the classic ResNets, the mobile ones."""

import dataclasses
import re
from typing import Any

from dvn_tf.errors import DvnError
from dvn_tf.spec import mobile, resnets
from dvn_tf.spec.steps import Backbone, Steps
from dvn_tf.spec.tasks import either

DEFAULT_BACKBONE = "wrn-14-2"
MAX_DEPTH = 202
MAX_WIDTH_FACTOR = 16

_NAME = r"(wrn|resnet|classic)-?(\d{1,6})(?:-(\d*\.?\d+))?(-frozen)?"


def parse_backbone(name: str | Backbone) -> Backbone:
    """Reads `wrn-DEPTH-WIDTH`, `resnet-DEPTH[-WIDTH]`, `classic-DEPTH[-WIDTH]` or a mobile name.

    `classic-DEPTH[-WIDTH]-frozen` is that ResNet as a frozen trunk, with levels by depth.
    """
    if isinstance(name, Backbone):
        return name
    if str(name).strip().lower() in mobile.FAMILIES:
        return mobile.describe(name.strip().lower())[0]
    match = re.fullmatch(_NAME, str(name).strip().lower())
    if not match or (match[1] == "wrn" and not match[3]) or (match[4] and match[1] != "classic"):
        raise DvnError(
            "backbone must be wrn-DEPTH-WIDTH, resnet-DEPTH[-WIDTH] or classic-DEPTH[-WIDTH], "
            f"such as wrn-14-2, resnet-42 or resnet-18-0.5, or {either(list(mobile.FAMILIES))}; "
            f"got {name!r}"
        )
    family, depth, factor = match[1], int(match[2]), float(match[3] or 1)
    if family == "wrn":
        base, stages, known = 16, 3, depth >= 8 and depth % 6 in (2, 4)
        rule = f"8, 10, 14, 16, 20, 22, 26, 28, 32, ... (6n + 2 or 6n + 4), up to {MAX_DEPTH}"
    elif family == "classic":
        base, stages, known, rule = 64, 4, depth in resnets.DEPTHS, either(list(resnets.DEPTHS))
    else:
        base, stages, known = 64, 4, depth >= 10 and depth % 8 == 2
        rule = f"10, 18, 26, 34, 42, ... (8n + 2), up to {MAX_DEPTH}"
    if not known or depth > MAX_DEPTH:
        raise DvnError(f"a {family} depth must be {rule}; got {depth}")
    if not 1 / base <= factor <= MAX_WIDTH_FACTOR:
        raise DvnError(
            f"a {family} width must be from {1 / base:g} to {MAX_WIDTH_FACTOR}; got {factor:g}"
        )
    widths = [round(base * factor) * 2**stage for stage in range(stages)]
    name = f"{family}-{depth}" + ("" if family != "wrn" and factor == 1 else f"-{factor:g}")
    if match[4]:
        return resnets.frozen(f"{name}-frozen", depth, widths)
    if family == "classic":
        return resnets.trainable(name, depth, widths)
    return _pre_activation(name, widths, (depth - 2) // (2 * stages), wide=family == "wrn")


def backbone_to_json(backbone: Backbone) -> str | dict[str, Any]:
    """The name, where that says it all, and otherwise the whole description."""
    try:
        named = parse_backbone(backbone.name) == backbone
    except DvnError:
        named = False
    return backbone.name if named else dataclasses.asdict(backbone)


def backbone_from_json(stored: str | dict[str, Any]) -> Backbone:
    """The inverse of `backbone_to_json`."""
    return Backbone.from_json(stored) if isinstance(stored, dict) else parse_backbone(stored)


def _pre_activation(name: str, widths: list[int], blocks: int, wide: bool) -> Backbone:
    """The paper's backbones: basic blocks, whose shortcuts have no parameters."""
    steps = Steps(widths[0], kernel=3 if wide else 7)
    x = 0 if wide else steps.norm("relu")
    for stage, width in enumerate(widths):
        for block in range(blocks):
            stride = 2 if stage and not block else 1
            steps.norm("relu")
            steps.conv(width, 3, stride)
            steps.norm("relu")
            y = steps.conv(width, 3)
            if stride > 1:
                x = steps.then("shortcut", of=x, width=width, kernel=2, stride=2)
            x = steps.add(y, x)
    steps.norm("relu")
    steps.mean()
    return Backbone(name, steps)
