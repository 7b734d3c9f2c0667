"""`train`, `extend` and `demo`: sources and a method in, a run folder out."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dvn_tf import methods
from dvn_tf.data import demo_sources
from dvn_tf.errors import DvnError
from dvn_tf.network.growth import check_continues
from dvn_tf.network.loading import Model
from dvn_tf.pretrained.timm import Pretrained, read_pretrained
from dvn_tf.pretrained.transplanting import check_fits
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.backbones import Backbone, parse_backbone
from dvn_tf.spec.layout import Layout, check_unit_count
from dvn_tf.spec.phases import Plan
from dvn_tf.spec.progress import Progress, silent
from dvn_tf.spec.tasks import Task
from dvn_tf.storage.runs import PathLike
from dvn_tf.training import folder
from dvn_tf.training.cluster import connect
from dvn_tf.training.parent import Parent
from dvn_tf.training.run import Run
from dvn_tf.training.settings import Settings
from dvn_tf.training.sources import check_sources, training_data

DEFAULT_BACKBONE = "wrn-14-2"
CLASSIC_IMAGE_SIZE = 128


def train(
    tasks: Mapping[str, Any],
    run_dir: PathLike,
    *,
    backbone: str | None = None,
    pretrained: PathLike | None = None,
    method: str | methods.Method | None = None,
    units: int | None = None,
    layout: Layout | None = None,
    progress: Progress = silent,
    **options: Any,
) -> list[dict[str, Any]]:
    """Trains one network on several tasks, or continues the same run in `run_dir`.

        train({"pets": "photos/pets", "signs": "signs.csv,flip=false"}, "runs/first", epochs=20)

    A source is anything that `load_data` takes. `layout` replaces the method's own. The options
    are the flags of `dvn train`. Returns each (task, level)'s cost and held-out accuracy.

    The backbone is wrn-14-2 unless one is given, or `pretrained` names weights to start from.
    """
    Settings.of(options)
    path = _run_dir(run_dir)
    check_sources(tasks, path)
    weights = None if pretrained is None else read_pretrained(pretrained)
    chosen = _backbone(backbone, weights)
    settings = _settings(options, chosen)
    method = methods.or_default(method, chosen)
    name, make_plan = methods.find(method, "train")
    if units is not None:
        check_unit_count(units)
        units = int(units)
    plan = _checked(make_plan(len(tasks), units), name)
    plan = plan if layout is None else dataclasses.replace(plan, layout=layout)
    plan.check(len(tasks), old_tasks=0)
    # Shapes are checked on stand-in tasks first, since reading the data may take minutes.
    shapes = Architecture.of([Task(task, 2, (8, 8, 1)) for task in tasks], chosen.name, plan.layout)
    if weights:
        check_fits(shapes)
    cluster = connect(settings.strategy)

    size = CLASSIC_IMAGE_SIZE if chosen.classic else None
    data = training_data(tasks, settings, progress, default_size=size)
    found = [Task(task, each.classes, each.image_shape) for task, each in data.items()]
    architecture = Architecture.of(found, chosen.name, plan.layout)
    units = len(architecture.layout.widths)
    choices = _choices(method, name, plan, backbone=chosen.name, units=units)
    run = Run(path, architecture, plan, data, settings, choices, cluster, pretrained=weights)
    return run.execute(progress)


def extend(
    model: Model,
    task: Mapping[str, Any],
    run_dir: PathLike,
    *,
    keep: str = "distill",
    method: str | methods.Method | None = None,
    progress: Progress = silent,
    **options: Any,
) -> list[dict[str, Any]]:
    """Teaches a trained network one more task, in a new run folder. `model` is left as it is.

        extend("runs/first", {"weather": "photos/weather"}, "runs/second", keep="exact")

    Returns rows as `train` does. An old task's have `before` and `after` where its held-out
    images are still at hand, and otherwise `agreement`, which is not accuracy.
    """
    settings, path = Settings.of(options), _run_dir(run_dir)
    check_sources(task, path)
    if len(task) != 1:
        raise DvnError(f"extend adds one task at a time; got {len(task)}. Run it once for each")
    cluster = connect(settings.strategy)
    with cluster.watching_peers(), cluster.strategy.scope():
        parent = Parent(model)
    old, (new_name,) = parent.net.architecture, task
    settings = _settings(options, old.backbone)
    method = methods.or_default(method, old.backbone)
    name, make_plan = methods.find(method, "extend", keep)
    if parent.is_around(path):
        raise DvnError(f"run_dir must lie outside the old run, which is never changed; got {path}")
    if new_name in old.layout.names:
        raise DvnError(f'the model already has a task "{new_name}"; give the new one another name')
    plan = _checked(make_plan(old.layout), name)
    plan.check(len(old.tasks) + 1, old_tasks=len(old.tasks))
    check_continues(old.layout, plan.layout)
    Architecture.of([*old.tasks, Task(new_name, 2, (8, 8, 1))], old.backbone.name, plan.layout)
    old_shape = old.task(old.layout.widest_task()).image_shape
    shape = old_shape if plan.old_input else None
    if shape and settings.image_size and shape[:2] != (settings.image_size,) * 2:
        raise DvnError(
            f"{name} reuses the old input layer, so its images are {shape[0]}x{shape[1]}; "
            f"got image_size={settings.image_size}"
        )

    size = max(4, min(old_shape[:2])) if old.backbone.classic else None
    data = training_data(task, settings, progress, shape, size)
    parent.find_held_out(progress)
    new = Task(new_name, data[new_name].classes, data[new_name].image_shape, hidden=plan.hidden)
    architecture = Architecture.of([*old.tasks, new], old.backbone.name, plan.layout)
    choices = _choices(method, name, plan, keep=keep, backbone=old.backbone.name)
    return Run(path, architecture, plan, data, settings, choices, cluster, parent).execute(progress)


def demo(
    run_dir: PathLike = "runs/demo", *, progress: Progress = silent, **options: Any
) -> list[dict[str, Any]]:
    """Trains garments and accessories, on the Fashion-MNIST sample that ships in the package."""
    defaults: dict[str, Any] = {"backbone": "wrn-8-1", "epochs": 12, "batch_size": 64}
    return train(demo_sources(), run_dir, progress=progress, **defaults | options)


def _backbone(name: str | None, weights: Pretrained | None) -> Backbone:
    if not weights:
        return parse_backbone(DEFAULT_BACKBONE if name is None else name)
    if name is not None and parse_backbone(name) != weights.backbone:
        raise DvnError(
            f"{weights.source} has the backbone {weights.backbone.name}, so leave backbone out; "
            f"got {name}"
        )
    return weights.backbone


def _settings(options: dict[str, Any], backbone: Backbone) -> Settings:
    return Settings.of({"recipe": "fine_tune"} | options if backbone.classic else options)


def _checked(plan: object, method: str) -> Plan:
    if not isinstance(plan, Plan):
        raise DvnError(f'method "{method}" must return a Plan; got a {type(plan).__name__}')
    return plan


def _choices(method: str | methods.Method, name: str, plan: Plan, **more: Any) -> dict[str, Any]:
    # A caller's function may be edited between two starts of a run, and keep its name.
    return {"method": name, **more} | ({"phases": plan.digest()} if callable(method) else {})


def _run_dir(run_dir: PathLike) -> Path:
    if not str(run_dir or "").strip():
        raise DvnError("give a folder for the run's files, as --run_dir=DIR")
    path = Path(run_dir).expanduser()
    folder.check_usable(path)
    return path
