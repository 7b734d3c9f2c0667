"""Chooses each tensor's encoding from the values that it takes on the calibration images."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import tensorflow as tf
from scipy.cluster.hierarchy import DisjointSet

from dvn_tf.export.int8.operators import HIGHEST, LOWEST, Encoding, Operator, Tensor

OUTLIER_DEVIATIONS = 6
# A channel that was nearly silent in calibration still gets this share of the median range.
LEAST_RANGE = 0.05
# An unrelated photo shows in features that lie beyond those of the calibration images. So the
# vectors that a detector reads get this share of their span as room on either side.
DETECTOR_ROOM = 1.0
# A number's range includes 0, as engines expect, unless that would make it this much wider.
MAX_WIDENING = 4
_FIXED = {"sigmoid": (1 / 256, LOWEST), "l2_normalize": (1 / 128, 0)}  # as LiteRT requires
_POOLS = ("max_pool", "average_pool")
_PASS_FACTORS_ON = ("add", "subtract", "mean", *_POOLS)

Range = tuple[np.ndarray, np.ndarray]
"""Each channel's least and greatest value."""


class Observed:
    """The values of each channel of a tensor, over all the batches that were added."""

    def __init__(self, clips_outliers: bool, feeds_detector: bool = False) -> None:
        self._clips_outliers, self._feeds_detector = clips_outliers, feeds_detector
        self._low: np.ndarray | float = math.inf
        self._high: np.ndarray | float = -math.inf
        self._sums = self._squares = np.zeros(1)
        self._images = self._values = 0

    def add(self, maps: tf.Tensor) -> None:
        """Takes in a batch."""
        rows = tf.reshape(maps, (-1, maps.shape[3]))
        self._low = np.minimum(self._low, tf.reduce_min(rows, 0))
        self._high = np.maximum(self._high, tf.reduce_max(rows, 0))
        self._sums = self._sums + tf.reduce_sum(rows, 0).numpy()
        if self._clips_outliers:
            self._squares = self._squares + tf.reduce_sum(rows * rows, 0).numpy()
        self._images += len(maps)
        self._values += len(rows)

    @property
    def mean(self) -> np.ndarray:
        """Each channel's mean."""
        return self._sums / self._values

    @property
    def margin(self) -> float:
        """How much further other images may reach. An image gives a vector only one value."""
        is_vector = self._values == self._images
        return 1.2 + 8 / self._images if is_vector else 1 + 2 / self._images

    def extremes(self) -> Range:
        """The least and the greatest values that count."""
        low, high = np.asarray(self._low), np.asarray(self._high)
        if self._feeds_detector and self._values == self._images:
            room = DETECTOR_ROOM * (high - low)
            return np.maximum(low - room, np.where(low < 0, -math.inf, 0)), high + room
        if not self._clips_outliers or self._values == self._images:
            return low, high
        variance = np.maximum(self._squares / self._values - self.mean**2, 0)
        reach = OUTLIER_DEVIATIONS * np.sqrt(variance)
        return np.maximum(low, self.mean - reach), np.minimum(high, self.mean + reach)


def choose_encodings(
    operators: Sequence[Operator], observed: Mapping[str, Observed], shared: Collection[Tensor]
) -> dict[str, Encoding]:
    """By the name of each tensor. `shared` is what `with_shared_kernels` gives."""
    ranges = {op.output.name: _range(op, observed[op.output.name]) for op in operators}
    factors, encodings = _factors(operators, ranges, shared), dict[str, Encoding]()
    for op in operators:
        name, source = op.output.name, op.inputs[0]
        if source.name not in ranges:
            encodings[source.name] = _plain(source, 1.0, LOWEST)  # a pixel, less 128
        if op.kind == "concatenate":
            parts = [encodings[tensor.name] for tensor in op.inputs]
            encodings[name] = parts[0]._replace(
                factors=np.concatenate([part.factors for part in parts]),
                offsets=np.concatenate([part.offsets for part in parts]),
            )
        elif op.output.standardised:
            encodings[name] = _standardised(observed[name], encodings[source.name])
        elif op.kind in _FIXED:
            encodings[name] = _plain(op.output, *_FIXED[op.kind])
        elif op.kind in _POOLS:
            encodings[name] = encodings[source.name]
        else:
            encodings[name] = _covering(*ranges[name], factors[name])
    return encodings


