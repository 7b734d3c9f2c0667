"""What `extend` needs in order to add classes to tasks whose photos are gone."""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from dvn_tf.data import Data, load_data
from dvn_tf.errors import DvnError
from dvn_tf.methods.exits import heads_phase
from dvn_tf.spec.phases import Plan
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.tasks import either
from dvn_tf.spec.words import some
from dvn_tf.training.parent import Parent
from dvn_tf.training.sources import log_sources, task_in_errors

_log = logging.getLogger(__name__)


def plan_for_more_classes(parent: Parent, names: Sequence[str]) -> Plan:
    """The layout stays, and these tasks' heads are fitted again, from the parent's exemplars."""
    layout = parent.net.layout
    for name in names:
        if name not in layout.names:
            known = either([f'"{each}"' for each in layout.names])
            raise DvnError(f"add_classes needs a task that the model has: {known}; got {name!r}")
        if not (target := parent.net.architecture.task(name).target).can_gain_classes:
            raise DvnError(
                f'add_classes needs a task with one class for each photo; "{name}" has '
                f"target={target.kind}. Train it afresh with --replace"
            )
        parent.read_exemplars(name)
        if parent.data_record(name).taught:
            _log.warning(
                'Task "%s" will forget what it learnt from unlabelled photos, and may lose '
                "accuracy. To keep that, train it afresh on all classes, with --replace.",
                name,
            )
    tasks = [layout.locate(name)[0] for name in names]
    return Plan(layout, [heads_phase(tasks)])


def settings_for_more_classes(settings: Settings, parent: Parent) -> Settings:
    """Nothing is tuned, and unrelated photos are turned away as before."""
    if settings.tune == "always" or settings.image_size:
        raise DvnError(
            "add_classes has the old photos' features alone, so it cannot tune or change the "
            "image size. Leave out tune and image_size, or use --replace with all the photos"
        )
    shares = (each.unknown for each in parent.exemplars.values())
    unknown = max(shares) if settings.unknown is None else settings.unknown
    return dataclasses.replace(settings, tune="never", unknown=unknown)


def data_with_more_classes(
    sources: Mapping[str, Any], parent: Parent, settings: Settings, progress: Progress
) -> dict[str, Data]:
    """Each source, read as its task reads photos, with the new classes after the old ones."""
    found = {}
    for name, source in sources.items():
        task, record = parent.net.architecture.task(name), parent.data_record(name)
        with task_in_errors(name):
            data = load_data(
                source,
                image_shape=task.image_shape,
                preprocessing=task.preprocessing,
                classes=task.classes,
                more_classes=True,
                target=task.target.kind,
                skip_unreadable=settings.skip_unreadable,
                progress=progress,
            )
            folded = {each.casefold(): each for each in task.classes}
            for new in data.classes[len(task.classes) :]:
                if old := folded.get(new.casefold()):
                    raise DvnError(
                        f'the new class "{new}" differs from "{old}" only in letter case; rename it'
                    )
            if data.classes == task.classes:
                raise DvnError(
                    f"add_classes needs a class that the task lacks; it has {some(task.classes)}"
                )
        flip = bool(record.mirrored) if data.flip is None else data.flip
        found[name] = dataclasses.replace(data, flip=flip, costs={**record.costs, **data.costs})
    log_sources(found)
    return found
