"""For a pretrained backbone: levels are nested by depth, and the trunk stays frozen.

All tasks and levels share one copy of it. Each (task, level) has a head of its own.
"""

import itertools

import numpy as np

from dvn_tf.errors import DvnError
from dvn_tf.spec.backbones import parse_backbone
from dvn_tf.spec.layout import Layout
from dvn_tf.spec.phases import Part, Phase, Plan
from dvn_tf.spec.steps import Backbone

_NEEDS_TRUNK = "exits needs a pretrained trunk, such as pretrained=mobilenetv2"


def train(tasks: int, units: int | None, backbone: str | Backbone = "mobilenetv2") -> Plan:
    """The backbone's own exits, or `units` of them, evenly from its first exit to its last."""
    backbone = parse_backbone(backbone)
    if not (exits := backbone.exits):
        raise DvnError(f"{_NEEDS_TRUNK}; got {backbone.name}")
    if units and units != len(exits):
        if units > (most := exits[-1] - exits[0] + 1):
            raise DvnError(f"units must be from 1 to {most} for {backbone.name}; got {units}")
        exits = tuple(sorted(map(round, np.linspace(exits[-1], exits[0], units))))
    return Plan(Layout.by_depth(tasks, exits), [heads_phase(range(1, tasks + 1))])


def extend(old: Layout) -> Plan:
    """The new task gets the levels of the shared trunk. Nothing that was there changes."""
    if not old.spans:
        raise DvnError(f"{_NEEDS_TRUNK}; this model has another")
    first, *later = old.table[0]
    # A tuned level comes last, and is the one that does not continue the level before it.
    nested = itertools.takewhile(
        lambda pair: pair[1][:-1] == pair[0], zip(old.table[0], later, strict=False)
    )
    layout = Layout([*old.table, [first, *(level for _, level in nested)]], spans=old.spans)
    return Plan(layout, [heads_phase([len(layout.table)])])


extend_exact = extend


def heads_phase(tasks: range | list[int]) -> Phase:
    """The linear probe of these tasks."""

    def is_head(part: Part) -> bool:
        return part.kind == "head"

    return Phase("heads", tasks, trains=is_head, solved=True)
