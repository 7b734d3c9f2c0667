"""Holds an export to the network that it came from, and measures what quantising lost."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from dvn_tf.data import Data
from dvn_tf.errors import DvnError
from dvn_tf.evaluation.scoring import Scorer
from dvn_tf.export.converters import Outputs, activated
from dvn_tf.export.options import Options
from dvn_tf.network.model import VirtualNetwork
from dvn_tf.spec.progress import Progress

TOLERANCE = 1e-3  # of the largest logit, or of 1 if that is more
NOTABLE_LOSS = 0.015
MAX_MOVED = 1 / 3  # the mean share of the probability that rounding may move to other classes
_BATCH = 8

Run = Callable[[np.ndarray], Outputs]
Row = dict[str, Any]
_log = logging.getLogger(__name__)


class Checker:
    """Checks the levels of one export. If it is quantised, `data` has each task's images."""

    def __init__(
        self, net: VirtualNetwork, options: Options, data: Mapping[int, Data], progress: Progress
    ) -> None:
        self.net, self.options, self.data, self.progress = net, options, data, progress
        self._scorer = Scorer(net)
        self._probes: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
        self._held_out: dict[int, np.ndarray] = {}  # by task, the logits [level, image, class]

    def check_finite(self, task: int, level: int) -> None:
        """Refuses a level whose training diverged."""
        if not np.isfinite(self._probe(task, level)[1]).all():
            raise DvnError(
                f"{self._name(task, level)} gives NaN or infinity, so nothing was exported; "
                "train it again"
            )

    def row(self, task: int, level: int, run: Run) -> Row:
        """In float32, the largest `difference`. Otherwise the accuracy before and after."""
        return (self._loss if self.data else self._difference)(task, level, run)

    def _difference(self, task: int, level: int, run: Run) -> Row:
        (images, logits), target = self._probe(task, level), self.net.tasks[task - 1].target
        outputs, limit = run(images), TOLERANCE * max(1, np.abs(logits).max())
        difference = float(np.abs(outputs.get("logits", logits) - logits).max())
        agrees, what = difference <= limit, "logits"
        if agrees and target.output_name in outputs:
            wanted = target.activate(outputs.get("logits", logits))
            gap = float(np.abs(outputs[target.output_name] - wanted).max())
            agrees = gap <= TOLERANCE
            if not agrees or "logits" not in outputs:
                difference, what = gap, target.output_name
        if not agrees:
            raise DvnError(
                f"the {self.options.format} export of {self._name(task, level)} does not agree "
                f"with the network ({what} differ by {difference:.3g}), so nothing was exported; "
                "try another format, or other versions of its packages"
            )
        return {"difference": difference}

    def _loss(self, task: int, level: int, run: Run) -> Row:
        held_out, name, batches = self.data[task].held_out, self._name(task, level), []
        count, target = len(held_out), self.net.tasks[task - 1].target
        precision = self.options.precision
        if task not in self._held_out:
            logits = self._scorer.logits(task, count, held_out.take, self.progress)
            self._held_out[task] = np.concatenate(list(logits), axis=1)
        for start in range(0, count, _BATCH):
            images = held_out.take(range(start, min(start + _BATCH, count))).astype(np.float32)
            batches.append(activated(target, run(images)))
            self.progress(f"scoring {name} in {precision}", start + len(images), count)
        exact = target.activate(self._held_out[task][level - 1])
        rounded = np.concatenate(batches)
        if not target.distance(rounded, exact).mean() <= MAX_MOVED:
            raise DvnError(
                f"the {precision} export of {name} is far from the network, so nothing was "
                "exported; calibrate on images like the held-out ones, or leave out --quantize"
            )
        answers = [target.decide(outputs).predicted for outputs in (exact, rounded)]
        before, after = (target.scores(held_out.labels, each) for each in answers)
        if (lost := before[target.merit] - after[target.merit]) > NOTABLE_LOSS:
            _log.warning(
                "%s costs %s %.1f points on %d images.", precision, name, 100 * lost, count
            )
        agreement = float(target.agrees(*answers).mean())
        return target.change(before, after) | {"agreement": agreement}

    def _probe(self, task: int, level: int) -> tuple[np.ndarray, np.ndarray]:
        """A few images, and their logits."""
        if (task, level) not in self._probes:
            noise = np.random.default_rng(0).uniform(0, 255, self.net.tasks[task - 1].image_shape)
            ramp = np.linspace(0, 255, noise.size).reshape(noise.shape)
            images = np.stack([noise, ramp, (noise + ramp[::-1]) / 2]).astype(np.float32)
            with tf.device("CPU"):  # A GPU's float32 convolutions may round to fewer bits.
                logits = self.net.body.float32_logits(tf.constant(images), task, level)
            self._probes[task, level] = images, np.asarray(logits)
        return self._probes[task, level]

    def _name(self, task: int, level: int) -> str:
        return f'task "{self.net.tasks[task - 1].name}", level {level}'
