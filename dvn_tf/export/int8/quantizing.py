"""`quantize`: calibrate levels on images, round their weights, and adapt their heads."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import tensorflow as tf

from dvn_tf.export.int8 import detectors, heads, simulation
from dvn_tf.export.int8.fusing import fuse, with_shared_kernels
from dvn_tf.export.int8.operators import Operator, Program, Tensor
from dvn_tf.export.int8.ranges import Observed, choose_encodings, unbounded_output
from dvn_tf.export.int8.rounding import rounded, shared_peaks
from dvn_tf.export.int8.tracing import GATES, trace
from dvn_tf.layers.base import Pair
from dvn_tf.layers.body import Body
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.steps import Backbone

_BATCH = 8

Features = dict[tuple[int, Tensor], list[np.ndarray]]
"""By task and tensor, the batches of a vector that a head reads."""


def quantize(
    body: Body,
    pairs: Sequence[Pair],
    images: Mapping[int, np.ndarray],
    progress: Progress,
    from_rgb: bool = False,
) -> Program:
    """These levels in integers. `images` has each task's calibration images."""
    floats = Program(fuse({pair: trace(body, pair, from_rgb) for pair in pairs}), {})
    operators, clipped = floats.operators(), _with_outliers(body.architecture.backbone)
    watched = {at for pair in pairs for at in body.architecture.read_by_detector(*pair)}
    observed = {
        op.output.name: Observed(op.position in clipped, op.position in watched) for op in operators
    }
    exact: Features = defaultdict(list)
    for tensor, maps in _run(floats, images, exact, "calibrating int8", progress):
        observed[tensor.name].add(maps)

    shared = with_shared_kernels(operators)
    encodings = choose_encodings(operators, observed, shared)
    for pair in pairs:
        if body.architecture.task(pair[0]).target.activation == "linear":
            name = floats.logits(pair).name
            encodings[name] = unbounded_output(observed[name])
    peaks = shared_peaks(op for op in operators if op.output in shared)
    integer = {op: op for op in operators}
    for op in (op for op in operators if op.has_kernel):
        source, output = op.inputs[0].name, op.output.name
        mean = observed[source].mean if source in observed else None
        integer[op] = rounded(op, encodings[source], encodings[output], mean, peaks.get(op))

    def program() -> Program:
        return Program({p: [integer[op] for op in floats.levels[p]] for p in pairs}, encodings)

    found: Features = defaultdict(list)
    for _ in _run(program(), images, found, "adapting the heads", progress):
        pass
    detecting: dict[Pair, list[Operator]] = {}
    for pair, level in floats.levels.items():
        key = pair[0], _features(level)
        raw, wanted = np.vstack(found[key]), np.vstack(exact[key])
        given = heads.matched(encodings[key[1].name], raw, wanted)
        for op in (op for op in level if op.inputs == (key[1],)):
            head = heads.refitted(op, raw * given.factors + given.offsets, wanted)
            integer[op] = rounded(head, given, encodings[op.output.name], wanted.mean(0))
        if body.architecture.task(pair[0]).detects_unknown:
            features = detectors.Features(key[1], given, raw, wanted)
            detecting[pair], added = detectors.in_integers(body, pair, level, features)
            encodings |= added
    levels = {
        pair: [*level[:-1], *detecting.get(pair, ()), level[-1]]  # The logits stay last.
        for pair, level in program().levels.items()
    }
    return Program(levels, encodings, {pair: ops[-1].output for pair, ops in detecting.items()})


def _with_outliers(backbone: Backbone) -> set[int]:
    """The steps of the stem and the first block, where a gate leaves those maps unbounded.

    A few edges then reach twenty deviations, and the rest of the image would get too few steps.
    """
    first = [at for at, step in enumerate(backbone.steps) if step.block <= 1 and not step.read]
    is_gated = any(backbone.steps[at].activation in GATES for at in first)
    return set(first) if is_gated and backbone.steps[-1].block > 1 else set()


def _features(operators: Sequence[Operator]) -> Tensor:
    """The vector that a level's head reads."""
    return [op.output for op in operators if op.output.standardised][-1]


def _run(
    program: Program,
    images: Mapping[int, np.ndarray],
    features: Features,
    what: str,
    progress: Progress,
) -> Iterator[tuple[Tensor, tf.Tensor]]:
    """Runs each task's levels on its images. Yields every output, and keeps the `features`."""
    tasks = dict.fromkeys(task for task, _ in program.levels)
    done, total = 0, sum(len(images[task]) for task in tasks)
    for task in tasks:
        pairs = [pair for pair in program.levels if pair[0] == task]
        operators, read = program.operators(*pairs), {_features(program.levels[p]) for p in pairs}
        for start in range(0, len(images[task]), _BATCH):
            batch = images[task][start : start + _BATCH]
            with tf.device("CPU"):  # A GPU's float32 convolutions may round to fewer bits.
                for tensor, maps in simulation.run(operators, batch, program.encodings):
                    if tensor in read:
                        features[task, tensor].append(np.asarray(maps, float)[:, 0, 0])
                    yield tensor, maps
            done += len(batch)
            progress(what, done, total)