def unbounded_output(seen: Observed) -> Encoding:
    """For outputs that no activation follows, such as a year, which may lie far from 0."""
    low, high = (float(end) for end in (seen.extremes()[0].min(), seen.extremes()[1].max()))
    room = (seen.margin - 1) * (high - low)
    low, high, ones = low - room, high + room, np.ones(len(seen.mean))
    is_far = max(high, 0) - min(low, 0) > MAX_WIDENING * (high - low)
    offset = float(np.float32((low + high) / 2)) if is_far else 0.0
    least, greatest = min(low - offset, 0), max(high - offset, 0)
    scale = float(np.float32(max(greatest - least, 1e-12) / (HIGHEST - LOWEST)))
    return Encoding(scale, LOWEST - round(least / scale), ones, offset * ones)


def _range(op: Operator, seen: Observed) -> Range:
    """It includes 0, and ends where the operator clips: saturation then applies a ReLU."""
    low, high = seen.extremes()
    return np.clip(seen.margin * low, op.low, 0), np.clip(seen.margin * high, 0, op.high)


def _factors(
    operators: Sequence[Operator], ranges: Mapping[str, Range], shared: Collection[Tensor]
) -> dict[str, np.ndarray]:
    """Each channel's factor. Only a convolution can choose it; other operators pass it on."""
    groups = DisjointSet(tensor.name for op in operators for tensor in (*op.inputs, op.output))
    for op in operators:
        for source in op.inputs if op.kind in _PASS_FACTORS_ON else ():
            groups.merge(op.output.name, source.name)
    unscaled = _unscaled(operators, groups, shared)
    ceilings = defaultdict(lambda: math.inf, {op.output.name: op.high for op in operators})
    channels = {t.name: t.channels for op in operators for t in (*op.inputs, op.output)}
    factors: dict[str, np.ndarray] = {}
    for group in groups.subsets():
        if group <= ranges.keys() and group.isdisjoint(unscaled):
            reach = _reach([ranges[name] for name in group])
            # Saturation is what clips a ReLU6, so no channel's range may pass its ceiling.
            factors |= dict.fromkeys(group, np.minimum(reach, min(ceilings[n] for n in group)))
        else:
            factors |= {name: np.ones(channels[name]) for name in group}
    for op in operators:
        if op.kind == "multiply":
            product = factors[op.inputs[0].name] * factors[op.inputs[1].name]
            factors |= dict.fromkeys(groups.subset(op.output.name), product)
    return factors


def _unscaled(
    operators: Sequence[Operator], groups: DisjointSet, shared: Collection[Tensor]
) -> set[str]:
    """The tensors whose factors must all be 1."""
    read, names = {tensor.name for op in operators for tensor in op.inputs}, set[str]()
    for op in reversed(operators):
        is_logits = op.output.name not in read
        clips_both_ways = op.low < 0 and op.high < math.inf
        if op.kind in _FIXED or is_logits or clips_both_ways:
            names.add(op.output.name)
        if (
            op.kind in _FIXED
            or (op.kind == "conv" and op.output in shared)
            or (op.kind == "multiply" and names & groups.subset(op.output.name))
        ):
            names.update(tensor.name for tensor in op.inputs)
    return names


def _reach(ranges: Sequence[Range]) -> np.ndarray:
    """The span that each channel needs, at the best place for the zero point that all share."""
    below, above = -np.min([r[0] for r in ranges], 0), np.max([r[1] for r in ranges], 0)
    reach = above
    if below.any():
        spans = (np.maximum(below / at, above / (1 - at)) for at in np.linspace(0.05, 0.95, 19))
        reach = min(spans, key=lambda span: np.log(span + 1e-9).sum())
    return np.maximum(reach, max(LEAST_RANGE * np.median(reach), 1e-3 * reach.max(), 1e-6))


def _plain(tensor: Tensor, scale: float, zero_point: int) -> Encoding:
    return Encoding(scale, zero_point, np.ones(tensor.channels), np.zeros(tensor.channels))


def _covering(low: np.ndarray, high: np.ndarray, factors: np.ndarray) -> Encoding:
    least, greatest = float(np.min(low / factors)), float(np.max(high / factors))
    scale = float(np.float32(max(greatest - least, 1e-3) / (HIGHEST - LOWEST)))
    return Encoding(scale, LOWEST - round(least / scale), factors, np.zeros(len(factors)))


def _standardised(seen: Observed, source: Encoding) -> Encoding:
    """All such vectors have one scale and zero point, which lets them be joined."""
    low, high = seen.extremes()
    return Encoding(1 / 128, 0, seen.margin * (high - low) / 2 + 2 * source.steps, (low + high) / 2)
