"""Any model as a bundle, for the calls that time it."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dvn_tf.runtime.bundle import is_bundle
from dvn_tf.spec.progress import Progress
from dvn_tf.storage.files import user_path


@contextlib.contextmanager
def as_bundle(model: Any, progress: Progress) -> Iterator[Path]:
    if is_bundle(model):
        yield user_path(model)
        return
    from dvn_tf.export.writing import export_model

    with tempfile.TemporaryDirectory() as folder:
        export_model(model, folder, "bundle", progress=progress)
        yield Path(folder)
