"""Reads timm's ResNet weights, from Hugging Face or a safetensors file, without PyTorch."""

import hashlib
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dvn_tf.errors import DvnError, import_extra
from dvn_tf.spec.backbones import CLASSIC_DEPTHS, parse_backbone
from dvn_tf.spec.steps import Backbone

_FILE = "model.safetensors"
_EXAMPLE = "timm/resnet18.a1_in1k"
_NORM = ("weight", "bias", "running_mean", "running_var")


@dataclass(frozen=True)
class Pretrained:
    """A whole classic backbone's weights, by the positions of its steps.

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


def read_pretrained(source: str | os.PathLike[str]) -> Pretrained:
    """Takes a safetensors file, a folder with a `model.safetensors`, or a Hugging Face name."""
    if not isinstance(source, str | os.PathLike):
        raise DvnError(f"pretrained must be a name such as {_EXAMPLE}, or a path; got {source!r}")
    safetensors = import_extra("safetensors", "pretrained", "a pretrained start")
    path = _find(source)
    try:
        with safetensors.safe_open(path, "np") as file:
            names = [n for n in file.keys() if not re.search(r"^fc\.|batches_tracked$", n)]  # noqa: SIM118
            tensors = {name: file.get_tensor(name).astype(np.float32) for name in names}
    except (OSError, TypeError, safetensors.SafetensorError) as error:
        raise DvnError(f"{path} is not a readable safetensors file: {error}") from error
    for name, values in tensors.items():
        if not np.isfinite(values).all() or (name.endswith("running_var") and (values < 0).any()):
            raise DvnError(f"{source} is damaged: {name} holds impossible values")
    found = {name: values.shape for name, values in tensors.items()}
    first = (found.get("conv1.weight") or (0,))[0]
    for depth in CLASSIC_DEPTHS if 1 <= first <= 64 * 16 else ():
        backbone = parse_backbone(f"classic-{depth}-{first / 64}")
        if found == timm_shapes(backbone):
            weights = {
                at: [tensors[name] for name in names]
                if names[1:]
                else [tensors[names[0]].transpose(2, 3, 1, 0)]
                for at, names in timm_names(backbone)
            }
            return Pretrained(str(source), backbone, weights)
    raise DvnError(
        f"pretrained must hold timm's plain ResNet-18, 34 or 50, as {_EXAMPLE} does; "
        f"{source} has other layers"
    )


def timm_names(backbone: Backbone) -> Iterator[tuple[int, list[str]]]:
    """The position of each step that has weights, with timm's names for them."""
    counts = CLASSIC_DEPTHS[int(backbone.name.split("-")[1])][0]
    blocks = (f"layer{stage}.{at}." for stage, n in enumerate(counts, 1) for at in range(n))
    block, number = "", 0
    for at, step in enumerate(backbone.steps):
        if step.kind in ("input", "conv"):
            number += 1
            projects = step.kind == "conv" and step.inputs[0] != at - 1
            conv, norm = (
                ("downsample.0", "downsample.1") if projects else (f"conv{number}", f"bn{number}")
            )
            yield at, [f"{block}{conv}.weight"]
            yield at + 1, [f"{block}{norm}.{name}" for name in _NORM]
        elif step.kind in ("pool", "add"):
            block, number = next(blocks, ""), 0


def timm_shapes(backbone: Backbone) -> dict[str, tuple[int, ...]]:
    """Every tensor that timm stores for this backbone, but for its classifier."""
    shapes: dict[str, tuple[int, ...]] = {}
    for at, names in timm_names(backbone):
        step = backbone.steps[at]
        window = (backbone.input_width(at) if at else 3, step.kernel, step.kernel)
        shapes |= dict.fromkeys(names, (step.width, *(() if step.kind == "norm" else window)))
    return shapes


def _find(source: str | os.PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if str(source).strip() and path.exists():
        return path / _FILE if path.is_dir() else path
    is_name = isinstance(source, str) and re.fullmatch(r"\w[\w-]*/\w[\w.-]*", source)
    if not is_name or path.suffix == ".safetensors":
        raise DvnError(
            f"pretrained must be a safetensors file, or a Hugging Face name such as {_EXAMPLE}; "
            f'there is no "{source}"'
        )
    hub = import_extra("huggingface_hub", "pretrained", "downloading pretrained weights")
    try:
        return Path(hub.hf_hub_download(source, _FILE))
    except Exception as error:  # Its errors, and those of its HTTP client, have no common base.
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        raise DvnError(
            f'could not get "{source}" from Hugging Face: {reason}\n'
            f"Check the name, or download its {_FILE} elsewhere and give that file's path"
        ) from error
