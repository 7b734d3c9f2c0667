"""Loads TensorFlow and Keras, and refuses settings of theirs that cannot work."""

import functools
import importlib
import logging
import os
import platform
import sys
from pathlib import Path

from dvn_tf.errors import DvnError

ONE_DNN = "TF_ENABLE_ONEDNN_OPTS"
_BACKEND = (
    "dvn-tf needs Keras' TensorFlow backend; got {}. Set KERAS_BACKEND=tensorflow before Keras is "
    'imported, or "backend" in ~/.keras/keras.json'
)
_NEURAL_FLAGS = {"avx512_vnni", "avx512_bf16", "avx_vnni", "amx_tile"}


def cpu_facts() -> dict[str, str]:
    """What Linux says of the CPU; elsewhere, nothing."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return {}
    pairs = (line.partition(":") for line in lines)
    return {key.strip(): value.strip() for key, _, value in pairs}


def prefer_one_dnn() -> None:
    """Switches oneDNN on for every x86 CPU, unless the user has chosen. `import dvn_tf` calls this.

    TensorFlow does so only for CPUs with neural-network instructions. On the others its own kernels
    train these networks up to three times as slowly. It reads the variable once, as it loads.
    """
    if _is_x86() and "tensorflow" not in sys.modules:
        os.environ.setdefault(ONE_DNN, "1")


def _is_x86() -> bool:
    return platform.machine().lower() in ("x86_64", "amd64")


@functools.cache
def load_tensorflow() -> None:
    """Imports TensorFlow and Keras, and refuses settings of theirs that cannot work."""
    flags = set(cpu_facts().get("flags", "").split())
    if _is_x86() and ONE_DNN not in os.environ and not _NEURAL_FLAGS & flags:
        logging.getLogger(__name__).warning(
            "TensorFlow was imported without oneDNN, so training on this CPU takes up to three "
            "times as long. Import dvn_tf before TensorFlow and Keras, or set %s=1.",
            ONE_DNN,
        )
    importlib.import_module("tensorflow")
    try:
        importlib.import_module("keras")
    except (ImportError, ValueError) as error:
        raise DvnError(_BACKEND.format(f"one that does not load ({error})")) from error
    check_keras()


def check_keras() -> None:
    """Refuses another backend, and channels first."""
    config = importlib.import_module("keras").config
    if config.backend() != "tensorflow":
        raise DvnError(_BACKEND.format(f'"{config.backend()}"'))
    if config.image_data_format() != "channels_last":
        raise DvnError(
            'dvn-tf needs Keras\' image_data_format to be "channels_last"; got "channels_first". '
            "Change it in ~/.keras/keras.json, or with keras.config.set_image_data_format"
        )
