"""Reads timm's weights, from Hugging Face or a safetensors file, without PyTorch."""

import dataclasses
import hashlib
import itertools
import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import huggingface_hub
import numpy as np
import safetensors

from dvn_tf.errors import DvnError
from dvn_tf.pretrained.timm_layouts import by_step, timm_shapes
from dvn_tf.spec.backbones import CLASSIC_DEPTHS, parse_backbone
from dvn_tf.spec.mobile import FAMILIES
from dvn_tf.spec.steps import Backbone
from dvn_tf.spec.tasks import either
from dvn_tf.storage.files import user_path

_FILE, _CONFIG = "model.safetensors", "config.json"
_CHOICES = f"{either(list(FAMILIES))}, a Hugging Face name such as timm/resnet18.a1_in1k"
_AFTER_THE_BLOCKS = (
    r"^(fc|classifier|conv_head|bn2)\.|^blocks\.\d\.0\.(conv|bn1)\.|batches_tracked$"
)
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pretrained:
    """A whole backbone's weights, by the positions of its steps.

    Each step has the arrays that its layer's `assign` takes.
    """

    source: str
    backbone: Backbone
    weights: Mapping[int, Sequence[np.ndarray]]

    def identity(self) -> dict[str, str]:
        """Where the weights came from, and their digest."""
        digest = hashlib.sha256()
        for values in itertools.chain(*self.weights.values()):
            digest.update(values.tobytes())
        return {"source": self.source, "fingerprint": digest.hexdigest()}


def backbone_for(name: str | Backbone | None, weights: Pretrained | None) -> Backbone:
    """The weights' backbone, or else the named one, or else wrn-14-2."""
    if not weights:
        return parse_backbone("wrn-14-2" if name is None else name)
    own = parse_backbone(weights.backbone.name), weights.backbone
    if name is not None and parse_backbone(name) not in own:
        raise DvnError(
            f"{weights.source} has the backbone {weights.backbone.name}, so leave backbone out; "
            f"got {getattr(name, 'name', name)}"
        )
    return weights.backbone


def read_pretrained(source: str | os.PathLike[str]) -> Pretrained:
    """Takes a short name, a Hugging Face name, a safetensors file, or the folder of one."""
    if not isinstance(source, str | os.PathLike):
        raise DvnError(f"pretrained must be a name, such as mobilenetv2, or a path; got {source!r}")
    repository = _repository(source)
    path = _download(repository, _FILE) if repository else user_path(source)
    path = path / _FILE if path.is_dir() else path
    try:
        with safetensors.safe_open(path, "np") as file:
            tensors = {name: file.get_tensor(name).astype(np.float32) for name in file.keys()}  # noqa: SIM118
    except (OSError, TypeError, safetensors.SafetensorError) as error:
        raise DvnError(f"{path} is not a readable safetensors file: {error}") from error
    backbone = _recognise(source, {name: values.shape for name, values in tensors.items()})
    for name in timm_shapes(backbone):
        values = tensors[name]
        if not np.isfinite(values).all() or (name.endswith("running_var") and (values < 0).any()):
            raise DvnError(f"{source} is damaged: {name} holds impossible values")
    if backbone.name in FAMILIES:
        config = _download(repository, _CONFIG) if repository else path.with_name(_CONFIG)
        backbone = _configured(backbone, config)
    return Pretrained(str(source), backbone, by_step(backbone, tensors))


def _recognise(source: object, shapes: Mapping[str, tuple[int, ...]]) -> Backbone:
    first = (shapes.get("conv1.weight") or (0,))[0]
    classic = [f"classic-{depth}-{first / 64}" for depth in CLASSIC_DEPTHS if 1 <= first <= 64 * 16]
    for backbone in map(parse_backbone, classic or FAMILIES):
        wanted = timm_shapes(backbone)
        others = shapes.keys() - wanted.keys()
        if wanted.items() <= shapes.items() and all(
            re.search(_AFTER_THE_BLOCKS, n) for n in others
        ):
            return backbone
    raise DvnError(
        f"pretrained must hold timm's {', '.join(map(_architecture, FAMILIES))}, or its plain "
        f"ResNet-18, 34 or 50; {source} has other layers"
    )


def _configured(backbone: Backbone, path: Path) -> Backbone:
    """Holds the backbone to timm's `config.json`, and takes the pixels' mean and deviation."""
    ours = _architecture(backbone.name)
    if not path.exists():
        _log.warning("There is no %s, so this counts as %s, with ImageNet's pixels.", path, ours)
        return backbone
    try:
        config = json.loads(path.read_bytes())
        theirs, pixels = config["architecture"], config["pretrained_cfg"]
        mean, scale = (tuple(round(255 * n, 6) for n in pixels[key]) for key in ("mean", "std"))
        if (
            len(mean) != 3
            or len(scale) != 3
            or min(scale) <= 0
            or not np.isfinite(mean + scale).all()
        ):
            raise ValueError("mean and std must be three numbers each, and std above 0")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DvnError(f"{path} is damaged, or is not timm's: {error!r}") from error
    if theirs != ours:  # Such as tf_efficientnet_b0, which has the same shapes, and pads otherwise.
        raise DvnError(f"these weights can only be run as {ours}; {path} names {theirs}")
    return dataclasses.replace(backbone, pixel_mean=mean, pixel_scale=scale)


def _architecture(family: str) -> str:
    return FAMILIES[family].timm_name.partition(".")[0]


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
        if text == _architecture(name):
            return f"timm/{family.timm_name}"
    raise DvnError(f'pretrained must be {_CHOICES}, or a safetensors file; there is no "{source}"')


def _download(repository: str, file: str) -> Path:
    try:
        cached = huggingface_hub.try_to_load_from_cache(repository, file)
        found = (
            cached if isinstance(cached, str) else huggingface_hub.hf_hub_download(repository, file)
        )
    except Exception as error:  # Its errors, and those of its HTTP client, have no common base.
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        folder = Path(repository.partition("/")[2]).absolute()
        raise DvnError(
            f'could not get "{repository}" from Hugging Face: {reason}\n'
            f"Check the name. Offline, download its {_FILE} and {_CONFIG} elsewhere, put them in "
            f"a folder such as {folder}, and give that folder as --pretrained"
        ) from error
    return Path(found)
