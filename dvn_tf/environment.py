"""What must be settled before TensorFlow is imported."""

import os
import platform
import sys

ONE_DNN = "TF_ENABLE_ONEDNN_OPTS"


def prefer_one_dnn() -> None:
    """Switches oneDNN on for every x86 CPU, unless the user has chosen.

    TensorFlow does so only for those with neural-network instructions. On the others its own
    kernels train these networks up to three times as slowly. It reads the variable as it loads.
    """
    if "tensorflow" not in sys.modules and platform.machine().lower() in ("x86_64", "amd64"):
        os.environ.setdefault(ONE_DNN, "1")
