"""What people would write instead: timm's MobileNetV2, for folders with train/ and test/.

    python timm_peer.py frozen FOLDER...      # frozen at 224 pixels, with a logistic head for each
    python timm_peer.py tuned FOLDER...       # a whole network fine-tuned for each, at 160 pixels

It needs timm and scikit-learn, and nothing of ours. It prints a JSON list of rows.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
from PIL import Image, ImageOps
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.nn import functional

NAME, EPOCHS, BATCH = "mobilenetv2_100.ra_in1k", 8, 32
MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[:, :, None, None]


def read(folder: Path, side: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Channels-last pixels, and labels."""
    found = [(path, n) for n, sub in enumerate(sorted(folder.iterdir())) for path in sub.iterdir()]
    fitted = (ImageOps.fit(Image.open(path).convert("RGB"), (side, side)) for path, _ in found)
    pixels = list(map(np.asarray, fitted))
    return torch.tensor(np.stack(pixels)).permute(0, 3, 1, 2), torch.tensor([n for _, n in found])


def outputs(model: torch.nn.Module, images: torch.Tensor) -> np.ndarray:
    """What the model gives, in inference."""
    with torch.inference_mode():
        return torch.cat([model.eval()((x / 255 - MEAN) / STD) for x in images.split(8)]).numpy()


def frozen(folders: list[Path]) -> list[dict[str, Any]]:
    """One trunk, and a head for each task."""
    model, rows = timm.create_model(NAME, pretrained=True, num_classes=0), []
    model.to(memory_format=torch.channels_last)
    for folder in folders:
        (x, y), (test, labels) = read(folder / "train", 224), read(folder / "test", 224)
        head = make_pipeline(StandardScaler(), LogisticRegression(C=0.1, max_iter=1000))
        answers = head.fit(outputs(model, x), y).predict(outputs(model, test))
        rows.append(_row(folder, model, answers, labels, head[1].coef_.size + len(head.classes_)))
    return rows


def tuned(folders: list[Path]) -> list[dict[str, Any]]:
    """AdamW in one cycle, with shifts and mirror images, and batch norm in training mode."""
    rows = []
    for folder in folders:
        torch.manual_seed(0)
        (x, y), (test, labels) = read(folder / "train", 160), read(folder / "test", 160)
        model = timm.create_model(NAME, pretrained=True, num_classes=int(y.max()) + 1)
        torch.nn.init.zeros_(model.classifier.weight)
        model.to(memory_format=torch.channels_last).train()
        optimizer, steps = torch.optim.AdamW(model.parameters()), len(x) // BATCH
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-3, EPOCHS * steps)
        for _ in range(EPOCHS):
            for places in torch.randperm(len(x)).split(BATCH)[:steps]:
                images = torch.stack(list(map(_augmented, x[places]))) / 255
                images = ((images - MEAN) / STD).contiguous(memory_format=torch.channels_last)
                optimizer.zero_grad()
                with torch.autocast("cpu", torch.bfloat16):
                    loss = functional.cross_entropy(model(images), y[places])
                loss.backward()
                optimizer.step()
                schedule.step()
        rows.append(_row(folder, model, outputs(model, test).argmax(1), labels, 0))
    return rows


def _augmented(image: torch.Tensor) -> torch.Tensor:
    top, left = torch.randint(41, (2,)).tolist()
    image = functional.pad(image, (20,) * 4)[:, top : top + 160, left : left + 160]
    return image.flip(2) if torch.rand(()) < 0.5 else image


def _row(
    folder: Path, model: torch.nn.Module, answers: np.ndarray, labels: torch.Tensor, head: int
) -> dict[str, Any]:
    size = {"parameters": sum(weight.numel() for weight in model.parameters()) + head}
    score = {"accuracy": float(np.mean(answers == labels.numpy())), "examples": len(labels)}
    return {"task": folder.name, "level": 1, **size, **score}


if __name__ == "__main__":
    recipe = {"frozen": frozen, "tuned": tuned}[sys.argv[1]]
    print(json.dumps(recipe(list(map(Path, sys.argv[2:])))))
