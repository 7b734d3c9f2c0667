"""What this machine has, which of it a run uses, and the precision that suits it."""

import contextlib
import importlib.metadata
import logging
import os
import platform
import shutil
from pathlib import Path
from typing import Any

import tensorflow as tf

import dvn_tf
from dvn_tf.environment import ONE_DNN, cpu_facts
from dvn_tf.errors import DvnError
from dvn_tf.storage.records import Hardware

NVIDIA_DRIVER = Path("/proc/driver/nvidia/version")
_log = logging.getLogger(__name__)


def choose_device(device: str) -> None:
    """Follows a `device` setting, for the whole process. Call it before TensorFlow computes."""
    if tf.config.get_visible_devices("GPU"):
        if device != "cpu":
            return grow_memory_on_demand()
        try:
            tf.config.set_visible_devices([], "GPU")
        except RuntimeError as error:
            raise DvnError(
                "device=cpu comes too late, as this process already uses the GPU; "
                "start it with CUDA_VISIBLE_DEVICES=-1"
            ) from error
    elif device == "gpu":
        raise DvnError(f"device=gpu needs a GPU, and TensorFlow has none: {_why_no_gpu()}")
    elif device == "auto" and _has_driver() and not _hidden_by():
        _log.warning("Training on the CPU: %s. device=cpu silences this.", _why_no_gpu())
    return None


def grow_memory_on_demand() -> None:
    """TensorFlow would take all of each GPU's memory. A process that has chosen keeps its way."""
    with contextlib.suppress(RuntimeError, ValueError):
        for gpu in tf.config.get_visible_devices("GPU"):
            tf.config.experimental.set_memory_growth(gpu, True)


def _has_driver() -> bool:
    return NVIDIA_DRIVER.exists() or bool(shutil.which("nvidia-smi"))


def _hidden_by() -> str | None:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES"
    return "an earlier choice in this process" if tf.config.list_physical_devices("GPU") else None


def _why_no_gpu() -> str:
    install = 'in the dvn-tf folder, run: pip install ".[gpu]"'
    if cause := _hidden_by():
        return f"{cause} hides every GPU; start again without it"
    if platform.system() == "Windows":
        return f"TensorFlow has no CUDA on Windows itself; use WSL2, and there, {install}"
    if _has_driver():
        return (
            f"NVIDIA's driver is present, but TensorFlow cannot use it; {install} "
            "(TF_CPP_MIN_LOG_LEVEL=0 shows what is missing)"
        )
    return f"no NVIDIA driver was found; use device=cpu, or install the driver and, {install}"


def in_words(replicas: int, workers: int) -> str:
    """A run's devices, as in "2 GPUs (Tesla T4)". Other workers' go by their count alone."""
    local, machine = replicas // workers, describe()
    kind, names = ("GPU", machine.gpus[:local]) if machine.gpus else ("CPU", (machine.cpu,))
    models = ", ".join(filter(None, dict.fromkeys(names))) or "unknown"
    count = f"{local} {kind}s" if local > 1 else "1 GPU" if kind == "GPU" else "the CPU"
    return f"{count} ({models})" + (f" in each of {workers} workers" if workers > 1 else "")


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


def describe(replicas: int = 1, workers: int = 1, dtype: str = "float32") -> Hardware:
    """This machine, and how a run uses it."""
    return Hardware(
        system=platform.platform(),
        cpu=cpu_facts().get("model name", platform.processor()),
        cores=os.cpu_count(),
        gpus=tuple(gpu.get("device_name", "unknown") for gpu in _gpus()),
        replicas=replicas,
        workers=workers,
        dtype=dtype,
    )


def versions() -> dict[str, str]:
    """The software, for `run.json`."""
    others = {name: importlib.metadata.version(name) for name in ("keras", "numpy", "pillow")}
    ours = {"dvn-tf": dvn_tf.__version__, "python": platform.python_version()}
    return ours | {"tensorflow": tf.__version__} | others
