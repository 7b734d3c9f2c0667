"""Opens a stored network."""

import shutil
import tempfile
import zipfile
from pathlib import Path

from dvn_tf.errors import DvnError
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.storage import runs

Model = VirtualNetwork | runs.PathLike


def load(model: runs.PathLike) -> VirtualNetwork:
    """Opens a run folder or a `.keras` file, as a float32 network that is not compiled.

    Only shapes and weights are read: Keras never gets to build an object that the file names.
    """
    path, stored = runs.model_file(model), runs.read_architecture(model)
    net = VirtualNetwork(stored.tasks, stored.backbone, stored.layout, seed=0, dtype="float32")
    try:
        # Copying the weights out checks their CRC, which Keras' own reader skips.
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
            weights = Path(folder, "model.weights.h5")
            with archive.open(weights.name) as source, weights.open("wb") as copy:
                shutil.copyfileobj(source, copy)
            net.load_weights(weights)
    except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise DvnError(f"the weights in {path} are damaged or unreadable: {reason}") from error
    return net


def as_network(model: Model) -> VirtualNetwork:
    """A network that a caller gave, or the one at the path that they gave."""
    return model if isinstance(model, VirtualNetwork) else load(model)
