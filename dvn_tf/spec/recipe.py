"""The recipes: epochs, batch size, decay, and the learning rate at each step."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from dvn_tf.errors import DvnError
from dvn_tf.spec.phases import Phase
from dvn_tf.spec.settings import Settings

WARM_UP = 0.15
MIN_FINE_TUNING_STEPS = 160
# `balanced` raises its decay until peak rate × decay × an epoch's steps is this, up to a limit.
DECAY_IN_AN_EPOCH, MAX_DECAY = (
    0.0225,
    4e-3,
)
# By recipe: the epochs, the batch size if it is fixed, the rate at batches of 128, and the decay.
_DEFAULTS = {
    "balanced": (30, None, 0.2, 5e-4),
    "plain": (30, None, 0.2, 5e-4),
    "paper": (200, 128, 0.1, 1e-4),
    "fine_tune": (10, 32, 4e-3, 0.0),
}


@dataclass(frozen=True)
class Recipe:
    """Every number that the optimizer needs.

    The backbone's first block learns at `first_block_rate` times the rate, and the multiple rises
    geometrically to 1 at its last block. That is layer-wise learning-rate decay. `drift_weight`
    holds a pretrained trunk's features near their first values; see `network/drift.py`.
    """

    name: str
    epochs: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    steps_per_epoch: int
    first_block_rate: float = 1.0
    drift_weight: float = 0.0

    @classmethod
    def of(
        cls,
        settings: Settings,
        images: int,
        replicas: int = 1,
        *,
        default: str = "balanced",
        extending: bool = False,
    ) -> "Recipe":
        """Fills in all that the settings leave open. This is the only place that does.

        `images` is the largest task's count, and `default` the backbone's recipe. `balanced` was
        only measured for joint training, so a network that is `extending` defaults to `plain`.
        """
        name = settings.recipe or ("plain" if extending and default == "balanced" else default)
        epochs, usual_batch, rate, decay = _DEFAULTS[name]
        # A few hundred photos in batches of 128 would make too few steps.
        usual_batch = usual_batch or min(128, max(16, 2 ** int(math.log2(images / 16))))
        batch_size = settings.batch_size or max(2, math.ceil(usual_batch / replicas)) * replicas
        # Batch norm learns nothing from a share of one image.
        if batch_size % replicas or batch_size < 2 * replicas:
            raise DvnError(
                f"batch_size is global, so it must be a multiple of the {replicas} replicas, "
                f"and at least {2 * replicas}; got {batch_size}. With strategy=single, any will do"
            )
        steps_per_epoch = math.ceil(images / batch_size)
        if name != "paper":
            rate *= math.sqrt(batch_size / 128)
        rate = settings.learning_rate or rate
        if name == "balanced":
            decay = min(max(decay, DECAY_IN_AN_EPOCH / (rate * steps_per_epoch)), MAX_DECAY)
        if name == "fine_tune":
            epochs = max(epochs, math.ceil(MIN_FINE_TUNING_STEPS / steps_per_epoch))
        return cls(
            name=name,
            epochs=settings.epochs or epochs,
            batch_size=batch_size,
            learning_rate=rate,
            weight_decay=decay if settings.weight_decay is None else settings.weight_decay,
            steps_per_epoch=steps_per_epoch,
        )

    def rate(self, step: int, steps: int) -> float:
        """The learning rate at one of a phase's steps, from 0."""
        if self.name == "paper":
            return self.learning_rate / 10 ** ((step >= steps * 0.5) + (step >= steps * 0.75))
        done = (step + 0.5) / steps
        return self.learning_rate * min(done / WARM_UP, (1 - done) / (1 - WARM_UP))

    def step_ranges(self, phases: Sequence[Phase]) -> list[range]:
        """The run's steps that each phase takes. A very short run may leave a phase none."""
        steps = self.epochs * self.steps_per_epoch
        ends = [round(steps * share) for share in itertools.accumulate(p.share for p in phases)]
        return [range(start, end) for start, end in itertools.pairwise([0, *ends])]
