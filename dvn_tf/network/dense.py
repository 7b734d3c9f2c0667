"""A step's dense weights: joined once and cut for the narrower levels, and the way back."""

import collections
import functools
from collections.abc import Iterable

import tensorflow as tf

from dvn_tf.layers.slices import SlicedWeight, WeightView
from dvn_tf.network.objective import Gradients


class DenseWeights:
    """The values of some views, and the sums of their gradients.

    A view whose units are a run of a wider view's is a slice of that one.
    """

    def __init__(self, views: Iterable[WeightView]) -> None:
        self._constant = functools.cache(tf.constant)
        self.values: dict[WeightView, tf.Tensor] = {}
        self._cut_from: dict[WeightView, tuple[WeightView, list[int]]] = {}
        self._summands: dict[WeightView, list[tf.Tensor]] = collections.defaultdict(list)
        wider: dict[SlicedWeight, list[WeightView]] = collections.defaultdict(list)
        for view in sorted(dict.fromkeys(views), key=lambda view: -len(view.units)):
            for other in reversed(wider[view.sliced]):
                if start := _start(view, other):
                    self._cut_from[view] = other, start
                    place = self._constant(tuple(start)), self._constant(view.shape)
                    joined = view.variables[1:]  # One block is read without a copy.
                    self.values[view] = (
                        tf.slice(self.values[other], *place) if joined else view.tensor()
                    )
                    break
            else:
                self.values[view] = view.tensor()
            wider[view.sliced].append(view)

    def add(self, view: WeightView, gradient: tf.Tensor) -> None:
        """Takes one term's gradient."""
        self._summands[view].append(gradient)

    def gradients(self) -> Gradients:
        """Those of the widest views. Call it once, after every `add`."""
        found: Gradients = {}
        for view in reversed(self.values):
            if not (summands := self._summands[view]):
                continue
            total = tf.add_n(summands) if summands[1:] else summands[0]
            if view in self._cut_from:
                other, start = self._cut_from[view]
                sides = zip(start, view.shape, other.shape, strict=True)
                zeros = self._constant(tuple((at, whole - at - size) for at, size, whole in sides))
                self.add(other, tf.pad(total, zeros))
            else:
                found[view] = total, self.values[view]
        return found


def _start(view: WeightView, other: WeightView) -> list[int] | None:
    """Where a view begins on each axis of a wider one, if it lies there in one piece."""
    for at in range(len(other.units)):
        if other.units[at : at + len(view.units)] == view.units:
            cut = {axis: sum(other.sizes(axis)[:at]) for axis in view.sliced.axes}
            return [cut.get(axis, 0) for axis in range(len(view.shape))]
    return None
