"""`info`: what every (task, level) costs."""

from typing import TYPE_CHECKING, Any

from dvn_tf.runtime.models import describe

if TYPE_CHECKING:
    from dvn_tf.network.loading import Model

Row = dict[str, Any]


def info(model: "Model") -> list[Row]:
    """The task, level, units, parameters, macs and bytes of every (task, level).

    `model` is a run folder, a `.keras` file, a bundle or a `VirtualNetwork`, as for the others.
    """
    return describe(model)[0].rows()
