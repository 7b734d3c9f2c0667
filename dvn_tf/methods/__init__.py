"""DVN and its rivals. Each file here is one method, found by its name.

A method has `train(tasks, units)`, `extend(old)`, or both, and each returns a `Plan`. If
`train` also takes `backbone`, it is given that.
"""

import importlib
import inspect
import pkgutil
from collections.abc import Callable

from dvn_tf.errors import DvnError
from dvn_tf.spec.phases import Plan
from dvn_tf.spec.steps import Backbone
from dvn_tf.spec.tasks import either

Method = Callable[..., Plan]


def available(function: str) -> dict[str, Method]:
    """The methods that have `train`, `extend` or `extend_exact`, by name."""
    names = [found.name for found in pkgutil.iter_modules(__path__) if found.name[0] != "_"]
    modules = {name: importlib.import_module(f"{__name__}.{name}") for name in names}
    return {name: getattr(m, function) for name, m in modules.items() if hasattr(m, function)}


def find(method: str | Method, command: str, keep: str = "distill") -> tuple[str, Method]:
    """A method's name and function. A caller's own function stands for itself."""
    if keep not in ("distill", "exact"):
        raise DvnError(f"keep must be distill or exact; got {keep!r}")
    if callable(method) and keep == "distill":
        return getattr(method, "__name__", "custom"), method
    methods = available("extend_exact" if keep == "exact" else command)
    if not isinstance(method, str) or method not in methods:
        where = "with keep=exact" if keep == "exact" else f"for {command}"
        raise DvnError(f"method must be {either(list(methods))} {where}; got {method!r}")
    return method, methods[method]


def plan_for(method: Method, tasks: int, units: int | None, backbone: Backbone) -> Plan:
    """Calls a method's `train`."""
    asks = "backbone" in inspect.signature(method).parameters
    return method(tasks, units, **{"backbone": backbone} if asks else {})
