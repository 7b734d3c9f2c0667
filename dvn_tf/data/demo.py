"""The Fashion-MNIST sample that ships in the package."""

from pathlib import Path

SAMPLE = Path(__file__).resolve().parent / "sample"
TASKS = {"garments": (0, 1, 2, 3, 4, 6), "accessories": (5, 7, 8, 9)}


def demo_sources() -> dict[str, str]:
    """The SOURCE of each demo task: garments (6 classes) and accessories (4)."""
    return {
        task: f"{SAMPLE},classes={'+'.join(map(str, labels))}" for task, labels in TASKS.items()
    }
