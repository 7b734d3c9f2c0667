"""Gradient steps: a plan's phases under one recipe, and then each level's calibration."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dvn_tf.evaluation.calibration import calibrate
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.phases import Phase
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.words import counted
from dvn_tf.training import hardware
from dvn_tf.training.loop import Loop
from dvn_tf.training.phases.base import Outcome, PhaseExecutor, RunContext


@dataclass(frozen=True)
class GradientSteps(PhaseExecutor):
    """These phases share the recipe's steps, one counter of epochs, and one set of checkpoints."""

    phases: Sequence[Phase]
    recipe: Recipe
    precision: str

    def run(self, net: VirtualNetwork, context: RunContext) -> Outcome:
        mirrored = {name: context.mirrors(name, data) for name, data in context.data.items()}
        context, scorer = context.with_mirroring(mirrored), context.scorer(net)
        loop = Loop(
            net,
            context.old,
            context.data,
            self.recipe,
            context.settings,
            context.cluster,
            scorer,
            context.run_dir,
            context.from_scratch,
        )
        earlier_seconds = loop.run(self.phases, context.progress, context.callbacks)
        calibration = calibrate(scorer, context.data, context.digests, context.progress)
        return Outcome(net, mirrored, calibration=calibration, earlier_seconds=earlier_seconds)

    def in_words(self) -> str:
        return f"{counted(self.recipe.epochs, 'epoch')}, batches of {self.recipe.batch_size}"

    def recorded_settings(self) -> dict[str, Any]:
        names = ("epochs", "batch_size", "learning_rate", "weight_decay")
        return {name: getattr(self.recipe, name) for name in names} | {"tune": None}

    def dtype_policy(self) -> str:
        return hardware.dtype_policy(self.precision)
