"""How the report shows each kind of target. A module here needs no entry anywhere else."""

import importlib
import pkgutil

from dvn_tf.report.reading import RunFiles
from dvn_tf.report.targets.base import TaskView

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
_VIEWS = {view.kind: view for view in TaskView.__subclasses__()}


def view_of(run: RunFiles, name: str) -> TaskView:
    """A task's view. A target that has none of its own gets its scores and its mistakes shown."""
    task = run.architecture.task(name)
    return _VIEWS.get(task.target.kind, TaskView)(run, task)
