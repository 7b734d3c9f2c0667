"""`info`: what every (task, level) costs."""

from typing import TYPE_CHECKING, Any

from dvn_tf.runtime.models import planner_of

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

Row = dict[str, Any]


def info(model: "Model") -> list[Row]:
    """The task, level, units, parameters, macs and bytes of every (task, level).

    `model` is a run folder, a `.keras` file, a bundle or a `VirtualNetwork`, as for the others.
    """
    planner = planner_of(model)
    rows = planner.architecture.rows()
    return [row for row in rows if row["level"] in planner.levels.get(row["task"], ())]
