"""Rounds a convolution: an int8 kernel with a scale for each output, and an int32 bias."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from dvn_tf.export.int8.operators import HIGHEST, Encoding, Operator

_MAX_BIAS = 2**24  # leaves room in the int32 sum
_LEAST_MULTIPLIER = 1e-8  # XNNPACK refuses to rescale a sum by less than 2 ** -32


def shared_peaks(operators: Iterable[Operator]) -> dict[Operator, np.ndarray]:
    """For convolutions that share blocks, each output's largest weight in any of them."""
    views = {op: op.view for op in operators if op.view and op.kind == "conv"}
    peaks: dict[object, np.ndarray] = {}
    for op, view in views.items():
        parts = np.split(np.abs(op.kernel).max((0, 1, 2)), np.cumsum(view.sizes(3))[:-1])
        for unit, part in zip(view.units, parts, strict=True):
            peaks[view.sliced, unit] = np.maximum(part, peaks.get((view.sliced, unit), 1e-12))
    return {
        op: np.concatenate([peaks[view.sliced, unit] for unit in view.units])
        for op, view in views.items()
    }


def rounded(
    op: Operator,
    given: Encoding,
    output: Encoding,
    mean: np.ndarray | None,
    peaks: np.ndarray | None = None,
) -> Operator:
    """The integer form of a convolution between two encodings. `mean` is that of its input."""
    kernel = op.kernel * given.factors[:, None]
    bias = op.bias + op.response(op.kernel, given.offsets) - output.offsets
    if peaks is None:
        peaks = np.abs(kernel).max((0, 1, 3) if op.kind == "depthwise" else (0, 1, 2))
        # A dead channel has tiny weights, and a bias that would overflow at their scale.
        least = np.maximum(np.abs(bias) / _MAX_BIAS, _LEAST_MULTIPLIER * output.steps)
        peaks = np.maximum(peaks, HIGHEST * least / given.scale)
    steps = peaks / HIGHEST
    integers = np.rint(kernel / op.by_output(steps))
    if mean is not None:  # Bias correction: rounding must not move a channel's mean.
        error = integers * op.by_output(steps) - kernel
        bias -= op.response(error, (mean - given.offsets) / given.factors)
    scales = np.maximum(steps / output.factors, _LEAST_MULTIPLIER * output.scale / given.scale)
    return dataclasses.replace(
        op,
        kernel=integers.astype(np.int8),
        bias=np.rint(bias / (scales * output.factors * given.scale)).astype(np.int32),
        scales=scales.astype(np.float32),
    )
