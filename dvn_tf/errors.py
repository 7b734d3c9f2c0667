"""The one exception for a user's mistake."""

import importlib
from types import ModuleType


class DvnError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Imports an optional dependency, or says which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DvnError(
            f'{purpose} needs the "{extra}" extra ({error}); '
            f'in the dvn-tf folder, run: pip install ".[{extra}]"'
        ) from error
