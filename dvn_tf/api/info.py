"""`info`: what every (task, level) costs."""

from typing import TYPE_CHECKING, Any

from dvn_tf.runtime.activations import activation_bytes
from dvn_tf.runtime.models import planner_of

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

Row = dict[str, Any]


def info(model: "Model") -> list[Row]:
    """The task, level, units, parameters, macs, bytes and activation_bytes of every (task, level).

    `bytes` are the weights, and `activation_bytes` the peak of one image's maps, both in float32.
    The weights of an int8 bundle count as they lie in memory.
    `model` is a run folder, a `.keras` file, a bundle or a `VirtualNetwork`, as for the others.
    """
    planner = planner_of(model)
    architecture = planner.architecture
    return [
        row
        | {"bytes": planner.bytes({row["task"]: row["level"]})}
        | {"activation_bytes": activation_bytes(architecture, row["task"], row["level"])}
        for row in architecture.rows()
        if row["level"] in planner.levels.get(row["task"], ())
    ]
