"""What `train` makes of its arguments: a backbone, any pretrained weights, and a method's plan."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dvn_tf import methods
from dvn_tf.api.requests import checked_plan, kept_method, kept_network, recorded_choices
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
    begun: RunRecord | None,
) -> Design:
    """Fills in the defaults, and checks that the parts fit, before any image is read."""
    weights = None if pretrained is None else read_pretrained(pretrained).named(backbone)
    if weights and layout is not None:
        weights = weights.for_layout(layout)
    chosen = weights.backbone if weights else parse_backbone(backbone or DEFAULT_BACKBONE)
    if chosen.method == "exits" and not weights:
        raise DvnError(
            f"{chosen.name} keeps its trunk frozen, so it needs trained weights: give "
            f"pretrained={chosen.name} in place of backbone"
        )
    if units is not None:
        check_unit_count(units)
        units = int(units)

    kept = kept_method(begun) if method is None else None
    method = (kept or chosen.method) if method is None else method
    name, make_plan = methods.find(method, "train")
    plan = checked_plan(methods.plan_for(make_plan, len(tasks), units, chosen), name)
    network = kept_network(begun)
    if layout is None and kept and network:
        layout = Layout(**network.layout.to_json())
    if layout is not None:
        plan = dataclasses.replace(plan, layout=layout)
    plan.check(len(tasks), old_tasks=0)

    if weights:
        weights = weights.for_layout(plan.layout)
        if network and network.backbone.name == weights.backbone.name:
            weights = dataclasses.replace(weights, backbones=[network.backbone])
        chosen = weights.backbone
    stand_ins = Architecture.of([Task(task, 2, (8, 8, 1)) for task in tasks], chosen, plan.layout)
    if weights:
        check_fits(stand_ins)
    units = len(plan.layout.widths)
    choices = recorded_choices(method, name, plan, backbone=chosen.name, units=units)
    return Design(chosen, weights, plan, choices)
