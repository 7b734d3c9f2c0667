"""What this machine has, and the precision that suits it."""

import importlib.metadata
import os
import platform
from typing import Any

import tensorflow as tf

import dvn_tf
from dvn_tf.environment import ONE_DNN, cpu_facts


def _gpus() -> list[dict[str, Any]]:
    details = tf.config.experimental.get_device_details
    return [details(gpu) for gpu in tf.config.get_visible_devices("GPU")]


def best_precision(capabilities: list[tuple[int, int]], cpu_flags: list[str]) -> str:
    """The 16-bit type that the weakest GPU, or else the CPU, has instructions for."""
    if capabilities:
        weakest = min(capabilities)
        return "bfloat16" if weakest >= (8, 0) else "float16" if weakest >= (7, 0) else "float32"
    return "bfloat16" if {"avx512_bf16", "amx_bf16"} & set(cpu_flags) else "float32"


def dtype_policy(precision: str) -> str:
    """The Keras policy for a `precision` setting."""
    if precision == "auto":
        flags = cpu_facts().get("flags", "").split() if os.environ.get(ONE_DNN) != "0" else []
        precision = best_precision([g.get("compute_capability", (0, 0)) for g in _gpus()], flags)
    return precision if precision == "float32" else f"mixed_{precision}"


def describe() -> dict[str, Any]:
    """The hardware, for `run.json`."""
    return {
        "system": platform.platform(),
        "cpu": cpu_facts().get("model name", platform.processor()),
        "cores": os.cpu_count(),
        "gpus": [gpu.get("device_name", "unknown") for gpu in _gpus()],
    }


def versions() -> dict[str, str]:
    """The software, for `run.json`."""
    others = {name: importlib.metadata.version(name) for name in ("keras", "numpy", "pillow")}
    ours = {"dvn-tf": dvn_tf.__version__, "python": platform.python_version()}
    return ours | {"tensorflow": tf.__version__} | others
