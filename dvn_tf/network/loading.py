"""Opens a stored network."""

import contextlib
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from dvn_tf.errors import DvnError
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.words import size
from dvn_tf.storage import runs

Model = VirtualNetwork | runs.PathLike
_WEIGHTS = "model.weights.h5"


def load(model: runs.PathLike) -> VirtualNetwork:
    """Opens a run folder or a `.keras` file, as a float32 network that is not compiled.

    Only shapes and weights are read: Keras never gets to build an object that the file names.
    """
    path, stored = runs.model_file(model), runs.read_architecture(model)
    net = VirtualNetwork(stored.tasks, stored.backbone, stored.layout, seed=0, dtype="float32")
    try:
        with zipfile.ZipFile(path) as archive:
            content = archive.read(_WEIGHTS)  # This checks the CRC, which Keras' own reader skips.
        with _as_temporary_file(content) as weights:
            net.load_weights(weights)
    except DvnError:
        raise
    except (OSError, zipfile.BadZipFile, zlib.error, KeyError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise DvnError(f"the weights in {path} are damaged or unreadable: {reason}") from error
    return net


@contextlib.contextmanager
def _as_temporary_file(content: bytes) -> Iterator[Path]:
    with contextlib.ExitStack() as stack:
        try:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), _WEIGHTS)
            path.write_bytes(content)
        except OSError as error:
            raise DvnError(
                f"opening a model needs {size(len(content))} in the temporary folder, which cannot "
                f"be written ({error}). Free some space there, or set TMPDIR to another folder"
            ) from error
        yield path


def as_network(model: Model) -> VirtualNetwork:
    """A network that a caller gave, or the one at the path that they gave."""
    return model if isinstance(model, VirtualNetwork) else load(model)
