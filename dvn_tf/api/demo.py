"""`demo`: a first run, on the sample that ships in the package."""

from typing import Any

from dvn_tf.api.progress import showing_progress
from dvn_tf.api.train import train
from dvn_tf.data import demo_sources
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.storage.runs import PathLike


@showing_progress
def demo(
    run_dir: PathLike = "runs/demo", *, progress: Progress = silent, **options: Any
) -> list[dict[str, Any]]:
    """Trains garments and accessories, on the Fashion-MNIST sample that ships in the package."""
    defaults: dict[str, Any] = {"backbone": "wrn-8-1", "epochs": 12, "batch_size": 64}
    return train(demo_sources(), run_dir, progress=progress, **defaults | options)
