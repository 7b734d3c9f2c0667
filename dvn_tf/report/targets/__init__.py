"""How the report shows each kind of target. A module here needs no entry anywhere else."""

from dvn_tf.report.reading import RunFiles
from dvn_tf.report.targets.base import TaskView
from dvn_tf.spec.discovery import subclasses_in

_VIEWS = {view.kind: view for view in subclasses_in(__name__, TaskView)}


def view_of(run: RunFiles, name: str) -> TaskView:
    """A task's view. A target that has none of its own gets its scores and its mistakes shown."""
    task = run.architecture.task(name)
    return _VIEWS.get(task.target.kind, TaskView)(run, task)
