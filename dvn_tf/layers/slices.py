"""A dense weight held as disjoint blocks, and the part of it that some units use."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import keras
import numpy as np
import tensorflow as tf

from dvn_tf.spec.layout import Layout, Units
from dvn_tf.spec.phases import Part

Seed = int | np.random.Generator | None


@dataclass(eq=False)
class SlicedWeight:
    """One weight. `axes` has each unit's channels, for each axis that is cut by unit.

    A block's key has a unit for each such axis. A weight that is not cut has the one key ().
    """

    axes: Mapping[int, Mapping[int, int]]
    blocks: dict[Units, keras.Variable] = field(default_factory=dict)
    parts: dict[Units, Part] = field(default_factory=dict)


@dataclass(frozen=True)
class WeightView:
    """The dense weight of some units alone: the paper's h(W), for one layer."""

    sliced: SlicedWeight
    units: Units

    @property
    def keys(self) -> list[Units]:
        """The keys of its blocks, row by row."""
        return list(itertools.product(self.units, repeat=len(self.sliced.axes)))

    @property
    def variables(self) -> list[keras.Variable]:
        """Its blocks, row by row."""
        return [self.sliced.blocks[key] for key in self.keys]

    @property
    def shape(self) -> tuple[int, ...]:
        """The dense weight's shape."""
        cut = {axis: sum(self.sizes(axis)) for axis in self.sliced.axes}
        return tuple(cut.get(axis, n) for axis, n in enumerate(self.variables[0].shape))

    def sizes(self, axis: int) -> list[int]:
        """Each unit's channels along an axis that is cut."""
        return [self.sliced.axes[axis][unit] for unit in self.units]

    def tensor(self) -> tf.Tensor:
        """Joins the blocks. No other block is read."""
        pieces, count = [tf.convert_to_tensor(v.value) for v in self.variables], len(self.units)
        for axis in reversed(list(self.sliced.axes)) if count > 1 else ():
            pieces = [tf.concat(pieces[n : n + count], axis) for n in range(0, len(pieces), count)]
        return pieces[0]

    def split(self, dense: tf.Tensor) -> list[tf.Tensor]:
        """The inverse of `tensor`, in far fewer operations than its gradient takes."""
        pieces = [dense]
        for axis in self.sliced.axes if self.units[1:] else ():
            pieces = [each for piece in pieces for each in tf.split(piece, self.sizes(axis), axis)]
        return pieces

    def assign(self, dense: np.ndarray) -> None:
        """Sets the blocks from a dense weight."""
        pieces = self.split(tf.constant(dense, tf.float32))
        for variable, piece in zip(self.variables, pieces, strict=True):
            variable.assign(piece)


def channel_units(layout: Layout, units: Sequence[int], width: int) -> np.ndarray:
    """The unit of each channel that these units have, in a layer of `width`."""
    sizes = layout.channels(width)
    return np.repeat(sorted(units), [sizes[unit] for unit in sorted(units)])


def generator(seed: Seed) -> np.random.Generator:
    """Without a seed, `keras.utils.set_random_seed` decides."""
    return np.random.default_rng(np.random.randint(2**31) if seed is None else seed)


def xavier(rng: np.random.Generator, shape: Sequence[int], fans: int) -> np.ndarray:
    """First values for a block, given the fans of its whole layer."""
    return (rng.random(shape, np.float32) * 2 - 1) * math.sqrt(6 / fans)


def widest(rows: Sequence[Sequence[Units]], units: Units, sizes: Mapping[int, int]) -> int:
    """The channels of the widest level with these units: the "whole layer" of Xavier's fans."""
    levels = {level for row in rows for level in row}
    return max(sum(sizes[u] for u in level) for level in levels if set(units) <= set(level))
