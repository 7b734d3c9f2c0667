"""What `train` makes of its arguments: a backbone, any pretrained weights, and a method's plan."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dvn_tf import methods
from dvn_tf.api.requests import checked_plan, recorded_choices, resumed_architecture, resumed_method
from dvn_tf.errors import DvnError
from dvn_tf.pretrained.loading import check_fits
from dvn_tf.pretrained.timm import Pretrained, read_pretrained
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.backbones import DEFAULT_BACKBONE, parse_backbone
from dvn_tf.spec.layout import Layout, check_unit_count
from dvn_tf.spec.phases import Plan
from dvn_tf.spec.steps import Backbone
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.records import RunRecord
from dvn_tf.storage.runs import PathLike


@dataclass(frozen=True)
class Design:
    """A run's network, apart from its tasks' data. `choices` go into the run's record."""

    backbone: Backbone
    pretrained: Pretrained | None
    plan: Plan
    choices: dict[str, Any]


def design_network(
    tasks: Sequence[str],
    backbone: str | Backbone | None,
    pretrained: PathLike | None,
    method: str | methods.Method | None,
    units: int | None,
    layout: Layout | None,
    resumed: RunRecord | None,
) -> Design:
    """Fills in the defaults, and checks that the parts fit, before any image is read."""
    weights = None if pretrained is None else read_pretrained(pretrained).named(backbone)
    if weights and layout is not None:
        weights = weights.for_layout(layout)
    default = weights.backbone if weights else parse_backbone(backbone or DEFAULT_BACKBONE)
    if default.method == "exits" and not weights:
        raise DvnError(
            f"{default.name} keeps its trunk frozen, so it needs trained weights: give "
            f"pretrained={default.name} in place of backbone"
        )
    # A resumed run goes on with the network that it began with, even if the default has changed.
    earlier = resumed_architecture(resumed)
    if method is None and earlier and (method := resumed_method(resumed)):
        layout = layout or earlier.layout
    method = default.method if method is None else method

    name, plan = _plan(method, len(tasks), units, layout, default)
    if weights:
        weights = _weights_for(weights, plan.layout, earlier)
    chosen = weights.backbone if weights else default
    stand_ins = Architecture.of([Task(task, 2, (8, 8, 1)) for task in tasks], chosen, plan.layout)
    if weights:
        check_fits(stand_ins)
    choices = recorded_choices(
        method, name, plan, backbone=chosen.name, units=len(plan.layout.widths)
    )
    return Design(chosen, weights, plan, choices)


def _plan(
    method: str | methods.Method,
    tasks: int,
    units: int | None,
    layout: Layout | None,
    backbone: Backbone,
) -> tuple[str, Plan]:
    """A method's name and its plan, with the caller's layout in place of its own."""
    name, make_plan = methods.find(method, "train")
    if units is not None:
        check_unit_count(units)
        units = int(units)
    plan = checked_plan(methods.plan_for(make_plan, tasks, units, backbone), name)
    if layout is not None:
        plan = dataclasses.replace(plan, layout=layout)
    plan.check(tasks, old_tasks=0)
    return name, plan


def _weights_for(weights: Pretrained, layout: Layout, earlier: Architecture | None) -> Pretrained:
    """The weights, with the description of their backbone that this run uses."""
    weights = weights.for_layout(layout)
    if earlier and earlier.backbone.name == weights.backbone.name:
        return dataclasses.replace(weights, backbones=[earlier.backbone])
    return weights
