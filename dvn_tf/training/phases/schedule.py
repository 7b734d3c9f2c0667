"""Turns a method's plan into the phases that a run executes. Only this asks for their kinds."""

import logging
from collections.abc import Mapping, Sequence

from dvn_tf.data import Data
from dvn_tf.errors import DvnError
from dvn_tf.spec.phases import Plan
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.recipe import Recipe
from dvn_tf.spec.settings import DEFAULT_UNKNOWN, NO_TEACHER, Settings
from dvn_tf.spec.units import ByDepth
from dvn_tf.training.parent import Parent
from dvn_tf.training.phases.base import PhaseExecutor
from dvn_tf.training.phases.costs import CostSensitiveDecisions
from dvn_tf.training.phases.gradient_steps import GradientSteps
from dvn_tf.training.phases.linear_probe import LinearProbe
from dvn_tf.training.phases.teaching import Teaching
from dvn_tf.training.phases.tuning.phase import Tuning, tasks_to_tune

_log = logging.getLogger(__name__)


def leaves_trunk_frozen(plan: Plan) -> bool:
    """Whether only heads are fitted, on a trunk whose units are runs of blocks."""
    return isinstance(plan.layout.cut, ByDepth) and all(phase.solved for phase in plan.phases)


def unknown_share(plan: Plan, given: float | None) -> float:
    """The share of a new task's own photos that may be turned away as unrelated."""
    if leaves_trunk_frozen(plan):
        return DEFAULT_UNKNOWN if given is None else given
    if given:
        raise DvnError(
            "unknown needs a frozen, pretrained trunk, such as pretrained=mobilenetv2: the "
            "features of a network that trains on the task alone miss most unrelated photos"
        )
    return 0.0


def schedule(
    plan: Plan,
    recipe: Recipe,
    settings: Settings,
    data: Mapping[str, Data],
    callbacks: Sequence[object],
    parent: Parent | None,
    progress: Progress,
) -> list[PhaseExecutor]:
    """Linear probes first. Then gradient steps, or on a frozen trunk, teaching and tuning.

    Costs come last.
    """
    probed = [task for phase in plan.phases if phase.solved for task in phase.labelled]
    stepped = [phase for phase in plan.phases if not phase.solved]
    phases: list[PhaseExecutor] = [LinearProbe(probed)] if probed else []
    teaching = _teaching(plan, settings, data, parent, progress)
    phases += [teaching] if teaching else []
    if leaves_trunk_frozen(plan):
        unlabelled = {n: each.images for n, each in teaching.unlabelled.items()} if teaching else {}
        tuning = Tuning(expected=bool(tasks_to_tune(settings.tune, data, unlabelled)))
        if not tuning.expected:
            _check_no_steps_expected(settings, callbacks)
        return [*phases, tuning, CostSensitiveDecisions()]
    if settings.tune == "always":
        raise DvnError("tune=always is for the method exits, as with pretrained=mobilenetv2")
    if parent and isinstance(plan.layout.cut, ByDepth):
        raise DvnError("a model of the method exits is extended by solved phases, with no steps")
    if not stepped:
        _check_no_steps_expected(settings, callbacks)
    else:
        phases.append(GradientSteps(stepped, recipe, settings.precision))
    return [*phases, CostSensitiveDecisions()]


def _teaching(
    plan: Plan,
    settings: Settings,
    data: Mapping[str, Data],
    parent: Parent | None,
    progress: Progress,
) -> Teaching | None:
    """The phase that learns from unlabelled photos, if any task has some and may use them."""
    tasks = [name for name, each in data.items() if each.unlabelled]
    if settings.teacher not in (None, NO_TEACHER) and not tasks:
        _log.warning("No source has ,unlabelled=FOLDER, so the teacher has nothing to label.")
    if settings.teacher == NO_TEACHER or not tasks:
        return None
    if not leaves_trunk_frozen(plan):
        raise DvnError(
            "unlabelled= needs a frozen, pretrained trunk, such as pretrained=mobilenetv4-small. "
            "Give one, or leave those photos out with teacher=none"
        )
    if parent and parent.exemplars.keys() & set(tasks):
        raise DvnError(
            "add_classes cannot go with unlabelled=, since the teacher needs the photos of every "
            "class. Remove that option, or train the task afresh on all classes, with replace"
        )
    old = [each.images for each in parent.held_out.values()] if parent else []
    return Teaching.of(settings, data, old, progress)


def _check_no_steps_expected(settings: Settings, callbacks: Sequence[object]) -> None:
    if callbacks:
        raise DvnError(
            "callbacks follow steps and epochs, and heads on a frozen trunk take none; "
            'leave them out, or give tune="always"'
        )
    options = ("epochs", "batch_size", "learning_rate", "weight_decay")
    if given := [name for name in options if getattr(settings, name) is not None]:
        _log.warning("Only tuning would use %s, and no task is tuned.", " and ".join(given))
