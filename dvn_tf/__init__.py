"""Deep virtual networks: one network, trained once, for several tasks at several budgets.

These names are the public API, with `dvn_tf.layers` and `dvn_tf.runtime.Runtime`. Each loads when
it is first used, so importing the package does not load TensorFlow.
"""

import importlib
from typing import Any

from dvn_tf.environment import load_tensorflow, prefer_one_dnn

__version__ = "0.1.0"

prefer_one_dnn()

_MODULES = {
    "Backbone": "spec.steps",
    "Data": "data",
    "DvnError": "errors",
    "Layout": "spec.layout",
    "Part": "spec.phases",
    "Phase": "spec.phases",
    "Plan": "spec.phases",
    "Preprocessing": "spec.preprocessing",
    "Steps": "spec.steps",
    "Stopped": "errors",
    "Task": "spec.tasks",
    "VirtualNetwork": "network.model",
    "demo": "api.demo",
    "evaluate": "api.evaluate",
    "export_model": "export.writing",
    "extend": "api.extend",
    "info": "api.info",
    "load": "network.loading",
    "load_data": "data",
    "plan": "api.plan",
    "predict": "api.predict",
    "profile": "api.profile",
    "read_image": "images.pixels",
    "train": "api.train",
    "write_report": "report.page",
}
_NEED_TENSORFLOW = {"VirtualNetwork", "demo", "export_model", "extend", "load", "train"}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "layers":
        return importlib.import_module("dvn_tf.layers")
    if name in _NEED_TENSORFLOW:
        load_tensorflow()
    if name not in _MODULES:
        raise AttributeError(f"module 'dvn_tf' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dvn_tf.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
