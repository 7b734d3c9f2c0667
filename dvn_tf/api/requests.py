"""The checks of a request that `train` and `extend` share."""

from pathlib import Path
from typing import Any

from dvn_tf import methods
from dvn_tf.errors import DvnError
from dvn_tf.spec.phases import Plan
from dvn_tf.spec.settings import Settings
from dvn_tf.spec.steps import Backbone
from dvn_tf.storage.files import user_path
from dvn_tf.storage.runs import PathLike
from dvn_tf.training import folder


def settings_for(options: dict[str, Any], backbone: Backbone) -> Settings:
    if backbone.exits and options.get("recipe") == "default":
        options = options | {"recipe": backbone.recipe}
    return Settings.of({"recipe": backbone.recipe} | options)


def checked_plan(plan: object, method: str) -> Plan:
    if not isinstance(plan, Plan):
        raise DvnError(f'method "{method}" must return a Plan; got a {type(plan).__name__}')
    return plan


def recorded_choices(
    method: str | methods.Method, name: str, plan: Plan, **more: Any
) -> dict[str, Any]:
    # A caller's function may be edited between two starts of a run, and keep its name.
    return {"method": name, **more} | ({"phases": plan.digest()} if callable(method) else {})


def usable_run_dir(run_dir: PathLike) -> Path:
    if not str(run_dir or "").strip():
        raise DvnError("give a folder for the run's files, as --run_dir=DIR")
    path = user_path(run_dir)
    folder.check_usable(path)
    return path
