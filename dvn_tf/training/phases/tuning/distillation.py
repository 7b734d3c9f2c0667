"""Feature distillation: what the blocks learn from a task's unlabelled photos.

They learn to predict the teacher's features, and not its answers. No label is then involved, so
every labelled photo can validate, and the teacher's mistakes are not learnt by heart.
"""

import io
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dvn_tf.data import Split
from dvn_tf.evaluation.cross_validation import Fold, blas_threads_for
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.pretrained.linear_probe import MAX_PCA_ROWS
from dvn_tf.spec.targets.number import Number
from dvn_tf.spec.tasks import Task
from dvn_tf.training.phases.base import RunContext
from dvn_tf.training.phases.linear_probe import level_features
from dvn_tf.training.teaching.labeller import Labeller
from dvn_tf.training.teaching.lesson import Lesson

COMPONENTS = 32
# The components' root mean square. It makes their loss about as large as a hard task's.
SIZE = 2.0
PENALTY = 1.0
MAX_PHOTOS = 10_000  # Tuning sees about so many photos in all.


@dataclass(frozen=True)
class TeacherFeatures(Number):
    """The first principal components of the teacher's features. No stored model has this target."""

    loss = "squared_error"

    def __post_init__(self) -> None:
        """Unlike a number, it has several names."""

    def probe_loss(
        self, raw: np.ndarray, labels: np.ndarray, smoothing: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        return (raw - labels) ** 2 / 2, raw - labels


def photos_to_distil(lesson: Lesson, context: RunContext) -> Split:
    """The related photos, with the components as their labels.

    Near-copies of labelled photos are left out, since those are to validate.
    """

    def choose() -> bytes:
        content, rng = io.BytesIO(), np.random.default_rng(lesson.seed)
        labeller = lesson.labeller
        usable = labeller.label(labeller.everything).train_mask & (labeller.relatives < 0)
        chosen = rng.permutation(np.flatnonzero(usable))[:MAX_PHOTOS]
        np.savez(content, chosen, _components(labeller, chosen))
        return content.getvalue()

    with np.load(io.BytesIO(context.cluster.from_chief(choose))) as arrays:
        chosen, components = arrays.values()
    images = lesson.unlabelled.images.select(chosen)
    images.labels = components
    return images


def distilling(task: Task, images: Split) -> Task:
    """The task that stands in for this one while the blocks learn."""
    target = TeacherFeatures(tuple(map(str, range(images.labels.shape[1]))))
    return Task(task.name, target.names, task.image_shape, target=target)


def fit_ridge_heads(net: VirtualNetwork, name: str, images: Split, context: RunContext) -> None:
    """Sets that task's heads, by ridge regression on the frozen features."""
    task, rng = net.layout.locate(name)[0], np.random.default_rng(context.settings.seed)

    def fit() -> None:
        for level, table in enumerate(tables, 1):
            with blas_threads_for(len(images)):
                fold = Fold(table, np.ones(len(images), bool), np.arange(0), rng)
                fold.fit(images.labels, net.tasks[task - 1].target, PENALTY)
            assert fold.weights is not None
            net.body.head.assign(task, level, fold.whitening.fold_into(fold.weights))

    with level_features(net, task, images, 1, context) as tables:
        context.cluster.set_by_chief(net.body.head.weights, fit)


def _components(labeller: Labeller, chosen: np.ndarray) -> np.ndarray:
    if len(chosen) < 2:
        return np.zeros((len(chosen), 1), np.float32)
    features = labeller.features[len(labeller.everything) + chosen]
    features -= features.mean(axis=0)
    features /= features.std(axis=0) + 1e-6
    components = features @ linalg.svd(features[:MAX_PCA_ROWS], False)[2][:COMPONENTS].T
    return components * np.float32(SIZE / (np.sqrt(np.mean(components**2)) + 1e-12))
