"""The integer form of `layers.UnknownDetector`, fitted to the features of the integer trunk.

The two terms of |z|² - (2c·z - |c|²) may be far larger than their difference, which 8 bits would
lose. So z and its squares are joined, and one dense layer gives the distance to each prototype c.
The terms then cancel in its 32-bit sums, and 8 bits need only cover distances near the threshold.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dvn_tf.export.int8.operators import HEAD, HIGHEST, LOWEST, Encoding, Operator, Tensor
from dvn_tf.export.int8.rounding import rounded
from dvn_tf.export.int8.tracing import Tracer
from dvn_tf.layers.base import Pair
from dvn_tf.layers.body import Body
from dvn_tf.layers.detector import STEEPNESS

# Each z is clipped this many times further beyond the prototypes than it lies in a photo at the
# threshold, in the root mean square. A wider range would round too many squares to 0.
REACH = 16
# `unknown` ends at 0.95, which leaves an int8 output enough steps to tell the best class.
LOGIT_RANGE = -8.0, 3.0
_FARTHEST_SHARE = 0.15  # of the calibration images, whose distances set the threshold
# No square lies half-way between two of these steps. With 1 / 128, 8² would: LiteRT rounds that
# down and TFLite Micro up, so a board would turn away more photos than the export reports.
_STEP = 1 / 127


class Features(NamedTuple):
    """What a head reads, and its values on the calibration images.

    `raw` is from the integer trunk, without the encoding's factors and offsets.
    """

    tensor: Tensor
    encoding: Encoding
    raw: np.ndarray
    exact: np.ndarray


def in_integers(
    body: Body, pair: Pair, level: Sequence[Operator], features: Features
) -> tuple[list[Operator], dict[str, Encoding]]:
    """Rounded operators, of which the last gives the logit of `unknown`, and their encodings."""
    mean, scale, kernel, bias = (np.asarray(x, float) for x in body.detector.read(*pair))
    width, (step, zero_point, factors, offsets) = len(mean), features.encoding
    given = Encoding(step, zero_point, factors[-width:], offsets[-width:])
    limit = np.abs(kernel).max() / 2 + REACH / math.sqrt(np.count_nonzero(scale) or width)
    # The dense layer reads z / limit and its squares, and gives the squared distances.
    dense = np.vstack([-limit * kernel, np.full(kernel.shape, limit**2)])
    found = features.raw[:, -width:] * given.factors + given.offsets
    z = _on_grid((found - mean) * scale / limit)
    joined, exact = np.hstack([z, _on_grid(z * z)]), (features.exact[:, -width:] - mean) * scale
    excess = _excess(
        (joined @ dense - bias).min(axis=1),
        np.sum(exact**2, axis=1) - (exact @ kernel + bias).max(axis=1),
    )

    tracer = Tracer()
    tracer.begin("detector{}_{}".format(*pair), HEAD, pair)
    x = tracer.concatenate([tracer.given(part) for part in _read(body, pair, level, features)])
    x = tracer.affine(x, scale / limit, -mean * scale / limit)
    x = tracer.concatenate([x, tracer.node("Mul", x, x)])
    weights = -STEEPNESS * dense.T, STEEPNESS * (1 + excess + bias)
    x = tracer.node("Gemm", x, *map(tracer.constant, weights), transB=1)
    tracer.affine(tracer.node("ReduceMax", x, axes=[1]), gain=-1)

    *joins, standardise, square, join, distances, nearest, negate = tracer.operators
    encodings = {op.output.name: _plain(op, step, zero_point) for op in joins}
    encodings |= {op.output.name: _plain(op, _STEP, 0) for op in (standardise, square, join)}
    low, high = LOGIT_RANGE
    encodings |= {op.output.name: _between(op, -high, -low) for op in (distances, nearest)}
    encodings[negate.output.name] = _between(negate, low, high)
    sources = {
        standardise: (given, None),
        distances: (encodings[join.output.name], joined.mean(axis=0)),
        negate: (encodings[nearest.output.name], None),
    }
    integer = {
        op: rounded(op, source, encodings[op.output.name], usual)
        for op, (source, usual) in sources.items()
    }
    return [integer.get(op, op) for op in tracer.operators], encodings


def _read(body: Body, pair: Pair, level: Sequence[Operator], features: Features) -> list[Tensor]:
    """The vectors that a detector reads. If those are all, the head has joined them already."""
    steps = body.architecture.read_by_detector(*pair)
    if steps == body.architecture.read_by(*pair):
        return [features.tensor]
    vectors = {op.position: op.output for op in level if op.output.standardised}
    return [vectors[at] for at in steps]


def _excess(found: np.ndarray, exact: np.ndarray) -> float:
    """How much rounding adds to the largest distances. The threshold moves by as much."""
    count = math.ceil(_FARTHEST_SHARE * len(found))
    return float(np.median(np.sort(found)[-count:] - np.sort(exact)[-count:]))


def _on_grid(values: np.ndarray) -> np.ndarray:
    return _STEP * np.rint(values / _STEP).clip(LOWEST, HIGHEST)


def _plain(op: Operator, scale: float, zero_point: int) -> Encoding:
    return Encoding(scale, zero_point, np.ones(op.output.channels), np.zeros(op.output.channels))


def _between(op: Operator, low: float, high: float) -> Encoding:
    scale = float(np.float32((high - low) / (HIGHEST - LOWEST)))
    return _plain(op, scale, LOWEST - round(low / scale))
