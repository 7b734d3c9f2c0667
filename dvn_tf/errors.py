"""The exceptions that callers see."""

import importlib
import os
from types import ModuleType


class DvnError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Imports an optional dependency, or says which extra installs it."""
    if module == "onnxruntime":
        # Its telemetry writes a device's id into the home folder. It also starts a thread, for
        # which a forked child waits for ever on exit.
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise DvnError(
            f'{purpose} needs the "{extra}" extra ({error}); in the dvn-tf folder, run: '
            f'pip install ".[{extra}]", or for this package alone: pip install {package}'
        ) from error


class Stopped(BaseException):
    """Training saved its state and stopped, because a signal asked it to."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.status = 128 + signal_number
