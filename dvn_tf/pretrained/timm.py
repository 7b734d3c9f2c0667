"""Reads timm's weights, from Hugging Face or a safetensors file, without PyTorch."""

import dataclasses
import functools
import hashlib
import itertools
import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors

from dvn_tf.errors import DvnError
from dvn_tf.pretrained import hub
from dvn_tf.pretrained.timm_layouts import by_position, timm_architecture, timm_shapes
from dvn_tf.spec import resnets
from dvn_tf.spec.backbones import parse_backbone
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.mobile import FAMILIES
from dvn_tf.spec.steps import Backbone
from dvn_tf.spec.tasks import either
from dvn_tf.storage.files import user_path
from dvn_tf.storage.records import PretrainedRecord

_FILE, _CONFIG = "model.safetensors", "config.json"
_CHOICES = f"{either(list(FAMILIES))}, a Hugging Face name such as timm/resnet18.a1_in1k"
_AFTER_THE_BLOCKS = (
    r"^(fc|classifier|conv_head|norm_head|bn2)\.|^blocks\.\d\.0\.(conv|bn1)\.|batches_tracked$"
)
# Arguments of timm's models that change only the classifier, or only training.
_HARMLESS_ARGUMENTS = {"num_classes", "global_pool", "drop_rate", "drop_path_rate"}
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pretrained:
    """Published weights, under timm's names, and the descriptions that can hold them.

    The first of `backbones` is used. A ResNet has two: as a frozen trunk, and for the paper's
    methods, with units by width.
    """

    source: str
    backbones: Sequence[Backbone]
    tensors: Mapping[str, np.ndarray]

    @property
    def backbone(self) -> Backbone:
        """The description in use."""
        return self.backbones[0]

    @functools.cached_property
    def weights(self) -> Mapping[int, Sequence[np.ndarray]]:
        """By a layer's position, the arrays that its `assign` takes."""
        return by_position(self.backbone, self.tensors)

    def named(self, name: str | Backbone | None) -> Self:
        """With the backbone that a caller named, if any. It must be one that holds the weights."""
        if name is None:
            return self
        wanted = parse_backbone(name)
        matching = [own for own in self.backbones if wanted in (own, parse_backbone(own.name))]
        if not matching:
            raise DvnError(
                f"{self.source} has the backbone {self.backbone.name}, so leave backbone out; "
                f"got {wanted.name}"
            )
        return dataclasses.replace(self, backbones=matching)

    def for_layout(self, layout: Layout) -> Self:
        """With the description that suits a layout's kind of unit, if there is one."""
        suited = list(filter(layout.cut.suits, self.backbones))
        return dataclasses.replace(self, backbones=suited or self.backbones)

    def record(self) -> PretrainedRecord:
        """Where the weights came from, and their digest."""
        digest = hashlib.sha256()
        for values in itertools.chain(*self.weights.values()):
            digest.update(values.tobytes())
        return PretrainedRecord(source=self.source, fingerprint=digest.hexdigest())


def read_pretrained(source: str | os.PathLike[str]) -> Pretrained:
    """Takes a short name, a Hugging Face name, a safetensors file, or the folder of one."""
    if not isinstance(source, str | os.PathLike):
        raise DvnError(f"pretrained must be a name, such as mobilenetv2, or a path; got {source!r}")
    repository = _repository(source)
    path = hub.download(repository, _FILE) if repository else user_path(source)
    path = path / _FILE if path.is_dir() else path
    try:
        with safetensors.safe_open(path, "np") as file:
            tensors = {name: file.get_tensor(name).astype(np.float32) for name in file.keys()}  # noqa: SIM118
    except (OSError, TypeError, safetensors.SafetensorError) as error:
        raise DvnError(f"{path} is not a readable safetensors file: {error}") from error
    backbones = _recognise(source, {name: values.shape for name, values in tensors.items()})
    for name in timm_shapes(backbones[0]):
        values = tensors[name]
        if not np.isfinite(values).all() or (name.endswith("running_var") and (values < 0).any()):
            raise DvnError(f"{source} is damaged: {name} holds impossible values")
    config = hub.download(repository, _CONFIG) if repository else path.with_name(_CONFIG)
    normalisation = _read_config(config, timm_architecture(backbones[0].name))
    backbones = [dataclasses.replace(backbone, **normalisation) for backbone in backbones]
    return Pretrained(str(source), backbones, tensors)


def _recognise(source: object, shapes: Mapping[str, tuple[int, ...]]) -> list[Backbone]:
    """The descriptions whose layers have exactly these weights."""
    stem_width = (shapes.get("conv1.weight") or (0,))[0]
    if 1 <= stem_width <= 64 * 16:
        names = [f"classic-{depth}-{stem_width / 64}" for depth in resnets.DEPTHS]
        candidates = [[f"{name}-frozen", name] for name in names]
    else:
        candidates = [[name] for name in FAMILIES]
    for names in candidates:
        wanted = timm_shapes(parse_backbone(names[0]))
        only_a_head_is_left = all(re.search(_AFTER_THE_BLOCKS, n) for n in shapes.keys() - wanted)
        if wanted.items() <= shapes.items() and only_a_head_is_left:
            return list(map(parse_backbone, names))
    raise DvnError(
        f"pretrained must hold timm's {', '.join(map(timm_architecture, FAMILIES))}, or its plain "
        f"ResNet-18, 34 or 50; {source} has other layers"
    )


def _read_config(path: Path, ours: str) -> dict[str, Any]:
    """Checks that timm's `config.json` names our architecture, and returns its normalisation."""
    if not path.exists():
        _log.warning("There is no %s, so this counts as %s, with ImageNet's pixels.", path, ours)
        return {}
    try:
        config = json.loads(path.read_bytes())
        theirs, pixels = config["architecture"], config["pretrained_cfg"]
        changed = sorted(config.get("model_args", {}).keys() - _HARMLESS_ARGUMENTS)
        mean, scale = (tuple(round(255 * n, 6) for n in pixels[key]) for key in ("mean", "std"))
        if not (
            len(mean) == len(scale) == 3 and min(scale) > 0 and np.isfinite(mean + scale).all()
        ):
            raise ValueError("mean and std must be three numbers each, and std above 0")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise DvnError(f"{path} is damaged, or is not timm's: {error!r}") from error
    # tf_efficientnet_b0 and resnetblur50, for example, have the same weights and compute otherwise.
    if theirs != ours:
        raise DvnError(f"these weights can only be run as {ours}; {path} names {theirs}")
    if changed:
        raise DvnError(f"these weights can only be run as a plain {ours}; {path} sets {changed[0]}")
    return {"pixel_mean": mean, "pixel_scale": scale}


def _repository(source: str | os.PathLike[str]) -> str | None:
    """The Hugging Face name that a source stands for, or None for a path."""
    path, text = user_path(source), source.strip() if isinstance(source, str) else ""
    if text.lower() in FAMILIES and not (path / _FILE).exists():
        return f"timm/{FAMILIES[text.lower()].timm_name}"
    if str(source).strip() and path.exists():
        return None
    if path.suffix != ".safetensors":
        if re.fullmatch(r"\w[\w-]*/\w[\w.-]*", text):
            return text
        if re.fullmatch(r"\w+\.\w*in\d+k\w*", text):
            return f"timm/{text}"
    for name, family in FAMILIES.items():
        if text == timm_architecture(name):
            return f"timm/{family.timm_name}"
    raise DvnError(f'pretrained must be {_CHOICES}, or a safetensors file; there is no "{source}"')
