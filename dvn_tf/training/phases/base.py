"""What every phase is given, and what it gives back."""

import abc
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import keras

from dvn_tf.data import Data
from dvn_tf.evaluation.mirroring import may_mirror
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.pretrained.linear_probe import Features
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.settings import Settings
from dvn_tf.storage.digests import Digests
from dvn_tf.storage.exemplars import Exemplars
from dvn_tf.storage.records import Calibration, TeachingResult, TuningResult
from dvn_tf.training.cluster import Cluster
from dvn_tf.training.exemplars import Kept
from dvn_tf.training.teaching.lesson import Lesson


@dataclass(frozen=True)
class RunContext:
    """All that a phase may use of its run.

    Attributes:
        data: The images of the tasks that the run trains. No held-out one is trained on.
        digests: The run's images, and any others that the model has learnt from so far.
        open_files: Closes, when the run ends, the scratch files that phases share.
        old: The network that `extend` started from.
        from_scratch: Whether the network starts from random weights.
        exemplars: What the tasks that gain classes have kept of their old photos.
        lessons: The unlabelled photos of the tasks that have gained from a teacher.
    """

    run_dir: Path
    settings: Settings
    data: Mapping[str, Data]
    digests: Digests
    cluster: Cluster
    callbacks: Sequence[keras.callbacks.Callback]
    progress: Progress
    open_files: contextlib.ExitStack
    old: VirtualNetwork | None = None
    from_scratch: bool = False
    exemplars: Mapping[str, Exemplars] = field(default_factory=dict)
    lessons: Mapping[str, Lesson] = field(default_factory=dict)
    scorers: dict[int, Scorer] = field(default_factory=dict)

    def scorer(self, net: VirtualNetwork) -> Scorer:
        """A network's one scorer, so that its graphs are traced once for all phases."""
        return self.scorers.setdefault(id(net), Scorer(net, self.cluster.strategy))

    def mirrors(self, task: str, data: Data, features: Features | None = None) -> bool:
        """Whether training mirrors these images. Unless their source says, they are tested."""
        if data.flip is not None:
            return data.flip

        def decide() -> bytes:
            return bytes([may_mirror(task, data.train, features, self.settings.seed)])

        return any(self.cluster.from_chief(decide))

    def with_mirroring(self, mirrored: Mapping[str, bool]) -> Self:
        """The context once that has been decided for these tasks."""
        decided = {name: replace(self.data[name], flip=flip) for name, flip in mirrored.items()}
        return replace(self, data={**self.data, **decided})

    def after(self, phase: "Outcome") -> Self:
        """The context of the next phase."""
        digests, lessons = self.digests | phase.learnt, {**self.lessons, **phase.lessons}
        return replace(self.with_mirroring(phase.mirrored), digests=digests, lessons=lessons)


@dataclass(frozen=True)
class Outcome:
    """The network after a phase, and what the run's record should say of it.

    `mirrored` says, by task, whether it trained on mirror images too. `kept` has the exemplars of
    the levels that it fitted. `learnt` are the images that it trained on beyond the run's data.
    `earlier_seconds` were spent on it before the run was stopped and continued.
    """

    net: VirtualNetwork
    mirrored: Mapping[str, bool] = field(default_factory=dict)
    kept: Mapping[str, Kept] = field(default_factory=dict)
    calibration: Sequence[Calibration] = ()
    teaching: Sequence[TeachingResult] = ()
    learnt: Digests = field(default_factory=Digests)
    lessons: Mapping[str, Lesson] = field(default_factory=dict)
    tuning: Sequence[TuningResult] = ()
    tuned_shared_weights: bool = False
    earlier_seconds: float = 0.0


class PhaseExecutor(abc.ABC):
    """A stretch of a run that carries itself out."""

    @abc.abstractmethod
    def run(self, net: VirtualNetwork, context: RunContext) -> Outcome:
        """Does the work, or continues it from its own checkpoints."""

    def in_words(self) -> str | None:
        """What the run announces of this phase before it starts."""
        return None

    def recorded_settings(self) -> dict[str, Any]:
        """The values that it has given to settings that were left open."""
        return {}

    def dtype_policy(self) -> str | None:
        """The Keras policy that it needs the run's network to have, if any."""
        return None
