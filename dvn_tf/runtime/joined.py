"""Large kernels that the runtime joins from their blocks, and gives to a stage as inputs.

ONNX Runtime copies a constant kernel about nine times as it joins its blocks and lays it out. For a
large kernel on small maps, that layout gains no speed. Such a stage's graph takes whole kernels
instead, and its metadata says where each block belongs.
"""

import weakref
from typing import Any

import msgspec
import numpy as np

from dvn_tf.runtime.bundle import Bundle, tensor_name
from dvn_tf.runtime.manifest import Stage

METADATA_KEY = "joined_kernels"


class Block(msgspec.Struct, frozen=True):
    """A tensor, by its piece's place in the stage and its own in the piece, and where it starts."""

    piece: int
    tensor: int
    start: tuple[int, ...]


class Kernel(msgspec.Struct, frozen=True):
    """The shape of a whole kernel, and the blocks that fill it."""

    shape: tuple[int, ...]
    blocks: tuple[Block, ...]


def kernels_of(session: Any) -> dict[str, Kernel]:
    """The kernels that a session wants joined, by their inputs' names."""
    text = session.get_modelmeta().custom_metadata_map.get(METADATA_KEY, "{}")
    return msgspec.json.decode(text, type=dict[str, Kernel])


class JoinedKernels:
    """Each kernel is in memory once, for as long as some level holds it."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self._joined: weakref.WeakValueDictionary[object, np.ndarray]
        self._joined = weakref.WeakValueDictionary()

    def resident(self, stage: Stage, kernel: Kernel) -> np.ndarray | None:
        """The kernel, if it is in memory."""
        return self._joined.get(_key(stage, kernel))

    def get(self, stage: Stage, kernel: Kernel) -> np.ndarray:
        """The kernel. Its blocks are read one at a time, so joining needs little more memory."""
        if (whole := self.resident(stage, kernel)) is not None:
            return whole
        whole = np.empty(kernel.shape, np.float32)
        for block in kernel.blocks:
            tensors = self._bundle.weights(stage, [stage.pieces[block.piece]])
            values = tensors[tensor_name(block.piece, block.tensor)]
            whole[tuple(map(slice, block.start, np.add(block.start, values.shape)))] = values
        # No lock, which a handler or a child might wait on: of two readers, the first is kept.
        return self._joined.setdefault(_key(stage, kernel), whole)


def _key(stage: Stage, kernel: Kernel) -> object:
    return tuple((stage.pieces[block.piece], block.tensor) for block in kernel.blocks)
