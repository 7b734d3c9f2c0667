"""Holds an export to the network that it came from, and measures what quantising lost."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from dvn_tf.data import Data
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.export.converters import Outputs, answers_of
from dvn_tf.export.options import Options
from dvn_tf.layers.contexts import CallContext
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.runtime.answers import is_scaled_by_unknown, joined
from dvn_tf.spec.progress import Progress
from dvn_tf.spec.targets import MAX_UNKNOWN
from dvn_tf.spec.tasks import Task

TOLERANCE = 1e-3  # of the largest logit, or of 1 if that is more
NOTABLE_LOSS = 0.015
NOTABLE_TURNED_AWAY = 0.03  # the share of the images that only the rounded model turns away
MAX_MOVED = 1 / 3  # the mean share of the probability that rounding may move to other classes
_BATCH = 8

Run = Callable[[np.ndarray], Outputs]
Row = dict[str, Any]
_log = logging.getLogger(__name__)


class _Exact(NamedTuple):
    """What the network gives for some images. `unknown` has one value for each."""

    logits: np.ndarray
    unknown: np.ndarray


class Checker:
    """Checks the levels of one export. If it is quantised, `data` has each task's images."""

    def __init__(
        self, net: VirtualNetwork, options: Options, data: Mapping[int, Data], progress: Progress
    ) -> None:
        self.net, self.options, self.data, self.progress = net, options, data, progress
        self.merits: dict[tuple[int, int], float | None] = {}  # of the quantised levels scored
        self._scorer = Scorer(net)
        self._probes: dict[tuple[int, int], tuple[np.ndarray, _Exact]] = {}
        self._held_out: dict[int, list[_Exact]] = {}  # by task, for each level

    def check_finite(self, task: int, level: int) -> None:
        """Refuses a level whose training diverged."""
        if not all(np.isfinite(each).all() for each in self._probe(task, level)[1]):
            raise DvnError(
                f"{self._name(task, level)} gives NaN or infinity, so nothing was exported; "
                "train it again"
            )

    def row(self, task: int, level: int, run: Run) -> Row:
        """In float32, the largest `difference`. Otherwise the accuracy before and after."""
        return (self._loss if self.data else self._difference)(task, level, run)

    def _difference(self, task: int, level: int, run: Run) -> Row:
        (images, exact), known = self._probe(task, level), self.net.tasks[task - 1]
        outputs, target = run(images), known.target
        logits = outputs.get("logits", exact.logits)
        if self.options.format == "keras" and is_scaled_by_unknown(known):
            logits = logits + (exact.logits - logits).mean(axis=1, keepdims=True)
        values, unknown = _apart(known, *answers_of(known, outputs))
        if not is_scaled_by_unknown(known):
            values = outputs.get(target.output_name, values)
        compared = {
            "logits": (logits, exact.logits),
            target.output_name: (values, target.activate(logits)),
            "unknown": (unknown, exact.unknown),
        }
        gaps = {}
        for what, (found, wanted) in compared.items():
            gaps[what] = float(np.abs(found - wanted).max())
            if not gaps[what] <= TOLERANCE * max(1, np.abs(wanted).max()):
                raise DvnError(
                    f"the {self.options.format} export of {self._name(task, level)} does not agree "
                    f"with the network ({what} differ by {gaps[what]:.3g}), so nothing was "
                    "exported; try another format, or other versions of its packages"
                )
        return {"difference": gaps["logits" if "logits" in outputs else target.output_name]}

    def _loss(self, task: int, level: int, run: Run) -> Row:
        held_out, name, batches = self.data[task].held_out, self._name(task, level), []
        count, known, precision = len(held_out), self.net.tasks[task - 1], self.options.precision
        reference, target = self._of_held_out(task)[level - 1], known.target
        for start in range(0, count, _BATCH):
            images = held_out.take(range(start, min(start + _BATCH, count))).astype(np.float32)
            batches.append(answers_of(known, run(images)))
            self.progress(f"scoring {name} in {precision}", start + len(images), count)
        exact = target.activate(reference.logits)
        rounded, unknown = _apart(known, *joined(known, batches))
        moved = target.distance(rounded, exact).mean(), np.abs(unknown - reference.unknown).mean()
        if not np.max(moved) <= MAX_MOVED:
            raise DvnError(
                f"the {precision} export of {name} is far from the network, so nothing was "
                "exported; calibrate on images like the held-out ones, or leave out --quantize"
            )
        answers = [target.decide(outputs).predicted for outputs in (exact, rounded)]
        before, after = (target.scores(held_out.labels, each) for each in answers)
        merits = before[target.merit], after[target.merit]
        if None not in merits and (lost := merits[0] - merits[1]) > NOTABLE_LOSS:
            _log.warning(
                "%s costs %s %.1f points on %d images.", precision, name, 100 * lost, count
            )
        was, now = (int(np.sum(each > MAX_UNKNOWN)) for each in (reference.unknown, unknown))
        if now - was > max(1, NOTABLE_TURNED_AWAY * count):
            _log.warning(
                "In %s, %s turns away %d of %d images, and not %d.",
                precision,
                name,
                now,
                count,
                was,
            )
        self.merits[task, level] = after[target.merit]
        agreement = float(target.agrees(*answers).mean())
        return target.change(before, after) | {"agreement": agreement}

    def _of_held_out(self, task: int) -> list[_Exact]:
        if task not in self._held_out:
            images = self.data[task].held_out
            batches = [
                [self._exact(features, task, level) for level, features in enumerate(levels, 1)]
                for levels in self._scorer.features(task, len(images), images.take, self.progress)
            ]
            self._held_out[task] = [
                _Exact(*map(np.concatenate, zip(*of_level, strict=True)))
                for of_level in zip(*batches, strict=True)
            ]
        return self._held_out[task]

    def _probe(self, task: int, level: int) -> tuple[np.ndarray, _Exact]:
        """A few images, and what the network gives for them."""
        if (task, level) not in self._probes:
            noise = np.random.default_rng(0).uniform(0, 255, self.net.tasks[task - 1].image_shape)
            ramp = np.linspace(0, 255, noise.size).reshape(noise.shape)
            images = np.stack([noise, ramp, (noise + ramp[::-1]) / 2]).astype(np.float32)
            with tf.device("CPU"):  # A GPU's float32 convolutions may round to fewer bits.
                context = CallContext(dtype="float32")
                features = self.net.body.features(tf.constant(images), task, level, False, context)
                self._probes[task, level] = images, self._exact(features, task, level)
        return self._probes[task, level]

    def _exact(self, features: Any, task: int, level: int) -> _Exact:
        layers = self.net.body.head, self.net.body.detector
        logits, unknown = (np.asarray(layer.call(features, task, level)) for layer in layers)
        return _Exact(logits, unknown[:, 0])

    def _name(self, task: int, level: int) -> str:
        return f'task "{self.net.tasks[task - 1].name}", level {level}'


def _apart(
    task: Task, values: np.ndarray, unknown: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs before `unknown` scaled them, and `unknown`.

    An unrelated image's probabilities are all near 0, which would hide any error in them.
    """
    if not is_scaled_by_unknown(task):
        return values, np.zeros(len(values)) if unknown is None else unknown[:, 0]
    sums = values.sum(axis=1)
    return values / np.maximum(sums, 1e-30)[:, None], 1 - sums
