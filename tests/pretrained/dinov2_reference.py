"""What transformers computes for DINOv2, stored so that the tests need no PyTorch. To store it:

    pip install torch transformers && python -m tests.pretrained.dinov2_reference

A tiny model runs with seeded weights, which need no download, and DINOv2-small with its own.
"""

import json
from pathlib import Path

import numpy as np

from tests.pretrained.timm_reference import MEAN, STD, seeded

STORED = Path(__file__).with_suffix(".npz")
TINY = {
    "model_type": "dinov2",
    "hidden_size": 128,
    "num_attention_heads": 2,
    "num_hidden_layers": 1,
    "image_size": 154,
    "hidden_act": "gelu",
    "layer_norm_eps": 1e-6,
}


def image():
    """It has 9 x 16 patches, so the tiny model's positions shrink one way and grow the other."""
    rng = np.random.RandomState(0)
    patches = np.kron(rng.uniform(0, 200, (7, 8, 3)), np.ones((18, 28, 1)))
    return np.uint8(patches + rng.uniform(0, 55, patches.shape))[None]


def write_seeded(folder, **config):
    """A folder as Hugging Face publishes it."""
    from safetensors.numpy import save_file

    folder.mkdir(exist_ok=True)
    with np.load(STORED) as stored:
        save_file(seeded(json.loads(stored["shapes"].tobytes())), folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(TINY | config))
    return folder


def main():
    import torch
    import transformers

    def features(model):
        x = torch.tensor((image() / 255 - MEAN) / STD, dtype=torch.float32).permute(0, 3, 1, 2)
        tokens = model.eval()(x).last_hidden_state
        return torch.cat([tokens[:, 0], tokens[:, 1:].mean(1)], 1).numpy()

    torch.set_grad_enabled(False)
    tiny = transformers.Dinov2Model(transformers.Dinov2Config(**TINY))
    shapes = {key: list(values.shape) for key, values in tiny.state_dict().items()}
    tiny.load_state_dict({key: torch.tensor(values) for key, values in seeded(shapes).items()})
    np.savez_compressed(
        STORED,
        transformers=np.array(transformers.__version__),
        shapes=np.frombuffer(json.dumps(shapes).encode(), np.uint8),
        seeded=features(tiny),
        published=features(transformers.Dinov2Model.from_pretrained("facebook/dinov2-small")),
    )


if __name__ == "__main__":
    main()
