"""What timm itself computes, stored so that the tests need no PyTorch. To store it again:

    pip install timm && python -m tests.pretrained.timm_reference

Each architecture runs with seeded weights, which need no download, and with its published ones.
"""

import functools
import json
from pathlib import Path

import numpy as np

STORED = Path(__file__).with_suffix(".npz")
PUBLISHED = {
    "mobilenetv2_100": "ra_in1k",
    "mobilenetv3_small_100": "lamb_in1k",
    "mobilenetv3_large_100": "ra_in1k",
    "efficientnet_b0": "ra_in1k",
    "mobilenetv4_conv_small": "e2400_r224_in1k",
    "efficientnet_lite0": "ra_in1k",
    "resnet18": "a1_in1k",
}
ARCHITECTURES = [*PUBLISHED, "resnet34", "resnet50"]
MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


def image():
    """Odd sides show any fault of padding."""
    rng = np.random.RandomState(0)  # Unlike a Generator's, its stream never changes.
    patches = np.kron(rng.uniform(0, 200, (9, 7, 3)), np.ones((8, 8, 1)))[:70, :53]
    return np.uint8(patches + rng.uniform(0, 55, patches.shape))[None]


def seeded(shapes):
    rng, found = np.random.RandomState(0), {}
    for name, shape in shapes.items():
        spread = rng.uniform(-1, 1, shape)
        if len(shape) > 1:
            found[name] = spread * np.sqrt(4 / np.prod(shape[1:]))
        else:
            found[name] = 0.3 * spread + name.endswith(("weight", "running_var"))
    return {name: np.asarray(values, np.float32) for name, values in found.items()}


@functools.cache
def stored():
    with np.load(STORED) as arrays:
        return dict(arrays)


def write_seeded(folder, architecture="mobilenetv3_small_100", **config):
    """A folder as timm publishes it."""
    from safetensors.numpy import save_file

    folder.mkdir(exist_ok=True)
    shapes = json.loads(stored()[f"{architecture} shapes"].tobytes())
    save_file(seeded(shapes), folder / "model.safetensors")
    pixels = {"mean": MEAN, "std": STD} | config
    text = json.dumps({"architecture": architecture, "pretrained_cfg": pixels})
    (folder / "config.json").write_text(text)
    return folder


def features(model):
    """A ResNet's last means. Else the means and spreads of each block, and of two wide maps."""
    import torch

    x = torch.tensor((image() / 255 - MEAN) / STD, dtype=torch.float32).permute(0, 3, 1, 2)
    if not hasattr(model, "blocks"):
        return model.forward_features(x).mean((2, 3)).numpy()
    # The last stage of some is one convolution, which widens the maps for the classifier.
    stages = model.blocks[:-1] if hasattr(model.blocks[-1][0], "conv") else model.blocks
    blocks = [block for stage in stages for block in stage]
    x, found, wide = model.bn1(model.conv_stem(x)), [], []
    for block in blocks[-2:]:
        last_wide = block.dw_mid if hasattr(block, "dw_mid") else block.bn2
        last_wide.register_forward_hook(lambda _, __, y: wide.append(y))
    for block in blocks:
        x = block(x)
        for y in (x, *([wide.pop()] if wide else [])):
            found += [y.mean((2, 3)), (y - y.mean((2, 3), True)).abs().mean((2, 3)) / 2]
    return torch.cat(found, 1).numpy()


def main():
    import timm
    import torch

    torch.set_grad_enabled(False)
    arrays = {"timm": np.array(timm.__version__)}
    for name in ARCHITECTURES:
        model = timm.create_model(name, num_classes=2).eval()
        shapes = {key: list(values.shape) for key, values in model.state_dict().items()}
        model.load_state_dict({key: torch.tensor(v) for key, v in seeded(shapes).items()})
        arrays[f"{name} shapes"] = np.frombuffer(json.dumps(shapes).encode(), np.uint8)
        arrays[f"{name} seeded"] = features(model)
        if name in PUBLISHED:
            model = timm.create_model(f"{name}.{PUBLISHED[name]}", pretrained=True).eval()
            arrays[f"{name} published"] = features(model)
    np.savez_compressed(STORED, **arrays)


if __name__ == "__main__":
    main()
