"""The checks of a request that `train` and `extend` share."""

from pathlib import Path
from typing import Any

from dvn_tf import methods
from dvn_tf.errors import DvnError
from dvn_tf.spec.architecture import Architecture
from dvn_tf.spec.phases import Plan
from dvn_tf.storage import runs
from dvn_tf.storage.files import user_path
from dvn_tf.storage.records import RunRecord
from dvn_tf.storage.runs import PathLike
from dvn_tf.training import folder
from dvn_tf.training.cluster import Cluster


def resumed_record(path: Path, cluster: Cluster) -> RunRecord | None:
    """The record of the run that the chief's `run_dir` already holds, if any."""

    def read() -> bytes:
        record = runs.find_record(path)
        return runs.encode_record(record) if record else b""

    with cluster.watching_peers():
        content = cluster.from_chief(read)
    return runs.decode_record(content, path) if content else None


def resumed_method(resumed: RunRecord | None) -> str | None:
    """The method that a run keeps when its command names none."""
    return resumed.settings.method if resumed and "method" in resumed.kept_defaults else None


def resumed_architecture(resumed: RunRecord | None) -> Architecture | None:
    """The backbone and the layout that a run keeps when its command names neither."""
    return (
        resumed.planned_architecture() if resumed and "network" in resumed.kept_defaults else None
    )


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
